//! Who belongs to a cluster, and who does not.

use std::fs;

use anyhow::{Result, ensure};
use baxos_e2e::{LocalCluster, Writer, etcdctl, eventually};
use baxos_proto::admin::Phase;

use crate::{admin, converge, join};

/// Kills one member of three that all hear each other, and waits until the other two have given up
/// on it.
async fn kill_and_miss(cluster: &mut LocalCluster, victim: usize) -> Result<()> {
    let survivors_reach = async |cluster: &LocalCluster, count: usize| {
        for index in (0..3).filter(|&index| index != victim) {
            let peers = cluster.status(index).await?.peers;
            ensure!(peers.iter().filter(|peer| peer.reachable).count() == count);
        }
        Ok(())
    };

    eventually("all members to be in touch", async || {
        survivors_reach(cluster, 2).await
    })
    .await?;
    cluster.kill(victim).await?;
    eventually("the victim to be missed", async || {
        survivors_reach(cluster, 1).await
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_cluster_grows_from_one_to_nine_and_shrinks_to_another_one_under_load() -> Result<()> {
    let mut cluster = LocalCluster::start(1, "--snapshot-after-bytes 20000").await?;
    let writer = Writer::start(&[cluster.client(0)])?;
    for _ in 1..9 {
        let newcomer = cluster.start_newcomer().await?;
        join(&cluster, newcomer, 0).await?;
    }
    let members = cluster.status(0).await?.members;
    assert_eq!(members.iter().filter(|member| !member.learner).count(), 9);
    converge(&cluster.peer(0)).await?;
    let growing = writer.stop().await;

    let writer = Writer::start(&[cluster.client(8)])?;
    admin(&cluster, 0, "member remove m0").await?;
    for leaving in 1..8 {
        admin(&cluster, 8, &format!("member remove m{leaving}")).await?;
        cluster.kill(leaving).await?;
    }
    writer.wait_for_more(5).await?;
    admin(&cluster, 8, "member remove m8")
        .fails_with("last voter")
        .await?;
    for written in [growing, writer.stop().await] {
        assert_eq!(written.failures, [""; 0]);
        written.verify(&cluster.client(8)).await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_member_removed_while_away_learns_so_and_its_disk_cannot_return() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    kill_and_miss(&mut cluster, 2).await?;
    admin(&cluster, 0, "member remove m1")
        .fails_with("no majority")
        .await?;
    admin(&cluster, 0, "member remove m7")
        .fails_with("the members are m0, m1, m2")
        .await?;
    admin(&cluster, 0, "status")
        .fails_with("not every voter is ready")
        .await?;
    admin(&cluster, 0, "member remove m2").await?;

    cluster.start_member(2, |replica| replica)?;
    eventually("m2 to learn of its removal", async || {
        ensure!(cluster.status(2).await?.phase() == Phase::Removed);
        Ok(())
    })
    .await?;
    admin(&cluster, 0, &format!("member add m2={}", cluster.peer(2)))
        .fails_with("was removed")
        .await?;
    cluster.kill(1).await?;
    etcdctl(&cluster.client(0), "put a b")
        .fails_with("etcdserver: ")
        .await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_learner_that_is_down_is_not_promoted() -> Result<()> {
    let mut cluster = LocalCluster::start(1, "").await?;
    let newcomer = cluster.start_newcomer().await?;
    let address = cluster.peer(newcomer);
    admin(&cluster, 0, &format!("member add other={address}"))
        .fails_with("is named m1")
        .await?;

    admin(&cluster, 0, &format!("member add m1={address}")).await?;
    cluster.kill(newcomer).await?;
    etcdctl(&cluster.client(0), "put a b").await?;
    admin(&cluster, 0, "member promote m1")
        .fails_with("has not caught up")
        .await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn another_clusters_member_at_a_dead_members_address_is_refused() -> Result<()> {
    let mut ours = LocalCluster::start(3, "").await?;
    let mut theirs = LocalCluster::start(3, "").await?;
    ours.kill(2).await?;
    theirs.kill(2).await?;
    etcdctl(&theirs.client(0), "put whose theirs").await?;
    fs::remove_dir_all(ours.data_dir(2))?;
    fs::rename(theirs.data_dir(2), ours.data_dir(2))?;
    ours.start_member(2, |replica| replica)?;

    ours.process(0).says("m2 belongs to cluster").await?;
    assert_eq!(etcdctl(&ours.client(0), "get whose").await?, "");
    ours.kill(1).await?;
    etcdctl(&ours.client(0), "put a b")
        .fails_with("etcdserver: ")
        .await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_sole_founder_that_is_wiped_bootstraps_no_second_cluster_beside_later_members()
-> Result<()> {
    let mut cluster = LocalCluster::start(1, "").await?;
    let newcomer = cluster.start_newcomer().await?;
    join(&cluster, newcomer, 0).await?;
    cluster.kill(0).await?;
    fs::remove_dir_all(cluster.data_dir(0))?;
    cluster.start_member(0, |replica| replica)?;

    eventually("m0 to hold back", async || {
        let reason = cluster.status(0).await?.unready_reason;
        ensure!(reason.contains("m1 knows a member at this address"));
        Ok(())
    })
    .await?;
    assert_eq!(cluster.status(0).await?.phase(), Phase::Blank);
    Ok(())
}
