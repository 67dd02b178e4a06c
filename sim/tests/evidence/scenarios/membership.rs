//! Members that join, leave and are replaced.

use baxos_consensus::{Change, Refusal};
use baxos_sim::{Cluster, Crash, FOREVER, Load, Operator, Setup, Tail, ms, secs};

use super::*;

fn resize_under_load(cluster: &mut Cluster, voters: usize) {
    let mut operator = Operator::new(voters);
    cluster.run_until(secs(120), "the membership is as wanted", |cluster| {
        cluster.run_under(&Load::mixed(cluster.members(), 10.0), ms(50));
        operator.step(cluster);
        operator.is_done(cluster)
    });
    cluster.converge();
}

#[test]
fn a_wiped_member_does_not_vote_so_a_write_cannot_vanish() {
    let mut cluster = Cluster::serving(Setup::of(3));
    cluster.crash(C, Crash::Kill, FOREVER);
    cluster.must(|cluster| cluster.put(A, "on A and B"));
    cluster.crash(A, Crash::Kill, FOREVER);
    cluster.wipe(B);
    cluster.start(C);
    let calls = cluster.run_under(&Load::mixed([B, C], 5.0), secs(10));
    assert!(
        !cluster.calls()[calls].iter().any(|call| call.is_done()),
        "agreement: B voted"
    );

    cluster.start(A);
    resize_under_load(&mut cluster, 3);
    cluster.must(|cluster| cluster.get(B, "on A and B"));
}

#[test]
fn a_cluster_grows_from_one_to_nine_and_back_under_load() {
    for mode in MODES {
        let mut cluster = Cluster::serving(Setup {
            mode,
            window: 8,
            ..frequent_snapshots(1)
        });
        resize_under_load(&mut cluster, 9);
        resize_under_load(&mut cluster, 1);
        assert_eq!(cluster.membership().removed().len(), 8);
    }
}

#[test]
fn a_learner_makes_no_majority() {
    let mut cluster = Cluster::serving(Setup::of(2));
    let learner = cluster.add_host();
    let change = Change::AddLearner(cluster.describe(learner));
    cluster.must(|cluster| cluster.change(A, change));
    cluster.converge();
    cluster.crash(B, Crash::Kill, FOREVER);
    let calls = cluster.run_under(&Load::mixed([A, learner], 10.0), secs(6));
    assert!(
        !cluster.calls()[calls].iter().any(|call| call.is_done()),
        "agreement: the learner voted"
    );
}

#[test]
fn of_two_changes_at_once_one_is_refused() {
    let mut cluster = Cluster::serving(Setup::of(3));
    let calls = [B, C].map(|host| cluster.change(A, Change::Remove(cluster.describe(host).id)));
    let refusals = calls.map(|call| cluster.outcome(call));
    let busy = Refusal::Busy.to_string();
    assert_eq!(
        refusals,
        ["".into(), busy.into()].map(baxos_sim::Outcome::Done)
    );
    assert_eq!(cluster.members(), [A, C]);
}

#[test]
fn only_the_decided_membership_counts_after_an_interrupted_change_another_and_a_snapshot() {
    // The first change is lost, accepted by some, or decided, by when its proposer is cut down.
    for moment in (0..40).step_by(4) {
        let mut cluster = Cluster::serving(Setup {
            window: 4,
            ..frequent_snapshots(5)
        });
        let proposer = cluster.proposer().unwrap();
        let [away, first, second, other] = [1, 2, 3, 4].map(|offset| (proposer + offset) % 5);
        let left_at = delivered(&cluster, away);
        let remove = |cluster: &Cluster, host| Change::Remove(cluster.describe(host).id);
        cluster.crash(away, Crash::Kill, FOREVER);
        cluster.change(proposer, remove(&cluster, first));
        cluster.run_for(ms(moment));
        cluster.crash(proposer, Crash::PowerLoss(Tail::Lost), secs(1));
        cluster.run_for(secs(2));
        cluster.must(|cluster| cluster.change(other, remove(cluster, second)));
        cluster.run_under(&Load::writes([other], 20.0), secs(5));
        assert!(trimmed(&cluster, other).min(trimmed(&cluster, proposer)) > left_at);

        cluster.crash(second, Crash::Kill, FOREVER);
        cluster.start(away);
        cluster.converge();
        let governing = synod(&cluster, away).schedule().current();
        assert_eq!(governing, cluster.membership());
        assert!(!cluster.members().contains(&second));
    }
}

#[test]
fn a_removed_member_that_missed_its_removal_learns_of_it_and_disturbs_nobody() {
    let mut cluster = Cluster::serving(Setup::of(3));
    cluster.crash(C, Crash::Kill, FOREVER);
    cluster.must(|cluster| cluster.change(A, Change::Remove(cluster.describe(C).id)));
    cluster.run_for(secs(2));
    cluster.start(C);
    let calls = cluster.run_under(&Load::mixed(0..3, 20.0), secs(3));
    assert!(cluster.hosts[C].node().unwrap().is_removed());
    assert!(latencies(&mut cluster, calls, &[A, B]).max() < ms(100));
}

#[test]
fn a_member_may_be_switched_off_once_its_removal_has_settled() {
    // With the fourth dead, the other two can only learn the last choices of the old membership
    // from this one.
    let mut cluster = Cluster::serving(Setup::of(4));
    cluster.crash(3, Crash::Kill, FOREVER);
    cluster.delay_egress(A, secs(1), FOREVER);
    let id = cluster.describe(A).id;
    cluster.must(|cluster| cluster.change(A, Change::Remove(id)));
    cluster.run_until(secs(30), "it has settled", |cluster| {
        cluster.hosts[A]
            .node()
            .is_some_and(|node| node.core().is_membership_settled())
    });

    // What its links still hold is lost with its host.
    for host in [B, C] {
        cluster.crash(host, Crash::Kill, secs(2));
    }
    cluster.crash(A, Crash::Kill, FOREVER);
    cluster.run_for(secs(4));
    cluster.must(|cluster| cluster.put(B, "after"));
}
