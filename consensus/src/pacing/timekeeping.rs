//! Keeps time in the log moving: stamps each batch, and seals an empty one, a *tick*, when no client does.

use std::time::Duration;

use super::{Core, peers::CONTACT};
use crate::time::Stamp;
use crate::{Choice, MAX_LEAD_MS, Time, Version};

/// The proposer ticks when the log is this far behind its clock.
const TICK: Duration = Duration::from_millis(250);
/// Any other member ticks when the log's time has stood for this long, and so finds out if there is no proposer.
const UNATTENDED: Duration = Duration::from_millis(600);
/// A proposer orders nothing unless a batch of its own, no older than this, goes with it or before it. That batch
/// brings the log's time up to date, so that older ones are seen to have expired.
const MAX_STAMP_AGE: Duration = Duration::from_secs(1);

/// After an outage, an acceptor may hold a write whose client gave up long ago. A read must not show that it has not
/// run while it still can. So reads wait for a batch from after the outage: the write then runs before that, or expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReadHold {
    Released,
    AwaitsMajority,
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

    /// Our own clock may have stood while the cluster's ran. A peer that has spoken since then knows.
    fn stalled_ms(&self) -> u64 {
        let informed = self
            .peers
            .iter()
            .filter(|(_, peer)| peer.has_echoed_since(self.uptime.stalled_at()));
        let stalls = informed.filter_map(|(_, peer)| Some(peer.status.extension?.stalled_ms));
        stalls.fold(self.uptime.stalled_ms(), u64::min)
    }

    /// Lets uptime run. An outage is noted here, before any message that waited through it can end it.
    pub(super) fn run_uptime(&mut self, now: Duration) {
        self.uptime.run(now.saturating_sub(self.now), now);
        if self.synod.version() >= Version::V2 && self.uptime.standing_for() > CONTACT {
            self.read_hold = ReadHold::AwaitsMajority;
        }
    }

    pub(super) fn review_read_hold(&mut self) {
        self.read_hold = match self.read_hold {
            _ if self.synod.version() < Version::V2 => ReadHold::Released,
            ReadHold::AwaitsMajority
                if self.has_majority() && self.uptime.standing_for() <= CONTACT =>
            {
                ReadHold::AwaitsUptime(self.uptime.reading_ms() + MAX_LEAD_MS)
            }
            ReadHold::AwaitsUptime(uptime_ms)
                if self.uptime.logged_ms() > uptime_ms || self.stalled_ms() == 0 =>
            {
                ReadHold::Released
            }
            unchanged => unchanged,
        };
    }

    /// The time that a batch sealed now would give the log.
    pub fn time(&self) -> Time {
        let (mut clock, version) = (self.synod.clock(), self.synod.version());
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
        if self.synod.version() < Version::V2 || self.since_seal().is_some_and(|since| since < TICK)
        {
            return;
        }
        let lag = Duration::from_millis(
            self.uptime
                .reading_ms()
                .saturating_sub(self.uptime.logged_ms()),
        );
        let due = match self.synod.attempt().filter(|attempt| attempt.won) {
            // Ticks that cannot be proposed would only pile up.
            Some(attempt) => {
                let is_pipelined = self.rules().scope(Choice::default()).pipelined;
                let window = if is_pipelined {
                    self.synod.schedule().window()
                } else {
                    1
                };
                (lag >= TICK || self.lacks_fresh_stamp())
                    && (attempt.in_flight.len() as u64) < window
            }
            None => self.now >= self.time_moved_at + UNATTENDED && !self.has_batches_in_flight(),
        };

        if due && self.may_propose() && self.has_majority() && !self.rules().withholds_tick(self) {
            self.seal(Vec::new(), Duration::ZERO);
        }
    }
}
