//! Wrong clocks, outages, and writes that come too late.

use baxos_engine::RequestError;
use baxos_sim::{Cluster, Crash, FOREVER, Load, Network, Outcome, Setup, ms, secs};

use super::*;

const LEASE: i64 = 7;
const HOUR_MS: i64 = 3_600_000;

/// Runs as the etcd server would. The cluster itself checks that no lease ends early.
fn run_expiring_leases(cluster: &mut Cluster, tenths: u64) {
    for _ in 0..tenths {
        cluster.run_for(ms(100));
        cluster.expire_overdue_leases();
    }
}

#[test]
fn a_lease_lasts_its_ttl_with_one_member_away_and_another_with_a_wrong_date() {
    for (is_paused, error_ms) in pairs([false, true], [HOUR_MS, -HOUR_MS]) {
        let mut cluster = Cluster::serving(Setup::of(3));
        match is_paused {
            true => cluster.hosts[C].paused_until = cluster.now() + secs(22),
            false => cluster.crash(C, Crash::Kill, secs(22)),
        }
        cluster.hosts[A].clock_error_ms = error_ms;
        cluster.crash(A, Crash::Kill, ms(10));
        cluster.run_for(secs(20));

        cluster.must(|cluster| cluster.grant(A, LEASE, 15));
        let granted = cluster.time();
        run_expiring_leases(&mut cluster, 145);
        assert!(cluster.has_leases());
        assert!(
            cluster.time().elapsed_ms - granted.elapsed_ms <= 14_600,
            "elapsed time: it has jumped"
        );
        run_expiring_leases(&mut cluster, 25);
        assert!(!cluster.has_leases());
    }
}

#[test]
fn leases_end_on_time_through_a_jump_of_all_dates() {
    for error_ms in [9000 * HOUR_MS, -9000 * HOUR_MS] {
        // A member that has just started cannot tell by itself that there was no outage.
        let mut cluster = Cluster::serving(Setup::of(3));
        cluster.run_for(secs(2));
        cluster.start(B);
        cluster.run_until(secs(1), "it is ready", |cluster| {
            cluster.hosts[B].is_ready()
        });
        cluster.must(|cluster| cluster.grant(A, LEASE, 5));
        let granted = cluster.time();

        for error_ms in [error_ms, 0] {
            for host in &mut cluster.hosts {
                host.clock_error_ms = error_ms;
            }
            cluster.must(|cluster| cluster.put(B, "key"));
            run_expiring_leases(&mut cluster, 10);
        }
        run_expiring_leases(&mut cluster, 25);
        assert!(cluster.has_leases());
        run_expiring_leases(&mut cluster, 25);
        assert!(!cluster.has_leases());

        let now = cluster.time();
        let passed = [
            now.elapsed_ms - granted.elapsed_ms,
            now.date_ms - granted.date_ms,
            now.unix_ms - granted.unix_ms,
        ];
        assert!(
            passed.iter().all(|passed| (6500..7500).contains(passed)),
            "elapsed time: {passed:?}"
        );
    }
}

#[test]
fn a_monotonic_clock_that_runs_fast_ends_no_lease() {
    for down_for in [ms(10), FOREVER] {
        let mut cluster = Cluster::serving(Setup::of(3));
        cluster.hosts[A].clock_speed = 3;
        cluster.crash(A, Crash::Kill, ms(10));
        cluster.run_for(secs(1));
        cluster.crash(C, Crash::Kill, down_for);
        cluster.run_for(secs(2));

        cluster.must(|cluster| cluster.grant(B, LEASE, 10));
        let granted = cluster.time();
        let granted_at = cluster.now();
        for host in [A, B].repeat(6) {
            cluster.must(|cluster| cluster.put(host, "key"));
            run_expiring_leases(&mut cluster, 10);
        }
        assert!(!cluster.has_leases());
        let gained = ms(cluster.time().elapsed_ms - granted.elapsed_ms)
            .saturating_sub(cluster.now() - granted_at);
        assert!(gained < ms(400), "elapsed time: it has gained {gained:?}");
    }
}

#[test]
fn members_that_only_follow_a_fast_clock_serve_reads() {
    let mut cluster = Cluster::serving(Setup::of(5));
    cluster.hosts[A].clock_speed = 2;
    for _ in 0..3 {
        cluster.start(A);
        cluster.run_for(secs(10));
    }
    for host in 0..5 {
        cluster.must(|cluster| cluster.get(host, "key"));
    }
}

#[test]
fn reads_are_served_in_an_idle_cluster_with_one_hung_disk() {
    for (mode, hung) in pairs(MODES, [A, B, C]) {
        let mut cluster = Cluster::serving(in_mode(mode, Setup::of(3)));
        cluster.hosts[hung].disk_hangs_until = FOREVER;
        cluster.run_for(secs(20));
        cluster.must(|cluster| cluster.get((hung + 1) % 3, "key"));
    }
}

#[test]
fn a_jump_of_all_dates_is_no_outage_on_links_so_slow_that_uptime_keeps_stalling() {
    let mut cluster = Cluster::serving(Setup {
        network: Network::new(|_, _| ms(700)),
        ..Setup::of(3)
    });
    cluster.run_under(&Load::writes(A..=C, 5.0), secs(20));
    let began = cluster.time();
    for host in &mut cluster.hosts {
        host.clock_error_ms = HOUR_MS;
    }
    cluster.run_for(secs(10));
    assert!(
        cluster.time().elapsed_ms - began.elapsed_ms < 13_000,
        "elapsed time: it has jumped"
    );
}

#[test]
fn time_without_a_working_majority_counts_as_elapsed_but_not_against_a_lease() {
    let outages: [fn(&mut Cluster, usize); 4] = [
        |cluster, host| cluster.crash(host, Crash::Kill, secs(30)),
        |cluster, host| cluster.isolate(host, secs(30)),
        |cluster, host| cluster.hosts[host].paused_until = cluster.now() + secs(30),
        |cluster, host| cluster.hosts[host].disk_hangs_until = cluster.now() + secs(30),
    ];
    for (outage, first) in pairs(outages, [A, B]) {
        let mut cluster = Cluster::serving(Setup::of(3));
        cluster.must(|cluster| cluster.grant(A, LEASE, 5));
        let granted = cluster.time();
        let granted_at = cluster.now();
        for host in first..=C {
            outage(&mut cluster, host);
        }

        run_expiring_leases(&mut cluster, 300 + 40);
        assert!(cluster.has_leases(), "lease: the outage counted against it");
        run_expiring_leases(&mut cluster, 50);
        assert!(!cluster.has_leases());

        let elapsed = ms(cluster.time().elapsed_ms - granted.elapsed_ms);
        let behind = (cluster.now() - granted_at).saturating_sub(elapsed);
        assert!(behind < secs(1), "elapsed time: it is {behind:?} behind");
    }
}

#[test]
fn a_write_that_timed_out_does_not_run_when_its_member_returns() {
    for (mode, outage) in pairs(MODES, [secs(1), secs(3600)]) {
        let (mut cluster, [_, late, _]) = trio(in_mode(mode, Setup::of(3)));
        let others = [(late + 1) % 3, (late + 2) % 3];
        for host in others {
            cluster.crash(host, Crash::Kill, outage);
        }
        let delete = cluster.delete(late, "key");
        cluster.run_for(ms(500));
        cluster.crash(late, Crash::Kill, FOREVER);

        cluster.run_for(outage.max(secs(17)) + ms(100));
        cluster.run_until(secs(30), "two serve", |cluster| {
            cluster.hosts[others[0]].is_ready()
        });
        cluster.must(|cluster| cluster.put(others[0], "key"));
        cluster.start(late);
        cluster.converge();
        assert!(
            !cluster.calls()[delete].has_run(),
            "late write: the delete ran"
        );
    }
}

#[test]
fn a_write_that_is_the_first_to_be_ordered_after_an_outage_has_expired() {
    for all_restart in [false, true] {
        let (mut cluster, [_, late, _]) = trio(Setup::of(3));
        cluster.isolate(late, secs(60));
        cluster.isolate((late + 1) % 3, secs(60));
        let delete = cluster.delete(late, "key");
        cluster.run_for(ms(200));
        if all_restart {
            for host in A..=C {
                cluster.crash(host, Crash::Kill, secs(60));
            }
        }

        cluster.run_for(secs(62));
        cluster.converge();
        assert!(
            !cluster.calls()[delete].has_run(),
            "late write: the delete ran"
        );
        assert_eq!(node(&cluster, late).writes_expired(), 1);
    }
}

#[test]
fn a_write_that_only_its_proposer_accepted_does_not_run_after_a_read_that_missed_it() {
    for seed in 0..16 {
        let (mut cluster, [proposer, one, other]) = trio(Setup {
            seed,
            ..Setup::of(3)
        });
        cluster.must(|cluster| cluster.put(proposer, "key"));
        cluster.run_for(ms(100));
        for host in [one, other] {
            cluster.crash(host, Crash::Kill, secs(20));
        }
        let delete = cluster.delete(proposer, "key");
        cluster.run_for(secs(19));

        // The two return first. A read needs no disk, so it is quicker than their try, which the
        // proposer then joins.
        for host in [one, other] {
            cluster.hosts[host].sync_time = ms(200);
        }
        cluster.isolate(proposer, ms(1500 + 60 * seed));
        cluster.run_for(ms(1001));

        cluster.must(|cluster| cluster.get(one, "key"));
        let had_run = cluster.calls()[delete].has_run();
        cluster.converge();
        assert_eq!(
            cluster.calls()[delete].has_run(),
            had_run,
            "late write: it ran after the read"
        );
    }
}

#[test]
fn the_return_of_a_member_whose_uptime_is_ahead_ends_no_lease_early() {
    // The others restart from the time in the log, and do not hear it while it runs on as far as it
    // may.
    let mut cluster = Cluster::serving(Setup::of(3));
    cluster.isolate(C, FOREVER);
    for host in [A, B] {
        cluster.crash(host, Crash::Kill, secs(1));
    }
    cluster.run_for(secs(1));
    cluster.heal();
    for host in [A, B] {
        cluster.cut_one_way(C, host, FOREVER);
    }
    cluster.run_until(secs(5), "two serve", |cluster| cluster.hosts[A].is_ready());

    cluster.must(|cluster| cluster.grant(A, LEASE, 2));
    cluster.heal();
    cluster.run_until(secs(5), "the lease has expired", |cluster| {
        cluster.expire_overdue_leases();
        !cluster.has_leases()
    });
}

#[test]
fn a_write_that_waited_in_a_socket_through_a_long_pause_is_refused() {
    let mut cluster = Cluster::serving(Setup::of(3));
    cluster.hosts[C].paused_until = cluster.now() + secs(3);
    let delete = cluster.delete(C, "key");
    assert_eq!(
        cluster.outcome(delete),
        Outcome::Failed(RequestError::NoMajority),
        "late write: it was taken"
    );
}

#[test]
fn a_member_that_writes_while_it_hears_nothing_adds_no_elapsed_time() {
    let (mut cluster, [proposer, deaf, other]) = trio(Setup::of(3));
    let began = cluster.time();
    let began_at = cluster.now();
    for _ in 0..5 {
        for host in [proposer, other] {
            cluster.cut_one_way(host, deaf, secs(4));
        }
        cluster.run_under(&Load::writes([deaf], 5.0), secs(6));
    }
    let gained =
        ms(cluster.time().elapsed_ms - began.elapsed_ms).saturating_sub(cluster.now() - began_at);
    assert!(gained < ms(250), "elapsed time: it has gained {gained:?}");
}

#[test]
fn time_keeps_its_pace_under_load_and_while_the_proposer_is_delayed() {
    let (mut cluster, [victim, one, other]) = trio(Setup::of(3));
    let began = cluster.time();
    let began_at = cluster.now();
    cluster.delay_egress(victim, secs(4), secs(20));
    cluster.run_under(&Load::mixed([one, other], 50.0), secs(30));
    let lost = (cluster.now() - began_at).abs_diff(ms(cluster.time().uptime_ms - began.uptime_ms));
    assert!(lost < ms(500), "uptime is off by {lost:?}");
}
