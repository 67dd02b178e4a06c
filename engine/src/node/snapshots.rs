//! When to take a snapshot or fetch one, and the order in which it replaces the log.
//!
//! A snapshot is staged in a file of its own, then adopted by a rename. Only then does the protocol
//! rely on it, and only then is the log rewritten without what it covers. A crash at any point
//! leaves a log that continues the snapshot.

use std::time::Duration;

use baxos_consensus::{BatchId, Choice, MemberId, Record, Storage};
use bytes::Bytes;

use super::{Action, Node};
use crate::{DiskJob, Header, Reply, Source, Staged, applier::Work};

/// The pause after a snapshot that failed or was of no use, so that a full disk is not written to
/// without end.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// If the log grows to this many times its limit, our state machine is not keeping up, and a peer's
/// snapshot must stand in for our own.
const OVERGROWN_FACTOR: u64 = 4;
/// A state machine that works is only sent ahead by a peer's snapshot if that spares it this much,
/// and twice the limit.
const MIN_SKIPPED_BYTES: u64 = 16 << 20;
/// Weighing the peers' snapshots walks the history, so it is not done on every poll.
const PEER_REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// Only a snapshot gives back the space of what was deleted. A member that is low on space takes
/// one after any command, but rests for a second between them, and longer so as to write no more
/// than this.
const RECLAIM_BYTES_PER_SECOND: u64 = 16 << 20;
/// Ticks grow the log too, so it also takes one to free this much.
const MIN_RECLAIMED_BYTES: u64 = 1 << 20;

/// Members' log limits differ by up to this many steps, by their ids.
const STAGGER_STEPS: u64 = 16;
/// Each step is one part in this many of the limit.
const STAGGER_PARTS: u64 = 64;

// Staggering must stay a small part of the limit.
const _: () = assert!(4 * STAGGER_STEPS <= STAGGER_PARTS);

/// A caller of [`crate::Request::Snapshot`].
struct Waiter {
    /// The snapshot must cover this choice.
    needs: Choice,
    reply: Reply,
}

/// The state of the snapshots from one [`Source`].
#[derive(Default)]
struct Staging {
    under_way: bool,
    not_before: Duration,
}

pub(super) struct Snapshots {
    /// Of the snapshot on disk.
    header: Header,
    pub(super) bytes: u64,
    /// The newest choice that is, or is about to be, in the snapshot.
    adopting: Choice,
    /// Roughly how much has been delivered since the snapshot.
    pub(super) log_bytes: u64,
    /// A scrub found the file damaged, so even a snapshot of the same choice is worth adopting.
    pub(super) is_damaged: bool,
    adopted_at: Duration,
    /// Of our next snapshot, which is taken when the state machine gets that far.
    planned: Option<Header>,
    peers_reviewed_at: Duration,
    own: Staging,
    peer: Staging,
    /// Those who asked for a snapshot.
    waiting: Vec<Waiter>,
    /// How many were begun, so that each goes to the next peer.
    fetches: usize,
}

impl Snapshots {
    pub(super) fn new(header: Header, bytes: u64) -> Self {
        Self {
            adopting: header.checkpoint.choice,
            header,
            bytes,
            log_bytes: 0,
            is_damaged: false,
            adopted_at: Duration::ZERO,
            planned: None,
            peers_reviewed_at: Duration::ZERO,
            own: Staging::default(),
            peer: Staging::default(),
            waiting: Vec::new(),
            fetches: 0,
        }
    }

    pub(super) fn planned_choice(&self) -> Option<Choice> {
        self.planned.as_ref().map(|header| header.checkpoint.choice)
    }

    fn is_worth_adopting(&self, choice: Choice) -> bool {
        choice > self.adopting || (self.is_damaged && choice == self.adopting)
    }

    pub(super) fn choice(&self) -> Choice {
        self.header.checkpoint.choice
    }

    pub(super) fn covers(&self, batch: BatchId) -> bool {
        self.header.checkpoint.frontier.covers(batch)
    }

    fn staging(&mut self, source: Source) -> &mut Staging {
        match source {
            Source::Own => &mut self.own,
            Source::Peer => &mut self.peer,
        }
    }

    /// Says whether a snapshot from this source may be begun, and if so notes that it is.
    fn begin(&mut self, source: Source, now: Duration) -> bool {
        let staging = self.staging(source);
        let may_begin = now >= staging.not_before && !staging.under_way;
        staging.under_way |= may_begin;
        may_begin
    }
}

impl Node {
    /// Drawn when the cluster was founded. Peers refuse calls that name another.
    pub fn cluster_id(&self) -> u64 {
        self.snapshots.header.cluster_id
    }

    pub(super) fn await_snapshot(&mut self, reply: Reply) {
        let needs = self.core.synod().delivered();
        self.snapshots.waiting.push(Waiter { needs, reply });
    }

    pub(super) fn review_snapshots(&mut self) {
        if !self.snapshots.is_damaged {
            let covered = self.snapshots.choice();
            let waiting = &mut self.snapshots.waiting;
            for waiter in waiting.extract_if(.., |waiter| waiter.needs <= covered) {
                waiter.reply.send(Ok(Bytes::new()));
            }
        }

        if self.is_snapshot_due()
            && let Some(queued) = self.apply_queue.queued
            && self.snapshots.begin(Source::Own, self.now)
        {
            self.snapshots.planned = Some(Header {
                taken_ms: self.core.time().date_ms,
                has_image: true,
                checkpoint: self.core.synod().checkpoint(),
                ..self.snapshots.header.clone()
            });
            self.take_planned_snapshot(queued);
        }

        if self.now >= self.snapshots.peers_reviewed_at + PEER_REVIEW_INTERVAL {
            self.snapshots.peers_reviewed_at = self.now;
            let peers = self.peers_with_useful_snapshots();
            if let Some(index) = self.snapshots.fetches.checked_rem(peers.len()) {
                self.fetch_snapshot(peers[index]);
            }
        }
    }

    /// Writing a large state out costs in proportion to it. Members differ a little, so as not to
    /// do it together.
    fn log_limit(&self) -> u64 {
        let by_size = self.snapshots.bytes / 2;
        let limit = self.settings.snapshot_after_bytes.max(by_size);
        let MemberId(me) = self.core.synod().me();
        limit.saturating_add(limit / STAGGER_PARTS * (me % STAGGER_STEPS))
    }

    fn is_snapshot_due(&self) -> bool {
        let synod = self.core.synod();
        let snapshots = &self.snapshots;
        let rest = Duration::from_secs(1 + snapshots.bytes / RECLAIM_BYTES_PER_SECOND);
        let has_run_commands = synod.position() > snapshots.header.checkpoint.position;
        let may_free_space = (has_run_commands || snapshots.log_bytes > MIN_RECLAIMED_BYTES)
            && self.now >= snapshots.adopted_at + rest
            && self.is_low_on_space();

        let is_asked_for = synod.schedule().everyone().any(|member| {
            let peer = self.core.peer(member.id);
            peer.in_touch && peer.storage.wanted_snapshot > Some(snapshots.adopting)
        });

        let is_wanted =
            snapshots.is_damaged || is_asked_for || !snapshots.waiting.is_empty() || may_free_space;
        (is_wanted || snapshots.log_bytes > self.log_limit())
            && snapshots.is_worth_adopting(synod.delivered())
    }

    /// Call it whenever the state machine has been given more.
    pub(super) fn take_planned_snapshot(&mut self, queued: Choice) {
        let is_reached = |header: &mut Header| header.checkpoint.choice <= queued;
        let Some(header) = self.snapshots.planned.take_if(is_reached) else {
            return;
        };

        if header.checkpoint.choice == queued {
            self.enqueue(Work::Snapshot(Box::new(header)));
        } else {
            // A peer's snapshot has taken the state machine past it.
            self.snapshots.own.under_way = false;
        }
    }

    /// The peers whose snapshot we need because our state machine cannot make one in time.
    fn peers_with_useful_snapshots(&self) -> Vec<MemberId> {
        let snapshots = &self.snapshots;
        let is_broken = self.machine_unready_reason().is_some();
        let is_overgrown = snapshots.log_bytes > self.log_limit().saturating_mul(OVERGROWN_FACTOR);
        if !(is_overgrown || (is_broken && snapshots.is_damaged)) {
            return Vec::new();
        }

        let mut useful = Vec::new();
        for member in self.core.synod().schedule().everyone() {
            let peer = self.core.peer(member.id);
            if let Some(choice) = peer.storage.snapshot
                && peer.in_touch
                && snapshots.is_worth_adopting(choice)
                && (is_broken || self.skips_enough(choice))
            {
                useful.push(member.id);
            }
        }
        useful
    }

    /// Whether a snapshot at this choice would spare the state machine more than it costs to load.
    fn skips_enough(&self, snapshot: Choice) -> bool {
        let synod = self.core.synod();
        let queued = self.apply_queue.queued.unwrap_or_default();
        let backlog = synod.history_after(queued.max(synod.trimmed()));
        let skipped = backlog.take_while(|decision| decision.choice <= snapshot);
        let skipped_bytes: u64 = skipped.map(|decision| decision.weight() as u64).sum();
        skipped_bytes > MIN_SKIPPED_BYTES.max(self.log_limit().saturating_mul(2))
    }

    pub(super) fn report_storage(&mut self) {
        let choice = self.snapshots.choice();
        let is_damaged = self.snapshots.is_damaged;
        self.core.report_storage(Storage {
            snapshot: (!is_damaged).then_some(choice),
            wanted_snapshot: (is_damaged && self.machine_unready_reason().is_some())
                .then_some(choice),
            space: self.own_space(),
        });
    }

    pub(super) fn fetch_snapshot(&mut self, from: MemberId) {
        if self.snapshots.begin(Source::Peer, self.now) {
            self.snapshots.fetches += 1;
            self.actions.push_back(Action::FetchSnapshot(from));
        }
    }

    pub(super) fn on_staged(&mut self, source: Source, staged: Result<Box<Staged>, String>) {
        match staged {
            Ok(staged) if staged.header.cluster_id != self.cluster_id() => {
                tracing::warn!("got another cluster's snapshot")
            }
            Ok(staged) => {
                let choice = staged.header.checkpoint.choice;
                if self.snapshots.is_worth_adopting(choice) {
                    self.snapshots.adopting = choice;
                    return self.actions.push_back(Action::Disk(DiskJob::Adopt(staged)));
                }
            }
            Err(cause) => tracing::warn!(cause, ?source, "a snapshot failed"),
        }

        *self.snapshots.staging(source) = Staging {
            under_way: false,
            not_before: self.now + RETRY_AFTER,
        };
    }

    pub(super) fn on_adopted(&mut self, staged: Staged) {
        let choice = staged.header.checkpoint.choice;
        let expected = self.snapshots.choice()..=self.snapshots.adopting;
        assert!(expected.contains(&choice), "snapshots are adopted in order");

        if choice > self.core.synod().delivered() {
            tracing::info!(
                choice = choice.0,
                bytes = staged.bytes,
                "caught up by a peer's snapshot"
            );
            self.core.install(staged.header.checkpoint.clone());
        } else {
            if staged.source == Source::Peer {
                tracing::info!(
                    choice = choice.0,
                    bytes = staged.bytes,
                    "took a peer's snapshot in place of our own"
                );
            }
            self.core.snapshot_taken(choice);
        }

        if std::mem::take(&mut self.snapshots.is_damaged) {
            self.note_repair("snapshot");
        }
        self.snapshots.staging(staged.source).under_way = false;
        self.snapshots.adopted_at = self.now;
        self.snapshots.header = staged.header;
        self.snapshots.bytes = staged.bytes;

        // What the protocol has yet to hand over is covered by the rewrite, and must not be counted
        // twice.
        self.drain_core();
        self.rewrite_log();
    }

    /// Replaces the log with the shortest one that continues the snapshot.
    pub(super) fn rewrite_log(&mut self) {
        let synod = self.core.synod();
        let choice = self.snapshots.choice();
        let history = synod.history_after(choice);
        self.snapshots.log_bytes = history.map(|decision| decision.weight() as u64).sum();

        // The new log says all that these would have.
        self.unwritten.clear();
        let records = self.core.condensed_log(choice);

        let needed = records.iter().map(Record::version);
        self.log_format = needed.fold(self.log_format.max(synod.version()), Ord::max);
        let job = DiskJob::Rewrite(self.log_format, records);
        self.actions.push_back(Action::Disk(job));
    }
}
