//! One try: gathering promises, and proposing what they allow.

use std::collections::BTreeMap;

use super::Synod;
use crate::{Choice, Cut, MemberId, Message, Output, Proposal, Record, Try};

/// What a proposer may put forward now.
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

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Attempt {
    pub(crate) by: Try,
    /// Who has promised, and the choice after which each promise reports.
    promises: BTreeMap<MemberId, Choice>,
    promised_itself: bool,
    /// For each choice, the reported proposal with the highest try.
    reported: BTreeMap<Choice, Proposal>,
    next: Choice,
    /// All that this try has proposed.
    pub(crate) covered: Cut,
    pub(crate) in_flight: BTreeMap<Choice, Proposal>,
    /// A majority has promised.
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

    /// Begins a new try, higher than any seen.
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
        self.outbox.after_sync(Output::Broadcast(Message::Prepare {
            by,
            delivered: self.delivered(),
        }));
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
        for proposal in accepted
            .into_iter()
            .filter(|proposal| proposal.choice >= attempt.next)
        {
            if attempt
                .reported
                .get(&proposal.choice)
                .is_none_or(|known| known.by < proposal.by)
            {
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

    /// A contender promises itself last, once that completes a majority. Until then it goes on voting for
    /// whoever is proposing, so a try that gets nowhere costs the cluster nothing.
    pub(super) fn review_attempt(&mut self) {
        self.attempt
            .take_if(|attempt| attempt.by < self.acceptor.promised);
        let Some(attempt) = &mut self.attempt else {
            return;
        };
        let voters = self.learner.schedule.current();
        attempt.won = attempt.won || voters.is_majority(|id| attempt.has_promise_of(id));
        if !attempt.promised_itself
            && voters.is_majority(|id| id == self.me || attempt.has_promise_of(id))
        {
            attempt.promised_itself = true;
            let by = attempt.by;
            self.on_prepare(by);
        }
    }

    /// The next proposal, if the promises allow one and there is cause. The caller sends it with `put_forward`.
    pub fn next_proposal(&mut self, scope: Scope) -> Option<Proposal> {
        let attempt = self.attempt.as_mut()?;
        while self.learner.is_decided(attempt.next) {
            attempt.next = attempt.next + 1;
        }
        let (choice, schedule) = (attempt.next, &self.learner.schedule);
        if choice
            > self.learner.delivered
                + if scope.pipelined {
                    schedule.window()
                } else {
                    1
                }
        {
            return None;
        }
        let reports_on_choice = |id| {
            attempt
                .promises
                .get(&id)
                .is_some_and(|&delivered| delivered < choice)
        };
        if !schedule.governing(choice).is_majority(reports_on_choice) {
            return None;
        }

        let cut = if let Some(reported) = attempt.reported.remove(&choice) {
            reported.cut
        } else {
            let eligible = |origin| schedule.governing(choice).get(origin).is_some();
            let tips = self
                .store
                .tips()
                .filter(|tip| scope.all_origins || tip.origin == self.me);
            let new = tips
                .filter(|&tip| !self.store.frontier().covers(tip) && !attempt.covered.covers(tip));
            let cut: Cut = new.filter(|tip| eligible(tip.origin)).collect();
            let reported_later = attempt
                .reported
                .last_key_value()
                .is_some_and(|(&later, _)| later > choice);
            if cut.is_empty() && !reported_later && choice > scope.fill_through {
                return None;
            }
            cut
        };
        cut.tips().for_each(|tip| attempt.covered.raise(tip));
        attempt.next = choice + 1;
        let proposal = Proposal {
            by: attempt.by,
            choice,
            cut,
            open: scope.open,
        };
        attempt.in_flight.insert(choice, proposal.clone());
        Some(proposal)
    }

    /// Sends a proposal of this member's try, for the first time or again.
    pub fn put_forward(&mut self, proposal: Proposal) {
        self.outbox
            .now(Output::Broadcast(Message::Propose(proposal.clone())));
        self.on_propose(proposal);
    }
}
