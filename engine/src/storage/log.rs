//! Appends to the log with group commit, and replaces it after a snapshot.

use std::{io, sync::Arc};

use baxos_consensus::{MemberId, Record, Ticket};

use super::{Disk, DiskFile, LOG, NEW_LOG, SNAPSHOT, Staged, StorageError, frames::Encoder, replace};
use crate::Event;

const WRITE_BYTES: usize = 1 << 20;

pub enum DiskJob {
    /// Append these, sync, and hand back the ticket.
    Commit(Vec<Record>, Ticket),
    /// Replace the log with these, which say all that it did since the snapshot.
    Rewrite(Vec<Record>),
    /// Make this the snapshot.
    Adopt(Box<Staged>),
}

/// The only writer of the log, and the only one to replace the snapshot.
pub struct Log {
    disk: Arc<dyn Disk>,
    member: MemberId,
    salt: u64,
    /// An old log is never appended to: after a crash, part of it may exist only in the page cache.
    open: Option<(Box<dyn DiskFile>, Encoder)>,
}

impl Log {
    pub(super) fn new(disk: Arc<dyn Disk>, member: MemberId, salt: u64) -> Self {
        Self { disk, member, salt, open: None }
    }

    /// Does the jobs with one sync. After an error nothing is known about the file, and the process must end.
    pub fn run(&mut self, jobs: impl IntoIterator<Item = DiskJob>) -> Result<Vec<Event>, StorageError> {
        let (mut events, mut ticket) = (Vec::new(), None);
        for job in jobs {
            match job {
                DiskJob::Commit(records, commit) => {
                    let (file, encoder) = self.open.as_mut().expect("a node begins with a rewrite");
                    append(file, encoder, &records).map_err(StorageError::io(&*self.disk, LOG))?;
                    ticket = Some(commit);
                }
                DiskJob::Rewrite(records) => self.rewrite(&records)?,
                DiskJob::Adopt(staged) => {
                    replace(&*self.disk, staged.source.file(), SNAPSHOT)?;
                    events.push(Event::Adopted(staged));
                }
            }
        }
        if let (Some(ticket), Some((file, encoder))) = (ticket, &mut self.open) {
            commit(file, encoder).map_err(StorageError::io(&*self.disk, LOG))?;
            events.push(Event::Synced(ticket));
        }
        Ok(events)
    }

    pub(super) fn rewrite(&mut self, records: &[Record]) -> Result<(), StorageError> {
        self.salt = self.salt.wrapping_add(1);
        let mut encoder = Encoder::new(self.member, self.salt);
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

fn append(file: &mut Box<dyn DiskFile>, encoder: &mut Encoder, records: &[Record]) -> io::Result<()> {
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
