//! Counts votes, delivers decided choices in order, and keeps them for peers that lag.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Synod;
use crate::{
    Batch, BatchId, Choice, Cut, Entry, LogClock, MemberId, MembershipSchedule, Message, Output,
    Proposal, Record, Refusal, Time, Version,
};

/// Votes and decisions are kept for this many choices beyond the last delivered. A member further behind
/// catches up first.
const REACH: u64 = 4096;
/// The most cuts in one Learn.
const MAX_LEARN: usize = 2048;

/// All that the protocol needs to go on from a choice without the log before it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub choice: Choice,
    pub frontier: Cut,
    pub schedule: MembershipSchedule,
    /// How many commands have been delivered.
    pub position: u64,
    pub clock: LogClock,
    pub version: Version,
}

impl Checkpoint {
    /// That of a new cluster.
    pub fn first(schedule: MembershipSchedule, version: Version) -> Self {
        Self {
            choice: Choice(0),
            frontier: Cut::default(),
            schedule,
            position: 0,
            clock: LogClock::default(),
            version,
        }
    }
}

/// A delivered choice.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Decision {
    pub choice: Choice,
    pub cut: Cut,
    /// What it orders, in order.
    pub batches: Vec<Arc<Batch>>,
    /// Those of the batches that came too late. None of their entries counts.
    pub expired: Vec<BatchId>,
    /// How many commands came before it.
    pub position: u64,
    /// Time in the log, with all of the batches taken in.
    pub time: Time,
    /// What became of each membership change in the batches that count.
    pub changes: Vec<Result<(), Refusal>>,
}

impl Decision {
    /// Roughly what it takes in memory.
    pub fn weight(&self) -> usize {
        2 * size_of::<Self>()
            + self
                .batches
                .iter()
                .map(|batch| batch.weight())
                .sum::<usize>()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Tally {
    proposal: Proposal,
    voters: Vec<MemberId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Learner {
    pub(super) delivered: Choice,
    pub(super) schedule: MembershipSchedule,
    position: u64,
    clock: LogClock,
    version: Version,
    tallies: BTreeMap<Choice, Vec<Tally>>,
    /// Decided, and waiting for earlier choices or for batches.
    decided: BTreeMap<Choice, Cut>,
    /// The newest delivered choices, without gaps.
    history: VecDeque<Arc<Decision>>,
}

impl Learner {
    pub(super) fn new(checkpoint: Checkpoint) -> Self {
        let Checkpoint {
            choice: delivered,
            schedule,
            position,
            clock,
            version,
            ..
        } = checkpoint;
        let (tallies, decided, history) = Default::default();
        Self {
            delivered,
            schedule,
            position,
            clock,
            version,
            tallies,
            decided,
            history,
        }
    }

    pub(super) fn is_decided(&self, choice: Choice) -> bool {
        self.decided.contains_key(&choice)
    }
}

impl Synod {
    pub fn delivered(&self) -> Choice {
        self.learner.delivered
    }

    pub fn schedule(&self) -> &MembershipSchedule {
        &self.learner.schedule
    }

    pub fn checkpoint(&self) -> Checkpoint {
        let Learner {
            delivered: choice,
            position,
            clock,
            version,
            ..
        } = self.learner;
        let (frontier, schedule) = (self.store.frontier().clone(), self.schedule().clone());
        Checkpoint {
            choice,
            frontier,
            schedule,
            position,
            clock,
            version,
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
        while let Some(decision) = self
            .learner
            .history
            .pop_front_if(|decision| decision.choice <= choice)
        {
            decision
                .batches
                .iter()
                .for_each(|batch| self.store.forget(batch.id));
        }
    }

    /// The decided choices that wait for delivery, from the next one up to the first gap.
    pub(crate) fn undelivered_cuts(&self) -> impl Iterator<Item = &Cut> {
        let expected = (1..).map(|offset| self.delivered() + offset);
        self.learner
            .decided
            .iter()
            .zip(expected)
            .take_while(|((at, _), next)| *at == next)
            .map(|((_, cut), _)| cut)
    }

    /// Tells a peer what was decided after a choice, as far as that is still kept.
    pub(crate) fn teach(&mut self, peer: MemberId, after: Choice) {
        if (self.trimmed()..self.delivered()).contains(&after) {
            let cuts = self
                .history_after(after)
                .take(MAX_LEARN)
                .map(|decision| decision.cut.clone())
                .collect();
            self.outbox.now(Output::Send(
                peer,
                Message::Learn {
                    first: after + 1,
                    cuts,
                },
            ));
        }
    }

    pub(super) fn is_in_reach(&self, choice: Choice) -> bool {
        choice > self.delivered() && choice <= self.delivered() + REACH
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
        let parked = self
            .acceptor
            .parked
            .get(&next)
            .map(|proposal| &proposal.cut);
        self.learner
            .decided
            .get(&next)
            .or(parked)
            .is_some_and(|cut| cut.covers(id))
    }

    pub(super) fn on_accept(&mut self, from: MemberId, proposal: Proposal) {
        if !self.is_in_reach(proposal.choice) {
            return;
        }
        let tallies = self.learner.tallies.entry(proposal.choice).or_default();
        match tallies
            .iter_mut()
            .find(|tally| tally.proposal.by == proposal.by)
        {
            Some(tally) if tally.voters.contains(&from) => {}
            Some(tally) => {
                assert_eq!(
                    tally.proposal.cut, proposal.cut,
                    "one try proposed two values for a choice"
                );
                tally.voters.push(from);
            }
            None => {
                tallies.push(Tally {
                    proposal: proposal.clone(),
                    voters: vec![from],
                });
                self.consider(proposal);
            }
        }
    }

    pub(super) fn on_decided(&mut self, choice: Choice, cut: Cut) {
        if self.is_in_reach(choice) {
            let known = self
                .learner
                .decided
                .entry(choice)
                .or_insert_with(|| cut.clone());
            assert_eq!(*known, cut, "two values were decided for one choice");
        }
    }

    /// Votes are only judged for the next choice to deliver, whose membership is certain.
    fn count_votes(&mut self) {
        let (next, voters) = (self.delivered() + 1, self.learner.schedule.current());
        let mut tallies = self.learner.tallies.get(&next).into_iter().flatten();
        let Some(tally) = tallies.find(|tally| voters.is_majority(|id| tally.voters.contains(&id)))
        else {
            return;
        };
        let Proposal { by, cut, open, .. } = tally.proposal.clone();
        self.learner.tallies.remove(&next);
        if !open {
            self.outbox.now(Output::Broadcast(Message::Learn {
                first: next,
                cuts: vec![cut.clone()],
            }));
        }
        self.choices_won += u64::from(by.member == self.me);
        self.on_decided(next, cut);
    }

    pub(super) fn deliver_decided(&mut self) {
        loop {
            self.count_votes();
            let next = self.delivered() + 1;
            let Some(cut) = self
                .learner
                .decided
                .get(&next)
                .filter(|cut| self.holds_all(cut))
                .cloned()
            else {
                return;
            };
            self.outbox.write(Record::Delivered(next, cut.clone()));
            self.deliver(cut);
        }
    }

    pub(super) fn deliver(&mut self, cut: Cut) {
        let Learner {
            delivered,
            schedule,
            position,
            clock,
            version,
            history,
            ..
        } = &mut self.learner;
        let (choice, position_before) = (*delivered + 1, *position);
        let tips = cut
            .tips()
            .filter(|tip| !schedule.current().removed().contains(&tip.origin));
        let batches: Vec<_> = tips.flat_map(|tip| self.store.deliver(tip)).collect();

        batches.iter().for_each(|batch| clock.observe(batch));
        let time = clock.time(*version);
        let late = batches
            .iter()
            .filter(|batch| *version >= Version::V2 && clock.has_expired(batch));
        let expired: Vec<_> = late.map(|batch| batch.id).collect();

        let mut changes = Vec::new();
        for entry in batches
            .iter()
            .filter(|batch| !expired.contains(&batch.id))
            .flat_map(|batch| &batch.entries)
        {
            match entry {
                Entry::Command(_) => *position += 1,
                Entry::Change(change) => changes.push(schedule.change(change, choice)),
                Entry::Upgrade(next) => {
                    assert!(
                        *next <= Version::NEWEST,
                        "the cluster has version {next}: run a newer release of Baxos"
                    );
                    *version = (*version).max(*next);
                }
                Entry::Marker(_) | Entry::Stamp(_) => {}
            }
        }
        if schedule.pass(choice) {
            self.store.drop_origins(schedule.current().removed());
        }

        let decision = Decision {
            choice,
            cut,
            batches,
            expired,
            position: position_before,
            time,
            changes,
        };
        let decision = Arc::new(decision);
        history.push_back(decision.clone());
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
        checkpoint
            .frontier
            .tips()
            .for_each(|tip| self.store.skip_to(tip));
        self.store
            .drop_origins(checkpoint.schedule.current().removed());
        let Checkpoint {
            choice,
            schedule,
            position,
            clock,
            version,
            ..
        } = checkpoint;
        (self.learner.schedule, self.learner.position) = (schedule, position);
        (self.learner.clock, self.learner.version) = (clock, version);
        self.move_to(choice);
        self.unsettled = true;
    }

    fn move_to(&mut self, delivered: Choice) {
        self.learner.delivered = delivered;
        self.learner.tallies = self.learner.tallies.split_off(&(delivered + 1));
        self.learner.decided = self.learner.decided.split_off(&(delivered + 1));
        self.acceptor.forget_through(delivered);
        if let Some(attempt) = &mut self.attempt {
            attempt.forget_through(delivered);
        }
    }
}
