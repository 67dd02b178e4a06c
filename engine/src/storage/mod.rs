//! A member's data directory: one log, one snapshot, and files on their way to becoming either.
//!
//! The log's header holds the member's id. A member belongs to a cluster exactly if it has a snapshot.

mod chores;
mod disk;
mod frames;
mod log;
pub(crate) mod snapshot;
mod witness;

use std::io::{self, Read, Write};
use std::{path::Path, path::PathBuf, sync::Arc};

use baxos_consensus::{Choice, MemberId, Record, Version};
pub use chores::{Chore, Damage};
pub use disk::{Directory, Disk, DiskFile};
pub use log::{DiskJob, Log};
pub use snapshot::Header;

use crate::Image;
use witness::{WITNESS, Witness};

/// The snapshot's file. It is only ever replaced whole, so whoever has it open may read at leisure.
pub const SNAPSHOT: &str = "snapshot";
const LOG: &str = "log";
const NEW_LOG: &str = "log.new";
/// Bars the directory from use. It holds the name of the peer that found it out.
const STALE: &str = "stale";
const MAX_STALE_BYTES: u64 = 256;
/// No snapshot takes the last of the volume from the log.
const LOG_RESERVE_BYTES: u64 = 1 << 20;
/// A backup from which to found a cluster.
pub(crate) const BACKUP: &str = "backup";

#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    #[error("cannot use {path}")]
    Io { path: PathBuf, source: io::Error },
    #[error("{0} is in use by another process")]
    Locked(PathBuf),
    #[error("{path} is corrupt at offset {offset}: {what}")]
    Corrupt {
        path: PathBuf,
        offset: u64,
        what: &'static str,
    },
    #[error(
        "{path} is an older or second copy of this member's data: {peer} has seen the member further on. It may have \
         forgotten votes, so it must be replaced by a member with an empty disk"
    )]
    Stale { path: PathBuf, peer: String },
    #[error(
        "{path} has format {found}, and this release of Baxos only knows formats up to {}: run a newer one",
        Version::NEWEST
    )]
    Format { path: PathBuf, found: u32 },
    #[error("{path} holds the data of the {stored} state machine, but this replica runs {running}")]
    OtherMachine {
        path: PathBuf,
        stored: String,
        running: &'static str,
    },
    #[error("{0} is not empty; a backup can only be restored into a new cluster")]
    NotBlank(PathBuf),
}

impl StorageError {
    /// The member has lost something that it had synced, and can only be replaced.
    pub fn is_data_loss(&self) -> bool {
        matches!(self, Self::Corrupt { .. } | Self::Stale { .. })
    }

    pub(crate) fn with_cause(&self) -> String {
        let cause = std::error::Error::source(self)
            .map(|cause| format!(": {cause}"))
            .unwrap_or_default();
        format!("{self}{cause}")
    }

    pub(crate) fn io(disk: &dyn Disk, name: &str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io {
            path: disk.path(name),
            source,
        }
    }
}

/// What is wrong with a file whose name is not known here.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("corrupt at offset {offset}: {what}")]
    Damaged { offset: u64, what: &'static str },
    #[error("unknown format {0}")]
    Format(u32),
    #[error(transparent)]
    Unreadable(io::Error),
}

impl Flaw {
    /// A file's format is the oldest cluster version whose members can read it.
    fn check_format(found: u32) -> Result<Version, Self> {
        if (Version::V1..=Version::NEWEST).contains(&Version(found)) {
            Ok(Version(found))
        } else {
            Err(Self::Format(found))
        }
    }

    pub(crate) fn at(self, path: PathBuf) -> StorageError {
        match self {
            Self::Damaged { offset, what } => StorageError::Corrupt { path, offset, what },
            Self::Format(found) => StorageError::Format { path, found },
            Self::Unreadable(source) => StorageError::Io { path, source },
        }
    }
}

/// Where a new snapshot comes from. One of each may be on its way at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Own,
    Peer,
}

impl Source {
    fn file(self) -> &'static str {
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

/// What a data directory held.
pub struct Stored {
    pub member: MemberId,
    /// The snapshot's header and size. A blank member has none.
    pub snapshot: Option<(Header, u64)>,
    pub has_backup: bool,
    pub(crate) log_format: Version,
    pub(crate) records: Vec<Record>,
    pub(crate) log: Log,
}

/// Reads and checks a data directory. An empty one becomes a blank member, whose id is the first of two random
/// numbers.
pub fn open(
    disk: &Arc<dyn Disk>,
    kind: &'static str,
    random: [u64; 2],
) -> Result<Stored, StorageError> {
    // The last process may have died between a rename and its sync.
    disk.sync_names().map_err(StorageError::io(&**disk, ""))?;
    refuse_if_stale(&**disk)?;

    let corrupt = |name, what| StorageError::Corrupt {
        path: disk.path(name),
        offset: 0,
        what,
    };
    let log = read_log(&**disk)?;
    let snapshot = check(&**disk, SNAPSHOT, kind)?;
    let has_backup = snapshot.is_none() && check(&**disk, BACKUP, kind)?.is_some();
    match (&log, &snapshot) {
        (None, Some(_)) => {
            return Err(corrupt(
                LOG,
                "it is missing, and with it this member's votes",
            ));
        }
        (Some(log), None) if !log.records.is_empty() => {
            return Err(corrupt(SNAPSHOT, "it is missing"));
        }
        (Some(log), Some((header, _))) if !continues(&log.records, header.checkpoint.choice) => {
            return Err(corrupt(SNAPSHOT, "it is older than the log"));
        }
        _ => {}
    }

    // Nothing is changed before here, so a directory that is refused stays as it was.
    for leftover in [NEW_LOG, Source::Own.file(), Source::Peer.file()] {
        disk.remove(leftover)
            .map_err(StorageError::io(&**disk, leftover))?;
    }
    let Some(frames::Contents {
        member,
        format: log_format,
        records,
        torn_bytes,
    }) = log
    else {
        let member = MemberId(random[0].max(1));
        let mut log = Log::new(disk.clone(), member, random[1]);
        log.rewrite(Version::V1, &[])?;
        return Ok(Stored {
            member,
            snapshot,
            has_backup,
            log_format: Version::V1,
            records: Vec::new(),
            log,
        });
    };
    if torn_bytes > 0 {
        tracing::warn!(path = %disk.path(LOG).display(), bytes = torn_bytes, "dropped a torn tail");
    }
    Ok(Stored {
        member,
        snapshot,
        has_backup,
        log_format,
        records,
        log: Log::new(disk.clone(), member, random[1]),
    })
}

fn refuse_if_stale(disk: &dyn Disk) -> Result<(), StorageError> {
    let Some(file) = disk.read(STALE).map_err(StorageError::io(disk, STALE))? else {
        return Ok(());
    };
    let mut peer = Vec::new();
    file.take(MAX_STALE_BYTES)
        .read_to_end(&mut peer)
        .map_err(StorageError::io(disk, STALE))?;
    Err(StorageError::Stale {
        path: disk.path(""),
        peer: String::from_utf8_lossy(&peer).into_owned(),
    })
}

fn continues(records: &[Record], snapshot: Choice) -> bool {
    let mut last = snapshot;
    records.iter().all(|record| match *record {
        Record::Delivered(choice, _) if choice > last => {
            std::mem::replace(&mut last, choice) + 1 == choice
        }
        _ => true,
    })
}

fn read_log(disk: &dyn Disk) -> Result<Option<frames::Contents>, StorageError> {
    let Some(mut file) = disk.read(LOG).map_err(StorageError::io(disk, LOG))? else {
        return Ok(None);
    };
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)
        .map_err(StorageError::io(disk, LOG))?;
    let witness = Witness::read(disk).map_err(StorageError::io(disk, WITNESS))?;
    frames::decode(&bytes, witness).map(Some).map_err(|flaw| {
        // What proves the damage may be unsynced. Were both proofs lost, the next start would see only a torn tail.
        for name in [LOG, WITNESS] {
            if let Err(error) = disk::unless_missing(disk.sync(name)) {
                tracing::error!(path = %disk.path(name).display(), %error, "cannot sync");
            }
        }
        flaw.at(disk.path(LOG))
    })
}

fn check(
    disk: &dyn Disk,
    name: &str,
    running: &'static str,
) -> Result<Option<(Header, u64)>, StorageError> {
    let Some(file) = disk.read(name).map_err(StorageError::io(disk, name))? else {
        return Ok(None);
    };
    let (header, bytes) = verify_snapshot(file, &disk.path(name))?;
    if header.kind != running {
        return Err(StorageError::OtherMachine {
            path: disk.path(name),
            stored: header.kind,
            running,
        });
    }
    Ok(Some((header, bytes)))
}

/// Reads a snapshot or a backup through, and returns its header and size. `path` is for errors.
pub fn verify_snapshot(file: impl Read, path: &Path) -> Result<(Header, u64), StorageError> {
    let checked =
        snapshot::Reader::open(file).and_then(|(header, reader)| Ok((header, reader.finish()?)));
    checked.map_err(|flaw| flaw.at(path.to_owned()))
}

fn replace(disk: &dyn Disk, from: &str, to: &str) -> Result<(), StorageError> {
    disk.rename(from, to)
        .and_then(|()| disk.sync_names())
        .map_err(StorageError::io(disk, to))
}

/// Writes and syncs a file, and leaves nothing behind if that fails: the disk may be full.
fn fill<T>(
    disk: &dyn Disk,
    name: &str,
    write: impl FnOnce(&mut dyn Write) -> io::Result<T>,
) -> Result<T, StorageError> {
    let written = disk.create(name).and_then(|file| {
        let mut file = Trickle {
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

/// Syncs a large file as it grows, so that the log's syncs never queue behind all of it. It fails before the volume
/// is full, since a log that cannot be written ends the process.
struct Trickle<'a> {
    disk: &'a dyn Disk,
    file: Box<dyn DiskFile>,
    unsynced: usize,
    unmeasured: usize,
}

impl Write for Trickle<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.unmeasured += bytes.len();
        if self.unmeasured as u64 > LOG_RESERVE_BYTES / 4 {
            self.unmeasured = 0;
            if self.disk.free_bytes()? < LOG_RESERVE_BYTES {
                return Err(io::ErrorKind::StorageFull.into());
            }
        }
        if self.unsynced > 8 << 20 {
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

pub(crate) fn stage_own(
    disk: &dyn Disk,
    header: Header,
    image: Option<Image>,
) -> Result<Staged, StorageError> {
    let bytes = fill(disk, Source::Own.file(), |file| {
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
    fill(disk, name, |file| io::copy(&mut from, file))?;
    let file = disk
        .read(name)
        .and_then(|file| file.ok_or(io::ErrorKind::NotFound.into()));
    let (header, bytes) = verify_snapshot(
        file.map_err(StorageError::io(disk, name))?,
        Path::new("the snapshot"),
    )?;
    Ok(Staged {
        source: Source::Peer,
        header,
        bytes,
    })
}

/// Gives a blank member a backup, from which it will found its cluster. `kind` is its state machine, if known.
pub fn stage_backup(
    disk: &dyn Disk,
    from: impl Read,
    kind: Option<&'static str>,
) -> Result<Header, StorageError> {
    if disk
        .read(SNAPSHOT)
        .map_err(StorageError::io(disk, SNAPSHOT))?
        .is_some()
    {
        return Err(StorageError::NotBlank(disk.path("")));
    }
    let Staged { source, header, .. } = stage(disk, from)?;
    match kind.filter(|&running| running != header.kind) {
        Some(running) => Err(StorageError::OtherMachine {
            path: "the backup".into(),
            stored: header.kind,
            running,
        }),
        None => replace(disk, source.file(), BACKUP).map(|()| header),
    }
}
