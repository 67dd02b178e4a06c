//! Disks that hang, fail, fill up or are lost, and power losses.

use std::time::Duration;

use baxos_engine::{RequestError, StorageError};
use baxos_sim::{Cluster, Crash, FOREVER, Load, Outcome, Setup, Tail, ms, secs};

use super::*;

#[test]
fn a_hung_or_slow_disk_does_not_slow_the_others() {
    for (sync_time, hangs) in [(ms(1), true), (ms(500), false)] {
        let (mut cluster, [victim, one, other]) = trio(Setup::of(3));
        cluster.hosts[victim].sync_time = sync_time;
        cluster.hosts[victim].disk_hangs_until = if hangs { FOREVER } else { ms(0) };
        let calls = cluster.run_under(&Load::mixed(0..3, 50.0), secs(6));
        let latencies = latencies(&mut cluster, calls, &[victim, one, other]);
        assert!(latencies.max() < ms(100), "{latencies}");
        assert_eq!(cluster.hosts[victim].is_ready(), !hangs);
        cluster.heal();
        cluster.converge();
    }
}

#[test]
fn a_write_is_not_acknowledged_while_only_a_minority_can_sync_it() {
    for mode in MODES {
        let (mut cluster, [proposer, hung, dead]) = trio(in_mode(mode, Setup::of(3)));
        cluster.crash(dead, Crash::Kill, FOREVER);
        cluster.hosts[hung].disk_hangs_until = FOREVER;
        let call = cluster.put(proposer, "key");
        cluster.run_for(secs(10));
        assert!(
            !cluster.calls()[call].is_done(),
            "durability: the write is on one disk of three"
        );
        cluster.heal();
        cluster.converge();
    }
}

#[test]
fn everything_acknowledged_or_read_outlives_a_power_loss_of_all_members() {
    let tails = [Tail::Lost, Tail::CutShort, Tail::Zeroed, Tail::Garbled];
    for (mode, tail) in pairs(MODES, tails) {
        let mut cluster = Cluster::serving(in_mode(mode, frequent_snapshots(3)));
        for host in &mut cluster.hosts {
            host.sync_time = ms(20);
        }
        for _ in 0..3 {
            cluster.run_under(&Load::mixed(0..3, 50.0), ms(700));
            for host in 0..3 {
                cluster.crash(host, Crash::PowerLoss(tail), ms(10));
            }
            cluster.converge();
        }
        assert!(
            cluster.hosts.iter().all(|host| host.exit.is_none()),
            "a torn tail heals itself"
        );
    }
}

#[test]
fn repeated_kills_under_load_skip_no_command_and_run_none_twice() {
    let mut cluster = Cluster::serving(frequent_snapshots(3));
    for round in 0..30 {
        cluster.run_under(&Load::mixed(0..3, 50.0), ms(300));
        let victim = cluster.proposer().unwrap_or(round % 3);
        cluster.crash(victim, Crash::Kill, ms(100));
    }
    cluster.converge();
    let served = cluster.calls().iter().filter(|call| call.is_done()).count();
    assert!(
        served > cluster.calls().len() / 2,
        "only {served} calls were served"
    );
}

#[test]
fn a_member_with_a_corrupt_record_names_it_and_does_not_vote() {
    for file in ["log", "snapshot"] {
        let mut cluster = Cluster::serving(Setup::of(3));
        cluster.corrupt(B, file, cluster.hosts[B].disk.synced_bytes(file) / 2);
        cluster.must(|cluster| cluster.put(A, "two of three"));
        cluster.crash(C, Crash::Kill, FOREVER);
        cluster.start(B);
        let call = cluster.put(A, "one of three");
        assert_eq!(
            cluster.outcome(call),
            Outcome::Failed(RequestError::TimedOut)
        );
    }
}

#[test]
fn damage_that_was_found_is_found_again_after_a_power_loss() {
    let mut cluster = Cluster::serving(Setup::of(1));
    cluster.must(|cluster| cluster.put(A, "key"));
    cluster.corrupt(A, "log", cluster.hosts[A].disk.synced_bytes("log") - 1);
    cluster.crash(A, Crash::PowerLoss(Tail::Lost), ms(10));
    cluster.run_for(secs(1));
    assert!(
        cluster.hosts[A].node().is_none(),
        "it took the damage for a torn tail"
    );
}

#[test]
fn a_value_whose_batch_was_lost_with_its_only_disk_does_not_block_the_log() {
    let mut takeovers = 0;
    for (mode, seed) in pairs(MODES, 0..8) {
        let (mut cluster, [lost, successor, other]) = trio(Setup {
            mode,
            seed,
            ..Setup::of(3)
        });
        cluster.crash(other, Crash::Kill, FOREVER);
        cluster.cut_one_way(lost, successor, ms(100));
        cluster.put(lost, "accepted by one");
        cluster.run_for(ms(100));
        cluster.crash(lost, Crash::Kill, secs(6));
        cluster.put(successor, "waiting");
        cluster.run_for(secs(6));

        // The successor wins with a promise that names the batch, and has no time to fetch it.
        for _ in 0..20_000 {
            if cluster.proposer() == Some(successor) {
                break;
            }
            cluster.run_for(Duration::from_micros(500));
        }
        takeovers += usize::from(mode == Mode::MultiPaxos && cluster.proposer() == Some(successor));
        cluster.wipe(lost);
        cluster.start(other);
        cluster.run_for(secs(15));
        cluster.must(|cluster| cluster.put(successor, "after"));
    }
    assert!(takeovers > 0, "no run reached the case");
}

#[test]
fn a_leader_without_clients_gives_up_a_full_window_of_values_that_were_lost() {
    let mut takeovers = 0;
    for seed in 0..16 {
        let (mut cluster, [lost, successor, other]) = trio(Setup {
            mode: Mode::MultiPaxos,
            seed,
            window: 4,
            ..Setup::of(3)
        });
        cluster.crash(other, Crash::Kill, FOREVER);
        cluster.cut_one_way(lost, successor, ms(200));
        cluster.run_under(&Load::writes([lost], 200.0), ms(150));
        cluster.crash(lost, Crash::Kill, secs(6));
        cluster.run_for(secs(6));

        while cluster.proposer() != Some(successor) && cluster.now() < secs(20) {
            cluster.run_for(Duration::from_micros(500));
        }
        takeovers += usize::from(cluster.proposer() == Some(successor));
        cluster.wipe(lost);
        cluster.start(other);
        cluster.run_for(secs(15));
        cluster.must(|cluster| cluster.put(other, "after"));
    }
    assert!(takeovers > 0, "no run reached the case");
}

#[test]
fn the_log_goes_on_when_the_only_member_that_knew_a_decision_loses_its_disk() {
    for (mode, gap) in pairs(MODES, 0..40) {
        let (mut cluster, [lost, one, _]) = trio(Setup {
            mode,
            seed: gap,
            ..Setup::of(3)
        });
        // Some news of a decision is lost, and the next proposal is not.
        cluster.network.loss = 0.3;
        cluster.run_under(&Load::writes(lost..lost + 1, 200.0), ms(100 + gap));
        cluster.wipe(lost);
        cluster.heal();
        cluster.must(|cluster| cluster.put(one, "after"));
    }
}

#[test]
fn a_failed_sync_ends_the_process_and_acknowledges_nothing() {
    let mut cluster = Cluster::serving(Setup::of(1));
    cluster.run_for(secs(1));
    cluster.hosts[A].disk.fail_next_sync();
    let call = cluster.put(A, "key");
    assert_eq!(cluster.outcome(call), Outcome::Unknown);
    assert!(matches!(
        cluster.hosts[A].exit,
        Some(StorageError::Io { .. })
    ));
    // The pages that failed are in the cache still, and the next process must not build on them.
    cluster.converge();
    cluster.crash(A, Crash::PowerLoss(Tail::Lost), ms(10));
    cluster.converge();
}

#[test]
fn freeing_space_is_the_whole_repair_for_full_disks() {
    // The end comes in an append, in a snapshot or in the rewrite after it, and then again in each
    // recovery.
    for free_bytes in (0..6000).step_by(250) {
        let mut cluster = Cluster::serving(frequent_snapshots(3));
        for host in &cluster.hosts {
            host.disk.limit_space(Some(free_bytes));
        }
        cluster.run_under(&Load::writes(0..3, 50.0), secs(2));
        let calls = cluster.run_under(&Load::writes(0..3, 50.0), ms(500));
        assert!(!cluster.calls()[calls].iter().any(|call| call.is_done()));
        for host in &cluster.hosts {
            host.disk.limit_space(None);
        }
        cluster.converge();
    }
}

#[test]
fn a_member_whose_state_machine_has_failed_votes_on_and_recovers() {
    let mut cluster = Cluster::serving(frequent_snapshots(3));
    cluster.hosts[B].machine_fails_until = FOREVER;
    cluster.crash(C, Crash::Kill, FOREVER);
    cluster.run_for(secs(1));
    let calls = cluster.run_under(&Load::mixed([A], 50.0), secs(5));
    assert!(latencies(&mut cluster, calls, &[A]).max() < secs(1));
    assert!(!cluster.hosts[B].is_ready());
    assert!(
        trimmed(&cluster, B).0 > 50,
        "its log is kept short by its peer's snapshots"
    );
    cluster.heal();
    cluster.converge();
}
