//! Failures that users of similar systems have met. The cluster checks every decision and answer
//! throughout, so a test spells out only what is particular to it.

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

use baxos_consensus::{Choice, Mode, Synod};
use baxos_engine::Node;
use baxos_sim::{Cluster, Latencies, Setup, secs};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const MODES: [Mode; 4] = [
    Mode::Cooperative,
    Mode::Paper,
    Mode::PaperOwnBatchesOnly,
    Mode::MultiPaxos,
];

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
    let calls = cluster.calls()[calls].iter();
    Latencies::of(calls.filter(|call| hosts.contains(&call.host)))
}

fn in_mode(mode: Mode, setup: Setup) -> Setup {
    Setup { mode, ..setup }
}

/// Every pair of one from each list.
fn pairs<T: Copy, U: Copy>(
    ones: impl IntoIterator<Item = T>,
    others: impl IntoIterator<Item = U> + Clone,
) -> Vec<(T, U)> {
    let with_each = |one| others.clone().into_iter().map(move |other| (one, other));
    ones.into_iter().flat_map(with_each).collect()
}

fn node(cluster: &Cluster, host: usize) -> &Node {
    cluster.hosts[host].node().expect("it runs")
}

fn synod(cluster: &Cluster, host: usize) -> &Synod {
    node(cluster, host).core().synod()
}

fn trimmed(cluster: &Cluster, host: usize) -> Choice {
    synod(cluster, host).trimmed()
}

fn delivered(cluster: &Cluster, host: usize) -> Choice {
    synod(cluster, host).delivered()
}
