//! Follows tries, our own and the others', and notes how long work has waited. The mode decides what follows.

use std::{collections::VecDeque, time::Duration};

use super::Core;
use crate::{BatchId, Choice, Cut, MemberId, Message, Try};

/// A member that has not collided for this long lowers its backoff level, as a success would.
const FORGIVE_AFTER: Duration = Duration::from_secs(2);
/// A try needs one round trip to win. Whatever has taken this many is not coming.
const STALE_ROUND_TRIPS: u32 = 4;
/// A working proposer orders a batch within this many round trips.
const ORDERING_ROUND_TRIPS: u32 = 2;
/// Only the oldest demand matters, so later ones can go unnoted while this many wait.
const MAX_DEMANDS: usize = 256;

/// Work that any proposer with a majority could have finished by now.
#[derive(Debug, PartialEq)]
struct Demand {
    batches: Cut,
    choice: Choice,
}

#[derive(Clone, Copy, Debug)]
struct OwnTry {
    began_at: Duration,
    has_won: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Contention {
    /// Unmet, oldest first, each with when it was noticed.
    demands: VecDeque<(Duration, Demand)>,
    /// No wait counts from before this.
    pub(crate) restarted_at: Duration,
    /// The highest tries seen in a Prepare, and in a proposal.
    preparing: Try,
    proposing: Try,
    own: Option<OwnTry>,
    pub(crate) collided_at: Duration,
    pub(crate) better_placed_since: Option<Duration>,
    rejected_since: Option<Duration>,
    /// The pause after the last collision, in the mode's backoff units. They are measured as it waits, since a pause
    /// fixed during an outage would outlast it many times over.
    pub(crate) pause_units: f64,
    /// When a choice was last delivered, or a proposal last came.
    pub(crate) progress_at: Duration,
}

impl Contention {
    pub(super) fn proposer(&self) -> MemberId {
        self.proposing.member
    }
}

impl Core {
    /// Passes a Prepare to the acceptor, unless there is cause to turn it down, which is always safe.
    pub(super) fn on_prepare(&mut self, by: Try, delivered: Choice) {
        let behind = delivered < self.synod.delivered();
        self.synod.teach(by.member, delivered);
        if !self
            .synod
            .schedule()
            .everyone()
            .any(|member| member.id == by.member)
        {
            return;
        }
        if by > self.synod.promised() {
            if self.rules().rejects_prepare(self, delivered) {
                return self.synod.reject(by);
            }
            // It was held up on the way, and the stall that caused it is over.
            let round_trip = self
                .peers
                .get(by.member)
                .and_then(|peer| peer.newest_round_trip(self.now));
            if behind
                && round_trip.is_some_and(|round_trip| round_trip > STALE_ROUND_TRIPS * self.rtt)
            {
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
        let voters = self.voters();
        let alive = |id| id == self.synod.me() || self.peer(id).in_touch;
        let hopeless = |rejected_by: &[MemberId]| {
            !rejected_by.is_empty()
                && !voters.is_majority(|id| alive(id) && !rejected_by.contains(&id))
        };
        if !self.may_propose()
            || self
                .synod
                .attempt()
                .is_some_and(|attempt| hopeless(&attempt.rejected_by))
        {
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

    fn collide(&mut self) {
        self.counters.collisions += 1;
        self.contention.collided_at = self.now;
        self.backoff.collided();

        let unit = self.rules().backoff_unit(self);
        let pause = self.backoff.pause(unit);
        self.counters.backoff_time += pause;
        self.contention.pause_units = pause.div_duration_f64(unit);
    }

    /// A member that cannot reach a majority never contends, so it disturbs nobody.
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
        let waited = self
            .note_demands()
            .map(|since| now - since.max(self.contention.restarted_at));
        // A member that is behind has no stall to mend: it only has to catch up.
        let fresh = |heard_at| now < heard_at + 2 * self.rtt;
        let behind = self.peers.in_touch(now).any(|(_, peer)| {
            fresh(peer.heard_at) && peer.status.delivered > self.synod.delivered()
        });
        let waited = waited.filter(|_| !behind).unwrap_or_default();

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

        // A try that has got nowhere must not lie in wait, and unseat a working proposer when the network heals.
        let timeout = STALE_ROUND_TRIPS * (self.rtt + self.sync_time);
        if self
            .contention
            .own
            .is_some_and(|own| !own.has_won && self.now > own.began_at + timeout)
        {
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
    fn note_demands(&mut self) -> Option<Duration> {
        let batches = self.rules().awaited_batches(self);
        // A winner that cannot vote for its own proposals has work waiting, even if it has no clients.
        let parked = self
            .synod
            .parked()
            .next()
            .filter(|_| self.is_winning())
            .map(|proposal| proposal.choice);
        let demand = Demand {
            batches,
            choice: self.must_reach().max(parked.unwrap_or_default()),
        };

        let (synod, demands) = (&self.synod, &mut self.contention.demands);
        let settled = |tip: BatchId| {
            synod.store().frontier().covers(tip)
                || synod.schedule().current().get(tip.origin).is_none()
        };
        let is_met = |demand: &Demand| {
            demand.choice <= synod.delivered() && demand.batches.tips().all(settled)
        };
        if demands.len() < MAX_DEMANDS && demands.back().is_none_or(|(_, last)| *last != demand) {
            demands.push_back((self.now, demand));
        }
        while demands.pop_front_if(|(_, demand)| is_met(demand)).is_some() {}
        demands.front().map(|&(since, _)| since)
    }

    /// The log must get this far: for a vote already cast, for a read, or for a membership change to govern.
    pub(crate) fn must_reach(&self) -> Choice {
        let (Choice(governs_from), _) = self.synod.schedule().newest();
        let before_change = Choice(governs_from.saturating_sub(1));
        self.synod
            .highest()
            .max(before_change)
            .max(self.synod.reads_wait_for().unwrap_or_default())
    }

    /// An acceptor that promised a try which then got nowhere refuses ours until we outbid that.
    pub(crate) fn renewal_is_due(&mut self) -> bool {
        let rejected = self
            .synod
            .attempt()
            .is_some_and(|attempt| attempt.won && !attempt.rejected_by.is_empty());
        rejected
            && self.now
                >= *self.contention.rejected_since.get_or_insert(self.now)
                    + STALE_ROUND_TRIPS * self.rtt
    }
}
