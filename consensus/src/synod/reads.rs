//! Linearizable reads: one round trip, no disk, no clock.
//!
//! Say this member has delivered choice `d`, and a quorum of those who vote on `d + 1` have each
//! said, after a read arrived, that they have accepted nothing beyond `d`. Then `d + 1` was not
//! decided when the read arrived, and since choices are delivered in order, no write beyond `d` had
//! been answered.

use std::collections::{BTreeMap, VecDeque};

use super::Synod;
use crate::{Choice, MemberId, Message, Output, ReadRound};

/// Beyond this, the oldest round is dropped, and its reads end with the next.
const MAX_ROUNDS: usize = 1024;

/// A round that waits for a quorum, or for delivery to reach what that has answered.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct OpenRound {
    round: ReadRound,
    /// The lowest `Highest` that each member has sent since the round began.
    answers: BTreeMap<MemberId, Choice>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Reads {
    /// How many rounds this incarnation has begun.
    begun: u64,
    /// Oldest first.
    open: VecDeque<OpenRound>,
}

impl Synod {
    /// The round that a read which arrives now must wait for.
    pub fn next_read_round(&self) -> ReadRound {
        ReadRound {
            incarnation: self.incarnation,
            number: self.reads.begun + 1,
        }
    }

    /// Probes the peers. An [`Output::Readable`] follows once this member is known to be up to
    /// date.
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

        let answers = BTreeMap::from([(self.me, self.highest())]);
        self.reads.open.push_back(OpenRound { round, answers });
        self.outbox.now(Output::Broadcast(Message::Probe(round)));
        self.unsettled = true;
    }

    pub(crate) fn has_open_reads(&self) -> bool {
        !self.reads.open.is_empty()
    }

    /// The choice that must be delivered before the oldest round ends, once a quorum has answered
    /// it.
    pub(crate) fn reads_wait_for(&self) -> Option<Choice> {
        let oldest = self.reads.open.front()?;
        let voters = self.schedule().current();
        voters.quorum_at_most(|id| oldest.answers.get(&id).copied())
    }

    /// An answer was given after its round began, so it serves every earlier round too.
    pub(super) fn on_highest(&mut self, from: MemberId, answered: ReadRound, highest: Choice) {
        if answered.incarnation != self.incarnation {
            return;
        }

        let rounds = self.reads.open.iter_mut();
        for open in rounds.take_while(|open| open.round <= answered) {
            let known = open.answers.entry(from).or_insert(highest);
            *known = highest.min(*known);
        }
    }

    /// Ends the newest round in which a quorum has nothing beyond what we have delivered, and all
    /// before it.
    pub(super) fn end_read_rounds(&mut self) {
        let voters = self.learner.schedule.current();
        let delivered = self.learner.delivered;
        let is_caught_up = |open: &OpenRound| {
            voters.is_quorum(|id| {
                let answer = open.answers.get(&id);
                answer.is_some_and(|&highest| highest <= delivered)
            })
        };

        if let Some(newest) = self.reads.open.iter().rposition(is_caught_up) {
            self.emit(Output::Readable(self.reads.open[newest].round));
            self.reads.open.drain(..=newest);
        }
    }
}
