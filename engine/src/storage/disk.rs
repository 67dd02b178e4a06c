//! The little that storage asks of a file system.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use super::StorageError;

/// A flat directory. Nothing is durable before it is synced: neither a file's contents, nor its
/// name.
pub trait Disk: Send + Sync {
    /// Opens a file from its start; `None` if there is no such file.
    fn read(&self, name: &str) -> io::Result<Option<Box<dyn Read + Send>>>;
    /// As `read`, but from the device: the page cache would hide damage there.
    fn read_uncached(&self, name: &str) -> io::Result<Option<Box<dyn Read + Send>>>;
    /// Writes a few bytes over the start of a file, which is made if it is missing.
    fn overwrite(&self, name: &str, bytes: &[u8]) -> io::Result<()>;
    /// Zero if there is no such file.
    fn size(&self, name: &str) -> io::Result<u64>;
    /// What this process could still write to the volume.
    fn free_bytes(&self) -> io::Result<u64>;
    /// Makes an empty file, in place of any old one.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Replaces `to` atomically: a crash leaves the old file or the new one.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Succeeds if there is no such file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Fsyncs what any process has written to a file.
    fn sync(&self, name: &str) -> io::Result<()>;
    /// Fsyncs the directory, which makes earlier creations, renames and removals durable.
    fn sync_names(&self) -> io::Result<()>;
    /// For error messages.
    fn path(&self, name: &str) -> PathBuf;
}

/// A file that is only appended to.
pub trait DiskFile: Write + Send {
    /// Fsyncs all that was written. After a failure the data may be lost, even if a later call
    /// succeeds.
    fn sync(&mut self) -> io::Result<()>;
}

impl DiskFile for File {
    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}

/// A real directory, locked against other processes for as long as this lives.
pub struct Directory {
    path: PathBuf,
    _lock: File,
}

impl Directory {
    /// Makes the directory if it is missing.
    pub fn lock(path: &Path) -> Result<Self, StorageError> {
        let failed = |source| StorageError::Io {
            path: path.to_owned(),
            source,
        };

        let absolute = std::path::absolute(path).map_err(failed)?;
        let missing = absolute
            .ancestors()
            .take_while(|ancestor| !ancestor.exists())
            .count();
        if path.is_file() {
            return Err(failed(io::Error::other("it is a file, not a directory")));
        }
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)
            .map_err(failed)?;

        // A new directory only outlives a power loss once its parent is synced.
        for parent in absolute.ancestors().skip(1).take(missing) {
            File::open(parent)
                .and_then(|parent| parent.sync_all())
                .map_err(failed)?;
        }

        let lock = File::options()
            .create(true)
            .append(true)
            .open(path.join("lock"))
            .map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                path: path.to_owned(),
                _lock: lock,
            }),
            Err(TryLockError::WouldBlock) => Err(StorageError::Locked(path.to_owned())),
            Err(TryLockError::Error(source)) => Err(failed(source)),
        }
    }
}

pub(super) fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Disk for Directory {
    fn read(&self, name: &str) -> io::Result<Option<Box<dyn Read + Send>>> {
        Ok(unless_missing(File::open(self.path(name)))?.map(|file| Box::new(file) as _))
    }

    fn read_uncached(&self, name: &str) -> io::Result<Option<Box<dyn Read + Send>>> {
        let Some(file) = unless_missing(File::open(self.path(name)))? else {
            return Ok(None);
        };
        // It is only advice. Where it is not taken, the cached bytes are still worth checking.
        #[cfg(target_os = "linux")]
        let _ = nix::fcntl::posix_fadvise(
            &file,
            0,
            0,
            nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED,
        );
        Ok(Some(Box::new(file)))
    }

    fn overwrite(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.path(name))?
            .write_all_at(bytes, 0)
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        Ok(unless_missing(fs::metadata(self.path(name)))?.map_or(0, |metadata| metadata.len()))
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let volume = nix::sys::statvfs::statvfs(&self.path)?;
        let bytes = u128::from(volume.blocks_available()) * u128::from(volume.fragment_size());
        Ok(bytes.try_into().unwrap_or(u64::MAX))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        // A writer that was given up on may still hold the old file, and must not reach into the
        // new one.
        self.remove(name)?;
        Ok(Box::new(File::create_new(self.path(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path(from), self.path(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        unless_missing(fs::remove_file(self.path(name))).map(drop)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        File::open(self.path(name))?.sync_data()
    }

    fn sync_names(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}
