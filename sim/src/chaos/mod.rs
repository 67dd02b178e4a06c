//! A whole run from one seed: a cluster, clients and faults, then healing, then required
//! convergence.

mod nemesis;
mod workload;

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{thread, time::Duration};

use baxos_consensus::{Mode, Version};
use rand::{RngExt, SeedableRng};

use crate::{Cluster, Network, Operator, Random, Setup, ms, pick, secs, up_to};
use {nemesis::Nemesis, workload::Workload};

/// How often a long search says that it is alive.
const SEEDS_PER_REPORT: u64 = 5000;
/// The longest that the clients, the faults and the operator wait for their next turn.
const MAX_STEP: Duration = ms(40);

/// In the lists that are picked from, an entry stands twice to be twice as likely.
fn setup(seed: u64) -> Setup {
    let random = &mut Random::seed_from_u64(!seed);
    // Small clusters are cheap, and have the tightest quorums.
    let members = match random.random_range(0..100) {
        0..4 => 1,
        4..12 => 2,
        12..76 => 3,
        76..84 => 4,
        84..98 => 5,
        _ => random.random_range(6..=9),
    };

    let reach = ms(pick(random, &[1, 30, 60, 60, 120, 120]));
    let mut network = Network::new(|_, _| reach / 4 + up_to(random, reach));
    network.jitter = reach / pick(random, &[1, 4, 20]);
    network.ordered = random.random();

    let paper = if seed.is_multiple_of(2) {
        Mode::Paper
    } else {
        Mode::PaperOwnBatchesOnly
    };
    let modes = [
        Mode::Cooperative,
        Mode::Cooperative,
        Mode::Cooperative,
        paper,
        Mode::MultiPaxos,
    ];
    let mode = pick(random, &modes);
    Setup {
        seed,
        members,
        mode,
        window: pick(random, &[1, 2, 3, 4, 8, 8, 16, 64, 128]),
        version: if random.random_ratio(1, 5) {
            Version::V1
        } else {
            Version::NEWEST
        },
        request_timeout: match mode {
            Mode::Paper | Mode::PaperOwnBatchesOnly => secs(10),
            _ => secs(pick(random, &[1, 10])),
        },
        scrub_interval: ms(pick(random, &[500, 3000])),
        snapshot_after_bytes: pick(random, &[500, 2000, 8000, 1 << 20]),
        lag: ms(pick(random, &[0, 1, 5, 5])),
        network,
        trace: false,
    }
}

/// Runs one seed, and panics if anything is wrong.
pub fn run(seed: u64) -> Cluster {
    run_with(setup(seed))
}

/// The same, printing every fault, message and answer.
pub fn trace(seed: u64) -> Cluster {
    run_with(Setup {
        trace: true,
        ..setup(seed)
    })
}

fn run_with(setup: Setup) -> Cluster {
    let mut cluster = Cluster::found(setup);
    let Setup {
        members,
        mode,
        window,
        snapshot_after_bytes: bytes,
        ..
    } = cluster.setup;
    cluster.trace(
        0,
        format_args!(
            "founds {members} members, {mode:?}, window {window}, snapshots at {bytes} bytes"
        ),
    );
    let mut workload = Workload::new(&mut cluster);
    let mut nemesis = Nemesis::new(&mut cluster);
    let mut operator = Operator::new(members);

    // A few runs outlast the time after which a silent peer counts as gone, and the baseline's view
    // timeout.
    let end = secs(pick(&mut cluster.random, &[2, 2, 3, 3, 3, 4, 4, 12]));
    while cluster.now < end {
        let step = up_to(&mut cluster.random, MAX_STEP);
        cluster.run_for(step);
        workload.step(&mut cluster);
        nemesis.step(&mut cluster, &mut operator);
        operator.step(&mut cluster);
    }

    nemesis.finish(&mut cluster);
    cluster.eventually(
        "the membership is whole, and every damaged file is rewritten",
        |cluster| {
            operator.step(cluster);
            operator.is_done(cluster) && !cluster.has_rot()
        },
    );
    cluster.converge();
    cluster.eventually("the version has risen", |cluster| {
        cluster.version() == Version::NEWEST
    });
    workload.finish(&mut cluster);
    cluster
}

/// What came of a range of seeds.
#[derive(Debug, Default)]
pub struct Tally {
    /// How many seeds passed.
    pub passed: u64,
    /// The seeds that failed.
    pub failed: Vec<u64>,
    /// Decided in the runs that passed. With `answers`, it shows that they did some work.
    pub choices: u64,
    /// Calls that succeeded in them.
    pub answers: u64,
    /// The true time that passed in them.
    pub simulated: Duration,
}

impl Tally {
    fn add(&mut self, passed: &Cluster) {
        self.passed += 1;
        self.choices += passed.decided().0;
        self.answers += passed.calls().iter().filter(|call| call.is_done()).count() as u64;
        self.simulated += passed.now;
        if self.passed.is_multiple_of(SEEDS_PER_REPORT) {
            eprintln!("{} seeds have passed", self.passed);
        }
    }
}

/// What [`run_all`] does once a seed has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    /// Only the seeds that are under way are finished.
    Stop,
    /// All seeds are run.
    KeepGoing,
}

/// Runs seeds on all cores.
pub fn run_all(seeds: Range<u64>, on_failure: OnFailure) -> Tally {
    let next = AtomicU64::new(seeds.start);
    let stop = AtomicBool::new(false);
    let tally = parking_lot::Mutex::new(Tally::default());

    let work = || loop {
        let seed = next.fetch_add(1, Ordering::Relaxed);
        if !seeds.contains(&seed) || stop.load(Ordering::Relaxed) {
            return;
        }

        if let Ok(cluster) = catch_unwind(|| run(seed)) {
            tally.lock().add(&cluster);
            continue;
        }
        let replay = format!("cargo run -p baxos-sim -- {seed} --trace");
        eprintln!("Seed {seed} failed. To replay it: {replay}\n");
        tally.lock().failed.push(seed);
        stop.store(on_failure == OnFailure::Stop, Ordering::Relaxed);
    };

    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    tally.into_inner()
}
