//! Failures that users of similar systems have met. The cluster checks every decision and answer throughout, so a
//! test spells out only what is particular to it.

mod catching_up;
mod damage;
mod disks;
mod leases_and_watches;
mod membership;
mod partitions;
mod running_out;
mod time;
mod upgrades;

use std::ops::Range;

use baxos_consensus::Mode;
use baxos_sim::{Cluster, Latencies, Setup, secs};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const MODES: [Mode; 3] = [Mode::Cooperative, Mode::Paper, Mode::MultiPaxos];

/// Three serving members: the proposer, and the two others.
fn trio(setup: Setup) -> (Cluster, [usize; 3]) {
    let cluster = Cluster::serving(setup);
    let proposer = cluster
        .proposer()
        .expect("somebody has ordered the first writes");
    (cluster, [proposer, (proposer + 1) % 3, (proposer + 2) % 3])
}

fn frequent_snapshots(members: usize) -> Setup {
    Setup {
        snapshot_after_bytes: 4000,
        ..Setup::of(members)
    }
}

/// Gives the calls time to end, and measures those at some hosts.
fn latencies(cluster: &mut Cluster, calls: Range<usize>, hosts: &[usize]) -> Latencies {
    cluster.run_for(secs(3));
    Latencies::of(
        cluster.calls()[calls]
            .iter()
            .filter(|call| hosts.contains(&call.host)),
    )
}

fn trimmed(cluster: &Cluster, host: usize) -> baxos_consensus::Choice {
    cluster.hosts[host]
        .node()
        .expect("it runs")
        .core()
        .synod()
        .trimmed()
}

fn delivered(cluster: &Cluster, host: usize) -> baxos_consensus::Choice {
    cluster.hosts[host]
        .node()
        .expect("it runs")
        .core()
        .synod()
        .delivered()
}
