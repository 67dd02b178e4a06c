//! Holds back what rests on a write until that write is synced.

use std::collections::VecDeque;

use crate::{Output, Record, Ticket};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Outbox {
    ready: VecDeque<Output>,
    held: VecDeque<(Ticket, Output)>,
    issued: Ticket,
    synced: Ticket,
    /// Something was written after the last ticket was issued.
    dirty: bool,
}

impl Outbox {
    /// For what rests on no write.
    pub(super) fn now(&mut self, output: Output) {
        self.ready.push_back(output);
    }

    /// For what rests on the writes so far.
    pub(super) fn after_sync(&mut self, output: Output) {
        let ticket = self.sync();
        if self.is_synced(ticket) { self.now(output) } else { self.held.push_back((ticket, output)) }
    }

    pub(super) fn write(&mut self, record: Record) {
        self.dirty = true;
        self.now(Output::Write(record));
    }

    /// The ticket that covers every write so far.
    pub(super) fn sync(&mut self) -> Ticket {
        if std::mem::take(&mut self.dirty) {
            self.issued.0 += 1;
            self.now(Output::Sync(self.issued));
        }
        self.issued
    }

    pub(super) fn synced(&mut self, ticket: Ticket) {
        assert!(ticket <= self.issued, "a ticket came back that was never issued");
        self.synced = self.synced.max(ticket);
        while let Some((_, output)) = self.held.pop_front_if(|(needed, _)| *needed <= ticket) {
            self.now(output);
        }
    }

    pub(super) fn is_synced(&self, ticket: Ticket) -> bool {
        ticket <= self.synced
    }

    /// How many outputs wait for the disk.
    pub(super) fn held(&self) -> usize {
        self.held.len()
    }

    pub(super) fn pop(&mut self) -> Option<Output> {
        self.ready.pop_front()
    }
}
