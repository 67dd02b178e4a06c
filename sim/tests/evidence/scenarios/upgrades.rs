//! Members of two releases side by side, and the rise of the cluster version.

use baxos_consensus::Version;
use baxos_sim::{Cluster, Crash, FOREVER, Load, Setup, ms, secs};

use super::*;

fn formats(cluster: &Cluster) -> Vec<Version> {
    cluster
        .hosts
        .iter()
        .flat_map(|host| ["log", "snapshot"].map(|file| host.disk.format(file)))
        .collect()
}

#[test]
fn the_version_and_the_formats_rise_only_once_every_member_is_upgraded() {
    for mode in MODES {
        let mut cluster = Cluster::serving(Setup {
            mode,
            version: Version::V1,
            ..frequent_snapshots(3)
        });
        cluster.must(|cluster| cluster.grant(A, 7, 60));
        for (host, release) in [
            (A, Version::V2),
            (B, Version::V2),
            (A, Version::V1),
            (C, Version::V2),
            (A, Version::V2),
        ] {
            assert_eq!(
                (cluster.version(), formats(&cluster)),
                (Version::V1, vec![Version::V1; 6]),
                "upgrade: too soon"
            );
            cluster.install(host, release, ms(100));
            cluster.run_under(&Load::mixed(0..3, 30.0), secs(2));
            cluster.converge();
        }
        cluster.run_under(&Load::mixed(0..3, 30.0), secs(2));
        assert_eq!(
            (cluster.version(), formats(&cluster)),
            (Version::V2, vec![Version::V2; 6])
        );
        cluster.must(|cluster| cluster.expire(A));
        assert!(cluster.has_leases());
    }
}

#[test]
fn the_version_does_not_rise_while_a_member_is_on_its_way_back() {
    let mut cluster = Cluster::serving(Setup {
        version: Version::V1,
        ..Setup::of(3)
    });
    for host in [A, B] {
        cluster.install(host, Version::V2, ms(10));
    }
    cluster.converge();
    cluster.install(B, Version::V1, secs(3));
    cluster.install(C, Version::V2, ms(10));
    cluster.run_for(secs(5));
    cluster.converge();
    assert_eq!(cluster.version(), Version::V1);
}

#[test]
fn a_log_has_the_new_format_before_it_holds_what_the_old_release_cannot_read() {
    let mut cluster = Cluster::serving(Setup {
        version: Version::V1,
        ..Setup::of(3)
    });
    for host in A..=C {
        cluster.install(host, Version::V2, ms(10));
    }

    let has_risen =
        |cluster: &Cluster, host: usize| cluster.hosts[host].disk.format("log") == Version::V2;
    while !(A..=C).any(|host| has_risen(&cluster, host)) {
        assert_eq!(
            cluster.version(),
            Version::V1,
            "upgrade: it was decided in logs of format 1"
        );
        assert!(cluster.now() < secs(10));
        cluster.run_for(ms(1));
    }
    assert_eq!(
        cluster.version(),
        Version::V1,
        "upgrade: it was decided in logs of format 1"
    );

    for host in A..=C {
        cluster.crash(host, Crash::Kill, FOREVER);
    }
    cluster.heal();
    cluster.converge();
    assert_eq!(cluster.version(), Version::V2);
}

#[test]
fn time_that_a_jump_of_all_dates_stopped_in_version_1_runs_again_in_version_2() {
    let mut cluster = Cluster::serving(Setup {
        version: Version::V1,
        ..Setup::of(3)
    });
    for error_ms in [1 << 35, 0] {
        for host in &mut cluster.hosts {
            host.clock_error_ms = error_ms;
        }
        cluster.run_under(&Load::writes([A], 10.0), secs(1));
    }
    cluster.must(|cluster| cluster.grant(A, 7, 2));
    for host in A..=C {
        cluster.install(host, Version::V2, ms(10));
    }
    cluster.run_until(secs(5), "the lease has expired", |cluster| {
        cluster.expire_overdue_leases();
        !cluster.has_leases()
    });
}
