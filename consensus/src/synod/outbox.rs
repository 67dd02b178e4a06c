//! Holds back what rests on a write until that write is synced.
//!
//! The paper's replicas stop for good when they crash. Ours return, and must then know every
//! promise and vote that a peer has seen. So only the end of an fsync releases those.

use std::collections::VecDeque;

use crate::{Output, Record, SyncId};

/// An output that waits for an fsync.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Held {
    until: SyncId,
    output: Output,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Outbox {
    ready: VecDeque<Output>,
    held: VecDeque<Held>,
    issued: SyncId,
    synced: SyncId,
    /// Something was written after the last sync id was issued.
    dirty: bool,
}

impl Outbox {
    /// For what rests on no write.
    pub(super) fn now(&mut self, output: Output) {
        self.ready.push_back(output);
    }

    /// For what rests on the writes so far.
    pub(super) fn after_sync(&mut self, output: Output) {
        let sync_id = self.sync();
        if self.is_synced(sync_id) {
            self.now(output)
        } else {
            self.held.push_back(Held {
                until: sync_id,
                output,
            })
        }
    }

    pub(super) fn write(&mut self, record: Record) {
        self.dirty = true;
        self.now(Output::Write(record));
    }

    /// The sync id that covers every write so far.
    pub(super) fn sync(&mut self) -> SyncId {
        if std::mem::take(&mut self.dirty) {
            self.issued.0 += 1;
            self.now(Output::Sync(self.issued));
        }
        self.issued
    }

    pub(super) fn synced(&mut self, sync_id: SyncId) {
        assert!(
            sync_id <= self.issued,
            "a sync id came back that was never issued"
        );
        self.synced = self.synced.max(sync_id);

        while let Some(held) = self.held.pop_front_if(|held| held.until <= sync_id) {
            self.now(held.output);
        }
    }

    pub(super) fn is_synced(&self, sync_id: SyncId) -> bool {
        sync_id <= self.synced
    }

    /// How many outputs wait for the disk.
    pub(super) fn held(&self) -> usize {
        self.held.len()
    }

    pub(super) fn pop(&mut self) -> Option<Output> {
        self.ready.pop_front()
    }
}
