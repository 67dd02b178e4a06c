//! The acceptor, which is the same in every mode. Learners run it too; their votes are just not
//! counted.
//!
//! It follows the two rules of "The Baxos Algorithm" in the paper: answer a Prepare unless a higher
//! try is promised, and accept a Propose unless a higher try is promised. Two things are added, so
//! that members can crash and return (docs/protocol.md). No answer leaves before its record is
//! synced, and no vote is cast for a cut whose batches are not on this disk.

use std::collections::BTreeMap;

use super::Synod;
use crate::{Choice, Message, Output, Proposal, Record, Try};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Acceptor {
    /// The paper's `promised_try`. One promise covers every choice.
    pub(super) promised: Try,
    /// The paper's `accepted_try` and `accepted_value`, for each choice that is not delivered.
    pub(super) accepted: BTreeMap<Choice, Proposal>,
    /// Proposals that wait for their batches.
    pub(super) parked: BTreeMap<Choice, Proposal>,
}

impl Acceptor {
    /// A vote is a promise too, since the Prepare may have been lost.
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
        let Some((&choice, _)) = self.acceptor.accepted.last_key_value() else {
            return self.delivered();
        };
        assert!(
            choice >= self.delivered(),
            "a vote outlived the delivery of its choice"
        );
        choice
    }

    pub(crate) fn parked(&self) -> impl Iterator<Item = &Proposal> {
        self.acceptor.parked.values()
    }

    /// The acceptor's half of Prepare-Promise. A repeated Prepare is answered again, in case the
    /// Promise was lost.
    pub(super) fn on_prepare(&mut self, by: Try) {
        if by < self.acceptor.promised {
            return self.reject(by);
        }
        if by > self.acceptor.promised {
            self.acceptor.promised = by;
            self.outbox.write(Record::Promised(by));
        }

        let promise = Message::Promise {
            to: by,
            delivered: self.delivered(),
            accepted: self.acceptor.accepted.values().cloned().collect(),
        };
        self.outbox.after_sync(Output::Send(by.member, promise));
    }

    /// A refusal binds the acceptor to nothing, so it need not wait for a sync.
    pub(crate) fn reject(&mut self, refused: Try) {
        let promised = self.acceptor.promised;
        self.send(refused.member, Message::Reject { refused, promised });
    }

    /// The acceptor's half of Propose-Accept, for a proposal straight from its proposer, who
    /// repeats it if our Accept was lost.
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

    /// Accepts a proposal if the promise allows it, as soon as the batches under it are here. They
    /// are then ahead of the vote in the log, so the sync that releases the vote covers them.
    pub(super) fn consider(&mut self, proposal: Proposal) {
        let is_allowed = self.voting
            && proposal.by >= self.acceptor.promised
            && self.is_in_reach(proposal.choice);
        if !is_allowed || self.has_accepted(&proposal) {
            return;
        }

        if !self.holds_all(&proposal.cut) {
            let parked = self.acceptor.parked.get(&proposal.choice);
            if parked.is_none_or(|parked| parked.by < proposal.by) {
                self.acceptor.parked.insert(proposal.choice, proposal);
            }
            return;
        }

        self.outbox.write(Record::Accepted(proposal.clone()));
        self.acceptor.accept(proposal.clone());
        self.announce(proposal);
    }

    pub(super) fn reconsider_parked(&mut self) {
        for proposal in std::mem::take(&mut self.acceptor.parked).into_values() {
            self.consider(proposal);
        }
    }

    /// Sends our vote once it is synced: to the proposer as in the paper, or to everyone if the
    /// proposal is open.
    fn announce(&mut self, proposal: Proposal) {
        assert!(
            self.has_accepted(&proposal),
            "a vote was announced that was not cast"
        );

        let mut counter = proposal.by.member;
        if proposal.open {
            let accept = Message::Accept(proposal.clone());
            self.outbox.after_sync(Output::Broadcast(accept));
            // A broadcast leaves out its sender, who counts the vote too.
            counter = self.me;
        }

        let accept = Message::Accept(proposal);
        self.outbox.after_sync(Output::Send(counter, accept));
    }
}
