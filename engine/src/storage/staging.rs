//! Snapshots and backups on their way into the data directory.

use std::io::{self, Read};
use std::path::Path;

use super::files::{replace, write_synced};
use super::{BACKUP, Disk, Header, SNAPSHOT, StorageError, snapshot, verify_snapshot};
use crate::Image;

/// Where a new snapshot comes from. One of each may be on its way at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// This member's state machine.
    Own,
    /// A download.
    Peer,
}

impl Source {
    pub(super) fn file(self) -> &'static str {
        match self {
            Self::Own => "snapshot.own",
            Self::Peer => "snapshot.peer",
        }
    }
}

/// A whole, synced snapshot that is not yet *the* snapshot.
#[derive(Clone, Debug)]
pub struct Staged {
    pub(crate) source: Source,
    /// As it is in the file.
    pub header: Header,
    pub(crate) bytes: u64,
}

impl Staged {
    /// Makes this a blank member's first snapshot, and so joins it to the cluster.
    pub fn join(self, disk: &dyn Disk) -> Result<(), StorageError> {
        assert!(
            matches!(disk.read(SNAPSHOT), Ok(None) | Err(_)),
            "a member joins only once"
        );
        replace(disk, self.source.file(), SNAPSHOT)?;
        disk.remove(BACKUP).map_err(StorageError::io(disk, BACKUP))
    }
}

/// Writes a snapshot of this member's own state.
pub(crate) fn stage_own(
    disk: &dyn Disk,
    header: Header,
    image: Option<Image>,
) -> Result<Staged, StorageError> {
    let bytes = write_synced(disk, Source::Own.file(), |file| {
        snapshot::write(file, &header, image)
    })?;
    Ok(Staged {
        source: Source::Own,
        header,
        bytes,
    })
}

/// Copies a peer's snapshot to the disk, and checks it there.
pub fn stage(disk: &dyn Disk, mut from: impl Read) -> Result<Staged, StorageError> {
    let name = Source::Peer.file();
    write_synced(disk, name, |file| io::copy(&mut from, file))?;

    let file = disk
        .read(name)
        .and_then(|file| file.ok_or(io::ErrorKind::NotFound.into()))
        .map_err(StorageError::io(disk, name))?;
    let (header, bytes) = verify_snapshot(file, Path::new("the snapshot"))?;
    Ok(Staged {
        source: Source::Peer,
        header,
        bytes,
    })
}

/// Gives a blank member a backup, from which it will found its cluster. `kind` is its state
/// machine, if known.
pub fn stage_backup(
    disk: &dyn Disk,
    from: impl Read,
    kind: Option<&'static str>,
) -> Result<Header, StorageError> {
    let snapshot = disk
        .read(SNAPSHOT)
        .map_err(StorageError::io(disk, SNAPSHOT))?;
    if snapshot.is_some() {
        return Err(StorageError::NotBlank(disk.path("")));
    }

    let Staged { source, header, .. } = stage(disk, from)?;
    if let Some(running) = kind
        && running != header.kind
    {
        return Err(StorageError::OtherMachine {
            path: "the backup".into(),
            stored: header.kind,
            running,
        });
    }

    replace(disk, source.file(), BACKUP)?;
    Ok(header)
}
