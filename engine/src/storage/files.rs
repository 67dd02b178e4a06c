//! Writes a whole file and puts it in place, so that a crash leaves the old one or the new.

use std::io::{self, Write};

use super::{Disk, DiskFile, StorageError};

/// No snapshot takes the last of the volume from the log.
const LOG_RESERVE_BYTES: u64 = 1 << 20;
/// Often enough that two snapshots at once cannot use up the reserve between two looks.
const MEASURE_EVERY_BYTES: u64 = LOG_RESERVE_BYTES / 4;
/// The most of a large file that an fsync of the log can have to wait for.
const MAX_UNSYNCED_BYTES: usize = 8 << 20;

/// Renames a file, durably.
pub(super) fn replace(disk: &dyn Disk, from: &str, to: &str) -> Result<(), StorageError> {
    disk.rename(from, to)
        .and_then(|()| disk.sync_names())
        .map_err(StorageError::io(disk, to))
}

/// Writes and syncs a file, and leaves nothing behind if that fails: the disk may be full.
pub(super) fn write_synced<T>(
    disk: &dyn Disk,
    name: &str,
    write: impl FnOnce(&mut dyn Write) -> io::Result<T>,
) -> Result<T, StorageError> {
    let written = disk.create(name).and_then(|file| {
        let mut file = PacedWriter {
            disk,
            file,
            unsynced: 0,
            unmeasured: 0,
        };
        let result = write(&mut file)?;
        file.file.sync().map(|()| result)
    });
    written
        .inspect_err(|_| drop(disk.remove(name)))
        .map_err(StorageError::io(disk, name))
}

/// Syncs a large file as it grows, so that the log's syncs never queue behind all of it. It fails
/// before the volume is full, since a log that cannot be written ends the process.
struct PacedWriter<'a> {
    disk: &'a dyn Disk,
    file: Box<dyn DiskFile>,
    unsynced: usize,
    unmeasured: usize,
}

impl Write for PacedWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.unmeasured += bytes.len();
        if self.unmeasured as u64 > MEASURE_EVERY_BYTES {
            self.unmeasured = 0;
            if self.disk.free_bytes()? < LOG_RESERVE_BYTES {
                return Err(io::ErrorKind::StorageFull.into());
            }
        }
        if self.unsynced > MAX_UNSYNCED_BYTES {
            self.file.sync()?;
            self.unsynced = 0;
        }
        self.file
            .write(bytes)
            .inspect(|written| self.unsynced += written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
