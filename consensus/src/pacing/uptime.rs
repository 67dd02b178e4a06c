//! This member's reading of the cluster's uptime, which it puts on the batches that it seals.
//!
//! It runs on the monotonic clock, and catches up with any peer that is ahead. Two ceilings hold it
//! back. It stays within `MAX_LEAD_MS` of the log, so it stops when nothing is decided, and no
//! batch can move the log's time far. And it stays within what a quorum's monotonic clocks have
//! measured, so one that runs fast drags nobody along.

use std::{collections::BTreeMap, time::Duration};

use super::IDLE_INTERVAL;
use crate::message::Ping;
use crate::{BatchId, Cut, MAX_LEAD_MS, MemberId, Membership};

/// How far uptime may run on after a peer's last Status: several intervals, so that jitter does not
/// stop it.
const MAX_CREDIT: Duration = Duration::from_millis(400);
/// Good clocks differ in rate by less than one part in this.
const DRIFT_PARTS: u32 = 1024;
/// A stall is forgotten after uptime has run for this long. By then a batch has told the log of it.
const STALL_MEMORY: Duration = Duration::from_millis(2 * MAX_LEAD_MS);

// Uptime must not stop between two Statuses of an idle peer.
const _: () = assert!(MAX_CREDIT.as_millis() > 2 * IDLE_INTERVAL.as_millis());
const _: () = assert!(MAX_CREDIT.as_millis() < MAX_LEAD_MS as u128);

/// How far one peer's monotonic clock lets uptime run.
#[derive(Debug)]
struct Credit {
    until: Duration,
    ping: Ping,
}

/// A batch on its way to the log, and how long uptime has stood still since it was sealed.
#[derive(Debug)]
struct Report {
    batch: BatchId,
    stalled_since: Duration,
}

#[derive(Debug)]
pub(super) struct Uptime {
    reading: Duration,
    /// The log's uptime, as far as we or any peer has delivered it.
    logged_ms: u64,
    credits: BTreeMap<MemberId, Credit>,
    ceiling: Duration,
    /// How long it has stood still lately. A new process cannot know.
    stalled: Duration,
    /// How long it has stood still without a break, and the log with it.
    standing_for: Duration,
    /// When it last stood still.
    stalled_at: Duration,
    report: Option<Report>,
}

impl Uptime {
    pub(super) fn new() -> Self {
        Self {
            reading: Duration::ZERO,
            logged_ms: 0,
            credits: BTreeMap::new(),
            ceiling: Duration::ZERO,
            stalled: Duration::MAX,
            standing_for: Duration::ZERO,
            stalled_at: Duration::ZERO,
            report: None,
        }
    }

    pub(super) fn reading_ms(&self) -> u64 {
        self.reading.as_millis() as u64
    }

    pub(super) fn logged_ms(&self) -> u64 {
        self.logged_ms
    }

    pub(super) fn stalled_ms(&self) -> u64 {
        self.stalled.as_millis().try_into().unwrap_or(u64::MAX)
    }

    pub(super) fn standing_for(&self) -> Duration {
        self.standing_for
    }

    pub(super) fn stalled_at(&self) -> Duration {
        self.stalled_at
    }

    /// A batch of ours has just been sealed, and tells of the stall so far.
    pub(super) fn report_stall(&mut self, batch: BatchId) {
        self.report.get_or_insert(Report {
            batch,
            stalled_since: Duration::ZERO,
        });
    }

    /// Forgets what the log has been told.
    pub(super) fn forget_reported_stall(&mut self, delivered: &Cut) {
        if let Some(report) = self.report.take_if(|report| delivered.covers(report.batch)) {
            self.stalled = self.stalled.min(report.stalled_since);
        }
    }

    /// Lets some monotonic time pass, up to `now`.
    pub(super) fn run(&mut self, passed: Duration, now: Duration) {
        let counted = passed.min(self.ceiling.saturating_sub(self.reading));
        self.reading += counted;
        if !counted.is_zero() {
            self.standing_for = Duration::ZERO;
        }
        self.standing_for += passed - counted;

        if counted < passed {
            self.stalled = self.stalled.saturating_add(passed - counted);
            self.stalled_at = now;
            if let Some(report) = &mut self.report {
                report.stalled_since += passed - counted;
            }
        } else if now >= self.stalled_at + STALL_MEMORY {
            self.stalled = Duration::ZERO;
        }
    }

    /// Catches up with a reading that a peer has had, and with the log as we or that peer have
    /// delivered it.
    pub(super) fn catch_up(&mut self, reading_ms: u64, logged_ms: u64) {
        if logged_ms > self.logged_ms {
            self.logged_ms = logged_ms;
            self.standing_for = Duration::ZERO;
        }
        self.reading = self
            .reading
            .max(Duration::from_millis(reading_ms.max(logged_ms)));
    }

    /// Credits the time that a peer's clock has measured since its last Status.
    pub(super) fn credit(&mut self, peer: MemberId, ping: Ping) {
        let limit = self.reading + MAX_CREDIT;
        let credit = self
            .credits
            .entry(peer)
            .or_insert(Credit { until: limit, ping });
        let measured = ping.sent_at.saturating_sub(credit.ping.sent_at);
        let until = credit
            .until
            .saturating_add(measured)
            .saturating_add(measured / DRIFT_PARTS);

        // A new process has a new clock. And if we have just caught up from far behind, our own
        // clock was not fast.
        let starts_afresh =
            ping.incarnation != credit.ping.incarnation || until + MAX_CREDIT < self.reading;
        *credit = Credit {
            until: if starts_afresh {
                limit
            } else {
                until.min(limit)
            },
            ping,
        };
    }

    /// Call it after `catch_up` or `credit`.
    pub(super) fn review_ceiling(&mut self, me: MemberId, voters: &Membership) {
        self.credits.retain(|&id, _| voters.is_voter(id));
        let until = |id| {
            if id == me {
                Some(Duration::MAX)
            } else {
                Some(self.credits.get(&id)?.until)
            }
        };

        let by_quorum = voters.quorum_at_least(until).unwrap_or_default();
        let by_log = Duration::from_millis(self.logged_ms.saturating_add(MAX_LEAD_MS));
        self.ceiling = by_quorum.min(by_log);
    }
}
