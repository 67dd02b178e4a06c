//! Links that are cut, in one direction or both.

use baxos_engine::RequestError;
use baxos_sim::{Cluster, FOREVER, Load, Outcome, Setup, ms, secs};

use super::*;

fn all_are_served(mut cluster: Cluster, hosts: &[usize], what: &str) {
    let calls = cluster.run_under(&Load::mixed(hosts.iter().copied(), 30.0), secs(8));
    let latencies = latencies(&mut cluster, calls, hosts);
    assert!(
        latencies.max() < secs(1) && latencies.percentile(50) < ms(200),
        "{what}: {latencies}"
    );
    cluster.heal();
    cluster.converge();
}

#[test]
fn all_three_are_served_when_any_one_link_is_cut_in_either_direction_or_both() {
    for (from, to) in [(0, 1), (1, 0), (1, 2)] {
        for both_ways in [false, true] {
            let (mut cluster, roles) = trio(Setup::of(3));
            cluster.cut_one_way(roles[from], roles[to], FOREVER);
            if both_ways {
                cluster.cut_one_way(roles[to], roles[from], FOREVER);
            }
            let what = format!("{from} to {to}, both ways: {both_ways}");
            all_are_served(cluster, &[A, B, C], &what);
        }
    }
}

#[test]
fn all_three_are_served_while_a_link_to_the_proposer_flaps() {
    for period in [ms(50), ms(300), ms(1500)] {
        let (mut cluster, _) = trio(Setup::of(3));
        let first = cluster.calls().len();
        while cluster.now() < secs(8) {
            let proposer = cluster.proposer().unwrap_or(A);
            cluster.cut(proposer, (proposer + 1) % 3, period);
            cluster.run_under(&Load::mixed(0..3, 30.0), 2 * period);
        }
        let calls = first..cluster.calls().len();
        let latencies = latencies(&mut cluster, calls, &[A, B, C]);
        assert!(latencies.max() < secs(1), "every {period:?}: {latencies}");
    }
}

#[test]
fn all_five_are_served_on_a_ring_where_each_reaches_a_different_majority() {
    let mut cluster = Cluster::serving(Setup::of(5));
    for host in 0..5 {
        cluster.cut(host, (host + 2) % 5, FOREVER);
    }
    all_are_served(cluster, &[0, 1, 2, 3, 4], "a ring");
}

#[test]
fn the_only_member_that_reaches_a_majority_takes_over() {
    let mut cluster = Cluster::serving(Setup::of(5));
    let hub = (cluster.proposer().unwrap() + 1) % 5;
    let spokes = || (0..5).filter(|&host| host != hub);
    for (one, other) in pairs(spokes(), spokes()) {
        cluster.cut(one, other, FOREVER);
    }
    all_are_served(cluster, &[hub], "a star");
}

#[test]
fn in_every_mode_a_cut_link_starves_nobody_for_good() {
    for mode in MODES {
        let (mut cluster, [proposer, far, _]) = trio(in_mode(mode, Setup::of(3)));
        cluster.cut(proposer, far, FOREVER);
        cluster.run_under(&Load::mixed(0..3, 5.0), secs(6));
        cluster.converge();
    }
}

#[test]
fn an_isolated_proposer_serves_no_stale_read_and_tells_its_callers_why() {
    for mode in MODES {
        let (mut cluster, [isolated, other, _]) = trio(in_mode(mode, Setup::of(3)));
        cluster.isolate(isolated, FOREVER);
        let write = cluster.put(isolated, "key");
        cluster.put(other, "key");
        cluster.run_for(secs(1));
        let read = cluster.get(isolated, "key");
        assert_eq!(
            cluster.outcome(read),
            Outcome::Failed(RequestError::NoMajority)
        );
        assert_eq!(
            cluster.outcome(write),
            Outcome::Failed(RequestError::TimedOut)
        );
        assert!(cluster.calls()[write].ended_at - cluster.calls()[write].began_at < secs(5));
        cluster.heal();
        cluster.converge();
    }
}

#[test]
fn a_member_that_returns_from_isolation_disturbs_nobody() {
    let (mut cluster, [proposer, other, isolated]) = trio(Setup::of(3));
    cluster.isolate(isolated, secs(6));
    let calls = cluster.run_under(&Load::mixed(0..3, 30.0), secs(9));
    let latencies = latencies(&mut cluster, calls, &[proposer, other]);
    assert!(latencies.max() < ms(100), "{latencies}");
    assert_eq!(cluster.proposer(), Some(proposer));
}

#[test]
fn a_proposer_that_is_told_to_stop_hands_over_first() {
    let (mut cluster, [leaving, one, other]) = trio(Setup::of(3));
    cluster.retire(leaving);
    let calls = cluster.run_under(&Load::writes(0..3, 50.0), secs(1));
    assert_ne!(cluster.proposer(), Some(leaving));
    let latencies = latencies(&mut cluster, calls, &[leaving, one, other]);
    assert!(latencies.max() < ms(300), "{latencies}");
}
