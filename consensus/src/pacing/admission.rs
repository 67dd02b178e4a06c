//! When a member that has started may vote: once its peers have had the chance to say that it has
//! forgotten something.

use std::time::Duration;

use super::{Core, peers::Peer};
use crate::{Choice, MemberId, Record, SyncId, Version};

/// With a quorum's word, a member still waits this long, and two round trips, for the peers that
/// may know more.
const STRAGGLER_WAIT: Duration = Duration::from_millis(300);
/// Caps those round trips, which grow for as long as a peer is silent.
const MAX_STRAGGLER_RTT: Duration = Duration::from_millis(500);
/// A member that reaches no quorum may be needed by a peer that does. After this long, that peer's
/// word will do.
const QUORUM_WAIT: Duration = Duration::from_secs(2);
/// What is known of the peers is written with the next sync, but no more often than this.
const MEMORY_INTERVAL: Duration = Duration::from_millis(200);

// A quorum's word must never take longer than a single peer's.
const _: () = assert!(
    STRAGGLER_WAIT.as_millis() + 2 * MAX_STRAGGLER_RTT.as_millis() < QUORUM_WAIT.as_millis()
);

#[derive(Debug, Default)]
pub(super) struct Admission {
    first_answer_at: Option<Duration>,
    memories_due_at: Duration,
}

impl Core {
    /// A peer echoes only a start that it recognizes, and each Status has been checked against our
    /// own log.
    pub(super) fn review_admission(&mut self) {
        if self.lineage.contradicted_by().is_some() {
            return self.synod.set_voting(false);
        }
        if self.synod.is_voting() {
            return;
        }

        let now = self.now;
        let me = self.synod.me();
        if self.peers.in_touch(now).next().is_some() {
            self.admission.first_answer_at.get_or_insert(now);
        }
        let waited = now - self.admission.first_answer_at.unwrap_or(now);

        let has_answered = |id| id == me || self.peer(id).in_touch;
        let by_all = self.voters().voters().all(has_answered);

        let straggler_wait = STRAGGLER_WAIT + 2 * self.rtt.min(MAX_STRAGGLER_RTT);
        let by_quorum = self.reaches_quorum() && waited >= straggler_wait;

        // A peer of version 1 does not say whether it reaches a quorum.
        let is_proxy = |peer: &Peer| peer.status.extension.is_none_or(|it| it.reaches_quorum);
        let by_proxy =
            waited >= QUORUM_WAIT && self.peers.in_touch(now).any(|(_, peer)| is_proxy(peer));
        self.synod.set_voting(by_all || by_quorum || by_proxy);
    }

    /// The peer that has seen this member further on than its log goes. Such a member must never
    /// vote again.
    pub fn contradicted_by(&self) -> Option<MemberId> {
        self.lineage.contradicted_by()
    }

    /// What must be written along with a sync, after all that the sync was asked for.
    pub fn records_for_sync(&mut self, sync_id: SyncId) -> Vec<Record> {
        if self.synod.version() < Version::V2 {
            return Vec::new();
        }

        let mut records = vec![self.lineage.record_progress(sync_id)];
        if self.now >= self.admission.memories_due_at {
            self.admission.memories_due_at = self.now + MEMORY_INTERVAL;
            records.extend(self.lineage.record_memories());
        }
        records
    }

    /// A short log from which, with a snapshot at `snapshot`, a restart reaches the present state.
    pub fn condensed_log(&self, snapshot: Choice) -> Vec<Record> {
        let mut log = self.synod.condensed_log(snapshot);
        log.extend(self.lineage.condensed());
        log
    }
}
