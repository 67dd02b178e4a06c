//! Everything that safety rests on. Any step may be taken at any moment, and any message may be
//! lost, repeated or late.
//!
//! This is Synod, single-decree Paxos, run for each choice as in "The Baxos Algorithm" in the
//! paper. Every member plays all three roles:
//!
//! | Step | Message | Sent by | Handled in |
//! |---|---|---|---|
//! | 1a | Prepare | [`Synod::contend`] | `acceptor.rs` |
//! | 1b | Promise | `on_prepare`, after an fsync | `proposer.rs` |
//! | 2a | Propose | [`Synod::propose`] | `acceptor.rs` |
//! | 2b | Accept | `consider`, after an fsync | `learner.rs` |
//!
//! Synod alone may never end, since contenders can outbid each other for ever. The backoff that
//! prevents this is a matter of timing, and so lives in `pacing/` and `modes/`. Each departure from
//! the paper has a row in docs/protocol.md, under "Where this differs from the paper".

mod acceptor;
mod decision;
mod learner;
mod outbox;
mod proposer;
mod reads;
mod store;

use std::sync::Arc;

pub use decision::{Checkpoint, Decision};
pub use proposer::Scope;
pub(crate) use store::MAX_WAITING_BYTES;

use crate::{Batch, BatchId, Choice, Entry, MemberId, Message, Output, Record, SyncId};
use acceptor::Acceptor;
use learner::Learner;
use outbox::Outbox;
use proposer::Attempt;
use reads::Reads;
use store::Store;

/// One member's part in agreeing on every choice.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Synod {
    me: MemberId,
    incarnation: u64,
    /// Nothing is numbered with the incarnation before this is synced.
    start: SyncId,
    /// The sequence of this incarnation's last batch.
    sealed: u64,
    /// The highest round that this member has used or been refused for.
    round: u64,
    acceptor: Acceptor,
    /// If not, it only learns.
    voting: bool,
    /// Our own try, from `contend` until it is outbid or given up.
    attempt: Option<Attempt>,
    learner: Learner,
    store: Store,
    reads: Reads,
    outbox: Outbox,
    /// Input has come whose consequences have not been drawn.
    unsettled: bool,
    choices_won: u64,
}

impl Synod {
    /// Starts a new incarnation from a snapshot and the log, which may reach back before the
    /// snapshot. The choices after the snapshot are delivered again.
    pub fn recover(
        me: MemberId,
        checkpoint: Checkpoint,
        log: impl IntoIterator<Item = Record>,
    ) -> Self {
        let mut store = Store::default();
        for tip in checkpoint.frontier.tips() {
            store.skip_to(tip);
        }
        let mut synod = Self {
            me,
            incarnation: 0,
            start: SyncId::default(),
            sealed: 0,
            round: 0,
            acceptor: Acceptor::default(),
            voting: true,
            attempt: None,
            learner: Learner::new(checkpoint),
            store,
            reads: Reads::default(),
            outbox: Outbox::default(),
            unsettled: true,
            choices_won: 0,
        };

        for record in log {
            synod.replay(record);
        }
        synod.acceptor.forget_through(synod.delivered());
        let removed = synod.learner.schedule.current().removed();
        synod.store.drop_origins(removed);

        synod.incarnation += 1;
        synod.outbox.write(Record::Started {
            incarnation: synod.incarnation,
        });
        synod.start = synod.outbox.sync();
        synod
    }

    fn replay(&mut self, record: Record) {
        match record {
            Record::Started { incarnation } => self.incarnation = self.incarnation.max(incarnation),
            Record::Tried { round } => self.round = self.round.max(round),
            Record::Promised(to) => self.acceptor.promised = self.acceptor.promised.max(to),
            Record::Accepted(proposal) => self.acceptor.accept(proposal),
            Record::Batch(batch) => drop(self.store.insert(&batch)),
            Record::Seen(..) => {}
            Record::Delivered(choice, _) if choice <= self.delivered() => {}
            Record::Delivered(choice, cut) => {
                assert_eq!(
                    choice,
                    self.delivered() + 1,
                    "the log does not continue the snapshot"
                );
                self.deliver(cut);
            }
        }
    }

    /// A short log from which, with a snapshot at `snapshot`, `recover` reaches the present state.
    pub(crate) fn condensed_log(&self, snapshot: Choice) -> Vec<Record> {
        let mut log = vec![
            Record::Started {
                incarnation: self.incarnation,
            },
            Record::Tried { round: self.round },
            Record::Promised(self.acceptor.promised),
        ];
        for decision in self.history_after(snapshot) {
            log.extend(decision.batches.iter().cloned().map(Record::Batch));
            log.push(Record::Delivered(decision.choice, decision.cut.clone()));
        }

        // As in any log, a vote comes after the batches under it.
        log.extend(self.store.undelivered().cloned().map(Record::Batch));
        let votes = self.acceptor.accepted.values().cloned();
        log.extend(votes.map(Record::Accepted));
        log
    }

    /// The id of this member's disk.
    pub fn me(&self) -> MemberId {
        self.me
    }

    /// Whether this incarnation is synced. Until then it may seal nothing, and begin no read.
    pub fn has_started(&self) -> bool {
        self.outbox.is_synced(self.start)
    }

    /// While it does not vote, a member makes no promise, accepts nothing, and counts towards no
    /// read.
    pub(crate) fn set_voting(&mut self, voting: bool) {
        self.voting = voting;
    }

    pub(crate) fn is_voting(&self) -> bool {
        self.voting
    }

    /// This incarnation's last batch; its sequence is 0 before the first.
    pub(crate) fn last_sealed(&self) -> BatchId {
        BatchId {
            origin: self.me,
            incarnation: self.incarnation,
            sequence: self.sealed,
        }
    }

    /// Makes a batch, which the caller sends to the peers.
    pub fn seal(&mut self, entries: Vec<Entry>, sealed_ms: u64) -> Arc<Batch> {
        assert!(
            self.has_started(),
            "a batch id could be used again after a crash"
        );
        self.sealed += 1;
        let batch = Arc::new(Batch {
            id: self.last_sealed(),
            sealed_ms,
            entries,
        });
        self.hold(&batch);
        batch
    }

    /// Says whether the batch is new, and was taken.
    pub(crate) fn on_batch(&mut self, batch: &Arc<Batch>) -> bool {
        let id = batch.id;
        !self.holds(id)
            && (self.store.has_room_for(id) || self.blocks_delivery(id))
            && self.hold(batch)
    }

    fn hold(&mut self, batch: &Arc<Batch>) -> bool {
        let new = self.store.insert(batch);
        if new {
            self.outbox.write(Record::Batch(batch.clone()));
            self.unsettled = true;
        }
        new
    }

    /// Takes in a message, however old, and however often it has come before.
    pub fn receive(&mut self, from: MemberId, message: Message) {
        self.unsettled = true;
        match message {
            Message::Batch(batch) => drop(self.on_batch(&batch)),
            Message::Prepare { .. } | Message::Propose(_) | Message::Probe(_) if !self.voting => {}
            Message::Prepare { by, .. } => self.on_prepare(by),
            Message::Promise {
                to,
                delivered,
                accepted,
            } => self.on_promise(from, to, delivered, accepted),
            Message::Propose(proposal) => self.on_propose(proposal),
            Message::Accept(proposal) => self.on_accept(from, proposal),
            Message::Reject { refused, promised } => self.on_reject(from, refused, promised),
            Message::Learn { first, cuts } => {
                for (offset, cut) in (0..).zip(cuts) {
                    self.on_decided(first + offset, cut);
                }
            }
            Message::Probe(round) => self.send(from, Message::Highest(round, self.highest())),
            Message::Highest(round, highest) => self.on_highest(from, round, highest),
            Message::Fetch { after } => self.send_decisions(from, after),
            // These only affect timing, and `Core` handles them.
            Message::Status(_) | Message::Pull { .. } | Message::More(_) => {}
        }
    }

    /// Reports that an [`Output::Sync`] has ended, which releases the promises and votes that it
    /// covers.
    pub fn synced(&mut self, sync_id: SyncId) {
        self.outbox.synced(sync_id);
    }

    /// The next piece of work. Call it until there is none after any other call.
    pub fn poll(&mut self) -> Option<Output> {
        loop {
            match self.outbox.pop() {
                Some(Output::Send(to, message)) if to == self.me => self.receive(to, message),
                Some(output) => return Some(output),
                None if std::mem::take(&mut self.unsettled) => self.settle(),
                None => return None,
            }
        }
    }

    /// Draws the consequences of all input so far.
    fn settle(&mut self) {
        self.deliver_decided();
        self.reconsider_parked();
        self.review_attempt();
        self.end_read_rounds();
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn choices_won(&self) -> u64 {
        self.choices_won
    }

    /// Asks for a sync of all that was written, and returns its sync id.
    pub(crate) fn sync(&mut self) -> SyncId {
        self.outbox.sync()
    }

    /// The weight of the batches that it holds and has not delivered.
    pub fn undelivered_bytes(&self) -> usize {
        self.store.undelivered_bytes()
    }

    /// How many messages wait for the disk.
    pub fn held_back(&self) -> usize {
        self.outbox.held()
    }

    /// For a message that rests on no write.
    pub(crate) fn send(&mut self, to: MemberId, message: Message) {
        self.emit(Output::Send(to, message));
    }

    pub(crate) fn emit(&mut self, output: Output) {
        self.outbox.now(output);
    }
}
