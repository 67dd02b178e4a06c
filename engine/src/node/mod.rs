//! The protocol, joined to its clients, its log and its state machine.

mod clients;
mod feeding;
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
use {clients::Clients, feeding::Feeding, scrubbing::Scrubbing, snapshots::Snapshots, space::Room};

/// With more than either of these waiting for the disk, a node stops listening until the disk has caught up.
const MAX_UNSYNCED_BYTES: usize = 128 << 20;
const MAX_HELD_MESSAGES: usize = 1 << 16;
/// A member is unready if a sync has taken this long, or it is this far behind its peers.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub consensus: Config,
    /// A snapshot is taken when the log passes this size, and half that of the last snapshot.
    pub snapshot_after_bytes: u64,
    /// A write that has not been ordered by then expires.
    pub request_timeout: Duration,
    /// How often small files are checked for damage.
    pub scrub_interval: Duration,
}

pub enum Event {
    Frame(MemberId, Bytes),
    Request(Request, Reply),
    /// From the log.
    Synced(SyncId),
    Rewritten,
    Adopted(Box<Staged>),
    /// From chores: how much of the volume this member can use, and what is wrong with its files.
    Tended(Result<u64, StorageError>),
    Scrubbed(Damage),
    /// From the applier, once for each task: how far the state machine has got.
    Worked(Result<Option<Choice>, MachineError>),
    Hashed(Vec<u64>, Result<Vec<u8>, MachineError>),
    /// From the applier, or in answer to `FetchSnapshot`.
    Staged(Source, Result<Box<Staged>, String>),
    /// A peer is reading our snapshot.
    SnapshotRead(MemberId),
    /// This member is about to stop.
    Retire,
}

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
    Sealed { entries: usize },
}

/// One member of a cluster. Call `advance`, hand in events, `poll` until there is nothing, and come back by `deadline`.
pub struct Node {
    core: Core,
    settings: Settings,
    now: Duration,
    actions: VecDeque<Action>,
    /// Records that no sync has been asked for.
    unwritten: Vec<Record>,
    /// It rises before the first record that needs it, so that an older release refuses the log and misreads nothing.
    log_format: Version,
    is_condemned: bool,
    /// Syncs under way, when each was asked for, and its size.
    syncs: VecDeque<(SyncId, Duration, usize)>,
    unsynced_bytes: usize,
    clients: Clients,
    feeding: Feeding,
    snapshots: Snapshots,
    scrubbing: Scrubbing,
    room: Room,
    writes_expired: u64,
    /// What the peers had delivered when we last drew level with them, and when that was.
    goal: Option<Choice>,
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
    let size = if let Message::Batch(batch) = message {
        batch.weight()
    } else {
        128
    };
    postcard::to_extend(message, Vec::with_capacity(size))
        .expect("messages always encode")
        .into()
}

impl Node {
    /// Starts a member that has a snapshot.
    pub fn start(stored: Stored, settings: Settings) -> (Self, Log) {
        let (header, bytes) = stored.snapshot.expect("a blank member cannot start");
        let mut node = Self {
            core: Core::recover(
                stored.member,
                header.checkpoint.clone(),
                stored.records,
                settings.consensus,
            ),
            settings,
            now: Duration::ZERO,
            actions: VecDeque::new(),
            unwritten: Vec::new(),
            log_format: stored.log_format,
            is_condemned: false,
            syncs: VecDeque::new(),
            unsynced_bytes: 0,
            clients: Clients::default(),
            feeding: Feeding::default(),
            snapshots: Snapshots::new(header, bytes),
            scrubbing: Scrubbing::default(),
            room: Room::default(),
            writes_expired: 0,
            goal: None,
            caught_up_at: None,
        };
        node.rewrite_log();
        // The deliveries that recovery repeats are about to be counted as they come out.
        node.snapshots.log_bytes = 0;
        (node, stored.log)
    }

    pub fn core(&self) -> &Core {
        &self.core
    }

    /// See [`Core::advance`].
    pub fn advance(&mut self, now: Duration, wall_ms: u64) {
        self.clients.watch_for_pause(self.now, now);
        self.now = now.max(self.now);
        self.core.advance(now, wall_ms);
    }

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
            Event::Synced(sync_id) => {
                self.core.synced(sync_id);
                while let Some((_, _, bytes)) =
                    self.syncs.pop_front_if(|(done, ..)| *done <= sync_id)
                {
                    self.unsynced_bytes -= bytes;
                }
            }
            Event::Rewritten => self.on_rewritten(),
            Event::Tended(capacity_bytes) => self.on_tended(capacity_bytes),
            Event::Scrubbed(damage) => self.on_scrubbed(damage),
            Event::Adopted(staged) => self.on_adopted(*staged),
            Event::Worked(outcome) => self.on_worked(outcome),
            Event::Hashed(markers, hash) => self.on_hashed(markers, hash),
            Event::Staged(source, staged) => self.on_staged(source, staged),
            Event::SnapshotRead(reader) => {
                self.core.pin_history(reader);
                self.scrubbing.is_urgent = true;
            }
            Event::Retire => self.core.retire(),
        }
    }

    /// Draws the consequences of the events so far.
    pub fn poll(&mut self) -> impl Iterator<Item = Action> + '_ {
        self.drain_core();
        self.expire_unsealed();
        while self.seal() {
            self.drain_core();
        }
        if self.core.is_cut_off() || self.is_removed() {
            self.turn_clients_away();
        }
        self.feed();
        self.review_snapshots();
        self.review_scrub();
        self.review_space();
        self.report_storage();
        self.condemn_if_contradicted();
        self.note_progress();
        self.actions.drain(..)
    }

    pub fn deadline(&self) -> Duration {
        self.seal_at()
            .into_iter()
            .fold(self.core.deadline(), Duration::min)
    }

    fn drain_core(&mut self) {
        // Only the last sync id matters: it covers the others.
        let mut sync = None;
        let mut needs_newer_log = false;
        while let Some(output) = self.core.poll() {
            match output {
                Output::Send(to, message) => self
                    .actions
                    .push_back(Action::Send(to, encode_frame(&message))),
                Output::Broadcast(message) => {
                    let (frame, synod) = (encode_frame(&message), self.core.synod());
                    let peers = synod
                        .schedule()
                        .everyone()
                        .filter(|member| member.id != synod.me());
                    self.actions
                        .extend(peers.map(|member| Action::Send(member.id, frame.clone())));
                }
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
            let mut records = std::mem::take(&mut self.unwritten);
            records.extend(self.core.records_for_sync(sync_id));
            let weight = |record: &Record| {
                if let Record::Batch(batch) = record {
                    batch.weight()
                } else {
                    256
                }
            };
            let bytes = records.iter().map(weight).sum();
            self.unsynced_bytes += bytes;
            self.syncs.push_back((sync_id, self.now, bytes));
            self.actions
                .push_back(Action::Disk(DiskJob::Commit(records, sync_id)));
        }
    }

    fn count(&mut self, decision: &Decision) {
        self.snapshots.log_bytes += decision.weight() as u64;
        let expired = decision
            .batches
            .iter()
            .filter(|batch| decision.expired.contains(&batch.id));
        let commands = expired
            .flat_map(|batch| &batch.entries)
            .filter(|entry| matches!(entry, Entry::Command(_)));
        self.writes_expired += commands.count() as u64;
    }

    /// How many commands this process has seen ordered too late to run.
    pub fn writes_expired(&self) -> u64 {
        self.writes_expired
    }

    fn condemn_if_contradicted(&mut self) {
        if let Some(peer) = self.core.contradicted_by()
            && !std::mem::replace(&mut self.is_condemned, true)
        {
            let member = self
                .core
                .synod()
                .schedule()
                .everyone()
                .find(|member| member.id == peer);
            let name =
                member.map_or_else(|| format!("member {peer}"), |member| member.name.clone());
            self.actions.push_back(Action::Disk(DiskJob::Condemn(name)));
        }
    }

    fn is_congested(&self) -> bool {
        self.unsynced_bytes > MAX_UNSYNCED_BYTES
            || self.core.synod().held_back() > MAX_HELD_MESSAGES
    }

    pub fn is_removed(&self) -> bool {
        self.core
            .synod()
            .schedule()
            .current()
            .removed()
            .contains(&self.core.synod().me())
    }

    fn note_progress(&mut self) {
        if !self.core.has_majority() {
            (self.goal, self.caught_up_at) = (None, None);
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
        let reason = if self.is_removed() {
            "it was removed from the cluster"
        } else if self
            .syncs
            .front()
            .is_some_and(|&(_, asked_at, _)| self.now > asked_at + PATIENCE)
        {
            "its disk is not answering"
        } else if !self.core.has_majority() {
            "it cannot reach a majority"
        } else if let Some(trouble) = self.machine_trouble() {
            return Some(trouble);
        } else if self.caught_up_at.is_none_or(|at| self.now > at + PATIENCE) {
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
            let entries = commands.into_iter().map(|command| Entry::Command(command.into())).collect();
            let message = Message::Batch(Arc::new(Batch { id, sealed_ms: 4, entries }));
            let frame = encode_frame(&message);
            prop_assert_eq!(decode_frame(&frame), Ok(message));
            let at = at.index(frame.len());
            prop_assert!(decode_frame(&frame[..at]).is_err());
            for damaged in [[&frame[..at], &junk].concat(), junk] {
                prop_assert!(decode_frame(&damaged).map_or(true, |message| encode_frame(&message).len() <= damaged.len() + 64));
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
