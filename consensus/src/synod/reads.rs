//! Linearizable reads: one round trip, no disk, no clock.
//!
//! Say this member has delivered choice `d`, and a majority of those who vote on `d + 1` have each said, after a
//! read arrived, that they have accepted nothing beyond `d`. Then `d + 1` was not decided when the read arrived,
//! and since choices are delivered in order, no write beyond `d` had been answered.

use std::collections::{BTreeMap, VecDeque};

use super::Synod;
use crate::{Choice, MemberId, Message, Output, ReadRound};

/// Beyond this, the oldest round is dropped, and its reads end with the next.
const MAX_ROUNDS: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Reads {
    begun: u64,
    /// Oldest first, with each member's answer.
    open: VecDeque<(ReadRound, BTreeMap<MemberId, Choice>)>,
}

impl Synod {
    /// The round that a read which arrives now must wait for.
    pub fn next_read_round(&self) -> ReadRound {
        ReadRound {
            incarnation: self.incarnation,
            number: self.reads.begun + 1,
        }
    }

    pub fn begin_read_round(&mut self) {
        assert!(
            self.has_started(),
            "a round could be mistaken for one of an earlier start"
        );
        let round = self.next_read_round();
        self.reads.begun = round.number;
        if self.reads.open.len() == MAX_ROUNDS {
            self.reads.open.pop_front();
        }
        self.reads
            .open
            .push_back((round, BTreeMap::from([(self.me, self.highest())])));
        self.outbox.now(Output::Broadcast(Message::Probe(round)));
        self.unsettled = true;
    }

    pub(crate) fn has_open_reads(&self) -> bool {
        !self.reads.open.is_empty()
    }

    /// The choice that must be delivered before the oldest round ends, once a majority has answered it.
    pub(crate) fn reads_wait_for(&self) -> Option<Choice> {
        let (_, answers) = self.reads.open.front()?;
        self.schedule()
            .current()
            .majority_within(|id| answers.get(&id).copied())
    }

    /// An answer was given after its round began, so it serves every earlier round too.
    pub(super) fn on_highest(&mut self, from: MemberId, answered: ReadRound, highest: Choice) {
        if answered.incarnation == self.incarnation {
            for (_, answers) in self
                .reads
                .open
                .iter_mut()
                .take_while(|(round, _)| *round <= answered)
            {
                answers
                    .entry(from)
                    .and_modify(|known| *known = highest.min(*known))
                    .or_insert(highest);
            }
        }
    }

    pub(super) fn end_read_rounds(&mut self) {
        let (voters, delivered) = (self.learner.schedule.current(), self.learner.delivered);
        let caught_up = |answers: &BTreeMap<_, _>| {
            voters.is_majority(|id| {
                answers
                    .get(&id)
                    .is_some_and(|&highest| highest <= delivered)
            })
        };
        if let Some(newest) = self
            .reads
            .open
            .iter()
            .rposition(|(_, answers)| caught_up(answers))
        {
            self.outbox.now(Output::Readable(self.reads.open[newest].0));
            self.reads.open.drain(..=newest);
        }
    }
}
