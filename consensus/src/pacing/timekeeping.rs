//! Keeps time in the log moving: stamps each batch, and seals an empty one, a *tick*, when no client does.

use std::time::Duration;

use super::{Core, Mode};
use crate::time::Stamp;
use crate::{BatchId, Time, Version};

/// The proposer ticks when the log is this far behind its clock.
const TICK: Duration = Duration::from_millis(250);
/// Any other member ticks when the log's time has stood for this long, and so finds out if there is no proposer.
const UNATTENDED: Duration = Duration::from_millis(600);
/// A proposer orders nothing unless a batch of its own, no older than this, goes with it or before it. That batch
/// brings the log's time up to date, so that older ones are seen to have expired.
const MAX_STAMP_AGE: Duration = Duration::from_secs(1);

impl Core {
    /// What a batch sealed now would carry, if enough dates are known. They are, with a quorum.
    pub(super) fn stamp(&self, timeout: Duration) -> Option<Stamp> {
        let dates = self.peers.dates(self.now, self.voters(), self.wall_ms)?;

        // Our own clock may have stood while the cluster's ran. A peer that has spoken since then knows.
        let informed = self.peers.iter().filter(|(_, peer)| peer.has_echoed_since(self.uptime.stalled_at()));
        let stalls = informed.filter_map(|(_, peer)| Some(peer.status.extension?.stalled_ms));
        let stalled_ms = stalls.fold(self.uptime.stalled_ms(), u64::min);

        let resumptions = self.synod.clock().resumptions();
        Some(Stamp { dates, stalled_ms, resumptions, timeout_ms: timeout.as_millis() as u64 })
    }

    /// The time that a batch sealed now would give the log.
    pub fn time(&self) -> Time {
        let (mut clock, version) = (self.synod.clock(), self.synod.version());
        match self.stamp(Duration::ZERO) {
            _ if version == Version::V1 => return Time::at(self.v1_time_ms()),
            Some(stamp) => clock.advance(self.uptime.reading_ms(), &stamp),
            None => {}
        }
        clock.time(version)
    }

    pub(super) fn v1_time_ms(&self) -> u64 {
        let dates = self.peers.dates(self.now, self.voters(), self.wall_ms);
        dates.map_or(self.wall_ms, |dates| dates.own_ms).max(self.synod.clock().uptime_ms())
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
        if !self.has_batches_in_flight()
            && self.since_seal().is_some_and(|since| self.now - since > self.uptime.stalled_at())
        {
            self.uptime.forget_stall();
        }
        self.uptime.catch_up(logged_ms, logged_ms);
        self.uptime.review_ceiling(self.synod.me(), self.synod.roster().current());
    }

    /// Whether a proposal must wait for a tick.
    pub(super) fn lacks_fresh_stamp(&self) -> bool {
        self.synod.version() >= Version::V2 && self.since_seal().is_none_or(|since| since > MAX_STAMP_AGE)
    }

    /// In `Paper`, members compete for the log, and ticks would starve one that has something to order. So they wait
    /// for it, and without a winner only one member ticks.
    fn yields_the_log(&self) -> bool {
        let has_own_work = self.has_batches_in_flight() || self.must_reach() > self.synod.delivered();
        if self.config.mode != Mode::Paper || self.is_winning() && has_own_work && self.lacks_fresh_stamp() {
            return false;
        }
        let mut rivals =
            self.peers.in_touch(self.now).filter(|&(id, peer)| self.voters().is_voter(id) && !peer.status.retired);
        rivals.any(|(id, peer)| {
            let is_waiting = |tip: &BatchId| {
                tip.stream() == (id, peer.status.ping.incarnation) && !self.synod.frontier().covers(*tip)
            };
            peer.status.holds.iter().any(is_waiting) || !self.is_winning() && id < self.synod.me()
        })
    }

    pub(super) fn seal_tick_if_due(&mut self) {
        if self.synod.version() < Version::V2 || self.since_seal().is_some_and(|since| since < TICK) {
            return;
        }
        let lag = Duration::from_millis(self.uptime.reading_ms().saturating_sub(self.uptime.logged_ms()));
        let due = match self.synod.attempt().filter(|attempt| attempt.won) {
            // Ticks that cannot be proposed would only pile up.
            Some(attempt) => {
                let window = if self.config.mode == Mode::Paper { 1 } else { self.synod.roster().window() };
                (lag >= TICK || self.lacks_fresh_stamp()) && (attempt.in_flight.len() as u64) < window
            }
            None => self.now >= self.time_moved_at + UNATTENDED && !self.has_batches_in_flight(),
        };
        if due
            && !self.yields_the_log()
            && !self.retired
            && self.has_majority()
            && self.voters().is_voter(self.synod.me())
        {
            self.seal(Vec::new(), Duration::ZERO);
        }
    }
}
