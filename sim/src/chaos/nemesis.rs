//! The faults of a run. Each seed uses only some kinds, so that rare combinations get their turn.

use std::time::Duration;

use baxos_consensus::Version;
use baxos_engine::Node;
use rand::RngExt;

use crate::timeliness::MAX_SKEW_MS;
use crate::{Cluster, Crash, FOREVER, LostEnd, Operator, ms, pick, secs, up_to};

/// How far all dates jump together.
const YEAR_MS: i64 = 365 * 24 * 3_600_000;

/// The last bytes of a log may be an empty frame, whose loss does no harm and goes unnoticed.
const EMPTY_FRAME_BYTES: usize = 20;

/// The most of its end that a log loses: one page.
const MAX_LOST_BYTES: usize = 4096;
/// The most that a cluster may have.
const MAX_VOTERS: usize = 9;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    CrashAll,
    Stop,
    Pause,
    Isolate,
    Split,
    CutLinks,
    Flap,
    Delay,
    Lossy,
    DiskDies,
    SyncFails,
    DiskFull,
    DiskSlow,
    DiskHangs,
    Corrupt,
    Wipe,
    ClockJumps,
    MachineFails,
    MachineStalls,
    Resize,
    LoseEndOfLog,
    Rot,
    OlderCopy,
    AllClocksJump,
    ClockRunsFast,
    Outage,
    Move,
}

/// A fault that stands twice is twice as likely.
const FAULTS: [Fault; 31] = {
    use Fault::*;
    [
        Crash,
        Crash,
        CrashAll,
        Stop,
        Pause,
        Isolate,
        Isolate,
        Split,
        CutLinks,
        Flap,
        Delay,
        Lossy,
        DiskDies,
        SyncFails,
        DiskFull,
        DiskSlow,
        DiskHangs,
        Corrupt,
        Wipe,
        ClockJumps,
        MachineFails,
        MachineStalls,
        Resize,
        Resize,
        LoseEndOfLog,
        Rot,
        OlderCopy,
        AllClocksJump,
        ClockRunsFast,
        Outage,
        Move,
    ]
};

/// What is drawn for a fault. All of it is drawn whether the fault uses it or not.
#[derive(Clone, Copy)]
struct Draw {
    fault: Fault,
    /// The proposer, half of the time.
    victim: usize,
    /// Any host, for a fault that needs two.
    other: usize,
    crash: Crash,
    /// How long the fault lasts.
    span: Duration,
    /// The source of the fault's sizes and variants.
    dice: u64,
}

/// A link that comes and goes.
#[derive(Clone, Copy)]
struct Flapping {
    one: usize,
    other: usize,
}

/// A member that has been told to stop.
struct Stopping {
    host: usize,
    killed_at: Duration,
}

/// Injects the faults.
pub(super) struct Nemesis {
    faults: Vec<Fault>,
    /// The mean time between faults.
    pace: Duration,
    next_fault_at: Duration,
    flapping: Option<Flapping>,
    stopping: Option<Stopping>,
    free_space_at: Duration,
    /// The hosts whose clocks have been wrong.
    wrong_clocks: Vec<usize>,
}

impl Nemesis {
    pub(super) fn new(cluster: &mut Cluster) -> Self {
        let random = &mut cluster.random;
        for host in &mut cluster.hosts {
            host.clock_error_ms = random.random_range(0..MAX_SKEW_MS).cast_signed();
            host.sync_time = ms(pick(random, &[1, 1, 5, 30]));
        }
        let faults = (0..random.random_range(1..10))
            .map(|_| pick(random, &FAULTS))
            .collect();
        let pace = ms(pick(random, &[100, 250, 600]));
        let next_fault_at = up_to(random, ms(1000));
        Self {
            faults,
            pace,
            next_fault_at,
            flapping: None,
            stopping: None,
            free_space_at: FOREVER,
            wrong_clocks: Vec::new(),
        }
    }

    pub(super) fn step(&mut self, cluster: &mut Cluster, operator: &mut Operator) {
        if let Some(Flapping { one, other }) = self.flapping
            && cluster.random.random_ratio(1, 10)
        {
            cluster.cut(one, other, ms(150));
        }
        self.finish_stopping(cluster, cluster.now);
        if cluster.now >= self.free_space_at {
            for host in &cluster.hosts {
                host.disk.limit_space(None);
            }
            self.free_space_at = FOREVER;
        }

        if cluster.random.random_ratio(1, 8) {
            change_release(cluster, operator);
        }

        // A lone voter has nobody to outvote its clock.
        if cluster.membership().voters().count() == 1 && !self.wrong_clocks.is_empty() {
            cluster.ledger.timeliness.trusts_clocks = false;
            cluster.ledger.trusts_leases &= cluster.hosts.iter().all(|host| host.clock_speed == 1);
        }

        if cluster.now >= self.next_fault_at {
            self.next_fault_at = cluster.now + up_to(&mut cluster.random, 2 * self.pace);
            self.inject_fault(cluster, operator);
        }
    }

    fn finish_stopping(&mut self, cluster: &mut Cluster, by: Duration) {
        if let Some(stopping) = self.stopping.take_if(|it| it.killed_at <= by) {
            cluster.crash(stopping.host, Crash::Kill, ms(100));
        }
    }

    /// Ends all faults, sets the dates right, and upgrades every host.
    pub(super) fn finish(mut self, cluster: &mut Cluster) {
        self.finish_stopping(cluster, FOREVER);
        for host in &mut cluster.hosts {
            host.clock_error_ms %= MAX_SKEW_MS.cast_signed();
        }
        for host in 0..cluster.hosts.len() {
            if cluster.hosts[host].release < Version::NEWEST {
                let down_for = if cluster.hosts[host].wake_at < FOREVER {
                    Duration::ZERO
                } else {
                    FOREVER
                };
                cluster.install(host, Version::NEWEST, down_for);
            }
        }
        cluster.heal();
    }

    /// Switches off the checks whose promises do not hold with these clocks.
    fn note_wrong_clock(&mut self, cluster: &mut Cluster, host: usize) {
        if !self.wrong_clocks.contains(&host) {
            self.wrong_clocks.push(host);
        }
        let is_alone = cluster.ledger.schedule.current().voters().count() == 1;
        let ledger = &mut cluster.ledger;
        ledger.trusts_leases &= ledger.version >= Version::V2;
        ledger.timeliness.trusts_outages = false;
        ledger.timeliness.trusts_clocks &=
            self.wrong_clocks.len() == 1 && !is_alone && ledger.version >= Version::V2;
    }

    fn draw(&self, cluster: &mut Cluster) -> Draw {
        let hosts = cluster.hosts.len();
        let proposer = cluster.proposer();
        let crash = cluster.any_crash();

        let random = &mut cluster.random;
        let fault = pick(random, &self.faults);
        let other = random.random_range(0..hosts);
        let victim = match proposer {
            Some(proposer) if random.random() => proposer,
            _ => random.random_range(0..hosts),
        };
        let max_span = ms(pick(random, &[100, 600, 600, 2000, 8000]));
        let span = up_to(random, max_span);
        Draw {
            fault,
            victim,
            other,
            crash,
            span,
            dice: random.random(),
        }
    }

    fn inject_fault(&mut self, cluster: &mut Cluster, operator: &mut Operator) {
        let draw = self.draw(cluster);
        let Draw {
            fault,
            victim,
            other,
            span,
            dice,
            ..
        } = draw;
        cluster.trace(victim, format_args!("suffers {fault:?} for {span:?}"));

        let until = cluster.now + span;
        let is_expendable =
            cluster.hosts[victim].node().is_some() && operator.can_spare_a_disk(cluster);
        let host = &mut cluster.hosts[victim];
        match fault {
            Fault::Crash => cluster.crash(victim, draw.crash, span),
            Fault::CrashAll => crash_all(cluster, draw),
            Fault::Outage => cause_outage(cluster, draw),
            Fault::Stop => {
                self.finish_stopping(cluster, FOREVER);
                cluster.retire(victim);
                self.stopping = Some(Stopping {
                    host: victim,
                    killed_at: until,
                });
            }
            Fault::Pause => host.paused_until = host.paused_until.max(until),
            Fault::MachineFails => host.machine_fails_until = until,
            Fault::MachineStalls => host.machine_stalls_until = until,

            Fault::Isolate => cluster.isolate(victim, span),
            Fault::Split | Fault::CutLinks => cut_links(cluster, draw),
            Fault::Flap => self.flapping = Some(Flapping { one: victim, other }),
            Fault::Delay if dice % 2 == 0 => cluster.delay_egress(victim, ms(dice % 1500), span),
            Fault::Delay => cluster.delay_ingress(victim, ms(dice % 1500), span),
            Fault::Lossy => {
                cluster.network.loss = pick(&mut cluster.random, &[0.0, 0.05, 0.2, 0.5]);
                cluster.network.duplication = pick(&mut cluster.random, &[0.0, 0.1, 0.3]);
            }

            Fault::DiskDies => host.disk.fail_after((dice % 40) as u32),
            Fault::SyncFails => host.disk.fail_next_sync(),
            Fault::DiskFull => {
                host.disk.limit_space(Some((dice % 2000) as usize));
                self.free_space_at = self.free_space_at.min(until);
            }
            Fault::DiskSlow => host.sync_time = ms(pick(&mut cluster.random, &[1, 50, 300])),
            Fault::DiskHangs => host.disk_hangs_until = until,

            Fault::Wipe | Fault::Corrupt | Fault::LoseEndOfLog | Fault::Rot | Fault::OlderCopy
                if !is_expendable => {}
            Fault::Wipe => cluster.wipe(victim),
            Fault::Corrupt | Fault::LoseEndOfLog | Fault::Rot => damage_file(cluster, draw),
            Fault::OlderCopy => self.put_back_older_copy(cluster, victim),

            Fault::ClockJumps => {
                let jump_ms = (dice % 6000).cast_signed() - 3000;
                host.clock_error_ms = jump_ms * pick(&mut cluster.random, &[1, 1000]);
                self.note_wrong_clock(cluster, victim);
            }
            Fault::AllClocksJump => self.set_all_clocks(cluster, (dice % 3).cast_signed() - 1),
            Fault::ClockRunsFast => self.speed_up_clock(cluster, victim),

            Fault::Move => operator.readdress(cluster, victim),
            Fault::Resize => resize(cluster, operator, dice),
        }
    }

    /// Puts every date this many years ahead, keeping the smaller errors.
    fn set_all_clocks(&mut self, cluster: &mut Cluster, years: i64) {
        for host in 0..cluster.hosts.len() {
            let error_ms = &mut cluster.hosts[host].clock_error_ms;
            *error_ms = *error_ms % YEAR_MS + years * YEAR_MS;
            self.note_wrong_clock(cluster, host);
        }
    }

    /// Only one fast monotonic clock is tolerated, so there is never a second.
    fn speed_up_clock(&mut self, cluster: &mut Cluster, victim: usize) {
        if cluster.hosts.iter().any(|host| host.clock_speed > 1) {
            return;
        }

        cluster.hosts[victim].clock_speed = 3;
        cluster.crash(victim, Crash::Kill, ms(10));
        self.note_wrong_clock(cluster, victim);
        // It also misjudges how old its peers' dates are.
        cluster.ledger.timeliness.trusts_clocks = false;
    }

    /// A peer can only contradict what it has heard, so the cluster is left in peace between the
    /// copy and its return.
    fn put_back_older_copy(&mut self, cluster: &mut Cluster, victim: usize) {
        if cluster.version() < Version::V2 || !cluster.members().contains(&victim) {
            return;
        }
        let copy = cluster.hosts[victim].disk.copy();
        self.finish_stopping(cluster, FOREVER);
        cluster.heal();
        for _ in 0..2 {
            cluster.converge();
            cluster.run_for(secs(1));
        }
        cluster.put_back(victim, copy);
    }
}

fn crash_all(cluster: &mut Cluster, draw: Draw) {
    for host in 0..cluster.hosts.len() {
        let down_for = up_to(&mut cluster.random, draw.span.min(ms(600)));
        cluster.crash(host, draw.crash, down_for);
    }
}

/// Strands a write on the victim, through an outage that may outlast the write's timeout.
fn cause_outage(cluster: &mut Cluster, draw: Draw) {
    let down_for = secs(8 + draw.dice % 20);
    for host in (0..cluster.hosts.len()).filter(|&host| host != draw.victim) {
        cluster.crash(host, draw.crash, down_for);
    }

    cluster.put(draw.victim, "a");
    cluster.run_for(ms(draw.dice % 300));
    cluster.crash(draw.victim, draw.crash, down_for + draw.span);

    cluster.run_for(down_for + secs(1));
    cluster.put(draw.other, "a");
}

/// A split puts each host on the side of its bit in the dice. Otherwise each direction of each link
/// is cut by chance.
fn cut_links(cluster: &mut Cluster, draw: Draw) {
    let side = |host: usize| draw.dice >> host & 1;
    let hosts = cluster.hosts.len();
    for from in 0..hosts {
        for to in 0..hosts {
            let is_cut = match draw.fault {
                Fault::Split => side(from) != side(to),
                _ => cluster.random.random_ratio(1, 3),
            };
            if is_cut {
                cluster.cut_one_way(from, to, draw.span);
            }
        }
    }
}

fn damage_file(cluster: &mut Cluster, draw: Draw) {
    // Until a member has rewritten its log, that may end in a torn tail, where damage goes
    // unnoticed.
    let host = &cluster.hosts[draw.victim];
    let has_started = |node: &Node| node.core().synod().has_started();
    if !host.node().is_some_and(has_started) {
        return;
    }
    let checked_bytes = |file| host.disk.synced_bytes(file) - EMPTY_FRAME_BYTES;

    if let Fault::LoseEndOfLog = draw.fault {
        let bytes = checked_bytes("log");
        let at = bytes - 1 - draw.dice as usize % bytes.min(MAX_LOST_BYTES);
        let how = [LostEnd::Zeroed, LostEnd::Truncated][draw.dice as usize % 2];
        return cluster.lose_end_of_log(draw.victim, at, how);
    }

    let file = pick(&mut cluster.random, &["log", "snapshot"]);
    let at = draw.dice as usize % checked_bytes(file);
    match draw.fault {
        Fault::Rot => cluster.rot(draw.victim, file, at),
        _ => cluster.corrupt(draw.victim, file, at),
    }
}

/// Asks for up to two voters more or fewer.
fn resize(cluster: &Cluster, operator: &mut Operator, dice: u64) {
    // A cluster that shrinks around a damaged member could not spare it.
    if cluster.has_rot() {
        return;
    }
    let max_voters = (cluster.setup.members + 2).min(MAX_VOTERS);
    let voters = (operator.voters + (dice % 5) as usize).saturating_sub(2);
    operator.voters = voters.clamp(1, max_voters);
}

/// Upgrades a member, or takes one back while another has not been upgraded yet.
fn change_release(cluster: &mut Cluster, operator: &Operator) {
    let members = cluster.members();
    let host = pick(&mut cluster.random, &members);
    let down_for = up_to(&mut cluster.random, ms(100));
    let is_old = |host: usize| cluster.hosts[host].release < Version::NEWEST;
    if is_old(host) {
        cluster.install(host, Version::NEWEST, down_for);
    } else if members.into_iter().any(is_old)
        && operator.is_done(cluster)
        && cluster.random.random_ratio(1, 3)
    {
        cluster.install(host, Version::V1, down_for);
    }
}
