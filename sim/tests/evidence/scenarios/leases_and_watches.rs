//! Leases that must last their TTL, and watches that must miss nothing.

use baxos_sim::{Cluster, Crash, FOREVER, Load, Setup, Watcher, ms, secs};

use super::*;

const LEASE: i64 = 7;

fn leased() -> Cluster {
    let mut cluster = Cluster::serving(Setup::of(3));
    cluster.must(|cluster| cluster.grant(A, LEASE, 2));
    cluster.must(|cluster| cluster.put_with(A, "lock", 0, LEASE));
    cluster
}

fn renew_for(cluster: &mut Cluster, host: usize, seconds: u64) {
    for _ in 0..seconds * 2 {
        cluster.must(|cluster| cluster.renew(host, LEASE));
        cluster.run_for(ms(500));
        cluster.expire_overdue_leases();
    }
}

#[test]
fn an_expiry_from_a_member_that_stalled_past_the_ttl_does_nothing() {
    let mut cluster = leased();
    cluster.delay_egress(C, secs(4), secs(1));
    let expiry = cluster.expire(C);
    renew_for(&mut cluster, A, 5);
    assert!(cluster.calls()[expiry].is_done());
    assert!(cluster.has_leases());
}

#[test]
fn a_lease_expires_though_all_members_restart_more_often_than_its_ttl() {
    let mut cluster = leased();
    let granted_by = cluster.now();
    while cluster.has_leases() {
        for host in 0..3 {
            cluster.crash(host, Crash::Kill, ms(10));
        }
        for _ in 0..8 {
            cluster.run_for(ms(100));
            cluster.expire_overdue_leases();
        }
        assert!(
            cluster.now() < granted_by + secs(7),
            "the TTL is 2 s, and each restart stops its clock for a moment"
        );
    }
}

#[test]
fn one_clock_that_is_an_hour_out_neither_ends_a_lease_nor_prolongs_it() {
    for error_ms in [3_600_000, -3_600_000] {
        let mut cluster = leased();
        cluster.hosts[C].clock_error_ms = error_ms;
        cluster.must(|cluster| cluster.expire(C));
        renew_for(&mut cluster, C, 4);
        assert!(cluster.has_leases());
        cluster.run_until(secs(3), "the lease has expired", |cluster| {
            cluster.expire_overdue_leases();
            !cluster.has_leases()
        });
    }
}

#[test]
fn a_member_that_restarts_an_hour_ahead_and_hears_only_one_peer_ends_no_lease() {
    let mut cluster = leased();
    cluster.crash(B, Crash::Kill, FOREVER);
    cluster.hosts[C].clock_error_ms = 3_600_000;
    cluster.crash(C, Crash::Kill, ms(10));
    cluster.run_for(ms(500));
    cluster.must(|cluster| cluster.expire(C));
    renew_for(&mut cluster, C, 3);
    assert!(cluster.has_leases());
}

#[test]
fn a_watch_on_a_member_that_catches_up_by_snapshot_continues_exactly_or_is_cancelled_as_compacted()
{
    for compact in [false, true] {
        let mut cluster = Cluster::serving(frequent_snapshots(3));
        let mut watcher = Watcher::new(C);
        watcher.read(&mut cluster);

        cluster.isolate(C, FOREVER);
        cluster.run_under(&Load::writes([A], 20.0), secs(1));
        if compact {
            cluster.must(|cluster| cluster.compact(A));
        }
        cluster.run_under(&Load::writes([A], 20.0), secs(1));
        cluster.run_until(secs(60), "the others have trimmed", |cluster| {
            trimmed(cluster, A).min(trimmed(cluster, B)) > delivered(cluster, C)
        });

        cluster.heal();
        cluster.run_until(secs(5), "the watch has seen everything", |cluster| {
            watcher.read(cluster);
            watcher.has_seen_everything(cluster)
        });
        assert_eq!(watcher.compactions, usize::from(compact));
    }
}

#[test]
fn a_slow_watcher_gets_every_event_before_any_progress_and_does_not_slow_writes() {
    let mut cluster = Cluster::serving(Setup::of(3));
    let mut watcher = Watcher::new(A);
    watcher.read(&mut cluster);
    let load = Load {
        value_bytes: 10_000,
        ..Load::writes([A], 1000.0)
    };
    let calls = cluster.run_under(&load, secs(1));
    assert!(latencies(&mut cluster, calls, &[A]).max() < ms(100));
    let reports = watcher.reports;
    cluster.run_until(secs(5), "progress is reported", |cluster| {
        watcher.read(cluster);
        watcher.reports > reports
    });
    assert!(watcher.has_seen_everything(&cluster) && watcher.compactions == 0);
}
