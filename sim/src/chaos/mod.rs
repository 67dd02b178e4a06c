//! A whole run from one seed: a cluster, clients and faults, then healing, then required convergence.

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

fn setup(seed: u64, trace: bool) -> Setup {
    let random = &mut Random::seed_from_u64(!seed);
    // Small clusters are cheap, and have the tightest majorities.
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
    (network.jitter, network.ordered) = (reach / pick(random, &[1, 4, 20]), random.random());
    let mode = pick(
        random,
        &[
            Mode::Cooperative,
            Mode::Cooperative,
            Mode::Cooperative,
            Mode::Paper,
            Mode::MultiPaxos,
        ],
    );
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
        request_timeout: secs(if mode == Mode::Paper {
            10
        } else {
            pick(random, &[1, 10])
        }),
        scrub_interval: ms(pick(random, &[500, 3000])),
        snapshot_after_bytes: pick(random, &[500, 2000, 8000, 1 << 20]),
        lag: ms(pick(random, &[0, 1, 5, 5])),
        network,
        trace,
    }
}

/// Runs one seed, and panics if anything is wrong.
pub fn run(seed: u64, trace: bool) -> Cluster {
    let mut cluster = Cluster::found(setup(seed, trace));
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
    let (mut workload, mut nemesis) = (Workload::new(&mut cluster), Nemesis::new(&mut cluster));
    let mut operator = Operator::new(members);

    // A few runs outlast the time after which a silent peer counts as gone, and the baseline's view timeout.
    let end = secs(pick(&mut cluster.random, &[2, 2, 3, 3, 3, 4, 4, 12]));
    while cluster.now < end {
        let step = up_to(&mut cluster.random, ms(40));
        cluster.run_for(step);
        workload.step(&mut cluster);
        nemesis.step(&mut cluster, &mut operator);
        operator.step(&mut cluster);
    }

    nemesis.leave(&mut cluster);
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
    pub passed: u64,
    pub failed: Vec<u64>,
    pub choices: u64,
    pub answers: u64,
    pub simulated: Duration,
}

/// Runs seeds on all cores, up to the first failure unless told to keep going.
pub fn run_all(seeds: Range<u64>, keep_going: bool) -> Tally {
    let (next, stop) = (AtomicU64::new(seeds.start), AtomicBool::new(false));
    let tally = parking_lot::Mutex::new(Tally::default());
    let work = || {
        let claimed = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in claimed.take_while(|seed| seeds.contains(seed) && !stop.load(Ordering::Relaxed))
        {
            let (outcome, mut tally) = (catch_unwind(|| run(seed, false)), tally.lock());
            let Ok(cluster) = outcome else {
                eprintln!(
                    "Seed {seed} failed. To replay it: cargo run -p baxos-sim -- {seed} --trace\n"
                );
                tally.failed.push(seed);
                stop.store(!keep_going, Ordering::Relaxed);
                continue;
            };
            tally.passed += 1;
            tally.choices += cluster.decided().0;
            tally.answers += cluster.calls().iter().filter(|call| call.is_done()).count() as u64;
            tally.simulated += cluster.now;
            if tally.passed % 5000 == 0 {
                eprintln!("{} seeds have passed", tally.passed);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    tally.into_inner()
}
