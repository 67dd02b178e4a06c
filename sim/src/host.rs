//! A machine, and the process on it.

use std::collections::VecDeque;
use std::sync::{Arc, atomic::AtomicBool};
use std::time::Duration;

use baxos_consensus::{Choice, MemberId, Version};
use baxos_engine::{Applier, DiskJob, Log, Node, StorageError, Task};
use baxos_kv::Reader;

use crate::{FakeDisk, Tail, ms};

/// What a true wall clock reads when a run begins.
const EPOCH_MS: u64 = 1_800_000_000_000;

/// How a process is ended from outside.
#[derive(Clone, Copy, Debug)]
pub enum Crash {
    /// The page cache survives.
    Kill,
    /// Only what was fsynced is sure to survive.
    PowerLoss(Tail),
}

/// One machine. Its public fields are faults, which a scenario may set at any moment.
pub struct Host {
    /// Outlives the processes.
    pub disk: FakeDisk,
    /// How long a group of disk jobs takes, with its fsync.
    pub sync_time: Duration,
    /// No disk job ends before this.
    pub disk_hangs_until: Duration,
    pub(crate) machine_stalls_until: Duration,
    /// How long the state machine takes for each task, one after the other.
    pub task_time: Duration,
    /// Every call of the state machine fails before this.
    pub machine_fails_until: Duration,
    /// The process does nothing before this, though its clocks run.
    pub paused_until: Duration,
    /// How far its date is ahead of the true one.
    pub clock_error_ms: i64,
    /// The monotonic clock of the next process runs this many times too fast.
    pub clock_speed: u32,
    /// The newest cluster version that the next process knows.
    pub release: Version,
    /// Its disk was put back from an older copy.
    pub(crate) has_forgotten: bool,
    /// Why the process last ended by itself.
    pub exit: Option<StorageError>,
    /// The id on its disk.
    pub(crate) member: Option<MemberId>,
    /// Counts the processes, so that nothing meant for one reaches the next.
    pub(crate) process_id: u64,
    pub(crate) process: Process,
    /// When the process must be polled, or the next one started.
    pub(crate) wake_at: Duration,
}

pub(crate) enum Process {
    Down,
    /// It has no cluster yet. `joining` is set while it fetches a snapshot.
    Blank {
        joining: bool,
    },
    Running(Box<Replica>),
}

/// What the real replica spreads over its threads.
pub(crate) struct Replica {
    pub(crate) node: Node,
    pub(crate) log: Log,
    pub(crate) applier: Applier,
    pub(crate) reader: Reader,
    pub(crate) machine_is_broken: Arc<AtomicBool>,
    pub(crate) started_at: Duration,
    pub(crate) clock_speed: u32,
    pub(crate) machine_busy_until: Duration,
    /// The jobs that the disk is at.
    pub(crate) writing: Vec<DiskJob>,
    /// Those that came since, which will share the next fsync.
    pub(crate) jobs: Vec<DiskJob>,
    pub(crate) tasks: VecDeque<Task>,
    /// Its decisions up to here have been compared with the ledger.
    pub(crate) audited: Choice,
}

impl Host {
    pub(crate) fn new(index: usize) -> Self {
        Self {
            disk: FakeDisk::new(index),
            sync_time: ms(1),
            disk_hangs_until: Duration::ZERO,
            machine_stalls_until: Duration::ZERO,
            task_time: Duration::ZERO,
            machine_fails_until: Duration::ZERO,
            paused_until: Duration::ZERO,
            clock_error_ms: 0,
            clock_speed: 1,
            release: Version::NEWEST,
            has_forgotten: false,
            exit: None,
            member: None,
            process_id: 0,
            process: Process::Down,
            wake_at: crate::FOREVER,
        }
    }

    /// The id on its disk, once a process has started there.
    pub fn member(&self) -> Option<MemberId> {
        self.member
    }

    /// Unless the process is down or blank.
    pub fn node(&self) -> Option<&Node> {
        self.replica().map(|replica| &replica.node)
    }

    /// Whether its readiness probe would pass.
    pub fn is_ready(&self) -> bool {
        self.node()
            .is_some_and(|node| node.unready_reason().is_none())
    }

    pub(crate) fn replica(&self) -> Option<&Replica> {
        if let Process::Running(replica) = &self.process {
            Some(replica)
        } else {
            None
        }
    }

    /// The running replica, with its clocks set.
    pub(crate) fn replica_at(&mut self, now: Duration) -> Option<&mut Replica> {
        let wall_ms = self.wall_ms(now);
        let Process::Running(replica) = &mut self.process else {
            return None;
        };
        let monotonic = (now - replica.started_at) * replica.clock_speed;
        replica.node.advance(monotonic, wall_ms);
        Some(replica)
    }

    pub(crate) fn wall_ms(&self, now: Duration) -> u64 {
        (EPOCH_MS + now.as_millis() as u64).saturating_add_signed(self.clock_error_ms)
    }
}
