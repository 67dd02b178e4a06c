//! The acceptor, which is the same in every mode. Learners run it too; their votes are just not counted.

use std::collections::BTreeMap;

use super::Synod;
use crate::{Choice, MemberId, Message, Output, Proposal, Record, Try};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Acceptor {
    /// One promise covers every choice.
    pub(super) promised: Try,
    /// Only for choices that are not delivered.
    pub(super) accepted: BTreeMap<Choice, Proposal>,
    /// Proposals that wait for their batches.
    pub(super) parked: BTreeMap<Choice, Proposal>,
}

impl Acceptor {
    pub(super) fn accept(&mut self, proposal: Proposal) {
        self.promised = self.promised.max(proposal.by);
        self.accepted.insert(proposal.choice, proposal);
    }

    pub(super) fn forget_through(&mut self, delivered: Choice) {
        self.accepted = self.accepted.split_off(&(delivered + 1));
        self.parked = self.parked.split_off(&(delivered + 1));
    }
}

impl Synod {
    pub(crate) fn promised(&self) -> Try {
        self.acceptor.promised
    }

    /// The highest choice that this member has accepted or delivered.
    pub(crate) fn highest(&self) -> Choice {
        self.acceptor
            .accepted
            .last_key_value()
            .map_or(self.delivered(), |(&choice, _)| choice)
    }

    pub(crate) fn parked(&self) -> impl Iterator<Item = &Proposal> {
        self.acceptor.parked.values()
    }

    pub(super) fn on_prepare(&mut self, by: Try) {
        if by < self.acceptor.promised {
            return self.reject(by);
        }
        if by > self.acceptor.promised {
            self.acceptor.promised = by;
            self.outbox.write(Record::Promised(by));
        }
        let accepted = self.acceptor.accepted.values().cloned().collect();
        let promise = Message::Promise {
            to: by,
            delivered: self.delivered(),
            accepted,
        };
        self.outbox.after_sync(Output::Send(by.member, promise));
    }

    pub(crate) fn reject(&mut self, refused: Try) {
        self.outbox.now(Output::Send(
            refused.member,
            Message::Reject {
                refused,
                promised: self.acceptor.promised,
            },
        ));
    }

    /// A proposal straight from its proposer, who repeats it if our Accept was lost.
    pub(super) fn on_propose(&mut self, proposal: Proposal) {
        if proposal.by < self.acceptor.promised {
            self.reject(proposal.by);
        } else if self.has_accepted(&proposal) {
            self.announce(proposal);
        } else {
            self.consider(proposal);
        }
    }

    fn has_accepted(&self, proposal: &Proposal) -> bool {
        self.acceptor
            .accepted
            .get(&proposal.choice)
            .is_some_and(|accepted| accepted.by == proposal.by)
    }

    /// Accepts a proposal if the promise allows it, as soon as the batches under it are here. They are then
    /// ahead of the vote in the log, so the sync that releases the vote covers them.
    pub(super) fn consider(&mut self, proposal: Proposal) {
        let is_allowed = self.voting
            && proposal.by >= self.acceptor.promised
            && self.is_in_reach(proposal.choice);
        if !is_allowed || self.has_accepted(&proposal) {
            return;
        }
        if self.holds_all(&proposal.cut) {
            self.outbox.write(Record::Accepted(proposal.clone()));
            self.acceptor.accept(proposal.clone());
            self.announce(proposal);
        } else if self
            .acceptor
            .parked
            .get(&proposal.choice)
            .is_none_or(|parked| parked.by < proposal.by)
        {
            self.acceptor.parked.insert(proposal.choice, proposal);
        }
    }

    pub(super) fn reconsider_parked(&mut self) {
        std::mem::take(&mut self.acceptor.parked)
            .into_values()
            .for_each(|proposal| self.consider(proposal));
    }

    fn announce(&mut self, proposal: Proposal) {
        let listener: MemberId = if proposal.open {
            self.me
        } else {
            proposal.by.member
        };
        if proposal.open {
            self.outbox
                .after_sync(Output::Broadcast(Message::Accept(proposal.clone())));
        }
        self.outbox
            .after_sync(Output::Send(listener, Message::Accept(proposal)));
    }
}
