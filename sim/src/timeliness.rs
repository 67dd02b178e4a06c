//! Checks time in the log against the true time: no write runs late, and no duration is overstated.

use std::time::Duration;

use baxos_consensus::{MAX_LEAD_MS, Time};

use crate::{ms, secs};

/// Right clocks differ by less than this.
pub(crate) const MAX_SKEW_MS: u64 = 500;
/// A write is ordered within this of its timeout: the 3 s that docs/protocol.md promises, after a
/// pause of up to 2 s that its member did not notice.
const MAX_LATENESS: Duration = secs(3 + 2);

pub(crate) struct Timeliness {
    request_timeout: Duration,
    /// Cleared once more than one clock has been wrong, or the only one.
    pub(crate) trusts_clocks: bool,
    /// Cleared once any clock has been wrong. With one that is, an outage may go unmeasured.
    pub(crate) trusts_outages: bool,
    /// When the newest write in the log was submitted.
    newest_write_at: Duration,
    /// The least that elapsed time has been ahead of the true time at which a write was submitted.
    min_ahead_ms: Option<i64>,
}

impl Timeliness {
    pub(crate) fn new(request_timeout: Duration) -> Self {
        Self {
            request_timeout,
            trusts_clocks: true,
            trusts_outages: true,
            newest_write_at: Duration::ZERO,
            min_ahead_ms: None,
        }
    }

    /// For each write that was sealed in version 2 and runs, in the order of the log.
    pub(crate) fn check(&mut self, began_at: Duration, time: Time, now: Duration) {
        let deadline = began_at + self.request_timeout + MAX_LATENESS + ms(MAX_SKEW_MS);
        let newest = self.newest_write_at;
        assert!(
            newest <= deadline || !self.trusts_outages,
            "late write: one of {began_at:?} ran after one of {newest:?}"
        );
        self.newest_write_at = newest.max(began_at);

        let ahead_of =
            |true_time: Duration| time.elapsed_ms.cast_signed() - true_time.as_millis() as i64;
        let min_ahead_ms = self
            .min_ahead_ms
            .map_or(ahead_of(began_at), |least| least.min(ahead_of(began_at)));
        let gained_ms = ahead_of(now) - min_ahead_ms;
        let is_sound = gained_ms <= (MAX_LEAD_MS + MAX_SKEW_MS).cast_signed();
        assert!(
            is_sound || !self.trusts_clocks,
            "elapsed time: it has gained {gained_ms} ms on the true time"
        );
        self.min_ahead_ms = Some(min_ahead_ms);
    }
}
