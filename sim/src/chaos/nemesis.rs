//! The faults of a run. Each seed uses only some kinds, so that rare combinations get their turn.

use std::time::Duration;

use baxos_kv::CLOCK_ALLOWANCE_MS;
use rand::RngExt;

use crate::{Cluster, FOREVER, Operator, ms, pick, up_to};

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
}

const FAULTS: [Fault; 24] = {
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
}

impl Nemesis {
    pub(super) fn new(cluster: &mut Cluster) -> Self {
        let random = &mut cluster.random;
        for host in &mut cluster.hosts {
            host.clock_error_ms = random.random_range(0..CLOCK_ALLOWANCE_MS).cast_signed();
            host.sync_time = ms(pick(random, &[1, 1, 5, 30]));
        }
        let faults = (0..random.random_range(1..10)).map(|_| pick(random, &FAULTS)).collect();
        let (pace, strike_at) = (ms(pick(random, &[100, 250, 600])), up_to(random, ms(1000)));
        Self { faults, pace, strike_at, flapping: None, stopping: None, free_space_at: FOREVER }
    }

    pub(super) fn step(&mut self, cluster: &mut Cluster, operator: &mut Operator) {
        if let Some((one, other)) = self.flapping.filter(|_| cluster.random.random_ratio(1, 10)) {
            cluster.cut(one, other, ms(150));
        }
        self.finish_stopping(cluster, cluster.now);
        if cluster.now >= self.free_space_at {
            cluster.hosts.iter().for_each(|host| host.disk.limit_space(None));
            self.free_space_at = FOREVER;
        }
        if cluster.now >= self.strike_at {
            self.strike_at = cluster.now + up_to(&mut cluster.random, 2 * self.pace);
            self.strike(cluster, operator);
        }
    }

    fn finish_stopping(&mut self, cluster: &mut Cluster, by: Duration) {
        if let Some((host, _)) = self.stopping.take_if(|(_, at)| *at <= by) {
            cluster.crash(host, crate::Crash::Kill, ms(100));
        }
    }

    pub(super) fn leave(mut self, cluster: &mut Cluster) {
        self.finish_stopping(cluster, FOREVER);
        cluster.hosts.iter_mut().for_each(|host| host.clock_error_ms %= CLOCK_ALLOWANCE_MS.cast_signed());
        cluster.heal();
    }

    fn strike(&mut self, cluster: &mut Cluster, operator: &mut Operator) {
        let (hosts, proposer, crash) = (cluster.hosts.len(), cluster.proposer(), cluster.any_crash());
        let (now, random) = (cluster.now, &mut cluster.random);
        let (fault, other) = (pick(random, &self.faults), random.random_range(0..hosts));
        let victim = proposer.filter(|_| random.random()).unwrap_or_else(|| random.random_range(0..hosts));
        let longest = ms(pick(random, &[100, 600, 600, 2000, 8000]));
        let (span, dice): (_, u64) = (up_to(random, longest), random.random());
        cluster.trace(victim, format_args!("suffers {fault:?} for {span:?}"));
        let pairs = (0..hosts).flat_map(|from| (0..hosts).map(move |to| (from, to)));
        let expendable = cluster.hosts[victim].node().is_some() && operator.can_spare_a_disk(cluster);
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
                host.clock_error_ms = (dice % 6000).cast_signed() - 3000;
                cluster.ledger.trusts_clocks = false;
            }
            Fault::MachineFails => host.machine_fails_until = now + span,
            Fault::MachineStalls => host.machine_stalls_until = now + span,
            Fault::Resize => {
                let most = (cluster.setup.members + 2).min(9);
                operator.voters = (operator.voters + (dice % 5) as usize).saturating_sub(2).clamp(1, most);
            }
            Fault::Wipe | Fault::Corrupt if !expendable => {}
            Fault::Wipe => cluster.wipe(victim),
            // Until a member has rewritten its log, that may end in a torn tail, where damage goes unnoticed.
            Fault::Corrupt if !host.node().is_some_and(|node| node.core().synod().has_started()) => {}
            Fault::Corrupt => {
                let file = pick(&mut cluster.random, &["log", "snapshot"]);
                let bytes = cluster.hosts[victim].disk.synced_bytes(file) - EMPTY_FRAME_BYTES;
                cluster.corrupt(victim, file, dice as usize % bytes);
            }
        }
    }
}
