//! When to take a snapshot or fetch one, and the order in which it replaces the log.
//!
//! A snapshot is staged in a file of its own, then adopted by a rename. Only then does the protocol rely on it,
//! and only then is the log rewritten without what it covers. A crash at any point leaves a log that continues
//! the snapshot.

use std::time::Duration;

use baxos_consensus::{BatchId, Choice, MemberId, Record, Storage};
use bytes::Bytes;

use super::{Action, Node};
use crate::{DiskJob, Header, Reply, Source, Staged, applier::Work};

const RETRY_AFTER: Duration = Duration::from_secs(1);
/// If the log grows to this many times its limit, our state machine is not keeping up, and a peer's snapshot
/// must stand in for our own.
const OVERGROWN: u64 = 4;
/// A state machine that works is only sent ahead by a peer's snapshot if that spares it this much, and twice the limit.
const MIN_SKIPPED_BYTES: u64 = 16 << 20;
const PEER_REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// Only a snapshot gives back the space of what was deleted. A member that is low on space takes one after any command,
/// but rests for a second between them, and longer so as to write no more than this.
const RECLAIM_BYTES_PER_SECOND: u64 = 16 << 20;
/// Ticks grow the log too, so it also takes one to free this much.
const MIN_RECLAIMED_BYTES: u64 = 1 << 20;

#[derive(Default)]
struct Supply {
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
    own: Supply,
    peer: Supply,
    waiting: Vec<(Choice, Reply)>,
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
            own: Supply::default(),
            peer: Supply::default(),
            waiting: Vec::new(),
            fetches: 0,
        }
    }

    pub(super) fn planned_choice(&self) -> Option<Choice> {
        self.planned.as_ref().map(|header| header.checkpoint.choice)
    }

    fn is_worth_adopting(&self, choice: Choice) -> bool {
        choice > self.adopting || self.is_damaged && choice == self.adopting
    }

    pub(super) fn choice(&self) -> Choice {
        self.header.checkpoint.choice
    }

    pub(super) fn covers(&self, batch: BatchId) -> bool {
        self.header.checkpoint.frontier.covers(batch)
    }

    fn supply(&mut self, source: Source) -> &mut Supply {
        if source == Source::Own {
            &mut self.own
        } else {
            &mut self.peer
        }
    }

    /// Says whether a snapshot from this source may be begun, and if so notes that it is.
    fn begin(&mut self, source: Source, now: Duration) -> bool {
        let supply = self.supply(source);
        now >= supply.not_before && !std::mem::replace(&mut supply.under_way, true)
    }
}

impl Node {
    pub fn cluster_id(&self) -> u64 {
        self.snapshots.header.cluster_id
    }

    pub(super) fn await_snapshot(&mut self, reply: Reply) {
        self.snapshots
            .waiting
            .push((self.core.synod().delivered(), reply));
    }

    pub(super) fn review_snapshots(&mut self) {
        let (covered, is_sound) = (self.snapshots.choice(), !self.snapshots.is_damaged);
        let answered = self
            .snapshots
            .waiting
            .extract_if(.., |(needed, _)| is_sound && *needed <= covered);
        answered.for_each(|(_, reply)| reply.send(Ok(Bytes::new())));

        if self.is_snapshot_due()
            && let Some(fed) = self.feeding.fed
            && self.snapshots.begin(Source::Own, self.now)
        {
            let (taken_ms, checkpoint) = (self.core.time().date_ms, self.core.synod().checkpoint());
            self.snapshots.planned = Some(Header {
                taken_ms,
                has_image: true,
                checkpoint,
                ..self.snapshots.header.clone()
            });
            self.take_planned_snapshot(fed);
        }

        if self.now >= self.snapshots.peers_reviewed_at + PEER_REVIEW_INTERVAL {
            self.snapshots.peers_reviewed_at = self.now;
            let peers = self.peers_to_stand_in();
            if let Some(index) = self.snapshots.fetches.checked_rem(peers.len()) {
                self.fetch_snapshot(peers[index]);
            }
        }
    }

    /// Writing a large state out costs in proportion to it. Members differ a little, so as not to do it together.
    fn log_limit(&self) -> u64 {
        let limit = self
            .settings
            .snapshot_after_bytes
            .max(self.snapshots.bytes / 2);
        limit.saturating_add(limit / 64 * (self.core.synod().me().0 % 16))
    }

    fn is_snapshot_due(&self) -> bool {
        let (synod, snapshots) = (self.core.synod(), &self.snapshots);
        let rest = Duration::from_secs(1 + snapshots.bytes / RECLAIM_BYTES_PER_SECOND);
        let has_run_commands = synod.position() > snapshots.header.checkpoint.position;
        let may_free_space = (has_run_commands || snapshots.log_bytes > MIN_RECLAIMED_BYTES)
            && self.now >= snapshots.adopted_at + rest
            && self.is_low_on_space();

        let is_asked_for = synod.schedule().everyone().any(|member| {
            let peer = self.core.peer(member.id);
            peer.in_touch
                && peer
                    .storage
                    .wanted_snapshot
                    .is_some_and(|wanted| wanted > snapshots.adopting)
        });

        let is_wanted =
            snapshots.is_damaged || is_asked_for || !snapshots.waiting.is_empty() || may_free_space;
        (is_wanted || snapshots.log_bytes > self.log_limit())
            && snapshots.is_worth_adopting(synod.delivered())
    }

    /// Call it whenever the state machine has been given more.
    pub(super) fn take_planned_snapshot(&mut self, fed: Choice) {
        match self
            .snapshots
            .planned
            .take_if(|header| header.checkpoint.choice <= fed)
        {
            Some(header) if header.checkpoint.choice == fed => {
                self.assign(Work::Snapshot(Box::new(header)))
            }
            // A peer's snapshot has taken the state machine past it.
            Some(_) => self.snapshots.own.under_way = false,
            None => {}
        }
    }

    /// The peers whose snapshot we need because our state machine cannot make one in time.
    fn peers_to_stand_in(&self) -> Vec<MemberId> {
        let (synod, snapshots, limit) = (self.core.synod(), &self.snapshots, self.log_limit());
        let is_broken = self.machine_trouble().is_some();
        if snapshots.log_bytes <= limit.saturating_mul(OVERGROWN)
            && !(is_broken && snapshots.is_damaged)
        {
            return Vec::new();
        }

        let skips_enough = |snapshot: Choice| {
            let fed = self.feeding.fed.unwrap_or_default().max(synod.trimmed());
            let skipped = synod
                .history_after(fed)
                .take_while(|decision| decision.choice <= snapshot);
            skipped
                .map(|decision| decision.weight() as u64)
                .sum::<u64>()
                > MIN_SKIPPED_BYTES.max(limit.saturating_mul(2))
        };
        let helps = |&id: &MemberId| {
            let peer = self.core.peer(id);
            let snapshot = peer
                .storage
                .snapshot
                .filter(|&choice| peer.in_touch && snapshots.is_worth_adopting(choice));
            snapshot.is_some_and(|choice| is_broken || skips_enough(choice))
        };
        synod
            .schedule()
            .everyone()
            .map(|member| member.id)
            .filter(helps)
            .collect()
    }

    pub(super) fn report_storage(&mut self) {
        let (choice, is_damaged) = (self.snapshots.choice(), self.snapshots.is_damaged);
        self.core.report_storage(Storage {
            snapshot: (!is_damaged).then_some(choice),
            wanted_snapshot: (is_damaged && self.machine_trouble().is_some()).then_some(choice),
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
            Ok(staged)
                if self
                    .snapshots
                    .is_worth_adopting(staged.header.checkpoint.choice) =>
            {
                self.snapshots.adopting = staged.header.checkpoint.choice;
                return self.actions.push_back(Action::Disk(DiskJob::Adopt(staged)));
            }
            Ok(_) => {}
            Err(cause) => tracing::warn!(cause, ?source, "a snapshot failed"),
        }
        *self.snapshots.supply(source) = Supply {
            under_way: false,
            not_before: self.now + RETRY_AFTER,
        };
    }

    pub(super) fn on_adopted(&mut self, staged: Staged) {
        let choice = staged.header.checkpoint.choice;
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
        self.snapshots.supply(staged.source).under_way = false;
        self.snapshots.adopted_at = self.now;
        (self.snapshots.header, self.snapshots.bytes) = (staged.header, staged.bytes);
        // What the protocol has yet to hand over is covered by the rewrite, and must not be counted twice.
        self.drain_core();
        self.rewrite_log();
    }

    pub(super) fn rewrite_log(&mut self) {
        let (synod, choice) = (self.core.synod(), self.snapshots.choice());
        self.snapshots.log_bytes = synod
            .history_after(choice)
            .map(|decision| decision.weight() as u64)
            .sum();
        self.unwritten.clear();

        let records = self.core.condensed_log(choice);
        self.log_format = records
            .iter()
            .map(Record::version)
            .fold(self.log_format.max(synod.version()), Ord::max);
        self.actions
            .push_back(Action::Disk(DiskJob::Rewrite(self.log_format, records)));
    }
}
