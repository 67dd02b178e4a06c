//! Volumes that fill up, and state machines too slow to keep the log short.

use baxos_engine::RequestError;
use baxos_sim::{Cluster, Load, Outcome, Setup, ms, secs};

use super::*;

const MIB: usize = 1 << 20;

/// Puts values of 1 MiB, a burst at a time, until one is refused for want of space. Returns how
/// many were tried.
fn fill(cluster: &mut Cluster, burst: usize) -> usize {
    let mut tried = 0;
    loop {
        let calls: Vec<_> = (tried..tried + burst)
            .map(|key| cluster.put_with(key % 3, &format!("k{key}"), MIB, 0))
            .collect();
        let outcomes: Vec<_> = calls
            .into_iter()
            .map(|call| cluster.outcome(call))
            .collect();
        assert!(
            cluster.hosts.iter().all(|host| host.exit.is_none()),
            "space: a full volume ended a member"
        );
        tried += burst;
        if outcomes.contains(&Outcome::Failed(RequestError::NoSpace)) {
            return tried;
        }
        assert!(tried < 400, "space: no write was refused");
        cluster.run_for(ms(50));
    }
}

#[test]
fn writes_are_refused_while_there_is_room_to_restart_delete_and_compact() {
    for (small, burst) in [(A..=C, 1), (A..=C, 30), (B..=B, 3)] {
        let mut cluster = Cluster::serving(Setup {
            snapshot_after_bytes: 4 << 20,
            ..Setup::of(3)
        });
        for host in small {
            cluster.hosts[host].disk.set_capacity(40 * MIB);
        }
        cluster.run_for(secs(1));
        let keys = fill(&mut cluster, burst);
        cluster.run_for(secs(3));

        for host in A..=C {
            cluster.start(host);
        }
        cluster.must(|cluster| cluster.get(A, "k0"));
        for key in 0..keys {
            cluster.must(|cluster| cluster.delete(A, &format!("k{key}")));
        }
        cluster.must(|cluster| cluster.compact(A));
        cluster.run_for(secs(5));
        assert!((A..=C).all(|host| node(&cluster, host).low_on_space().count() == 0));
        cluster.must(|cluster| cluster.put_with(A, "again", MIB, 0));
    }
}

#[test]
fn one_volume_that_something_else_has_filled_does_not_stop_the_others() {
    let mut cluster = Cluster::serving(Setup::of(3));
    cluster.hosts[C].disk.limit_space(Some(0));
    let calls = cluster.run_under(&Load::writes([A, B], 50.0), secs(3));
    cluster.run_for(secs(3));
    assert!(cluster.calls()[calls].iter().all(|call| call.is_done()));
}

/// Overwrites a few keys with 10 MB a second, and returns the largest that any member's log got.
fn largest_log(cluster: &mut Cluster, host: usize, seconds: usize) -> usize {
    let mut largest = 0;
    for step in 0..10 * seconds {
        cluster.put_with(host, "key", MIB, 0);
        if step % 3 == 0 {
            cluster.compact(host);
        }
        cluster.run_for(ms(100));
        for host in &cluster.hosts {
            largest = largest.max(host.disk.synced_bytes("log"));
        }
    }
    largest
}

#[test]
fn a_slow_state_machine_is_sent_ahead_by_a_peers_snapshot() {
    let mut cluster = Cluster::serving(Setup {
        snapshot_after_bytes: 4 << 20,
        ..Setup::of(3)
    });
    cluster.hosts[C].task_time = secs(2);
    let largest = largest_log(&mut cluster, A, 12);
    assert!(largest < 50 * MIB, "space: a log grew to {largest} bytes");
    cluster.hosts[C].task_time = ms(0);
    cluster.converge();
}

#[test]
fn state_machines_that_are_all_always_behind_still_take_snapshots() {
    let mut cluster = Cluster::serving(Setup {
        snapshot_after_bytes: 4 << 20,
        ..Setup::of(3)
    });
    for host in &mut cluster.hosts {
        host.task_time = ms(500);
    }
    let largest = largest_log(&mut cluster, A, 10);
    assert!(largest < 70 * MIB, "space: a log grew to {largest} bytes");
}
