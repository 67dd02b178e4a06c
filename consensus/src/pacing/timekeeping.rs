//! Keeps time in the log moving: stamps each batch, and seals an empty one, a *tick*, when no
//! client does.

use std::time::Duration;

use super::{Core, peers::CONTACT_TIMEOUT};
use crate::time::Stamp;
use crate::{Choice, MAX_LEAD_MS, Time, Version};

/// The proposer ticks when the log is this far behind its clock.
const TICK_INTERVAL: Duration = Duration::from_millis(250);
/// Any other member ticks when the log's time has stood for this long, and so finds out if there is
/// no proposer.
const FOLLOWER_TICK_AFTER: Duration = Duration::from_millis(600);
/// A proposer orders nothing unless a batch of its own, no older than this, goes with it or before
/// it. That batch brings the log's time up to date, so that older ones are seen to have expired.
const MAX_STAMP_AGE: Duration = Duration::from_secs(1);

// A working proposer ticks before any follower does, and a follower before uptime would stop.
const _: () = assert!(TICK_INTERVAL.as_millis() < FOLLOWER_TICK_AFTER.as_millis());
const _: () = assert!(FOLLOWER_TICK_AFTER.as_millis() < MAX_LEAD_MS as u128);
// A proposer whose stamp is too old must be allowed to seal another.
const _: () = assert!(TICK_INTERVAL.as_millis() < MAX_STAMP_AGE.as_millis());

/// After an outage, an acceptor may hold a write whose client gave up long ago. A read must not
/// show that it has not run while it still can. So reads wait for a batch from after the outage:
/// the write then runs before that, or expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReadHold {
    Released,
    AwaitsQuorum,
    /// No batch from before the outage has a later uptime than this.
    AwaitsUptime(u64),
}

impl Core {
    /// What a batch sealed now would carry, if enough dates are known. They are, with a quorum.
    pub(super) fn stamp(&self, timeout: Duration) -> Option<Stamp> {
        Some(Stamp {
            dates: self.peers.dates(self.now, self.voters(), self.wall_ms)?,
            stalled_ms: self.stalled_ms(),
            resumptions: self.synod.clock().resumptions(),
            timeout_ms: timeout.as_millis() as u64,
        })
    }

    /// Our own clock may have stood while the cluster's ran. A peer that has spoken since then
    /// knows.
    fn stalled_ms(&self) -> u64 {
        let informed = self
            .peers
            .iter()
            .filter(|(_, peer)| peer.has_echoed_since(self.uptime.stalled_at()));
        let stalls = informed.filter_map(|(_, peer)| Some(peer.status.extension?.stalled_ms));
        stalls.fold(self.uptime.stalled_ms(), u64::min)
    }

    /// Lets uptime run. An outage is noted here, before any message that waited through it can end
    /// it.
    pub(super) fn run_uptime(&mut self, now: Duration) {
        self.uptime.run(now.saturating_sub(self.now), now);
        if self.synod.version() >= Version::V2 && self.uptime.standing_for() > CONTACT_TIMEOUT {
            self.read_hold = ReadHold::AwaitsQuorum;
        }
    }

    pub(super) fn review_read_hold(&mut self) {
        if self.synod.version() < Version::V2 {
            self.read_hold = ReadHold::Released;
        }

        match self.read_hold {
            ReadHold::Released => {}
            ReadHold::AwaitsQuorum => {
                if self.has_majority() && self.uptime.standing_for() <= CONTACT_TIMEOUT {
                    self.read_hold = ReadHold::AwaitsUptime(self.uptime.reading_ms() + MAX_LEAD_MS);
                }
            }
            ReadHold::AwaitsUptime(uptime_ms) => {
                if self.uptime.logged_ms() > uptime_ms || self.stalled_ms() == 0 {
                    self.read_hold = ReadHold::Released;
                }
            }
        }
    }

    /// The time that a batch sealed now would give the log.
    pub fn time(&self) -> Time {
        let mut clock = self.synod.clock();
        let version = self.synod.version();
        if version == Version::V1 {
            return Time::at(self.v1_time_ms());
        }
        if let Some(stamp) = self.stamp(Duration::ZERO) {
            clock.advance(self.uptime.reading_ms(), &stamp);
        }
        clock.time(version)
    }

    pub(super) fn v1_time_ms(&self) -> u64 {
        let dates = self.peers.dates(self.now, self.voters(), self.wall_ms);
        dates
            .map_or(self.wall_ms, |dates| dates.own_ms)
            .max(self.synod.clock().uptime_ms())
    }

    /// Call it when the log has moved.
    pub(super) fn follow_log_time(&mut self) {
        if self.synod.version() < Version::V2 {
            return;
        }
        let logged_ms = self.synod.clock().uptime_ms();
        if logged_ms > self.uptime.logged_ms() {
            self.time_moved_at = self.now;
        }
        self.uptime.forget_reported_stall(self.synod.frontier());
        self.uptime.catch_up(logged_ms, logged_ms);
        self.uptime
            .review_ceiling(self.synod.me(), self.synod.schedule().current());
    }

    /// Whether a proposal must wait for a tick.
    pub(crate) fn lacks_fresh_stamp(&self) -> bool {
        self.synod.version() >= Version::V2
            && self.since_seal().is_none_or(|since| since > MAX_STAMP_AGE)
    }

    pub(super) fn seal_tick_if_due(&mut self) {
        let has_just_sealed = self.since_seal().is_some_and(|since| since < TICK_INTERVAL);
        if self.synod.version() < Version::V2 || has_just_sealed || !self.is_tick_due() {
            return;
        }
        if self.may_propose() && self.has_majority() && !self.rules().withholds_tick(self) {
            self.seal(Vec::new(), Duration::ZERO);
        }
    }

    fn is_tick_due(&self) -> bool {
        let Some(attempt) = self.synod.attempt().filter(|attempt| attempt.won) else {
            let has_stood = self.now >= self.time_moved_at + FOLLOWER_TICK_AFTER;
            return has_stood && !self.has_batches_in_flight();
        };

        // Ticks that cannot be proposed would only pile up.
        let scope = self.rules().scope(Choice::default());
        let has_room = (attempt.in_flight.len() as u64) < scope.window(self.synod.schedule());

        let uptime = &self.uptime;
        let lag = Duration::from_millis(uptime.reading_ms().saturating_sub(uptime.logged_ms()));
        has_room && (lag >= TICK_INTERVAL || self.lacks_fresh_stamp())
    }
}
