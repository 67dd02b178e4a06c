//! Files that lose or change what was synced, and data directories that are put back.

use baxos_engine::StorageError;
use baxos_sim::{Cluster, Crash, FOREVER, Load, LostEnd, Setup, Tail, ms, secs};

use super::*;

fn is_stale(cluster: &Cluster, host: usize) -> bool {
    matches!(cluster.hosts[host].exit, Some(StorageError::Stale { .. }))
        && cluster.hosts[host].node().is_none()
}

#[test]
fn a_log_that_has_lost_its_synced_end_is_refused() {
    for (lost_bytes, how) in pairs([1, 30, 700], [LostEnd::Truncated, LostEnd::Zeroed]) {
        let mut cluster = Cluster::serving(Setup::of(3));
        cluster.run_under(&Load::writes([A], 50.0), secs(1));
        let at = cluster.hosts[B].disk.synced_bytes("log") - lost_bytes;
        cluster.lose_end_of_log(B, at, how);
    }
}

#[test]
fn after_a_power_loss_the_witness_still_knows_what_was_synced_a_second_before() {
    let mut cluster = Cluster::serving(Setup::of(3));
    cluster.must(|cluster| cluster.put(B, "key"));
    let synced_bytes = cluster.hosts[B].disk.synced_bytes("log");
    cluster.run_for(secs(1));
    cluster.crash(B, Crash::PowerLoss(Tail::Lost), FOREVER);
    cluster.lose_end_of_log(B, synced_bytes - 1, LostEnd::Zeroed);
}

#[test]
fn a_member_put_back_from_an_older_copy_stops_before_it_votes_and_stays_stopped() {
    for (mode, restarts) in pairs(MODES, [0, 1, 3]) {
        let mut cluster = Cluster::serving(in_mode(mode, Setup::of(3)));
        let copy = cluster.hosts[C].disk.copy();
        for _ in 0..restarts {
            cluster.crash(C, Crash::Kill, ms(10));
            cluster.converge();
        }
        cluster.run_under(&Load::writes([A, B], 50.0), secs(1));

        // Starts that no peer sees do not help it past the incarnation that they remember.
        cluster.isolate(C, ms(1003));
        cluster.run_for(ms(50));
        cluster.put_back(C, copy);
        for _ in 0..2 * restarts {
            cluster.run_for(ms(100));
            cluster.start(C);
        }
        cluster.run_under(&Load::mixed([A, B], 500.0), secs(2));
        assert!(is_stale(&cluster, C), "forgetting: it runs on");

        for host in [A, B] {
            cluster.crash(host, Crash::Kill, FOREVER);
        }
        cluster.start(C);
        assert!(
            is_stale(&cluster, C),
            "forgetting: the verdict was not stored"
        );
    }
}

#[test]
fn peers_remember_a_member_through_their_own_snapshots_and_power_losses() {
    for setup in [Setup::of(3), frequent_snapshots(3)] {
        let mut cluster = Cluster::serving(setup);
        let copy = cluster.hosts[C].disk.copy();
        cluster.run_under(&Load::writes([A], 50.0), secs(1));
        cluster.crash(C, Crash::Kill, FOREVER);
        cluster.run_under(&Load::writes([A], 50.0), secs(1));

        for host in [A, B] {
            cluster.crash(host, Crash::PowerLoss(Tail::Lost), ms(10));
        }
        cluster.run_for(ms(100));
        cluster.put_back(C, copy);
        cluster.run_for(secs(2));
        assert!(is_stale(&cluster, C), "forgetting: it runs on");
    }
}

#[test]
fn a_second_copy_is_found_out_even_when_it_has_synced_more_than_the_first() {
    let mut cluster = Cluster::serving(Setup::of(3));
    cluster.crash(C, Crash::Kill, FOREVER);
    let original = cluster.hosts[C].disk.copy();

    // Both copies arrive at the same incarnation. The second syncs as it learns, and is never
    // heard.
    for host in [A, B] {
        cluster.cut_one_way(C, host, FOREVER);
    }
    cluster.start(C);
    cluster.run_under(&Load::writes([A], 50.0), secs(10));
    let second = std::mem::replace(&mut cluster.hosts[C].disk, original);
    cluster.start(C);
    cluster.heal();
    cluster.run_until(secs(5), "the first is ready", |cluster| {
        cluster.hosts[C].is_ready()
    });

    cluster.put_back(C, second);
    cluster.run_for(secs(2));
    assert!(is_stale(&cluster, C), "forgetting: it runs on");
}

#[test]
fn an_older_copy_that_was_stopped_does_not_get_the_real_disk_refused() {
    let mut cluster = Cluster::serving(Setup::of(3));
    cluster.crash(B, Crash::Kill, FOREVER);
    cluster.run_for(secs(1));
    let copy = cluster.hosts[C].disk.copy();
    cluster.run_for(secs(1));

    // It meets the peer that knows no better first.
    cluster.start(B);
    cluster.cut(A, C, ms(250));
    let real = cluster.hosts[C].disk.copy();
    cluster.put_back(C, copy);
    cluster.run_for(secs(2));
    assert!(is_stale(&cluster, C));

    cluster.bring_back(C, real);
    cluster.converge();
}

#[test]
fn a_running_member_rewrites_a_damaged_file() {
    for file in ["log", "snapshot"] {
        let mut cluster = Cluster::serving(Setup::of(3));
        cluster.rot(B, file, cluster.hosts[B].disk.synced_bytes(file) / 2);
        cluster.run_for(secs(11));
        assert!(
            !cluster.hosts[B].disk.has_rot(),
            "repair: the {file} is still damaged"
        );
        assert_eq!(node(&cluster, B).files_repaired(), 1);
        cluster.crash(B, Crash::PowerLoss(Tail::Lost), ms(10));
        cluster.converge();
    }
}

#[test]
fn a_member_that_needs_its_damaged_snapshot_gets_a_peers() {
    let mut cluster = Cluster::serving(frequent_snapshots(3));
    cluster.run_under(&Load::writes([A], 50.0), secs(1));
    let middle = cluster.hosts[B].disk.synced_bytes("snapshot") / 2;
    cluster.rot(B, "snapshot", middle);
    cluster.hosts[B].machine_fails_until = cluster.now() + secs(1);
    cluster.run_for(secs(12));
    assert!(
        cluster.hosts[B].is_ready() && !cluster.hosts[B].disk.has_rot(),
        "repair: it has no snapshot to load"
    );
}

#[test]
fn a_member_catches_up_soon_from_the_only_snapshot_though_that_is_damaged() {
    let mut cluster = Cluster::serving(Setup {
        scrub_interval: secs(60),
        ..Setup::of(3)
    });
    cluster.crash(C, Crash::Kill, FOREVER);
    cluster.run_for(secs(6));
    cluster.must(|cluster| cluster.take_snapshot(A));
    cluster.run_for(secs(2));
    cluster.rot(A, "snapshot", 40);
    cluster.crash(B, Crash::Kill, FOREVER);
    cluster.start(C);
    cluster.run_until(secs(5), "the third is ready", |cluster| {
        cluster.hosts[C].is_ready()
    });
}
