//! Holds back what rests on a write until that write is synced.

use std::collections::VecDeque;

use crate::{Output, Record, SyncId};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Outbox {
    ready: VecDeque<Output>,
    held: VecDeque<(SyncId, Output)>,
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
            self.held.push_back((sync_id, output))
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
            "a sync_id came back that was never issued"
        );
        self.synced = self.synced.max(sync_id);
        while let Some((_, output)) = self.held.pop_front_if(|(needed, _)| *needed <= sync_id) {
            self.now(output);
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
