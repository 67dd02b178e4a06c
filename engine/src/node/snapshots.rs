//! When to take a snapshot or fetch one, and the order in which it replaces the log.
//!
//! A snapshot is staged in a file of its own, then adopted by a rename. Only then does the protocol rely on it,
//! and only then is the log rewritten without what it covers. A crash at any point leaves a log that continues
//! the snapshot.

use std::time::Duration;

use baxos_consensus::{BatchId, Choice, MemberId};
use bytes::Bytes;

use super::{Action, Node};
use crate::{DiskJob, Header, Reply, Source, Staged, applier::Work};

const RETRY_AFTER: Duration = Duration::from_secs(1);
/// If the log grows to this many times its limit, our state machine is not keeping up, and a peer's snapshot
/// must stand in for our own.
const OVERGROWN: u64 = 4;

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
    own: Supply,
    peer: Supply,
    waiting: Vec<(Choice, Reply)>,
    fetches: usize,
}

impl Snapshots {
    pub(super) fn new(header: Header, bytes: u64) -> Self {
        let (adopting, own, peer) = (header.checkpoint.choice, Supply::default(), Supply::default());
        Self { header, bytes, adopting, log_bytes: 0, own, peer, waiting: Vec::new(), fetches: 0 }
    }

    pub(super) fn choice(&self) -> Choice {
        self.header.checkpoint.choice
    }

    pub(super) fn covers(&self, batch: BatchId) -> bool {
        self.header.checkpoint.frontier.covers(batch)
    }

    fn supply(&mut self, source: Source) -> &mut Supply {
        if source == Source::Own { &mut self.own } else { &mut self.peer }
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
        self.snapshots.waiting.push((self.core.synod().delivered(), reply));
    }

    pub(super) fn review_snapshots(&mut self) {
        let (synod, snapshots) = (self.core.synod(), &mut self.snapshots);
        let covered = snapshots.choice();
        snapshots
            .waiting
            .extract_if(.., |(needed, _)| *needed <= covered)
            .for_each(|(_, reply)| reply.send(Ok(Bytes::new())));

        // Writing a large state out costs in proportion to it. Members differ a little, so as not to do it together.
        let limit = self.settings.snapshot_after_bytes.max(snapshots.bytes / 2);
        let limit = limit.saturating_add(limit / 64 * (synod.me().0 % 16));
        let due = snapshots.log_bytes > limit || !snapshots.waiting.is_empty();
        let possible = self.feeding.fed == Some(synod.delivered()) && synod.delivered() > snapshots.adopting;
        if due && possible && snapshots.begin(Source::Own, self.now) {
            let (taken_ms, checkpoint) = (self.core.clock_ms(), synod.checkpoint());
            let header = Header { taken_ms, has_image: true, checkpoint, ..snapshots.header.clone() };
            self.assign(Work::Snapshot(Box::new(header)));
        } else if snapshots.log_bytes > limit.saturating_mul(OVERGROWN) && self.machine_trouble().is_some() {
            let peers = synod.roster().everyone().map(|member| member.id).filter(|&id| self.core.peer(id).in_touch);
            let peers: Vec<_> = peers.collect();
            if let Some(index) = self.snapshots.fetches.checked_rem(peers.len()) {
                self.fetch_snapshot(peers[index]);
            }
        }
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
            Ok(staged) if staged.header.checkpoint.choice > self.snapshots.adopting => {
                self.snapshots.adopting = staged.header.checkpoint.choice;
                return self.actions.push_back(Action::Disk(DiskJob::Adopt(staged)));
            }
            Ok(_) => {}
            Err(cause) => tracing::warn!(cause, ?source, "a snapshot failed"),
        }
        *self.snapshots.supply(source) = Supply { under_way: false, not_before: self.now + RETRY_AFTER };
    }

    pub(super) fn on_adopted(&mut self, staged: Staged) {
        let choice = staged.header.checkpoint.choice;
        if choice > self.core.synod().delivered() {
            tracing::info!(choice = choice.0, bytes = staged.bytes, "caught up by a peer's snapshot");
            self.core.install(staged.header.checkpoint.clone());
        } else {
            self.core.snapshot_taken(choice);
        }
        self.snapshots.supply(staged.source).under_way = false;
        (self.snapshots.header, self.snapshots.bytes) = (staged.header, staged.bytes);
        // What the protocol has yet to hand over is covered by the rewrite, and must not be counted twice.
        self.drain_core();
        self.rewrite_log();
    }

    pub(super) fn rewrite_log(&mut self) {
        let (synod, choice) = (self.core.synod(), self.snapshots.choice());
        self.snapshots.log_bytes = synod.history_after(choice).map(|decision| decision.weight() as u64).sum();
        self.unwritten.clear();
        self.actions.push_back(Action::Disk(DiskJob::Rewrite(synod.condensed_log(choice))));
    }
}
