//! Has the files checked in the background, and rewrites a damaged one from what the member holds
//! in memory.

use std::time::Duration;

use super::{Action, Node};
use crate::{Chore, Damage, StorageError};

/// Large files are checked less often, so that on average a scrub reads no more than this.
const SCRUB_BYTES_PER_SECOND: u64 = 1 << 20;
/// While a peer reads our snapshot, scrubs come this many times as often: it may be failing on the
/// damage.
const URGENCY_FACTOR: u32 = 8;

#[derive(Default)]
pub(super) struct Scrubbing {
    under_way: bool,
    ended_at: Duration,
    pub(super) is_urgent: bool,
    /// The log is damaged, and a new one is on its way.
    repairing_log: bool,
    repaired: u64,
}

impl Node {
    pub(super) fn review_scrub(&mut self) {
        let bytes = self.snapshots.bytes + self.snapshots.log_bytes;
        let mut interval =
            self.settings.scrub_interval + Duration::from_secs(bytes / SCRUB_BYTES_PER_SECOND);
        if self.scrubbing.is_urgent {
            interval /= URGENCY_FACTOR;
        }

        // Until the first sync, the log is still the last process's.
        let is_due =
            self.now >= self.scrubbing.ended_at + interval && self.core.synod().has_started();
        if is_due && !self.scrubbing.under_way {
            self.scrubbing.under_way = true;
            self.scrubbing.is_urgent = false;
            self.actions.push_back(Action::Chore(Chore::Scrub));
        }
    }

    pub(super) fn on_scrubbed(&mut self, damage: Damage) {
        self.scrubbing.under_way = false;
        self.scrubbing.ended_at = self.now;
        let report = |error: StorageError| {
            tracing::error!(cause = error.with_cause(), "found a damaged file")
        };

        if let Some(error) = damage.snapshot {
            report(error);
            self.snapshots.is_damaged = true;
        }
        if let Some(error) = damage.log {
            report(error);
            self.scrubbing.repairing_log = true;
            self.drain_core();
            self.rewrite_log();
        }
    }

    pub(super) fn on_rewritten(&mut self) {
        if std::mem::take(&mut self.scrubbing.repairing_log) {
            self.note_repair("log");
        }
    }

    pub(super) fn note_repair(&mut self, file: &str) {
        tracing::warn!(file, "rewrote a damaged file; this disk may be failing");
        self.scrubbing.repaired += 1;
    }

    /// How many damaged files this process has rewritten.
    pub fn files_repaired(&self) -> u64 {
        self.scrubbing.repaired
    }
}
