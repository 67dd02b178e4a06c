//! Follows tries, our own and the others', and notes how long work has waited. The mode decides
//! what follows.

use std::{collections::VecDeque, time::Duration};

use super::Core;
use crate::{BatchId, Choice, Cut, MemberId, Message, Try};

/// A member that has not collided for this long lowers its backoff level, as a success would.
const FORGIVE_AFTER: Duration = Duration::from_secs(2);
/// A try needs one round trip to win. Whatever has taken this many is not coming.
const STALE_ROUND_TRIPS: u32 = 4;
/// A working proposer orders a batch within this many round trips.
const ORDERING_ROUND_TRIPS: u32 = 2;

/// A peer's Status still says how far it has got for this many round trips.
const FRESH_ROUND_TRIPS: u32 = 2;

/// Only the oldest pending work matters, so later work can go unnoted while this many wait.
const MAX_PENDING: usize = 256;

/// Work that any proposer with a quorum could have finished by now.
#[derive(Debug)]
struct PendingWork {
    /// To be delivered.
    batches: Cut,
    /// To be reached.
    choice: Choice,
    noticed_at: Duration,
}

#[derive(Clone, Copy, Debug)]
struct OwnTry {
    began_at: Duration,
    has_won: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Contention {
    /// Oldest first.
    pending: VecDeque<PendingWork>,
    /// No wait counts from before this.
    pub(crate) restarted_at: Duration,
    /// The highest try seen in a Prepare.
    preparing: Try,
    /// The highest try seen in a proposal.
    proposing: Try,
    own: Option<OwnTry>,
    pub(crate) collided_at: Duration,
    pub(crate) better_placed_since: Option<Duration>,
    /// Since when an acceptor has refused our try, although that has won.
    rejected_since: Option<Duration>,
    /// The pause after the last collision, in the mode's backoff units. They are measured as it
    /// waits, since a pause fixed during an outage would outlast it many times over.
    pub(crate) pause_units: f64,
    /// When a choice was last delivered, or a proposal last came.
    pub(crate) progress_at: Duration,
    /// When a choice was last delivered.
    pub(crate) delivered_at: Duration,
    /// How many of our batches had been delivered when the mode last looked.
    pub(crate) own_batches_delivered: u64,
}

impl Contention {
    pub(super) fn proposer(&self) -> MemberId {
        self.proposing.member
    }
}

impl Core {
    /// Passes a Prepare to the acceptor, unless there is cause to turn it down, which is always
    /// safe.
    pub(super) fn on_prepare(&mut self, by: Try, delivered: Choice) {
        let behind = delivered < self.synod.delivered();
        self.synod.send_decisions(by.member, delivered);
        if !self.synod.schedule().includes(by.member) {
            return;
        }
        if by > self.synod.promised() {
            if self.rules().rejects_prepare(self, delivered) {
                return self.synod.reject(by);
            }

            // It was held up on the way, and the stall that caused it is over.
            let peer = self.peers.get(by.member);
            let round_trip = peer.and_then(|peer| peer.newest_round_trip(self.now));
            if behind && round_trip > Some(STALE_ROUND_TRIPS * self.rtt) {
                return;
            }
        }
        if by > self.contention.preparing {
            self.contention.preparing = by;
            self.restart_wait();
        }
        self.synod
            .receive(by.member, Message::Prepare { by, delivered });
    }

    /// A new winner gets a full wait for its first proposals to be decided.
    pub(super) fn note_proposal(&mut self, by: Try) {
        if by >= self.contention.proposing {
            self.contention.progress_at = self.now;
        }
        if by > self.contention.proposing {
            self.contention.proposing = by;
            self.restart_wait();
        }
    }

    fn restart_wait(&mut self) {
        self.contention.restarted_at = self.now;
        self.contention.better_placed_since = None;
        self.backoff.redraw();
    }

    /// Follows our own try to its end. Runs after every input.
    pub(super) fn follow_attempt(&mut self) {
        if !self.may_propose() || self.is_try_hopeless() {
            self.synod.give_up();
        }

        match (self.contention.own, self.synod.attempt()) {
            (Some(own), Some(attempt)) if attempt.won && !own.has_won => {
                self.contention.own = Some(OwnTry {
                    has_won: true,
                    ..own
                });
                self.note_proposal(attempt.by);
                self.rules().on_won(self);
            }
            (Some(own), None) => {
                self.contention.own = None;
                if !own.has_won || self.rules().is_ousting_a_collision(self) {
                    self.collide();
                }
            }
            _ => {}
        }
        self.contend_if(self.rules().contends_at_once(self));
    }

    /// Whether so many have rejected our try that the rest, as far as they are in touch, are no
    /// quorum.
    fn is_try_hopeless(&self) -> bool {
        let Some(attempt) = self.synod.attempt() else {
            return false;
        };
        let is_alive = |id| id == self.synod.me() || self.peer(id).in_touch;
        let may_agree = |id| is_alive(id) && !attempt.rejected_by.contains(&id);
        !attempt.rejected_by.is_empty() && !self.voters().is_quorum(may_agree)
    }

    fn collide(&mut self) {
        self.counters.collisions += 1;
        self.contention.collided_at = self.now;
        self.backoff.collided();

        let unit = self.rules().backoff_unit(self);
        let pause = self.backoff.pause(unit);
        self.counters.backoff_time += pause;
        self.contention.pause_units = pause.div_duration_f64(unit);
    }

    /// A member that cannot reach a quorum never contends, so it disturbs nobody.
    fn contend_if(&mut self, due: bool) {
        if !(due && self.may_propose() && self.has_majority()) {
            return;
        }
        if self.contention.own.is_some_and(|own| !own.has_won) {
            self.collide();
        }

        self.synod.contend();
        self.contention.own = Some(OwnTry {
            began_at: self.now,
            has_won: false,
        });
        self.contention.rejected_since = None;
        self.restart_wait();
    }

    pub(super) fn may_propose(&self) -> bool {
        !self.retired && self.synod.is_voting() && self.voters().is_voter(self.synod.me())
    }

    /// Runs on every tick.
    pub(super) fn review_contention(&mut self) {
        let now = self.now;
        let pending_since = self.note_pending_work();

        // A member that is behind has no stall to fix: it only has to catch up.
        let is_behind = self.peers.in_touch(now).any(|(_, peer)| {
            let is_fresh = now < peer.heard_at + FRESH_ROUND_TRIPS * self.rtt;
            is_fresh && peer.status.delivered > self.synod.delivered()
        });
        let waited = match pending_since {
            Some(since) if !is_behind => now - since.max(self.contention.restarted_at),
            _ => Duration::ZERO,
        };

        let is_due = self.rules().review(self, waited);
        self.contend_if(is_due);
    }

    /// How long work may wait before this member contends.
    pub(crate) fn contention_timeout(&self) -> Duration {
        let unit = self.rules().backoff_unit(self);
        ORDERING_ROUND_TRIPS * unit + self.backoff.pause(unit)
    }

    /// For the modes in which a winner stays, and tries are rare.
    pub(crate) fn review_own_try(&mut self) {
        if self.now >= self.contention.collided_at + FORGIVE_AFTER {
            self.contention.collided_at = self.now;
            self.backoff.succeeded();
        }

        // A try that has got nowhere must not lie in wait, and displace a working proposer when the
        // network heals.
        let timeout = STALE_ROUND_TRIPS * (self.rtt + self.sync_time);
        let is_stale = |own: OwnTry| !own.has_won && self.now > own.began_at + timeout;
        if self.contention.own.is_some_and(is_stale) {
            self.synod.give_up();
        }
    }

    /// The highest batch that we hold in each stream of a member.
    pub(crate) fn members_batches(&self) -> impl Iterator<Item = BatchId> + '_ {
        self.synod
            .store()
            .tips()
            .filter(|tip| self.voters().get(tip.origin).is_some())
    }

    /// Notes what is waiting now, and says since when the oldest such thing has.
    fn note_pending_work(&mut self) -> Option<Duration> {
        let batches = self.rules().awaited_batches(self);
        let mut choice = self.must_reach();
        // A winner that cannot vote for its own proposals has work waiting, even if it has no
        // clients.
        if self.is_winning()
            && let Some(parked) = self.synod.parked().next()
        {
            choice = choice.max(parked.choice);
        }

        let pending = &mut self.contention.pending;
        let is_same = |last: &PendingWork| last.batches == batches && last.choice == choice;
        if pending.len() < MAX_PENDING && !pending.back().is_some_and(is_same) {
            pending.push_back(PendingWork {
                batches,
                choice,
                noticed_at: self.now,
            });
        }

        let synod = &self.synod;
        let is_settled = |tip: BatchId| {
            synod.frontier().covers(tip) || synod.schedule().current().get(tip.origin).is_none()
        };
        let is_done = |work: &PendingWork| {
            work.choice <= synod.delivered() && work.batches.tips().all(is_settled)
        };
        while pending.front().is_some_and(is_done) {
            pending.pop_front();
        }
        pending.front().map(|work| work.noticed_at)
    }

    /// The log must get this far: for a vote already cast, for a read, or for a membership change
    /// to govern.
    pub(crate) fn must_reach(&self) -> Choice {
        let Choice(governs_from) = self.synod.schedule().newest().since;
        let for_change = Choice(governs_from.saturating_sub(1));
        let for_reads = self.synod.reads_wait_for().unwrap_or_default();
        self.synod.highest().max(for_change).max(for_reads)
    }

    /// An acceptor that promised a try which then got nowhere refuses ours until we outbid that.
    pub(crate) fn renewal_is_due(&mut self) -> bool {
        let attempt = self.synod.attempt();
        if !attempt.is_some_and(|attempt| attempt.won && !attempt.rejected_by.is_empty()) {
            return false;
        }

        let since = *self.contention.rejected_since.get_or_insert(self.now);
        self.now >= since + STALE_ROUND_TRIPS * self.rtt
    }
}
