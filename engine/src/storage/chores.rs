//! What is done to the data directory in the background, beside the log's writer.

use std::io::{self, BufReader};

use super::disk::unless_missing;
use super::witness::{WITNESS, Witness};
use super::{Disk, LOG, NEW_LOG, SNAPSHOT, Source, StorageError, frames, verify_snapshot};
use crate::Event;

/// Work on the data directory that may block, and that no commit waits for.
#[derive(Clone, Copy, Debug)]
pub enum Chore {
    /// Fsync the witness, and measure the volume.
    Maintain,
    /// Read the log and the snapshot back from the disk, and check them.
    Scrub,
}

/// What a scrub found wrong with each file.
#[derive(Debug)]
pub struct Damage {
    pub(crate) log: Option<StorageError>,
    pub(crate) snapshot: Option<StorageError>,
}

impl Chore {
    /// Blocks for as long as the disk takes, and returns the event that tells the node the result.
    pub fn run(self, disk: &dyn Disk) -> Event {
        match self {
            Self::Maintain => Event::Maintained(maintain(disk).map_err(StorageError::io(disk, ""))),
            Self::Scrub => Event::Scrubbed(Damage {
                log: scrub_log(disk).err(),
                snapshot: scrub_snapshot(disk).err(),
            }),
        }
    }
}

/// Returns how much of the volume this member can use: what is free, and what its files take.
fn maintain(disk: &dyn Disk) -> io::Result<u64> {
    // There is none before the first commit.
    unless_missing(disk.sync(WITNESS))?;

    // Files grow and go while they are measured. The larger sum never makes the volume look smaller
    // than it is.
    let files = [
        NEW_LOG,
        Source::Own.file(),
        Source::Peer.file(),
        LOG,
        SNAPSHOT,
    ];
    let used_bytes = || -> io::Result<u64> { files.iter().map(|name| disk.size(name)).sum() };
    let before = used_bytes()?;
    let free_bytes = disk.free_bytes()?;
    let after = used_bytes()?;
    Ok(free_bytes.saturating_add(before.max(after)))
}

fn open(disk: &dyn Disk, name: &str) -> Result<impl io::Read, StorageError> {
    match disk.read_uncached(name) {
        Ok(Some(file)) => Ok(BufReader::new(file)),
        Ok(None) => Err(StorageError::corrupt(disk, name, "it is missing")),
        Err(error) => Err(StorageError::io(disk, name)(error)),
    }
}

/// The witness is read first, so the log reaches at least as far, unless it has been replaced
/// since.
fn scrub_log(disk: &dyn Disk) -> Result<(), StorageError> {
    let witness = Witness::read(disk).map_err(StorageError::io(disk, WITNESS))?;
    frames::verify(open(disk, LOG)?, witness).map_err(|error| error.at(disk.path(LOG)))
}

fn scrub_snapshot(disk: &dyn Disk) -> Result<(), StorageError> {
    verify_snapshot(open(disk, SNAPSHOT)?, &disk.path(SNAPSHOT)).map(drop)
}
