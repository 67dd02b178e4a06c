//! The protocol, joined to its clients, its log and its state machine.

mod apply_queue;
mod clients;
mod scrubbing;
mod snapshots;
mod space;

use std::{collections::VecDeque, time::Duration};

use baxos_consensus::{
    Choice, Config, Core, Decision, Entry, MemberId, Message, Output, Record, SyncId, Version,
};
use bytes::Bytes;

use crate::{
    Chore, Damage, DiskJob, Log, MachineError, Reply, Request, Source, Staged, StorageError,
    Stored, Task,
};
use apply_queue::ApplyQueue;
use clients::Clients;
use scrubbing::Scrubbing;
use snapshots::Snapshots;
use space::SpaceMonitor;

/// With more than this waiting for the disk, a node stops listening until the disk has caught up.
/// So a hung disk cannot use up the memory.
const MAX_UNSYNCED_BYTES: usize = 128 << 20;
/// The same for promises and votes that wait for an fsync.
const MAX_HELD_MESSAGES: usize = 1 << 16;
/// A member is unready if a sync has taken this long, or it is this far behind its peers.
const UNREADY_AFTER: Duration = Duration::from_secs(5);

/// An estimate of what any record but a batch takes in memory.
const SMALL_RECORD_BYTES: usize = 256;
/// Most messages but batches fit in this, so that encoding them allocates once.
const SMALL_FRAME_BYTES: usize = 128;

/// What a [`Node`] is started with.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// For the protocol.
    pub consensus: Config,
    /// A snapshot is taken when the log passes this size, and half that of the last snapshot.
    pub snapshot_after_bytes: u64,
    /// A write that has not been ordered by then expires.
    pub request_timeout: Duration,
    /// How often small files are checked for damage.
    pub scrub_interval: Duration,
}

/// What a [`Node`] is told.
pub enum Event {
    /// A peer's [`Action::Send`].
    Frame(MemberId, Bytes),
    /// From a client.
    Request(Request, Reply),
    /// From the log: this [`DiskJob::Commit`] and all earlier ones are fsynced.
    Synced(SyncId),
    /// From the log: a [`DiskJob::Rewrite`] is done.
    Rewritten,
    /// From the log: this is now the snapshot.
    Adopted(Box<Staged>),
    /// From a chore: how many bytes of the volume this member can use.
    Maintained(Result<u64, StorageError>),
    /// From a chore: what is wrong with the files.
    Scrubbed(Damage),
    /// From the applier, once for each task: how far the state machine has got.
    TaskDone(Result<Option<Choice>, MachineError>),
    /// From the applier: the hash of the state at these markers.
    Hashed(Vec<u64>, Result<Vec<u8>, MachineError>),
    /// From the applier, or in answer to `FetchSnapshot`.
    Staged(Source, Result<Box<Staged>, String>),
    /// A peer is reading our snapshot.
    SnapshotRead(MemberId),
    /// This member is about to stop.
    Retire,
}

/// What a [`Node`] asks of its driver.
pub enum Action {
    /// May be lost, but is best kept in order.
    Send(MemberId, Bytes),
    /// For the log, in order.
    Disk(DiskJob),
    /// For the applier, in order.
    Apply(Task),
    /// `stage` this peer's snapshot, and answer with `Staged` whatever happens.
    FetchSnapshot(MemberId),
    /// To be run on a thread that may block. One of each kind is under way at most.
    Chore(Chore),
    /// Only for the metrics.
    Sealed {
        /// How many requests share the batch.
        entries: usize,
    },
}

/// A commit that the log has been given, and has not fsynced.
struct PendingSync {
    id: SyncId,
    asked_at: Duration,
    bytes: usize,
}

/// One member of a cluster. Call `advance`, hand in events, `poll` until there is nothing, and come
/// back by `deadline`.
pub struct Node {
    core: Core,
    settings: Settings,
    now: Duration,
    actions: VecDeque<Action>,
    /// Records that no sync has been asked for.
    unwritten: Vec<Record>,
    /// It rises before the first record that needs it, so that an older release refuses the log and
    /// misreads nothing.
    log_format: Version,
    is_stale: bool,
    /// Oldest first.
    syncs: VecDeque<PendingSync>,
    /// The sum over `syncs`.
    unsynced_bytes: usize,
    clients: Clients,
    apply_queue: ApplyQueue,
    snapshots: Snapshots,
    scrubbing: Scrubbing,
    space: SpaceMonitor,
    writes_expired: u64,
    /// What the peers had delivered when we last drew level with them.
    goal: Option<Choice>,
    /// When that was.
    caught_up_at: Option<Duration>,
}

/// Reads what `Action::Send` carried.
pub fn decode_frame(frame: &[u8]) -> Result<Message, postcard::Error> {
    postcard::from_bytes(frame).or_else(|error| {
        // A Status of version 1 ends before its extension. A zero there says that there is none.
        let padded = postcard::from_bytes(&[frame, &[0]].concat()).ok();
        padded
            .filter(|message| matches!(message, Message::Status(_)))
            .ok_or(error)
    })
}

fn encode_frame(message: &Message) -> Bytes {
    let capacity = match message {
        Message::Batch(batch) => batch.weight(),
        _ => SMALL_FRAME_BYTES,
    };
    let frame = postcard::to_extend(message, Vec::with_capacity(capacity));
    frame.expect("messages always encode").into()
}

fn record_weight(record: &Record) -> usize {
    match record {
        Record::Batch(batch) => batch.weight(),
        _ => SMALL_RECORD_BYTES,
    }
}

impl Node {
    /// Starts a member that has a snapshot.
    pub fn start(stored: Stored, settings: Settings) -> (Self, Log) {
        let (header, bytes) = stored.snapshot.expect("a blank member cannot start");
        let checkpoint = header.checkpoint.clone();
        let core = Core::recover(
            stored.member,
            checkpoint,
            stored.records,
            settings.consensus,
        );
        let mut node = Self {
            core,
            settings,
            now: Duration::ZERO,
            actions: VecDeque::new(),
            unwritten: Vec::new(),
            log_format: stored.log_format,
            is_stale: false,
            syncs: VecDeque::new(),
            unsynced_bytes: 0,
            clients: Clients::default(),
            apply_queue: ApplyQueue::default(),
            snapshots: Snapshots::new(header, bytes),
            scrubbing: Scrubbing::default(),
            space: SpaceMonitor::default(),
            writes_expired: 0,
            goal: None,
            caught_up_at: None,
        };

        node.rewrite_log();
        // The deliveries that recovery repeats are about to be counted as they come out.
        node.snapshots.log_bytes = 0;
        (node, stored.log)
    }

    /// The protocol's state, for status reports and metrics.
    pub fn core(&self) -> &Core {
        &self.core
    }

    /// See [`Core::advance`].
    pub fn advance(&mut self, now: Duration, wall_ms: u64) {
        self.clients.watch_for_pause(self.now, now);
        self.now = now.max(self.now);
        self.core.advance(now, wall_ms);
    }

    /// Takes in one event. Most of what follows from it is left to `poll`, so that events share the
    /// work.
    pub fn handle(&mut self, event: Event) {
        match event {
            Event::Frame(..) if self.is_congested() => {}
            Event::Frame(from, frame) => match decode_frame(&frame) {
                Ok(message) => self.core.receive(from, message),
                Err(error) => {
                    tracing::warn!(%from, %error, "dropped a frame that cannot be decoded")
                }
            },
            Event::Request(request, reply) => self.on_request(request, reply),
            Event::Synced(sync_id) => self.on_synced(sync_id),
            Event::Rewritten => self.on_rewritten(),
            Event::Maintained(capacity_bytes) => self.on_maintained(capacity_bytes),
            Event::Scrubbed(damage) => self.on_scrubbed(damage),
            Event::Adopted(staged) => self.on_adopted(*staged),
            Event::TaskDone(outcome) => self.on_task_done(outcome),
            Event::Hashed(markers, hash) => self.on_hashed(markers, hash),
            Event::Staged(source, staged) => self.on_staged(source, staged),
            Event::SnapshotRead(reader) => {
                self.core.pin_history(reader);
                self.scrubbing.is_urgent = true;
            }
            Event::Retire => self.core.retire(),
        }
    }

    fn on_synced(&mut self, sync_id: SyncId) {
        self.core.synced(sync_id);
        while let Some(sync) = self.syncs.pop_front_if(|sync| sync.id <= sync_id) {
            self.unsynced_bytes -= sync.bytes;
        }
        assert!(
            !self.syncs.is_empty() || self.unsynced_bytes == 0,
            "the unsynced records are miscounted"
        );
    }

    /// Draws the consequences of the events so far.
    pub fn poll(&mut self) -> impl Iterator<Item = Action> + '_ {
        self.drain_core();
        self.expire_unsealed();
        while self.seal() {
            self.drain_core();
        }
        if self.core.is_cut_off() || self.is_removed() {
            self.fail_pending_requests();
        }

        self.fill_apply_queue();
        self.review_snapshots();
        self.review_scrub();
        self.review_space();
        self.report_storage();
        self.mark_stale_if_contradicted();
        self.note_progress();
        self.actions.drain(..)
    }

    /// When to call `poll` again, if no event comes first.
    pub fn deadline(&self) -> Duration {
        self.seal_at()
            .into_iter()
            .fold(self.core.deadline(), Duration::min)
    }

    /// Turns all that the protocol hands out into actions.
    fn drain_core(&mut self) {
        // Only the last sync id matters: it covers the others.
        let mut sync = None;
        let mut needs_newer_log = false;
        while let Some(output) = self.core.poll() {
            match output {
                Output::Send(to, message) => {
                    let frame = encode_frame(&message);
                    self.actions.push_back(Action::Send(to, frame));
                }
                Output::Broadcast(message) => self.broadcast(&message),
                Output::Write(record) => {
                    needs_newer_log |=
                        self.log_format < Version::NEWEST && record.version() > self.log_format;
                    self.unwritten.push(record);
                }
                Output::Sync(sync_id) => sync = Some(sync_id),
                Output::Deliver(decision) => self.count(&decision),
                Output::Readable(round) => self.on_readable(round),
                Output::FetchSnapshot(from) => self.fetch_snapshot(from),
            }
        }

        if self.core.synod().version() > self.log_format || needs_newer_log {
            self.rewrite_log();
        }
        if let Some(sync_id) = sync {
            self.commit(sync_id);
        }
    }

    fn broadcast(&mut self, message: &Message) {
        let frame = encode_frame(message);
        let synod = self.core.synod();
        for member in synod.schedule().everyone() {
            if member.id != synod.me() {
                let send = Action::Send(member.id, frame.clone());
                self.actions.push_back(send);
            }
        }
    }

    /// Hands the log all records so far, to be appended and fsynced.
    fn commit(&mut self, id: SyncId) {
        let is_newest = self.syncs.back().is_none_or(|last| last.id < id);
        assert!(is_newest, "syncs are asked for in order");

        let mut records = std::mem::take(&mut self.unwritten);
        records.extend(self.core.records_for_sync(id));

        let bytes = records.iter().map(record_weight).sum();
        self.unsynced_bytes += bytes;
        self.syncs.push_back(PendingSync {
            id,
            asked_at: self.now,
            bytes,
        });
        let job = DiskJob::Commit(records, id);
        self.actions.push_back(Action::Disk(job));
    }

    fn count(&mut self, decision: &Decision) {
        self.snapshots.log_bytes += decision.weight() as u64;

        let is_command = |entry: &&Entry| matches!(entry, Entry::Command(_));
        for batch in &decision.batches {
            if decision.expired.contains(&batch.id) {
                self.writes_expired += batch.entries.iter().filter(is_command).count() as u64;
            }
        }
    }

    /// How many commands this process has seen ordered too late to run.
    pub fn writes_expired(&self) -> u64 {
        self.writes_expired
    }

    /// A peer has seen more of us than our log holds, so this directory must never vote again.
    fn mark_stale_if_contradicted(&mut self) {
        let Some(peer) = self.core.contradicted_by().filter(|_| !self.is_stale) else {
            return;
        };
        self.is_stale = true;

        let mut everyone = self.core.synod().schedule().everyone();
        let name = match everyone.find(|member| member.id == peer) {
            Some(member) => member.name.clone(),
            None => format!("member {peer}"),
        };
        self.actions
            .push_back(Action::Disk(DiskJob::MarkStale(name)));
    }

    fn is_congested(&self) -> bool {
        self.unsynced_bytes > MAX_UNSYNCED_BYTES
            || self.core.synod().held_back() > MAX_HELD_MESSAGES
    }

    /// Whether a membership that has removed this member governs. It then serves no client again.
    pub fn is_removed(&self) -> bool {
        let synod = self.core.synod();
        synod.schedule().current().removed().contains(&synod.me())
    }

    /// Under load a member is never exactly level. It counts as caught up while it keeps reaching
    /// what its peers had delivered a moment before.
    fn note_progress(&mut self) {
        if !self.core.has_majority() {
            self.goal = None;
            self.caught_up_at = None;
        } else if self.goal.is_none_or(|goal| goal <= self.applied()) {
            let synod = self.core.synod();
            let peers = synod
                .schedule()
                .everyone()
                .map(|member| self.core.peer(member.id).delivered);
            self.caught_up_at = self.goal.map(|_| self.now);
            self.goal = Some(peers.fold(synod.delivered(), Choice::max));
        }
    }

    /// Why clients should go elsewhere, if they should.
    pub fn unready_reason(&self) -> Option<String> {
        let synod = self.core.synod();
        let is_overdue = |since: Duration| self.now > since + UNREADY_AFTER;
        let oldest_sync = self.syncs.front();

        let reason = if self.is_removed() {
            "it was removed from the cluster"
        } else if oldest_sync.is_some_and(|sync| is_overdue(sync.asked_at)) {
            "its disk is not answering"
        } else if !self.core.has_majority() {
            "it cannot reach a majority"
        } else if let Some(reason) = self.machine_unready_reason() {
            return Some(reason);
        } else if self.caught_up_at.is_none_or(is_overdue) {
            "it is catching up"
        } else if !synod.schedule().current().is_voter(synod.me()) {
            "it is a learner"
        } else {
            return None;
        };
        Some(reason.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use baxos_consensus::{Batch, BatchId};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_damaged_frame_is_an_error_or_a_message_no_larger_than_itself(
            commands: Vec<Vec<u8>>, at: prop::sample::Index, junk: Vec<u8>,
        ) {
            let id = BatchId { origin: MemberId(1), incarnation: 2, sequence: 3 };
            let entries = commands.into_iter().map(|it| Entry::Command(it.into())).collect();
            let message = Message::Batch(Arc::new(Batch { id, sealed_ms: 4, entries }));
            let frame = encode_frame(&message);
            prop_assert_eq!(decode_frame(&frame), Ok(message));
            let at = at.index(frame.len());
            prop_assert!(decode_frame(&frame[..at]).is_err());
            for damaged in [[&frame[..at], &junk].concat(), junk] {
                if let Ok(message) = decode_frame(&damaged) {
                    prop_assert!(encode_frame(&message).len() <= damaged.len() + 64);
                }
            }
        }
    }

    #[test]
    fn a_length_that_the_frame_cannot_hold_is_an_error_and_not_an_allocation() {
        let batch_of_countless_entries = [
            0, 1, 2, 3, 4, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f,
        ];
        assert!(decode_frame(&batch_of_countless_entries).is_err());
    }
}
