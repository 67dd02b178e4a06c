//! Appends to the log with group commit, and replaces it after a snapshot.

use std::{io, sync::Arc};

use baxos_consensus::{MemberId, Record, SyncId, Version};

use super::files::{replace, write_synced};
use super::frames::Encoder;
use super::witness::{WITNESS, Witness};
use super::{Disk, DiskFile, LOG, NEW_LOG, SNAPSHOT, STALE, Staged, StorageError};
use crate::Event;

/// Encoded records are written out once they pass this size, so that a large commit is not held
/// twice.
const MAX_WRITE_BYTES: usize = 1 << 20;

/// Work for the [`Log`], which must be done in order.
pub enum DiskJob {
    /// Append these, fsync, and hand back the sync id.
    Commit(Vec<Record>, SyncId),
    /// Replace the log with one of this format, whose records say all that it did since the
    /// snapshot.
    Rewrite(Version, Vec<Record>),
    /// Make this the snapshot.
    Adopt(Box<Staged>),
    /// The peer of this name has seen the member further on. Bar the directory from use, and fail.
    MarkStale(String),
}

/// The only writer of the log, and the only one to replace the snapshot.
pub struct Log {
    disk: Arc<dyn Disk>,
    member: MemberId,
    salt: u64,
    /// An old log is never appended to: after a crash, part of it may exist only in the page cache.
    open: Option<OpenLog>,
    /// What the witness last said.
    witnessed: Option<Witness>,
}

/// The log file that this process has made.
struct OpenLog {
    file: Box<dyn DiskFile>,
    encoder: Encoder,
}

impl Log {
    pub(super) fn new(disk: Arc<dyn Disk>, member: MemberId, salt: u64) -> Self {
        Self {
            disk,
            member,
            salt,
            open: None,
            witnessed: None,
        }
    }

    /// Does the jobs with one fsync: this is where a write becomes durable. After an error nothing
    /// is known about the file, and the process must end.
    pub fn run(
        &mut self,
        jobs: impl IntoIterator<Item = DiskJob>,
    ) -> Result<Vec<Event>, StorageError> {
        let mut events = Vec::new();
        let mut sync_id = None;
        for job in jobs {
            match job {
                DiskJob::Commit(records, id) => {
                    let log = self.open.as_mut().expect("a node begins with a rewrite");
                    log.append(&records)
                        .map_err(StorageError::io(&*self.disk, LOG))?;
                    sync_id = Some(id);
                }
                DiskJob::Rewrite(format, records) => {
                    self.rewrite(format, &records)?;
                    events.push(Event::Rewritten);
                }
                DiskJob::MarkStale(peer) => return Err(self.mark_stale(peer)),
                DiskJob::Adopt(staged) => {
                    replace(&*self.disk, staged.source.file(), SNAPSHOT)?;
                    events.push(Event::Adopted(staged));
                }
            }
        }

        if let (Some(sync_id), Some(log)) = (sync_id, &mut self.open) {
            log.commit().map_err(StorageError::io(&*self.disk, LOG))?;
            events.push(Event::Synced(sync_id));
        }
        Ok(events)
    }

    /// Brings the witness up to date. Call it after handing on the events of `run`, so that no
    /// commit waits for it.
    pub fn tell_witness(&mut self) -> Result<(), StorageError> {
        let Some(witness) = self.open.as_ref().map(|log| log.encoder.witness()) else {
            return Ok(());
        };
        let written = match self.witnessed.replace(witness) {
            Some(before) if before == witness => Ok(()),
            Some(_) => witness.write(&*self.disk),
            // The first write may have made the file.
            None => witness
                .write(&*self.disk)
                .and_then(|()| self.disk.sync_names()),
        };
        written.map_err(StorageError::io(&*self.disk, WITNESS))
    }

    /// The verdict is stored, because that peer may be down at the next start.
    fn mark_stale(&self, peer: String) -> StorageError {
        let disk = &*self.disk;
        let stored = write_synced(disk, STALE, |file| file.write_all(peer.as_bytes()))
            .and_then(|()| disk.sync_names().map_err(StorageError::io(disk, STALE)));
        if let Err(error) = stored {
            tracing::error!(
                cause = error.with_cause(),
                "cannot mark the data directory as stale"
            );
        }
        StorageError::Stale {
            path: self.disk.path(""),
            peer,
        }
    }

    pub(super) fn rewrite(
        &mut self,
        format: Version,
        records: &[Record],
    ) -> Result<(), StorageError> {
        self.salt = self.salt.wrapping_add(1);
        let encoder = Encoder::new(self.member, self.salt, format);
        let log = OpenLog::create(&*self.disk, encoder, records)
            .map_err(StorageError::io(&*self.disk, NEW_LOG))?;

        replace(&*self.disk, NEW_LOG, LOG)?;
        self.open = Some(log);
        Ok(())
    }
}

impl OpenLog {
    /// Writes and fsyncs a new log under its temporary name.
    fn create(disk: &dyn Disk, encoder: Encoder, records: &[Record]) -> io::Result<Self> {
        let file = disk.create(NEW_LOG)?;
        let mut log = Self { file, encoder };
        log.append(records)?;

        // True by the time that anyone reads it: the file only gets its name after the sync.
        log.encoder.mark_synced();
        log.encoder.write_to(&mut log.file)?;
        log.file.sync()?;
        Ok(log)
    }

    fn append(&mut self, records: &[Record]) -> io::Result<()> {
        for record in records {
            self.encoder.push(record);
            if self.encoder.pending_bytes() > MAX_WRITE_BYTES {
                self.encoder.write_to(&mut self.file)?;
            }
        }
        Ok(())
    }

    /// Fsyncs all that was appended, and then says so in the file.
    fn commit(&mut self) -> io::Result<()> {
        self.encoder.write_to(&mut self.file)?;
        self.file.sync()?;
        self.encoder.mark_synced();
        self.encoder.write_to(&mut self.file)
    }
}
