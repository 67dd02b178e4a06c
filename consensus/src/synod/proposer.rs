//! One try: gathering promises, and proposing what they allow.
//!
//! The rule that keeps a decided value is the one in "The Baxos Algorithm" in the paper: with
//! promises from a quorum, propose the value of the highest try that they report, and a new value
//! only if they report none. Here one Prepare covers all later choices, so a winner needs one round
//! trip for each. The paper gets the same by sending the next Prepare along with each Propose
//! ("One-Round Trip Optimization").

use std::collections::BTreeMap;

use super::Synod;
use crate::{
    BatchId, Choice, Cut, MemberId, MembershipSchedule, Message, Output, Proposal, Record, Try,
};

/// What a proposer may propose now. The mode decides it.
#[derive(Clone, Copy, Debug)]
pub struct Scope {
    /// Everyone's batches, or only its own.
    pub all_origins: bool,
    /// A window of choices at a time, or one.
    pub pipelined: bool,
    /// Whether acceptors tell every member.
    pub open: bool,
    /// Choices up to here are proposed even if there is nothing to order.
    pub fill_through: Choice,
}

impl Scope {
    /// How many choices may be in flight.
    pub(crate) fn window(self, schedule: &MembershipSchedule) -> u64 {
        if self.pipelined { schedule.window() } else { 1 }
    }
}

/// The state of our own try.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Attempt {
    pub(crate) by: Try,
    /// Who has promised, and the choice after which each promise reports.
    promises: BTreeMap<MemberId, Choice>,
    promised_itself: bool,
    /// For each choice, the reported proposal with the highest try.
    reported: BTreeMap<Choice, Proposal>,
    /// The first choice that this try has not proposed.
    next: Choice,
    /// All that this try has proposed.
    pub(crate) covered: Cut,
    /// Proposed, and not delivered.
    pub(crate) in_flight: BTreeMap<Choice, Proposal>,
    /// A quorum has promised.
    pub(crate) won: bool,
    pub(crate) rejected_by: Vec<MemberId>,
}

impl Attempt {
    pub(crate) fn has_promise_of(&self, member: MemberId) -> bool {
        self.promises.contains_key(&member)
    }

    pub(super) fn forget_through(&mut self, delivered: Choice) {
        self.next = self.next.max(delivered + 1);
        self.reported = self.reported.split_off(&(delivered + 1));
        self.in_flight = self.in_flight.split_off(&(delivered + 1));
    }
}

impl Synod {
    pub(crate) fn attempt(&self) -> Option<&Attempt> {
        self.attempt.as_ref()
    }

    /// Begins a new try, higher than any seen. The Prepare waits until the round is synced: were a
    /// round used again after a crash, one try could propose two values.
    pub fn contend(&mut self) {
        self.round = self.round.max(self.acceptor.promised.round) + 1;
        let by = Try {
            round: self.round,
            member: self.me,
        };
        self.attempt = Some(Attempt {
            by,
            next: self.delivered() + 1,
            ..Attempt::default()
        });

        self.outbox.write(Record::Tried { round: self.round });
        let delivered = self.delivered();
        let prepare = Message::Prepare { by, delivered };
        self.outbox.after_sync(Output::Broadcast(prepare));
        self.unsettled = true;
    }

    /// Asks again for a promise that has not come.
    pub(crate) fn prepare_again(&mut self, member: MemberId) {
        if let Some(attempt) = &self.attempt {
            let prepare = Message::Prepare {
                by: attempt.by,
                delivered: self.delivered(),
            };
            self.outbox.after_sync(Output::Send(member, prepare));
        }
    }

    pub(crate) fn give_up(&mut self) {
        self.attempt = None;
    }

    pub(super) fn on_promise(
        &mut self,
        from: MemberId,
        to: Try,
        delivered: Choice,
        accepted: Vec<Proposal>,
    ) {
        let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.by == to) else {
            return;
        };
        attempt.promises.entry(from).or_insert(delivered);

        for proposal in accepted {
            let known = attempt.reported.get(&proposal.choice);
            let is_highest = known.is_none_or(|known| known.by < proposal.by);
            if proposal.choice >= attempt.next && is_highest {
                attempt.reported.insert(proposal.choice, proposal);
            }
        }
    }

    pub(super) fn on_reject(&mut self, from: MemberId, refused: Try, promised: Try) {
        self.round = self.round.max(promised.round);
        if let Some(attempt) = &mut self.attempt
            && attempt.by == refused
            && !attempt.rejected_by.contains(&from)
        {
            attempt.rejected_by.push(from);
        }
    }

    /// Drops a try that is outbid, and notes when one has won.
    ///
    /// A contender promises itself last, once that completes a quorum. Until then it goes on voting
    /// for whoever is proposing, so a try that gets nowhere costs the cluster nothing.
    pub(super) fn review_attempt(&mut self) {
        let promised = self.acceptor.promised;
        self.attempt.take_if(|attempt| attempt.by < promised);
        let Some(attempt) = &mut self.attempt else {
            return;
        };

        let voters = self.learner.schedule.current();
        attempt.won = attempt.won || voters.is_quorum(|id| attempt.has_promise_of(id));

        let with_own_promise = |id| id == self.me || attempt.has_promise_of(id);
        if !attempt.promised_itself && voters.is_quorum(with_own_promise) {
            attempt.promised_itself = true;
            let by = attempt.by;
            self.on_prepare(by);
        }
    }

    /// The next proposal, if the promises allow one and there is cause. The caller sends it with
    /// `propose`.
    pub fn next_proposal(&mut self, scope: Scope) -> Option<Proposal> {
        let attempt = self.attempt.as_mut()?;
        let schedule = &self.learner.schedule;

        // 1. Take the first open choice. Beyond the window, its voters are not known yet.
        while self.learner.is_decided(attempt.next) {
            attempt.next = attempt.next + 1;
        }
        let choice = attempt.next;
        assert!(
            choice > self.learner.delivered,
            "a try fell behind delivery"
        );
        if choice > self.learner.delivered + scope.window(schedule) {
            return None;
        }

        // 2. Require a quorum of promises. One whose sender had delivered the choice does not
        // count, since it omits that vote.
        let voters = schedule.governing(choice);
        let reports_on_choice = |id| {
            let promise = attempt.promises.get(&id);
            promise.is_some_and(|&delivered| delivered < choice)
        };
        if !voters.is_quorum(reports_on_choice) {
            return None;
        }

        // 3. A reported value may have been decided, so it must be proposed again. Otherwise any
        // value is safe.
        let cut = if let Some(reported) = attempt.reported.remove(&choice) {
            reported.cut
        } else {
            let is_wanted = |tip: &BatchId| {
                let is_in_scope = scope.all_origins || tip.origin == self.me;
                let is_new = !self.store.frontier().covers(*tip) && !attempt.covered.covers(*tip);
                is_in_scope && is_new && voters.get(tip.origin).is_some()
            };
            let cut: Cut = self.store.tips().filter(is_wanted).collect();

            // An empty cut is only worth a choice if something waits behind it.
            let last_reported = attempt.reported.keys().next_back();
            let is_hole = last_reported.is_some_and(|&last| last > choice);
            if cut.is_empty() && !is_hole && choice > scope.fill_through {
                return None;
            }
            cut
        };

        // 4. Note it, so that this try never proposes another value for the choice.
        for tip in cut.tips() {
            attempt.covered.raise(tip);
        }
        attempt.next = choice + 1;
        let proposal = Proposal {
            by: attempt.by,
            choice,
            cut,
            open: scope.open,
        };
        let earlier = attempt.in_flight.insert(choice, proposal.clone());
        assert!(earlier.is_none(), "a try proposed twice for {choice:?}");
        Some(proposal)
    }

    /// Sends a proposal of this member's try, for the first time or again.
    pub fn propose(&mut self, proposal: Proposal) {
        assert_eq!(proposal.by.member, self.me, "only a try's owner proposes");
        self.emit(Output::Broadcast(Message::Propose(proposal.clone())));
        self.on_propose(proposal);
    }
}
