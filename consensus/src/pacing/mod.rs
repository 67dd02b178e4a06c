//! Decides when things happen. Nothing here can break safety: it only takes steps that [`Synod`]
//! always allows.
//!
//! Each file adds one concern to [`Core`]. Timers are looked at on a periodic tick, which is not
//! the empty batch of the same name in `timekeeping.rs`.

mod admission;
mod backoff;
mod contention;
mod gossip;
mod peers;
mod placement;
mod proposing;
mod repair;
mod timekeeping;
mod upgrade;
mod uptime;

use std::{collections::VecDeque, time::Duration};

pub use gossip::PeerReport;
pub(crate) use peers::CONTACT_TIMEOUT;

use crate::lineage::Lineage;
use crate::modes::{Mode, Rules};
use crate::{
    BatchId, Checkpoint, Choice, MemberId, Membership, Message, Output, ReadRound, Record, Storage,
    SyncId, Synod, Version,
};
use {admission::Admission, backoff::Backoff, contention::Contention, peers::Peers};
use {proposing::Proposing, repair::Repair, timekeeping::ReadHold, uptime::Uptime};

/// Scheduling noise on one host must not look like a stall.
const MIN_RTT: Duration = Duration::from_millis(15);
/// The tick of a member with nothing to do. A record that calls for no fsync gets one within two
/// of these.
const IDLE_INTERVAL: Duration = Duration::from_millis(100);

/// Each fsync makes up one part in this many of the moving average.
const SYNC_TIME_PARTS: u32 = 8;
/// The average is at most this many times the last fsync. So it falls faster than it rises: an idle
/// member has few syncs by which to forget a hang.
const MAX_SYNC_TIME_FACTOR: u32 = 4;
/// A read round that is still open after this many round trips may have lost its messages.
const PROBE_ROUND_TRIPS: u32 = 2;
/// Caps that wait, since the round trip grows throughout an outage.
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// What a member is started with.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// When it contends, and what it proposes.
    pub mode: Mode,
    /// The longest that a command or a read waits for company.
    pub max_batch_delay: Duration,
    /// The newest cluster version that this member announces.
    pub newest_version: Version,
    /// The only source of chance. It must differ between starts, since it also tells two copies of
    /// a disk apart.
    pub seed: u64,
}

/// Counted since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Choices whose deciding votes this member saw cast for its own try.
    pub choices_won: u64,
    /// Tries that lost or timed out.
    pub collisions: u64,
    /// The sum of the pauses that were drawn after those.
    pub backoff_time: Duration,
    /// The paper's `l`, as it is now.
    pub backoff_level: u32,
}

/// An fsync that the driver has been asked for.
#[derive(Debug)]
struct PendingSync {
    id: SyncId,
    asked_at: Duration,
    /// The last delivered choice that it covers.
    delivered: Choice,
}

/// One member of a cluster.
///
/// The driver calls `advance` with the time, hands in what has happened, calls `poll` until there
/// is no more work, and comes back by `deadline`.
#[derive(Debug)]
pub struct Core {
    pub(crate) synod: Synod,
    config: Config,
    /// Since this member started.
    pub(crate) now: Duration,
    wall_ms: u64,
    /// `None` makes the next tick due at once.
    ticked_at: Option<Duration>,
    fast_tick_until: Duration,
    /// The unit of every wait.
    pub(crate) rtt: Duration,
    pub(crate) peers: Peers,
    lineage: Lineage,
    admission: Admission,
    uptime: Uptime,
    /// When a delivery last moved time in the log.
    pub(crate) time_moved_at: Duration,
    /// Since when every member has announced a newer version.
    all_upgraded_at: Option<Duration>,
    /// Our batch that raises the version.
    upgrade: Option<BatchId>,
    storage: Storage,
    pub(crate) backoff: Backoff,
    pub(crate) contention: Contention,
    proposing: Proposing,
    repair: Repair,
    /// A read has come since the last round began.
    reads_waiting: bool,
    read_hold: ReadHold,
    probed_at: Duration,
    /// Oldest first.
    syncs: VecDeque<PendingSync>,
    /// A moving average of how long an fsync takes.
    sync_time: Duration,
    /// The last delivered choice that the driver has been told to write.
    written: Choice,
    synced_at: Duration,
    durably_delivered: Choice,
    retired: bool,
    counters: Counters,
}

impl Core {
    /// See [`Synod::recover`]. The member does not vote until its peers have answered.
    pub fn recover(me: MemberId, checkpoint: Checkpoint, log: Vec<Record>, config: Config) -> Self {
        let snapshot = checkpoint.choice;
        let lineage = Lineage::recover(me, &log, config.seed as u32);
        let mut synod = Synod::recover(me, checkpoint, log);
        synod.set_voting(false);

        let mut core = Self {
            peers: Peers::new(me),
            lineage,
            admission: Admission::default(),
            uptime: Uptime::new(),
            time_moved_at: Duration::ZERO,
            all_upgraded_at: None,
            upgrade: None,
            storage: Storage::default(),
            synod,
            config,
            now: Duration::ZERO,
            wall_ms: 0,
            ticked_at: None,
            fast_tick_until: IDLE_INTERVAL,
            rtt: MIN_RTT,
            backoff: Backoff::new(config.seed, config.mode.rules().max_backoff_level()),
            contention: Contention::default(),
            proposing: Proposing::default(),
            repair: Repair::default(),
            reads_waiting: false,
            read_hold: ReadHold::AwaitsQuorum,
            probed_at: Duration::ZERO,
            syncs: VecDeque::new(),
            sync_time: Duration::ZERO,
            written: snapshot,
            synced_at: Duration::ZERO,
            durably_delivered: snapshot,
            retired: false,
            counters: Counters::default(),
        };
        core.follow_log_time();
        core
    }

    /// The log, the membership and the votes, for reading.
    pub fn synod(&self) -> &Synod {
        &self.synod
    }

    /// `now` counts from this member's start and never falls. `wall_ms` counts from the Unix epoch,
    /// and may jump.
    pub fn advance(&mut self, now: Duration, wall_ms: u64) {
        self.run_uptime(now);
        self.now = now.max(self.now);
        self.wall_ms = wall_ms;
    }

    /// Takes in a peer's message, however old, and however often it has come before.
    pub fn receive(&mut self, from: MemberId, message: Message) {
        match &message {
            Message::Propose(proposal) | Message::Accept(proposal) => {
                self.note_proposal(proposal.by)
            }
            Message::Learn { cuts, .. } => self.learned(cuts.len()),
            _ => {}
        }

        match message {
            Message::Batch(batch) => self.on_batch(from, &batch),
            Message::Prepare { by, delivered } => self.on_prepare(by, delivered),
            Message::Status(status) => self.on_status(from, *status),
            Message::Pull {
                first,
                last_sequence,
            } => self.on_pull(from, first, last_sequence),
            Message::More(last_sent) => self.on_more(from, last_sent),
            message => self.synod.receive(from, message),
        }
    }

    /// Reports that an [`Output::Sync`] has ended.
    pub fn synced(&mut self, sync_id: SyncId) {
        self.synod.synced(sync_id);
        self.lineage.synced(sync_id);

        while let Some(sync) = self.syncs.pop_front_if(|sync| sync.id <= sync_id) {
            let took = self.now - sync.asked_at;
            let average = (self.sync_time * (SYNC_TIME_PARTS - 1) + took) / SYNC_TIME_PARTS;
            self.sync_time = average.min(MAX_SYNC_TIME_FACTOR * took);
            self.durably_delivered = self.durably_delivered.max(sync.delivered);
        }
    }

    /// Notes a linearizable read, which may be served when this round turns `Readable`.
    pub fn read(&mut self) -> ReadRound {
        self.reads_waiting = true;
        self.note_activity();
        self.synod.next_read_round()
    }

    /// See [`Synod::install`].
    pub fn install(&mut self, checkpoint: Checkpoint) {
        self.snapshot_taken(checkpoint.choice);
        self.written = checkpoint.choice;
        self.synod.install(checkpoint);
        self.follow_log_time();
    }

    /// Sets what the next Status tells the peers about this member's files.
    pub fn report_storage(&mut self, storage: Storage) {
        self.storage = storage;
    }

    /// Stops proposing for good, and lets the peers know, so that another takes over before this
    /// member stops.
    pub fn retire(&mut self) {
        self.retired = true;
        self.ticked_at = None;
    }

    /// The next piece of work, or `None` until there is more input or the deadline has come.
    pub fn poll(&mut self) -> Option<Output> {
        let output = self.synod.poll().or_else(|| {
            self.drive();
            self.synod.poll()
        })?;

        match &output {
            Output::Sync(sync_id) => {
                self.synced_at = self.now;
                self.syncs.push_back(PendingSync {
                    id: *sync_id,
                    asked_at: self.now,
                    delivered: self.written,
                });
            }
            Output::Deliver(decision) => {
                self.written = decision.choice;
                self.contention.progress_at = self.now;
                self.contention.delivered_at = self.now;
                self.follow_log_time();
                self.rules().on_delivered(self);
            }
            _ => {}
        }
        Some(output)
    }

    /// When to call `poll` again, if nothing happens first.
    pub fn deadline(&self) -> Duration {
        let others = self.proposal_deadline().into_iter().chain(self.probe_at());
        others.fold(self.tick_at(), Duration::min)
    }

    /// Takes every step that is due.
    fn drive(&mut self) {
        if !self.synod.has_started() {
            self.ticked_at = Some(self.now);
            return;
        }

        self.review_admission();
        self.review_read_hold();
        self.follow_attempt();
        if self.now >= self.tick_at() {
            self.tick();
        }

        self.seal_tick_if_due();
        while self.propose_next() {}
        if self.probe_at().is_some_and(|at| at <= self.now) {
            self.reads_waiting = false;
            self.probed_at = self.now;
            self.synod.begin_read_round();
        }
    }

    fn tick_at(&self) -> Duration {
        self.ticked_at
            .map_or(self.now, |ticked_at| ticked_at + self.interval())
    }

    fn tick(&mut self) {
        self.ticked_at = Some(self.now);
        let rtt = self
            .peers
            .quorum_round_trip(self.now, self.voters(), self.sync_time);
        self.rtt = rtt.max(MIN_RTT);
        let is_member = |id| self.synod.schedule().includes(id);
        self.peers.review(self.now, self.rtt, is_member);

        // Batches and deliveries call for no sync of their own, but they should not wait in memory
        // for ever.
        if self.now >= self.synced_at + IDLE_INTERVAL {
            self.synod.sync();
        }

        self.review_version();
        self.review_contention();
        self.repeat_if_stuck();
        self.repair();
        self.send_status();
    }

    /// New reads share a round as commands share a batch. An unanswered round is followed by
    /// another.
    fn probe_at(&self) -> Option<Duration> {
        let may_read = self.synod.has_started()
            && self.synod.is_voting()
            && self.read_hold == ReadHold::Released;
        if !may_read {
            return None;
        }

        let wait = match (self.reads_waiting, self.synod.has_open_reads()) {
            (false, false) => return None,
            (true, false) => Duration::ZERO,
            (true, true) => self.config.max_batch_delay,
            (false, true) => (PROBE_ROUND_TRIPS * self.rtt).min(MAX_PROBE_INTERVAL),
        };
        Some(self.probed_at + wait)
    }

    fn rules(&self) -> &'static dyn Rules {
        self.config.mode.rules()
    }

    pub(crate) fn voters(&self) -> &Membership {
        self.synod.schedule().current()
    }

    pub(crate) fn is_winning(&self) -> bool {
        self.synod.attempt().is_some_and(|attempt| attempt.won)
    }

    /// The member whose try won most recently, as far as this one knows.
    pub fn proposer(&self) -> Option<MemberId> {
        let last = self.incumbent().unwrap_or(self.contention.proposer());
        Some(last).filter(|&id| self.voters().get(id).is_some())
    }

    /// For the metrics.
    pub fn counters(&self) -> Counters {
        Counters {
            choices_won: self.synod.choices_won(),
            backoff_level: self.backoff.level(),
            ..self.counters
        }
    }
}
