//! When to begin a try. This is where the modes differ.

use std::{collections::VecDeque, time::Duration};

use super::{Core, Mode};
use crate::{Choice, Cut, MemberId, Message, Try};

/// The baseline's view timeout, as in the paper.
const VIEW_TIMEOUT: Duration = Duration::from_secs(5);
/// A member that has not collided for this long lowers its backoff level, as a success would.
const FORGIVE_AFTER: Duration = Duration::from_secs(2);
/// A working proposer keeps its place for this long at least, unless somebody's wait runs out.
const TENURE: Duration = Duration::from_secs(1);
/// An advantage that does not last this long is no cause for a takeover.
const NOISE: Duration = Duration::from_millis(100);
const MAX_DEMANDS: usize = 256;

/// Work that any proposer with a majority could have finished by now.
#[derive(Debug, PartialEq)]
struct Demand {
    batches: Cut,
    choice: Choice,
}

#[derive(Debug, Default)]
pub(super) struct Contention {
    /// Unmet, oldest first, each with when it was noticed.
    demands: VecDeque<(Duration, Demand)>,
    /// No wait counts from before this.
    restarted_at: Duration,
    /// The highest tries seen in a Prepare, and in a proposal.
    preparing: Try,
    proposing: Try,
    /// Our try, when it began, and whether it has won.
    own: Option<(Duration, bool)>,
    collided_at: Duration,
    better_placed_since: Option<Duration>,
    rejected_since: Option<Duration>,
    /// `Paper`: how many network diameters after the last collision it may try again. They are measured as it
    /// waits, since a pause fixed during an outage would outlast it many times over.
    pause_diameters: f64,
    /// When a choice was last delivered, or a proposal last came.
    pub(super) progress_at: Duration,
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
        if !self.synod.roster().everyone().any(|member| member.id == by.member) {
            return;
        }
        if by > self.synod.promised() {
            // The paper's Prepare is for one choice, and fails if the log has moved past it. A later vote shows that only
            // while the log moves: the one member that knew the decision may be gone.
            let moving = self.now < self.contention.progress_at + VIEW_TIMEOUT;
            if self.config.mode == Mode::Paper && (behind || moving && self.synod.highest() > delivered + 1) {
                return self.synod.reject(by);
            }
            // It was held up on the way, and the stall that caused it is over.
            let round_trip = self.peers.get(by.member).and_then(|peer| peer.newest_round_trip(self.now));
            if behind && round_trip.is_some_and(|round_trip| round_trip > 4 * self.rtt) {
                return;
            }
        }
        if by > self.contention.preparing {
            self.contention.preparing = by;
            self.restart_wait();
        }
        self.synod.receive(by.member, Message::Prepare { by, delivered });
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
            !rejected_by.is_empty() && !voters.is_majority(|id| alive(id) && !rejected_by.contains(&id))
        };
        if !self.may_propose() || self.synod.attempt().is_some_and(|attempt| hopeless(&attempt.rejected_by)) {
            self.synod.give_up();
        }
        match (self.contention.own, self.synod.attempt().map(|attempt| (attempt.by, attempt.won))) {
            (Some((began_at, false)), Some((by, true))) => {
                self.contention.own = Some((began_at, true));
                self.note_proposal(by);
                if self.config.mode != Mode::Paper {
                    self.backoff.succeeded();
                }
            }
            (Some((_, won)), None) => {
                self.contention.own = None;
                if !won || self.config.mode == Mode::Paper && self.has_batches_in_flight() {
                    self.collide();
                }
            }
            _ => {}
        }
        if self.config.mode == Mode::Paper && self.has_batches_in_flight() && self.synod.attempt().is_none() {
            let paused = self.now - self.contention.collided_at;
            self.contend_if(paused >= self.backoff_unit().mul_f64(self.contention.pause_diameters));
        }
    }

    fn collide(&mut self) {
        self.counters.collisions += 1;
        self.contention.collided_at = self.now;
        self.backoff.collided();
        let (unit, pause) = (self.backoff_unit(), self.backoff.pause(self.backoff_unit()));
        self.counters.backoff_time += pause;
        self.contention.pause_diameters = pause.div_duration_f64(unit);
    }

    fn backoff_unit(&self) -> Duration {
        if self.config.mode == Mode::Paper {
            self.peers.diameter(self.now, self.voters()).max(self.rtt)
        } else {
            self.rtt
        }
    }

    /// A member that cannot reach a majority never contends, so it disturbs nobody.
    fn contend_if(&mut self, due: bool) {
        if !(due && self.may_propose() && self.has_majority()) {
            return;
        }
        if let Some((_, false)) = self.contention.own {
            self.collide();
        }
        self.synod.contend();
        self.contention.own = Some((self.now, false));
        self.contention.rejected_since = None;
        self.restart_wait();
    }

    fn may_propose(&self) -> bool {
        !self.retired && self.synod.is_voting() && self.voters().is_voter(self.synod.me())
    }

    /// Runs on every tick.
    pub(super) fn review_contention(&mut self) {
        let now = self.now;
        let waited = self.note_demands().map(|since| now - since.max(self.contention.restarted_at));
        // A member that is behind has no stall to mend: it only has to catch up.
        let fresh = |heard_at| now < heard_at + 2 * self.rtt;
        let behind = self
            .peers
            .in_touch(now)
            .any(|(_, peer)| fresh(peer.heard_at) && peer.status.delivered > self.synod.delivered());
        let waited = waited.filter(|_| !behind).unwrap_or_default();
        let patience = |core: &Self| 2 * core.backoff_unit() + core.backoff.pause(core.backoff_unit());

        if self.config.mode != Mode::Paper && now >= self.contention.collided_at + FORGIVE_AFTER {
            self.contention.collided_at = now;
            self.backoff.succeeded();
        }
        // A try that has got nowhere must not lie in wait, and unseat a working proposer when the network heals.
        let stale = |began_at| now > began_at + 4 * (self.rtt + self.sync_time);
        if self.config.mode != Mode::Paper && self.contention.own.is_some_and(|(at, won)| !won && stale(at)) {
            self.synod.give_up();
        }
        let due = match self.config.mode {
            Mode::Cooperative => waited > patience(self) || self.takeover_is_due() || self.renewal_is_due(),
            Mode::MultiPaxos => self.view_has_ended(waited, patience(self)) || self.renewal_is_due(),
            Mode::Paper => {
                let silence = now - self.contention.progress_at.max(self.contention.restarted_at);
                if self.has_batches_in_flight() && silence > 3 * self.backoff_unit() {
                    self.synod.give_up();
                }
                !self.has_batches_in_flight() && waited.min(silence) > patience(self)
            }
        };
        self.contend_if(due);
    }

    /// Notes what is waiting now, and says since when the oldest such thing has.
    fn note_demands(&mut self) -> Option<Duration> {
        let (store, voters, me) = (self.synod.store(), self.voters(), self.synod.me());
        let held_by_majority = |tip: crate::BatchId| {
            let held = |id| if id == me { Some(tip.sequence) } else { Some(self.peers.get(id)?.held(tip)) };
            let sequence = voters.majority_within(|id| held(id).map(std::cmp::Reverse))?.0;
            (sequence > 0).then(|| tip.at(sequence))
        };
        let tips = store.tips().filter(|tip| voters.get(tip.origin).is_some());
        let batches = match self.config.mode {
            Mode::Cooperative => tips.filter_map(held_by_majority).collect(),
            Mode::MultiPaxos => tips.filter(|tip| tip.stream() == self.synod.last_sealed().stream()).collect(),
            Mode::Paper => Cut::default(),
        };
        // A winner that cannot vote for its own proposals has work waiting, even if it has no clients.
        let parked = self.synod.parked().next().filter(|_| self.is_winning()).map(|proposal| proposal.choice);
        let demand = Demand { batches, choice: self.must_reach().max(parked.unwrap_or_default()) };

        let (synod, demands) = (&self.synod, &mut self.contention.demands);
        let settled = |tip: crate::BatchId| {
            synod.store().frontier().covers(tip) || synod.roster().current().get(tip.origin).is_none()
        };
        let is_met = |demand: &Demand| demand.choice <= synod.delivered() && demand.batches.tips().all(settled);
        if demands.len() < MAX_DEMANDS && demands.back().is_none_or(|(_, last)| *last != demand) {
            demands.push_back((self.now, demand));
        }
        while demands.pop_front_if(|(_, demand)| is_met(demand)).is_some() {}
        demands.front().map(|&(since, _)| since)
    }

    /// The log must get this far: for a vote already cast, for a read, or for a membership change to govern.
    pub(super) fn must_reach(&self) -> Choice {
        let before_change = Choice(self.synod.roster().newest().0.0.saturating_sub(1));
        self.synod.highest().max(before_change).max(self.synod.reads_wait_for().unwrap_or_default())
    }

    fn takeover_is_due(&mut self) -> bool {
        let settling = if self.incumbent().is_some() { TENURE } else { 4 * self.rtt };
        let settled = self.now >= self.contention.restarted_at + settling;
        if self.is_winning() || !settled || !self.is_better_placed() {
            self.contention.better_placed_since = None;
            return false;
        }
        let since = *self.contention.better_placed_since.get_or_insert(self.now);
        let noise = match self.incumbent() {
            None => Duration::ZERO,
            Some(_) if self.is_proposer_ailing() => NOISE / 2,
            Some(_) => NOISE,
        };
        self.now >= since + noise + self.backoff.pause(self.rtt) / 2
    }

    /// An acceptor that promised a try which then got nowhere refuses ours until we outbid that.
    fn renewal_is_due(&mut self) -> bool {
        let rejected = self.synod.attempt().is_some_and(|attempt| attempt.won && !attempt.rejected_by.is_empty());
        rejected && self.now >= *self.contention.rejected_since.get_or_insert(self.now) + 4 * self.rtt
    }

    /// The baseline keeps its leader until that has been silent, or has left work undone, for a view timeout.
    fn view_has_ended(&self, waited: Duration, patience: Duration) -> bool {
        let Contention { restarted_at, progress_at, .. } = self.contention;
        let timeout = VIEW_TIMEOUT + self.backoff.pause(self.rtt);
        let leader = self.peers.get(self.synod.promised().member);
        let vacant = !self.peers.iter().any(|(_, peer)| peer.status.winning && self.now < peer.heard_at + timeout);
        let just_started = leader.is_none() && self.now < timeout && self.synod.promised() != Try::default();
        let election = vacant && !just_started && !self.is_winning() && self.now > restarted_at + 2 * patience;
        // A leader may have adopted a value whose batches were lost with their only disk. A new try is free of it.
        let stranded = self.is_winning() && self.synod.parked().next().is_some() && waited > timeout;
        election || stranded || waited.min(self.now - progress_at) > timeout
    }
}
