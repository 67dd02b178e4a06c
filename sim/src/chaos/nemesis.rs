//! The faults of a run. Each seed uses only some kinds, so that rare combinations get their turn.

use std::time::Duration;

use baxos_consensus::Version;
use rand::RngExt;

use crate::timeliness::MAX_SKEW_MS;
use crate::{Cluster, Crash, FOREVER, Operator, ms, pick, secs, up_to};

const YEAR_MS: i64 = 365 * 24 * 3_600_000;

/// The last bytes of a log may be an empty frame, whose loss does no harm and goes unnoticed.
const EMPTY_FRAME_BYTES: usize = 20;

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

pub(super) struct Nemesis {
    faults: Vec<Fault>,
    /// The mean time between faults.
    pace: Duration,
    strike_at: Duration,
    /// A link that comes and goes.
    flapping: Option<(usize, usize)>,
    /// A member that has been told to stop, and when it does.
    stopping: Option<(usize, Duration)>,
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
        let (pace, strike_at) = (ms(pick(random, &[100, 250, 600])), up_to(random, ms(1000)));
        Self {
            faults,
            pace,
            strike_at,
            flapping: None,
            stopping: None,
            free_space_at: FOREVER,
            wrong_clocks: Vec::new(),
        }
    }

    pub(super) fn step(&mut self, cluster: &mut Cluster, operator: &mut Operator) {
        if let Some((one, other)) = self.flapping.filter(|_| cluster.random.random_ratio(1, 10)) {
            cluster.cut(one, other, ms(150));
        }
        self.finish_stopping(cluster, cluster.now);
        if cluster.now >= self.free_space_at {
            cluster
                .hosts
                .iter()
                .for_each(|host| host.disk.limit_space(None));
            self.free_space_at = FOREVER;
        }
        if cluster.random.random_ratio(1, 8) {
            change_release(cluster, operator);
        }
        if cluster.membership().voters().count() == 1 && !self.wrong_clocks.is_empty() {
            cluster.ledger.timeliness.trusts_clocks = false;
            cluster.ledger.trusts_leases &= cluster.hosts.iter().all(|host| host.clock_speed == 1);
        }
        if cluster.now >= self.strike_at {
            self.strike_at = cluster.now + up_to(&mut cluster.random, 2 * self.pace);
            self.strike(cluster, operator);
        }
    }

    fn finish_stopping(&mut self, cluster: &mut Cluster, by: Duration) {
        if let Some((host, _)) = self.stopping.take_if(|(_, at)| *at <= by) {
            cluster.crash(host, Crash::Kill, ms(100));
        }
    }

    pub(super) fn leave(mut self, cluster: &mut Cluster) {
        self.finish_stopping(cluster, FOREVER);
        cluster
            .hosts
            .iter_mut()
            .for_each(|host| host.clock_error_ms %= MAX_SKEW_MS.cast_signed());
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

    fn strike(&mut self, cluster: &mut Cluster, operator: &mut Operator) {
        let (hosts, proposer, crash) =
            (cluster.hosts.len(), cluster.proposer(), cluster.any_crash());
        let (now, random) = (cluster.now, &mut cluster.random);
        let (fault, other) = (pick(random, &self.faults), random.random_range(0..hosts));
        let victim = proposer
            .filter(|_| random.random())
            .unwrap_or_else(|| random.random_range(0..hosts));
        let longest = ms(pick(random, &[100, 600, 600, 2000, 8000]));
        let (span, dice): (_, u64) = (up_to(random, longest), random.random());
        cluster.trace(victim, format_args!("suffers {fault:?} for {span:?}"));
        let pairs = (0..hosts).flat_map(|from| (0..hosts).map(move |to| (from, to)));
        let expendable =
            cluster.hosts[victim].node().is_some() && operator.can_spare_a_disk(cluster);
        let has_rot = cluster.has_rot();
        let has_fast_clock = cluster.hosts.iter().any(|host| host.clock_speed > 1);
        let host = &mut cluster.hosts[victim];
        match fault {
            Fault::Crash => cluster.crash(victim, crash, span),
            Fault::CrashAll => (0..hosts).for_each(|host| {
                let down_for = up_to(&mut cluster.random, span.min(ms(600)));
                cluster.crash(host, crash, down_for);
            }),
            Fault::Stop => {
                self.finish_stopping(cluster, FOREVER);
                cluster.retire(victim);
                self.stopping = Some((victim, now + span));
            }
            Fault::Pause => host.paused_until = host.paused_until.max(now + span),
            Fault::Isolate => cluster.isolate(victim, span),
            Fault::Split => {
                let apart = pairs.filter(|(from, to)| (dice >> from ^ dice >> to) & 1 == 1);
                apart.for_each(|(from, to)| cluster.cut_one_way(from, to, span));
            }
            Fault::CutLinks => pairs.for_each(|(from, to)| {
                if cluster.random.random_ratio(1, 3) {
                    cluster.cut_one_way(from, to, span);
                }
            }),
            Fault::Flap => self.flapping = Some((victim, other)),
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
                self.free_space_at = self.free_space_at.min(now + span);
            }
            Fault::DiskSlow => host.sync_time = ms(pick(&mut cluster.random, &[1, 50, 300])),
            Fault::DiskHangs => host.disk_hangs_until = now + span,
            Fault::ClockJumps => {
                host.clock_error_ms =
                    ((dice % 6000).cast_signed() - 3000) * pick(&mut cluster.random, &[1, 1000]);
                self.note_wrong_clock(cluster, victim);
            }
            Fault::AllClocksJump => (0..hosts).for_each(|host| {
                let error_ms = &mut cluster.hosts[host].clock_error_ms;
                *error_ms = *error_ms % YEAR_MS + (dice % 3).cast_signed() * YEAR_MS - YEAR_MS;
                self.note_wrong_clock(cluster, host);
            }),
            Fault::ClockRunsFast if has_fast_clock => {}
            Fault::ClockRunsFast => {
                cluster.hosts[victim].clock_speed = 3;
                cluster.crash(victim, Crash::Kill, ms(10));
                self.note_wrong_clock(cluster, victim);
                // It also misjudges how old its peers' dates are.
                cluster.ledger.timeliness.trusts_clocks = false;
            }
            Fault::Outage => {
                let down_for = secs(8 + dice % 20);
                (0..hosts)
                    .filter(|&host| host != victim)
                    .for_each(|host| cluster.crash(host, crash, down_for));
                cluster.put(victim, "a");
                cluster.run_for(ms(dice % 300));
                cluster.crash(victim, crash, down_for + span);
                cluster.run_for(down_for + secs(1));
                cluster.put(other, "a");
            }
            Fault::Move => operator.readdress(cluster, victim),
            Fault::MachineFails => host.machine_fails_until = now + span,
            Fault::MachineStalls => host.machine_stalls_until = now + span,
            // A cluster that shrinks around a damaged member could not spare it.
            Fault::Resize if has_rot => {}
            Fault::Resize => {
                let most = (cluster.setup.members + 2).min(9);
                operator.voters = (operator.voters + (dice % 5) as usize)
                    .saturating_sub(2)
                    .clamp(1, most);
            }
            Fault::Wipe | Fault::Corrupt | Fault::LoseEndOfLog | Fault::Rot | Fault::OlderCopy
                if !expendable => {}
            Fault::Wipe => cluster.wipe(victim),
            // Until a member has rewritten its log, that may end in a torn tail, where damage goes unnoticed.
            Fault::Corrupt | Fault::LoseEndOfLog | Fault::Rot
                if !host
                    .node()
                    .is_some_and(|node| node.core().synod().has_started()) => {}
            Fault::Corrupt | Fault::Rot => {
                let file = pick(&mut cluster.random, &["log", "snapshot"]);
                let at = dice as usize
                    % (cluster.hosts[victim].disk.synced_bytes(file) - EMPTY_FRAME_BYTES);
                if matches!(fault, Fault::Rot) {
                    cluster.rot(victim, file, at)
                } else {
                    cluster.corrupt(victim, file, at)
                }
            }
            Fault::LoseEndOfLog => {
                let bytes = host.disk.synced_bytes("log") - EMPTY_FRAME_BYTES;
                cluster.lose_end_of_log(
                    victim,
                    bytes - 1 - dice as usize % bytes.min(4096),
                    dice % 2 == 0,
                );
            }
            Fault::OlderCopy => self.put_back_older_copy(cluster, victim),
        }
    }

    /// A peer can only contradict what it has heard, so the cluster is left in peace between the copy and its return.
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

/// Upgrades a member, or takes one back while another has not been upgraded yet.
fn change_release(cluster: &mut Cluster, operator: &Operator) {
    let members = cluster.members();
    let (host, down_for) = (
        pick(&mut cluster.random, &members),
        up_to(&mut cluster.random, ms(100)),
    );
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
