//! Does for a node what the real replica does with threads and sockets.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{collections::VecDeque, mem, sync::Arc, time::Duration};

use baxos_consensus::{Config, Entry, MemberId, Message, Version};
use baxos_engine::{
    Action, Applier, Background, Disk, Event, Node, SNAPSHOT, Settings, Source, StateMachine,
    StorageError, decode_frame, open, stage,
};
use baxos_kv::Store;
use bytes::Bytes;
use rand::RngExt;

use crate::host::{Host, Process, Replica};
use crate::{Cluster, FOREVER, Setup, machine::Fallible, ms, up_to};

/// A process that has ended by itself is started again after this long.
const RESTART_AFTER: Duration = ms(300);
const TASK_TIME: Duration = Duration::from_micros(50);
const CONNECT_TIMEOUT: Duration = ms(500);

pub(crate) enum Happening {
    Frame {
        from: MemberId,
        to: MemberId,
        frame: Bytes,
    },
    Event(Event),
    DiskDone,
    TaskDone,
    Background(Background),
    /// What came of asking for a peer's snapshot.
    Download(Vec<u8>),
}

impl Cluster {
    /// Starts a new process on a host.
    pub fn start(&mut self, index: usize) {
        self.end_process(index, FOREVER);
        // A fast monotonic clock gains a little with each start of any member.
        self.ledger.trusts_leases &=
            !self.ledger.has_leases() || self.hosts.iter().all(|host| host.clock_speed == 1);
        let (host, store) = (&mut self.hosts[index], Store::default());
        let disk: Arc<dyn Disk> = Arc::new(host.disk.clone());
        let stored = match open(&disk, store.kind(), self.random.random()) {
            Ok(stored) => stored,
            Err(error) => return self.exit(index, error),
        };
        // A power loss can tear the witness and hide a flipped bit in the log's last sync. Only the peers can then tell.
        if host.disk.has_rot() {
            self.ledger.corrupted.push(index);
        }
        if host.member.replace(stored.member).is_none() {
            self.addresses.push((stored.member, index));
        }
        let Some((header, _)) = &stored.snapshot else {
            host.process = Process::Blank { joining: false };
            return self.trace(index, format_args!("starts blank as {:?}", stored.member));
        };
        let formats = ["log", SNAPSHOT].map(|file| host.disk.format(file));
        let is_removed = self
            .ledger
            .schedule
            .newest()
            .1
            .removed()
            .contains(&stored.member);
        assert!(
            is_removed || formats.iter().all(|&format| format <= host.release),
            "upgrade: m{index} cannot go back"
        );
        let audited = header.checkpoint.choice;
        let consensus = Config {
            mode: self.setup.mode,
            max_batch_delay: ms(5),
            newest_version: host.release,
            seed: self.random.random(),
        };
        let Setup {
            snapshot_after_bytes,
            request_timeout,
            scrub_interval,
            ..
        } = self.setup;
        let settings = Settings {
            consensus,
            snapshot_after_bytes,
            request_timeout,
            scrub_interval,
        };
        let (node, log) = Node::start(stored, settings);
        let (reader, machine_is_broken) = (store.reader(), Arc::new(AtomicBool::new(false)));
        host.process = Process::Running(Box::new(Replica {
            node,
            log,
            applier: Applier::new(
                Box::new(Fallible::new(store, machine_is_broken.clone())),
                disk,
            ),
            reader,
            machine_is_broken,
            started_at: self.now,
            clock_speed: host.clock_speed,
            machine_busy_until: self.now,
            writing: Vec::new(),
            jobs: Vec::new(),
            tasks: VecDeque::new(),
            audited,
        }));
        host.wake_at = self.now;
        self.trace(
            index,
            format_args!("starts as {:?} from {audited:?}", self.hosts[index].member),
        );
    }

    pub(crate) fn end_process(&mut self, index: usize, down_for: Duration) {
        let host = &mut self.hosts[index];
        (host.process, host.life) = (Process::Down, host.life + 1);
        (host.wake_at, host.paused_until) = (self.now + down_for, Duration::ZERO);
    }

    fn exit(&mut self, index: usize, error: StorageError) {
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
        if self.hosts[index].disk.replace_fuse() {
            let crash = self.any_crash();
            self.crash(index, crash, RESTART_AFTER);
        }
    }

    pub(crate) fn wake(&mut self, index: usize) {
        let now = self.now;
        let Some(replica) = self.hosts[index].replica_at(now) else {
            return self.start(index);
        };
        let actions: Vec<_> = replica.node.poll().collect();
        let deadline = replica.started_at
            + (replica.node.deadline() + Duration::from_nanos(u64::from(replica.clock_speed) - 1))
                / replica.clock_speed;
        assert!(
            deadline > now,
            "progress: m{index} asks to be polled again at once, and would spin"
        );
        self.hosts[index].wake_at = deadline;
        self.audit(index);
        actions
            .into_iter()
            .for_each(|action| self.act(index, action));
        self.begin_writing(index);
    }

    fn act(&mut self, index: usize, action: Action) {
        let host = &mut self.hosts[index];
        let (Some(from), Process::Running(replica)) = (host.member, &mut host.process) else {
            return;
        };
        match action {
            Action::Send(to, frame) => {
                self.check_abstention(index, &frame);
                self.check_readable(index, &frame);
                let address = self.address(to);
                for at in
                    self.network
                        .send((index, address), frame.len(), self.now, &mut self.random)
                {
                    let Some(at) = at else { continue };
                    self.push(
                        at,
                        address,
                        None,
                        Box::new(Happening::Frame {
                            from,
                            to,
                            frame: frame.clone(),
                        }),
                    );
                }
            }
            Action::Disk(job) => replica.jobs.push(job),
            Action::Apply(task) => {
                replica.tasks.push_back(task);
                replica.machine_busy_until =
                    replica.machine_busy_until.max(self.now) + host.task_time;
                let at = replica.machine_busy_until
                    + TASK_TIME
                    + up_to(&mut self.random, self.setup.lag);
                self.schedule(at, index, Happening::TaskDone);
            }
            Action::Chore(chore) => {
                let (at, disk) = (self.now + host.sync_time, host.disk.clone());
                self.schedule(
                    at,
                    index,
                    Happening::Background(Box::new(move || chore.run(&disk))),
                );
            }
            Action::FetchSnapshot(peer) => self.download(index, peer),
            Action::Sealed { .. } => {}
        }
    }

    /// No member may be sent a batch that its release cannot read.
    fn check_readable(&self, index: usize, frame: &[u8]) {
        let is_member = |id| self.ledger.schedule.newest().1.get(id).is_some();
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

    fn address(&self, member: MemberId) -> usize {
        self.addresses
            .iter()
            .find(|(id, _)| *id == member)
            .expect("validity: no disk ever had this id")
            .1
    }

    fn begin_writing(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        if let Process::Running(replica) = &mut host.process
            && replica.writing.is_empty()
            && !replica.jobs.is_empty()
        {
            replica.writing = mem::take(&mut replica.jobs);
            let at = self.now + host.sync_time;
            self.schedule(at, index, Happening::DiskDone);
        }
    }

    fn download(&mut self, index: usize, peer: MemberId) {
        self.trace(index, format_args!("fetches the snapshot of {peer:?}"));
        let source = self
            .host_of(peer)
            .filter(|&source| self.hosts[source].node().is_some());
        let transfer = source.and_then(|source| {
            let bytes = self.hosts[source].disk.contents(SNAPSHOT)?;
            let asked_at = self.network.carry(index, source, 0, self.now)?;
            let at =
                self.network.carry(source, index, bytes.len(), self.now)? + (asked_at - self.now);
            self.schedule(
                asked_at,
                source,
                Happening::Event(Event::SnapshotRead(self.hosts[index].member?)),
            );
            Some((at, bytes))
        });
        let (at, mut bytes) = transfer.unwrap_or((self.now + CONNECT_TIMEOUT, Vec::new()));
        if self.random.random_bool(self.network.loss) {
            bytes.truncate(self.random.random_range(0..=bytes.len()));
        }
        self.schedule(at, index, Happening::Download(bytes));
    }

    pub(crate) fn happen(&mut self, index: usize, what: Happening) {
        let (now, host) = (self.now, &mut self.hosts[index]);
        let (disk_ready_at, machine_ready_at) = (host.disk_hangs_until, host.machine_stalls_until);
        match (what, &mut host.process) {
            (_, Process::Down) => {}
            (Happening::Frame { to, .. }, _) if host.member != Some(to) => {}
            (Happening::Frame { from, .. }, Process::Blank { joining }) => {
                if !mem::replace(joining, true) {
                    self.download(index, from);
                }
            }
            (Happening::Download(bytes), Process::Blank { joining }) => {
                *joining = false;
                match stage(&host.disk, &bytes[..]).map(|staged| staged.join(&host.disk)) {
                    Ok(Ok(())) => self.start(index),
                    Ok(Err(error)) | Err(error @ StorageError::Io { .. }) => {
                        self.exit(index, error)
                    }
                    Err(_) => {}
                }
            }
            (_, Process::Blank { .. }) => {}
            (Happening::Frame { from, frame, .. }, _) => {
                if self.setup.trace {
                    let message = decode_frame(&frame)
                        .ok()
                        .filter(|message| !matches!(message, Message::Status(_)));
                    message.inspect(|message| {
                        self.trace(index, format_args!("< m{} {message:?}", self.address(from)))
                    });
                }
                self.hand(index, Event::Frame(from, frame));
            }
            (Happening::Event(event), _) => self.hand(index, event),
            (
                what @ (Happening::DiskDone | Happening::Background(_) | Happening::Download(_)),
                _,
            ) if now < disk_ready_at => {
                self.schedule(disk_ready_at.min(now + ms(100)), index, what);
            }
            (Happening::DiskDone, Process::Running(replica)) => {
                match replica.log.run(mem::take(&mut replica.writing)) {
                    Ok(events) => {
                        let witnessed = replica.log.tell_witness();
                        events.into_iter().for_each(|event| self.hand(index, event));
                        match witnessed {
                            Ok(()) => self.begin_writing(index),
                            Err(error) => self.exit(index, error),
                        }
                    }
                    Err(error) => self.exit(index, error),
                }
            }
            (what @ Happening::TaskDone, _) if now < machine_ready_at => {
                self.schedule(machine_ready_at.min(now + ms(100)), index, what);
            }
            (Happening::TaskDone, Process::Running(replica)) => {
                replica
                    .machine_is_broken
                    .store(now < host.machine_fails_until, Ordering::Relaxed);
                let (task, mut spawned) = (
                    replica
                        .tasks
                        .pop_front()
                        .expect("one is scheduled for each"),
                    Vec::new(),
                );
                let event = replica
                    .applier
                    .run(task, &mut |background| spawned.push(background));
                for background in spawned {
                    let at = now + self.hosts[index].sync_time + up_to(&mut self.random, ms(50));
                    self.schedule(at, index, Happening::Background(background));
                }
                self.hand(index, event);
            }
            (Happening::Background(work), _) => self.hand(index, work()),
            (Happening::Download(bytes), _) => {
                let staged = stage(&host.disk, &bytes[..])
                    .map(Box::new)
                    .map_err(|error| error.to_string());
                self.hand(index, Event::Staged(Source::Peer, staged));
            }
        }
    }

    fn hand(&mut self, index: usize, event: Event) {
        match &event {
            Event::Hashed(markers, Ok(hash)) => self.ledger.check_hash(index, markers, hash),
            Event::Adopted(staged) => {
                self.trace(
                    index,
                    format_args!("adopts a snapshot at {:?}", staged.header.checkpoint.choice),
                );
            }
            _ => {}
        }
        let host = &mut self.hosts[index];
        if let Some(replica) = host.replica_at(self.now) {
            replica.node.handle(event);
            host.wake_at = host
                .wake_at
                .min(self.now + up_to(&mut self.random, self.setup.lag));
        }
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
