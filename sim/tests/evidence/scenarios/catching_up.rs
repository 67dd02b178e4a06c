//! Members that have been away, and need history or a snapshot.

use baxos_sim::{Cluster, Crash, FOREVER, Load, Setup, Tail, ms, secs};

use super::*;

/// C has been away for so long that the others have trimmed what it lacks.
fn with_a_laggard(setup: Setup, load: &Load) -> Cluster {
    let mut cluster = Cluster::serving(setup);
    let left_at = delivered(&cluster, C);
    cluster.crash(C, Crash::Kill, FOREVER);
    cluster.run_under(load, secs(8));
    cluster.run_until(secs(60), "the others have trimmed", |cluster| {
        cluster.run_under(load, ms(100));
        trimmed(cluster, A).min(trimmed(cluster, B)) > left_at
    });
    cluster
}

#[test]
fn a_laggard_falls_back_to_a_snapshot_while_snapshots_keep_coming() {
    for mode in MODES {
        let load = Load::mixed([A, B], 30.0);
        let mut cluster = with_a_laggard(in_mode(mode, frequent_snapshots(3)), &load);
        cluster.start(C);
        cluster.run_under(&load, secs(2));
        assert!(cluster.hosts[C].is_ready(), "{mode:?} {cluster}");
        cluster.converge();
    }
}

#[test]
fn history_that_was_kept_for_a_snapshots_reader_is_dropped_once_it_has_caught_up() {
    let load = Load::writes([A, B], 30.0);
    let mut cluster = with_a_laggard(frequent_snapshots(3), &load);
    cluster.start(C);
    cluster.run_under(&load, secs(1));
    let caught_up_at = delivered(&cluster, C);
    cluster.run_under(&load, secs(4));
    assert!(
        trimmed(&cluster, A).min(trimmed(&cluster, B)) > caught_up_at,
        "{cluster}"
    );
}

#[test]
fn a_power_loss_at_any_moment_of_a_catch_up_loses_nothing() {
    for moment in (30..200).step_by(10) {
        let setup = Setup {
            seed: moment,
            ..frequent_snapshots(3)
        };
        let mut cluster = with_a_laggard(setup, &Load::writes([A], 5.0));
        cluster.hosts[C].sync_time = ms(15);
        cluster.start(C);
        cluster.run_under(&Load::mixed([A, C], 50.0), ms(moment));
        for host in 0..3 {
            cluster.crash(host, Crash::PowerLoss(Tail::Lost), ms(10));
        }
        cluster.converge();
    }
}

/// 100 kB a second are written, and the laggard's links carry five times that.
#[test]
fn a_catch_up_over_a_slow_link_under_load_finishes_without_flooding_it() {
    for snapshot_after_bytes in [200_000, 1 << 30] {
        let load = Load {
            value_bytes: 2000,
            ..Load::writes([A, B], 25.0)
        };
        let mut cluster = Cluster::serving(Setup {
            snapshot_after_bytes,
            ..Setup::of(3)
        });
        cluster.crash(C, Crash::Kill, FOREVER);
        cluster.run_under(&load, secs(20));

        for from in [A, B] {
            let link = cluster.network.link(from, C);
            link.bytes_per_second = Some(500_000);
            link.sent_bytes = 0;
        }
        cluster.start(C);
        let calls = cluster.run_under(&load, secs(10));
        assert!(
            cluster.hosts[C].is_ready() && delivered(&cluster, C) + 20 > cluster.decided(),
            "{cluster}"
        );

        let sent = cluster.network.link(A, C).sent_bytes + cluster.network.link(B, C).sent_bytes;
        // At worst the history is sent, and then a snapshot from a peer that has trimmed it.
        assert!(sent < 7_000_000, "{sent} bytes were sent");
        assert!(latencies(&mut cluster, calls, &[A, B]).max() < ms(200));
        cluster.converge();
    }
}
