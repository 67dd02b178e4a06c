//! Starts and polls a node, and carries out its actions, as the real replica does with threads and
//! sockets. What comes of them arrives in `dispatch.rs`.

use std::sync::{Arc, atomic::AtomicBool};
use std::{collections::VecDeque, mem, time::Duration};

use baxos_consensus::{Choice, Config, Entry, MemberId, Message, Version};
use baxos_engine::{
    Action, Applier, Background, Disk, Event, Node, SNAPSHOT, Settings, StateMachine, StorageError,
    Stored, decode_frame, open,
};
use baxos_kv::Store;
use bytes::Bytes;
use rand::RngExt;

use crate::host::{Host, Process, Replica};
use crate::{Cluster, FOREVER, machine::Fallible, ms, up_to};

/// A process that has ended by itself is started again after this long.
const RESTART_AFTER: Duration = ms(300);
/// Even a quick task ends later than it began, as it would on another thread.
const MIN_TASK_TIME: Duration = Duration::from_micros(50);
/// How long it takes to find out that a peer's snapshot cannot be fetched.
const CONNECT_TIMEOUT: Duration = ms(500);
/// The real replica's default.
const MAX_BATCH_DELAY: Duration = ms(5);

/// Something that happens on a host at a set time.
pub(crate) enum SimEvent {
    Frame {
        from: MemberId,
        to: MemberId,
        frame: Bytes,
    },
    /// Goes straight to the node.
    Node(Event),
    /// The disk has had the time for the jobs that it is at.
    DiskDone,
    /// The state machine has had the time for its next task.
    TaskDone,
    Background(Background),
    /// What came of asking for a peer's snapshot.
    Download(Vec<u8>),
}

/// A snapshot on its way to another host.
struct Transfer {
    ends_at: Duration,
    bytes: Vec<u8>,
}

impl Cluster {
    /// Starts a new process on a host.
    pub fn start(&mut self, index: usize) {
        self.end_process(index, FOREVER);
        // A fast monotonic clock gains a little with each start of any member.
        self.ledger.trusts_leases &=
            !self.ledger.has_leases() || self.hosts.iter().all(|host| host.clock_speed == 1);

        let host = &mut self.hosts[index];
        let disk: Arc<dyn Disk> = Arc::new(host.disk.clone());
        let store = Store::default();
        let stored = match open(&disk, store.kind(), self.random.random()) {
            Ok(stored) => stored,
            Err(error) => return self.exit(index, error),
        };

        // A power loss can tear the witness and hide a flipped bit in the log's last sync. Only the
        // peers can then tell.
        if host.disk.has_rot() {
            self.ledger.corrupted.push(index);
        }
        if host.member.replace(stored.member).is_none() {
            self.addresses.entry(stored.member).or_insert(index);
        }

        let Some((header, _)) = &stored.snapshot else {
            host.process = Process::Blank { joining: false };
            return self.trace(index, format_args!("starts blank as {:?}", stored.member));
        };
        let snapshot = header.checkpoint.choice;
        self.check_formats(index, stored.member);
        self.start_replica(index, stored, store, snapshot);
    }

    /// No member may have written a file that its release cannot read.
    fn check_formats(&self, index: usize, member: MemberId) {
        let host = &self.hosts[index];
        let is_readable = |file| host.disk.format(file) <= host.release;
        let is_removed = self.membership().removed().contains(&member);
        assert!(
            is_removed || (is_readable("log") && is_readable(SNAPSHOT)),
            "upgrade: m{index} cannot go back"
        );
    }

    fn start_replica(&mut self, index: usize, stored: Stored, store: Store, snapshot: Choice) {
        let host = &mut self.hosts[index];
        let settings = Settings {
            consensus: Config {
                mode: self.setup.mode,
                max_batch_delay: MAX_BATCH_DELAY,
                newest_version: host.release,
                seed: self.random.random(),
            },
            snapshot_after_bytes: self.setup.snapshot_after_bytes,
            request_timeout: self.setup.request_timeout,
            scrub_interval: self.setup.scrub_interval,
        };
        let (node, log) = Node::start(stored, settings);

        let reader = store.reader();
        let machine_is_broken = Arc::new(AtomicBool::new(false));
        let machine = Fallible::new(store, machine_is_broken.clone());
        let applier = Applier::new(Box::new(machine), Arc::new(host.disk.clone()));

        host.process = Process::Running(Box::new(Replica {
            node,
            log,
            applier,
            reader,
            machine_is_broken,
            started_at: self.now,
            clock_speed: host.clock_speed,
            machine_busy_until: self.now,
            writing: Vec::new(),
            jobs: Vec::new(),
            tasks: VecDeque::new(),
            audited: snapshot,
        }));
        host.wake_at = self.now;

        let member = host.member;
        self.trace(
            index,
            format_args!("starts as {member:?} from {snapshot:?}"),
        );
    }

    pub(crate) fn end_process(&mut self, index: usize, down_for: Duration) {
        let host = &mut self.hosts[index];
        host.process = Process::Down;
        host.process_id += 1;
        host.wake_at = self.now + down_for;
        host.paused_until = Duration::ZERO;
    }

    /// Ends a process that has met an error. Only a disk that was damaged on purpose may be
    /// refused.
    pub(crate) fn exit(&mut self, index: usize, error: StorageError) {
        self.trace(index, format_args!("exits: {error:?}"));
        let damaged = !matches!(error, StorageError::Io { .. });
        if damaged && self.hosts[index].disk.has_rot() {
            self.ledger.corrupted.push(index);
        }
        assert!(
            !damaged || self.ledger.corrupted.contains(&index),
            "recovery: m{index} cannot start: {error}"
        );

        self.hosts[index].exit = Some(error);
        self.end_process(index, if damaged { FOREVER } else { RESTART_AFTER });
        if self.hosts[index].disk.revive() {
            let crash = self.any_crash();
            self.crash(index, crash, RESTART_AFTER);
        }
    }

    /// Polls a host's node, or starts a process if there is none.
    pub(crate) fn wake(&mut self, index: usize) {
        let now = self.now;
        let Some(replica) = self.hosts[index].replica_at(now) else {
            return self.start(index);
        };
        let actions: Vec<_> = replica.node.poll().collect();

        // From the node's clock to true time, rounded up so that the deadline has come by then.
        let rounding = Duration::from_nanos(u64::from(replica.clock_speed) - 1);
        let deadline =
            replica.started_at + (replica.node.deadline() + rounding) / replica.clock_speed;
        assert!(
            deadline > now,
            "progress: m{index} asks to be polled again at once, and would spin"
        );
        self.hosts[index].wake_at = deadline;

        self.audit(index);
        for action in actions {
            self.act(index, action);
        }
        self.begin_writing(index);
    }

    fn act(&mut self, index: usize, action: Action) {
        let host = &mut self.hosts[index];
        let (Some(from), Process::Running(replica)) = (host.member, &mut host.process) else {
            return;
        };
        match action {
            Action::Send(to, frame) => self.send(index, from, to, &frame),
            Action::Disk(job) => replica.jobs.push(job),
            Action::Apply(task) => {
                replica.tasks.push_back(task);
                replica.machine_busy_until =
                    replica.machine_busy_until.max(self.now) + host.task_time;
                let lag = up_to(&mut self.random, self.setup.lag);
                let at = replica.machine_busy_until + MIN_TASK_TIME + lag;
                self.schedule(at, index, SimEvent::TaskDone);
            }
            Action::Chore(chore) => {
                let at = self.now + host.sync_time;
                let disk = host.disk.clone();
                let work = Box::new(move || chore.run(&disk));
                self.schedule(at, index, SimEvent::Background(work));
            }
            Action::FetchSnapshot(peer) => self.download(index, peer),
            Action::Sealed { .. } => {}
        }
    }

    fn send(&mut self, index: usize, from: MemberId, to: MemberId, frame: &Bytes) {
        self.check_does_not_vote(index, frame);
        self.check_readable(index, frame);

        let address = self.address(to);
        let network = &mut self.network;
        let arrivals = network.send(index, address, frame.len(), self.now, &mut self.random);
        for at in arrivals.into_iter().flatten() {
            let frame = frame.clone();
            self.push(at, address, None, SimEvent::Frame { from, to, frame });
        }
    }

    /// No member may be sent a batch that its release cannot read.
    fn check_readable(&self, index: usize, frame: &[u8]) {
        let is_member = |id| self.membership().get(id).is_some();
        let is_old =
            |host: &Host| host.release < Version::NEWEST && host.member.is_some_and(is_member);
        if let Some(old) = self.hosts.iter().position(is_old)
            && let Ok(Message::Batch(batch)) = decode_frame(frame)
        {
            let needed = batch.entries.iter().map(Entry::version).max();
            assert!(
                needed <= Some(self.hosts[old].release),
                "upgrade: m{index} sent what m{old} cannot read"
            );
        }
    }

    pub(crate) fn address(&self, member: MemberId) -> usize {
        let host = self.addresses.get(&member);
        *host.expect("validity: no disk ever had this id")
    }

    /// Gives an idle disk all jobs that wait, as group commit does.
    pub(crate) fn begin_writing(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        if let Process::Running(replica) = &mut host.process
            && replica.writing.is_empty()
            && !replica.jobs.is_empty()
        {
            replica.writing = mem::take(&mut replica.jobs);
            let at = self.now + host.sync_time;
            self.schedule(at, index, SimEvent::DiskDone);
        }
    }

    /// Fetches a peer's snapshot. Whatever goes wrong, something arrives: nothing, or a part of it.
    pub(crate) fn download(&mut self, index: usize, peer: MemberId) {
        self.trace(index, format_args!("fetches the snapshot of {peer:?}"));
        let mut transfer = self.transfer(index, peer).unwrap_or(Transfer {
            ends_at: self.now + CONNECT_TIMEOUT,
            bytes: Vec::new(),
        });

        if self.random.random_bool(self.network.loss) {
            let length = self.random.random_range(0..=transfer.bytes.len());
            transfer.bytes.truncate(length);
        }
        self.schedule(transfer.ends_at, index, SimEvent::Download(transfer.bytes));
    }

    /// `None` if the peer is down or cannot be reached.
    fn transfer(&mut self, index: usize, peer: MemberId) -> Option<Transfer> {
        let source = self.host_of(peer)?;
        self.hosts[source].node()?;
        let bytes = self.hosts[source].disk.contents(SNAPSHOT)?;

        let asked_at = self.network.carry(index, source, 0, self.now)?;
        let sent_at = self.network.carry(source, index, bytes.len(), self.now)?;
        let read = Event::SnapshotRead(self.hosts[index].member?);
        self.schedule(asked_at, source, SimEvent::Node(read));

        let ends_at = sent_at + (asked_at - self.now);
        Some(Transfer { ends_at, bytes })
    }

    /// Shows the ledger what a member has delivered since the last look.
    fn audit(&mut self, index: usize) {
        let Process::Running(replica) = &mut self.hosts[index].process else {
            return;
        };
        let synod = replica.node.core().synod();
        if replica.audited < synod.delivered() {
            for decision in synod.history_after(replica.audited.max(synod.trimmed())) {
                self.ledger
                    .record(index, decision, &mut self.clients, self.now);
            }
            self.ledger.compare_schedule(index, synod);
            replica.audited = synod.delivered();
        }
    }
}
