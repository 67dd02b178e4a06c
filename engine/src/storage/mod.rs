//! A member's data directory: one log, one snapshot, and files on their way to becoming either.
//!
//! The log's header holds the member's id. A member belongs to a cluster exactly if it has a
//! snapshot.

mod chores;
mod disk;
mod error;
mod files;
mod frames;
mod log;
pub(crate) mod snapshot;
mod staging;
mod witness;

use std::{io::Read, path::Path, sync::Arc};

use baxos_consensus::{Choice, MemberId, Record, Version};
pub use chores::{Chore, Damage};
pub use disk::{Directory, Disk, DiskFile};
pub(crate) use error::FileError;
pub use error::StorageError;
pub use log::{DiskJob, Log};
pub use snapshot::Header;
pub(crate) use staging::stage_own;
pub use staging::{Source, Staged, stage, stage_backup};
use witness::{WITNESS, Witness};

/// The snapshot's file. It is only ever replaced whole, so whoever has it open may read at leisure.
pub const SNAPSHOT: &str = "snapshot";
const LOG: &str = "log";
const NEW_LOG: &str = "log.new";
/// Bars the directory from use. It holds the name of the peer that found it out.
const STALE: &str = "stale";
/// A name needs no more, and the file may be damaged.
const MAX_STALE_BYTES: u64 = 256;
/// A backup from which to found a cluster.
pub(crate) const BACKUP: &str = "backup";

/// What a data directory held.
pub struct Stored {
    /// The id of this disk.
    pub member: MemberId,
    /// The snapshot's header and size. A blank member has none.
    pub snapshot: Option<(Header, u64)>,
    /// It is blank, and has a backup from which to found a cluster.
    pub has_backup: bool,
    pub(crate) log_format: Version,
    pub(crate) records: Vec<Record>,
    pub(crate) log: Log,
}

/// Reads and checks a data directory. An empty one becomes a blank member. Of the two random
/// numbers, the first is then its id; the second salts the log.
pub fn open(
    disk: &Arc<dyn Disk>,
    kind: &'static str,
    random: [u64; 2],
) -> Result<Stored, StorageError> {
    let [new_id, salt] = random;
    let shared_disk = disk.clone();
    let disk = &**disk;

    // The last process may have died between a rename and its sync.
    disk.sync_names().map_err(StorageError::io(disk, ""))?;
    refuse_if_stale(disk)?;

    let contents = read_log(disk)?;
    let snapshot = check(disk, SNAPSHOT, kind)?;
    let has_backup = snapshot.is_none() && check(disk, BACKUP, kind)?.is_some();
    let header = snapshot.as_ref().map(|(header, _)| header);
    check_pair(disk, contents.as_ref(), header)?;

    // Nothing is changed before here, so a directory that is refused stays as it was.
    for leftover in [NEW_LOG, Source::Own.file(), Source::Peer.file()] {
        disk.remove(leftover)
            .map_err(StorageError::io(disk, leftover))?;
    }

    let is_empty = contents.is_none();
    let contents = contents.unwrap_or_else(|| frames::Contents {
        // The APIs use 0 for no member.
        member: MemberId(new_id.max(1)),
        format: Version::V1,
        records: Vec::new(),
        torn_bytes: 0,
    });
    if contents.torn_bytes > 0 {
        let path = disk.path(LOG);
        tracing::warn!(path = %path.display(), bytes = contents.torn_bytes, "dropped a torn tail");
    }

    let mut log = Log::new(shared_disk, contents.member, salt);
    if is_empty {
        log.rewrite(contents.format, &[])?;
    }
    Ok(Stored {
        member: contents.member,
        snapshot,
        has_backup,
        log_format: contents.format,
        records: contents.records,
        log,
    })
}

/// Checks that the log and the snapshot belong together.
fn check_pair(
    disk: &dyn Disk,
    log: Option<&frames::Contents>,
    snapshot: Option<&Header>,
) -> Result<(), StorageError> {
    let corrupt = |name, what| Err(StorageError::corrupt(disk, name, what));
    match (log, snapshot) {
        (None, Some(_)) => corrupt(LOG, "it is missing, and with it this member's votes"),
        (Some(log), None) if !log.records.is_empty() => corrupt(SNAPSHOT, "it is missing"),
        (Some(log), Some(header)) if !continues(&log.records, header.checkpoint.choice) => {
            corrupt(SNAPSHOT, "it is older than the log")
        }
        _ => Ok(()),
    }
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

/// Whether the choices that a log delivers beyond a snapshot follow it without a gap.
fn continues(records: &[Record], snapshot: Choice) -> bool {
    let mut last = snapshot;
    for record in records {
        if let Record::Delivered(choice, _) = *record
            && choice > last
        {
            if choice != last + 1 {
                return false;
            }
            last = choice;
        }
    }
    true
}

fn read_log(disk: &dyn Disk) -> Result<Option<frames::Contents>, StorageError> {
    let Some(mut file) = disk.read(LOG).map_err(StorageError::io(disk, LOG))? else {
        return Ok(None);
    };
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)
        .map_err(StorageError::io(disk, LOG))?;
    let witness = Witness::read(disk).map_err(StorageError::io(disk, WITNESS))?;

    frames::decode(&bytes, witness).map(Some).map_err(|error| {
        // What proves the damage may be unsynced. Were both proofs lost, the next start would see
        // only a torn tail.
        for name in [LOG, WITNESS] {
            if let Err(error) = disk::unless_missing(disk.sync(name)) {
                tracing::error!(path = %disk.path(name).display(), %error, "cannot sync");
            }
        }
        error.at(disk.path(LOG))
    })
}

/// Verifies a snapshot or a backup, if there is one, and that it is the running state machine's.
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
    checked.map_err(|error| error.at(path.to_owned()))
}
