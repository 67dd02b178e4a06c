//! Counts votes, delivers decided choices in order, and keeps them for peers that lag.
//!
//! A choice is decided once a quorum has accepted one proposal. In the paper only the proposer
//! counts, and then sends a Learn. With open proposals every member counts for itself, which saves
//! that last hop (docs/protocol.md, rule 4).

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::{Checkpoint, Decision, Synod};
use crate::{
    Batch, BatchId, Choice, Cut, Entry, LogClock, MemberId, MembershipSchedule, Message, Output,
    Proposal, Record, Refusal, Version,
};

/// Votes and decisions are kept for this many choices beyond the last delivered. A member further
/// behind catches up first.
const MAX_CHOICES_AHEAD: u64 = 4096;
/// The most cuts in one Learn.
const MAX_LEARN_CUTS: usize = 2048;

// The receiver must be able to keep all of a Learn.
const _: () = assert!(MAX_LEARN_CUTS as u64 <= MAX_CHOICES_AHEAD);

/// The votes for one proposal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Tally {
    proposal: Proposal,
    voters: Vec<MemberId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Learner {
    pub(super) delivered: Choice,
    pub(super) schedule: MembershipSchedule,
    /// How many commands have been delivered.
    position: u64,
    clock: LogClock,
    version: Version,
    /// For each undelivered choice, one for each try that has a vote.
    tallies: BTreeMap<Choice, Vec<Tally>>,
    /// Decided, and waiting for earlier choices or for batches.
    decided: BTreeMap<Choice, Cut>,
    /// The newest delivered choices, without gaps.
    history: VecDeque<Arc<Decision>>,
}

impl Learner {
    pub(super) fn new(checkpoint: Checkpoint) -> Self {
        Self {
            delivered: checkpoint.choice,
            schedule: checkpoint.schedule,
            position: checkpoint.position,
            clock: checkpoint.clock,
            version: checkpoint.version,
            tallies: BTreeMap::new(),
            decided: BTreeMap::new(),
            history: VecDeque::new(),
        }
    }

    pub(super) fn is_decided(&self, choice: Choice) -> bool {
        self.decided.contains_key(&choice)
    }

    /// Lets a batch's entries act on the protocol's own state, and adds what became of its changes
    /// to `changes`.
    fn take_in(&mut self, batch: &Batch, choice: Choice, changes: &mut Vec<Result<(), Refusal>>) {
        for entry in &batch.entries {
            match entry {
                Entry::Command(_) => self.position += 1,
                Entry::Change(change) => changes.push(self.schedule.change(change, choice)),
                Entry::Upgrade(next) => {
                    assert!(
                        *next <= Version::NEWEST,
                        "the cluster has version {next}: run a newer release of Baxos"
                    );
                    self.version = self.version.max(*next);
                }
                Entry::Marker(_) | Entry::Stamp(_) => {}
            }
        }
    }
}

impl Synod {
    /// The last choice that was handed out. All before it were too.
    pub fn delivered(&self) -> Choice {
        self.learner.delivered
    }

    /// Who votes on the choices after that one.
    pub fn schedule(&self) -> &MembershipSchedule {
        &self.learner.schedule
    }

    /// What a snapshot of the state after the last delivered choice must hold for the protocol.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            choice: self.delivered(),
            frontier: self.frontier().clone(),
            schedule: self.schedule().clone(),
            position: self.position(),
            clock: self.clock(),
            version: self.version(),
        }
    }

    /// How many commands have been delivered.
    pub fn position(&self) -> u64 {
        self.learner.position
    }

    /// The highest delivered batch of each origin.
    pub fn frontier(&self) -> &Cut {
        self.store.frontier()
    }

    /// The cluster version, as far as this member has delivered.
    pub fn version(&self) -> Version {
        self.learner.version
    }

    pub(crate) fn clock(&self) -> LogClock {
        self.learner.clock
    }

    /// Choices up to here are no longer kept.
    pub fn trimmed(&self) -> Choice {
        Choice(self.delivered().0 - self.learner.history.len() as u64)
    }

    /// The delivered choices after one that is not below what has been trimmed.
    pub fn history_after(&self, choice: Choice) -> impl Iterator<Item = &Arc<Decision>> {
        assert!(choice >= self.trimmed(), "asked for trimmed history");
        let skipped = (choice.min(self.delivered()).0 - self.trimmed().0) as usize;
        self.learner.history.range(skipped..)
    }

    pub(crate) fn trim_through(&mut self, choice: Choice) {
        let history = &mut self.learner.history;
        while let Some(decision) = history.pop_front_if(|decision| decision.choice <= choice) {
            for batch in &decision.batches {
                self.store.forget(batch.id);
            }
        }
    }

    /// The decided choices that wait for delivery, from the next one up to the first gap.
    pub(crate) fn undelivered_cuts(&self) -> impl Iterator<Item = &Cut> {
        (1..).map_while(|offset| self.learner.decided.get(&(self.delivered() + offset)))
    }

    /// Tells a peer what was decided after a choice, as far as that is still kept.
    pub(crate) fn send_decisions(&mut self, peer: MemberId, after: Choice) {
        if !(self.trimmed()..self.delivered()).contains(&after) {
            return;
        }

        let decisions = self.history_after(after).take(MAX_LEARN_CUTS);
        let cuts = decisions.map(|decision| decision.cut.clone()).collect();
        let first = after + 1;
        self.send(peer, Message::Learn { first, cuts });
    }

    pub(super) fn is_in_reach(&self, choice: Choice) -> bool {
        choice > self.delivered() && choice <= self.delivered() + MAX_CHOICES_AHEAD
    }

    /// A removed member's batches are never delivered, so nobody needs them.
    pub(crate) fn holds(&self, tip: BatchId) -> bool {
        self.store.holds(tip) || self.schedule().current().removed().contains(&tip.origin)
    }

    pub(super) fn holds_all(&self, cut: &Cut) -> bool {
        cut.tips().all(|tip| self.holds(tip))
    }

    /// Whether nothing more can be delivered without this batch.
    pub(super) fn blocks_delivery(&self, id: BatchId) -> bool {
        let next = self.delivered() + 1;
        let decided = self.learner.decided.get(&next);
        let parked = self.acceptor.parked.get(&next).map(|parked| &parked.cut);
        decided.or(parked).is_some_and(|cut| cut.covers(id))
    }

    pub(super) fn on_accept(&mut self, from: MemberId, proposal: Proposal) {
        if !self.is_in_reach(proposal.choice) {
            return;
        }

        let tallies = self.learner.tallies.entry(proposal.choice).or_default();
        let Some(tally) = tallies.iter_mut().find(|it| it.proposal.by == proposal.by) else {
            tallies.push(Tally {
                proposal: proposal.clone(),
                voters: vec![from],
            });
            // A try has one value for each choice, so a vote stands in for a missed Propose.
            return self.consider(proposal);
        };

        if !tally.voters.contains(&from) {
            assert_eq!(
                tally.proposal.cut, proposal.cut,
                "one try proposed two values for a choice"
            );
            tally.voters.push(from);
        }
    }

    /// The assertion is the paper's Agreement property.
    pub(super) fn on_decided(&mut self, choice: Choice, cut: Cut) {
        if self.is_in_reach(choice) {
            let decided = &mut self.learner.decided;
            let known = decided.entry(choice).or_insert_with(|| cut.clone());
            assert_eq!(*known, cut, "two values were decided for one choice");
        }
    }

    /// Votes are only judged for the next choice to deliver, whose membership is certain.
    fn count_votes(&mut self) {
        let next = self.delivered() + 1;
        let voters = self.learner.schedule.current();
        let has_quorum = |tally: &&Tally| voters.is_quorum(|id| tally.voters.contains(&id));
        let mut tallies = self.learner.tallies.get(&next).into_iter().flatten();
        let Some(tally) = tallies.find(has_quorum) else {
            return;
        };
        let Proposal { by, cut, open, .. } = tally.proposal.clone();
        self.learner.tallies.remove(&next);

        // Nobody else has seen the votes.
        if !open {
            let cuts = vec![cut.clone()];
            self.emit(Output::Broadcast(Message::Learn { first: next, cuts }));
        }
        self.choices_won += u64::from(by.member == self.me);
        self.on_decided(next, cut);
    }

    /// Delivers choices until one is undecided or lacks a batch.
    pub(super) fn deliver_decided(&mut self) {
        loop {
            self.count_votes();
            let next = self.delivered() + 1;
            let cut = match self.learner.decided.get(&next) {
                Some(cut) if self.holds_all(cut) => cut.clone(),
                _ => return,
            };

            self.outbox.write(Record::Delivered(next, cut.clone()));
            self.deliver(cut);
        }
    }

    /// Delivers the next choice. All here must follow from the log alone, so that every member
    /// finds the same.
    pub(super) fn deliver(&mut self, cut: Cut) {
        let learner = &mut self.learner;
        let choice = learner.delivered + 1;
        let position = learner.position;
        let follows = learner
            .history
            .back()
            .is_none_or(|last| last.choice + 1 == choice);
        assert!(follows, "the history has a gap before {choice:?}");

        // 1. Find the batches under the cut that no earlier choice has ordered.
        let mut batches = Vec::new();
        for tip in cut.tips() {
            if !learner.schedule.current().removed().contains(&tip.origin) {
                batches.extend(self.store.deliver(tip));
            }
        }

        // 2. Move the clock by all of them, and only then judge which came too late.
        for batch in &batches {
            learner.clock.observe(batch);
        }
        let time = learner.clock.time(learner.version);
        let is_late = |batch: &&Arc<Batch>| {
            learner.version >= Version::V2 && learner.clock.has_expired(batch)
        };
        let expired: Vec<_> = batches.iter().filter(is_late).map(|late| late.id).collect();

        // 3. Let the others change the membership and the version.
        let mut changes = Vec::new();
        for batch in batches.iter().filter(|batch| !expired.contains(&batch.id)) {
            learner.take_in(batch, choice, &mut changes);
        }
        if learner.schedule.pass(choice) {
            self.store
                .drop_origins(learner.schedule.current().removed());
        }

        // 4. Hand it out.
        let decision = Arc::new(Decision {
            choice,
            cut,
            batches,
            expired,
            position,
            time,
            changes,
        });
        learner.history.push_back(decision.clone());
        self.outbox.now(Output::Deliver(decision));
        self.move_to(choice);
    }

    /// Jumps ahead to a snapshot, which must be durable already: votes cast from now on rest on it.
    pub fn install(&mut self, checkpoint: Checkpoint) {
        assert!(
            checkpoint.choice > self.delivered(),
            "a snapshot may only move a member forward"
        );

        self.trim_through(self.delivered());
        for tip in checkpoint.frontier.tips() {
            self.store.skip_to(tip);
        }
        let removed = checkpoint.schedule.current().removed();
        self.store.drop_origins(removed);

        self.learner.schedule = checkpoint.schedule;
        self.learner.position = checkpoint.position;
        self.learner.clock = checkpoint.clock;
        self.learner.version = checkpoint.version;
        self.move_to(checkpoint.choice);
        self.unsettled = true;
    }

    /// Has each role forget the choices up to a newly delivered one.
    fn move_to(&mut self, delivered: Choice) {
        assert!(delivered > self.delivered(), "delivery only moves forward");
        self.learner.delivered = delivered;
        self.learner.tallies = self.learner.tallies.split_off(&(delivered + 1));
        self.learner.decided = self.learner.decided.split_off(&(delivered + 1));

        self.acceptor.forget_through(delivered);
        if let Some(attempt) = &mut self.attempt {
            attempt.forget_through(delivered);
        }
    }
}
