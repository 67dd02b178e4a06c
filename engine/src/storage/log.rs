//! Appends to the log with group commit, and replaces it after a snapshot.

use std::{io, sync::Arc};

use baxos_consensus::{MemberId, Record, SyncId, Version};

use super::witness::{WITNESS, Witness};
use super::{
    Disk, DiskFile, LOG, NEW_LOG, SNAPSHOT, STALE, Staged, StorageError, fill, frames::Encoder,
    replace,
};
use crate::Event;

const WRITE_BYTES: usize = 1 << 20;

pub enum DiskJob {
    /// Append these, sync, and hand back the sync id.
    Commit(Vec<Record>, SyncId),
    /// Replace the log with one of this format, whose records say all that it did since the snapshot.
    Rewrite(Version, Vec<Record>),
    /// Make this the snapshot.
    Adopt(Box<Staged>),
    /// The peer of this name has seen the member further on. Bar the directory from use, and fail.
    Condemn(String),
}

/// The only writer of the log, and the only one to replace the snapshot.
pub struct Log {
    disk: Arc<dyn Disk>,
    member: MemberId,
    salt: u64,
    /// An old log is never appended to: after a crash, part of it may exist only in the page cache.
    open: Option<(Box<dyn DiskFile>, Encoder)>,
    /// What the witness last said.
    witnessed: Option<Witness>,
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

    /// Does the jobs with one sync. After an error nothing is known about the file, and the process must end.
    pub fn run(
        &mut self,
        jobs: impl IntoIterator<Item = DiskJob>,
    ) -> Result<Vec<Event>, StorageError> {
        let (mut events, mut sync_id) = (Vec::new(), None);
        for job in jobs {
            match job {
                DiskJob::Commit(records, commit) => {
                    let (file, encoder) = self.open.as_mut().expect("a node begins with a rewrite");
                    append(file, encoder, &records).map_err(StorageError::io(&*self.disk, LOG))?;
                    sync_id = Some(commit);
                }
                DiskJob::Rewrite(format, records) => {
                    self.rewrite(format, &records)?;
                    events.push(Event::Rewritten);
                }
                DiskJob::Condemn(peer) => return Err(self.condemn(peer)),
                DiskJob::Adopt(staged) => {
                    replace(&*self.disk, staged.source.file(), SNAPSHOT)?;
                    events.push(Event::Adopted(staged));
                }
            }
        }
        if let (Some(sync_id), Some((file, encoder))) = (sync_id, &mut self.open) {
            commit(file, encoder).map_err(StorageError::io(&*self.disk, LOG))?;
            events.push(Event::Synced(sync_id));
        }
        Ok(events)
    }

    /// Brings the witness up to date. Call it after handing on the events of `run`, so that no commit waits for it.
    pub fn tell_witness(&mut self) -> Result<(), StorageError> {
        let Some(witness) = self.open.as_ref().map(|(_, encoder)| encoder.witness()) else {
            return Ok(());
        };
        let written = match self.witnessed.replace(witness) {
            Some(before) if before == witness => Ok(()),
            Some(_) => witness.write(&*self.disk),
            None => witness
                .write(&*self.disk)
                .and_then(|()| self.disk.sync_names()),
        };
        written.map_err(StorageError::io(&*self.disk, WITNESS))
    }

    /// The verdict is stored, because that peer may be down at the next start.
    fn condemn(&self, peer: String) -> StorageError {
        let stored = fill(&*self.disk, STALE, |file| file.write_all(peer.as_bytes()));
        if let Err(error) = stored.and_then(|()| {
            self.disk
                .sync_names()
                .map_err(StorageError::io(&*self.disk, STALE))
        }) {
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
        let mut encoder = Encoder::new(self.member, self.salt, format);
        let written = self.disk.create(NEW_LOG).and_then(|mut file| {
            append(&mut file, &mut encoder, records)?;
            // True by the time that anyone reads it: the file only gets its name after the sync.
            encoder.vouch();
            encoder.write_to(&mut file)?;
            file.sync()?;
            Ok(file)
        });
        let file = written.map_err(StorageError::io(&*self.disk, NEW_LOG))?;
        replace(&*self.disk, NEW_LOG, LOG)?;
        self.open = Some((file, encoder));
        Ok(())
    }
}

fn append(
    file: &mut Box<dyn DiskFile>,
    encoder: &mut Encoder,
    records: &[Record],
) -> io::Result<()> {
    for record in records {
        encoder.push(record);
        if encoder.pending_bytes() > WRITE_BYTES {
            encoder.write_to(file)?;
        }
    }
    Ok(())
}

fn commit(file: &mut Box<dyn DiskFile>, encoder: &mut Encoder) -> io::Result<()> {
    encoder.write_to(file)?;
    file.sync()?;
    encoder.vouch();
    encoder.write_to(file)
}
