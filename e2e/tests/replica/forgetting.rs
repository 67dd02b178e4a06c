//! A member that no longer holds what it promised finds out before it votes.

use std::{fs, path::Path, time::Duration};

use anyhow::{Result, ensure};
use baxos_e2e::{
    LocalCluster, ReplicaFlags, Writer, Written, copy_directory, free_address, replica, throughout,
};
use baxos_proto::admin::{StatusRequest, admin_client::AdminClient};
use nix::sys::signal::Signal;
use tokio::time::sleep;

use crate::{assert_says, converge};

/// Within this time, what a member has synced is on record away from its log, and with its peers.
const ON_RECORD: Duration = Duration::from_millis(1200);
const STALE: &str = "older or second copy";

/// Writes through a member for long enough that the first of the writes are on record.
async fn write_through(cluster: &LocalCluster, index: usize) -> Result<Written> {
    let writer = Writer::start(&[cluster.client(index)])?;
    writer.wait_for_more(12).await?;
    sleep(ON_RECORD).await;
    Ok(writer.stop().await)
}

/// Copies a running member's directory at one instant, as a volume snapshot does.
async fn copy_while_running(cluster: &mut LocalCluster, index: usize, to: &Path) -> Result<()> {
    cluster.process(index).signal(Signal::SIGSTOP)?;
    copy_directory(&cluster.data_dir(index), to).await?;
    cluster.process(index).signal(Signal::SIGCONT)
}

async fn expect_stale(cluster: &mut LocalCluster, index: usize) -> Result<()> {
    cluster.start_member(index, |replica| replica)?;
    let writer = Writer::start(&[cluster.client(index)])?;
    assert_says(&cluster.exits_as_corrupt(index).await?, STALE);
    let acknowledged = writer.stop().await.acknowledged;
    ensure!(
        acknowledged.is_empty(),
        "the copy acknowledged {acknowledged:?}"
    );
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_log_that_lost_its_synced_end_stops_the_member() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    let log = cluster.data_dir(2).join("log");
    cluster.kill(0).await?;
    let before = fs::read(&log)?.len();
    let written = write_through(&cluster, 1).await?;
    cluster.kill(1).await?;
    cluster.kill(2).await?;

    // With m0, which missed the writes, the damaged member would make a majority that knows nothing
    // of them.
    cluster.start_member(0, |replica| replica)?;
    let intact = fs::read(&log)?;
    let zeroed_from = |offset: usize| [&intact[..offset], &vec![0; intact.len() - offset]].concat();
    let between_frames = intact[..before].to_vec();
    let within_a_frame = intact[..before + 333].to_vec();
    let next_sector = (before + 512) / 512 * 512;
    for damaged in [
        between_frames,
        within_a_frame,
        zeroed_from(before),
        zeroed_from(next_sector),
    ] {
        fs::write(&log, &damaged)?;
        cluster.start_member(2, |replica| replica)?;
        let complaint = format!("{} is corrupt at offset ", log.display());
        assert_says(&cluster.exits_as_corrupt(2).await?, &complaint);
        assert!(fs::read(&log)? == damaged, "the evidence was touched");
    }

    cluster.start_member(1, |replica| replica)?;
    written.verify(&cluster.client(0)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_copy_from_an_earlier_start_is_refused_however_often_it_starts() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    let copy = tempfile::tempdir()?;
    cluster.kill(0).await?;
    copy_directory(&cluster.data_dir(0), copy.path()).await?;
    cluster.start_member(0, |replica| replica)?;
    let written = write_through(&cluster, 0).await?;
    for index in 0..3 {
        cluster.kill(index).await?;
    }

    // While nobody can tell it so, the copy starts more often than the original ever did.
    copy_directory(copy.path(), &cluster.data_dir(0)).await?;
    for _ in 0..3 {
        cluster.start_member(0, |replica| replica)?;
        cluster.wait_answering(0).await?;
        cluster.kill(0).await?;
    }
    cluster.start_member(1, |replica| replica)?;
    expect_stale(&mut cluster, 0).await?;

    // Once told, it remembers.
    cluster.kill(1).await?;
    expect_stale(&mut cluster, 0).await?;
    cluster.start_members(1..3, "")?;
    written.verify(&cluster.client(2)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_copy_from_earlier_in_the_same_run_is_refused_and_the_member_can_be_replaced()
-> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    let copy = tempfile::tempdir()?;
    copy_while_running(&mut cluster, 1, copy.path()).await?;
    let written = write_through(&cluster, 1).await?;
    cluster.kill(1).await?;
    copy_directory(copy.path(), &cluster.data_dir(1)).await?;
    for _ in 0..2 {
        expect_stale(&mut cluster, 1).await?;
    }

    crate::admin(&cluster, 0, "member remove m1").await?;
    fs::remove_dir_all(cluster.data_dir(1))?;
    cluster.start_member(1, |replica| replica)?;
    cluster.wait_answering(1).await?;
    crate::join(&cluster, 1, 0).await?;
    written.verify(&cluster.client(1)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_second_copy_elsewhere_never_serves_and_leaves_the_original_alone() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    let copy = tempfile::tempdir()?;
    copy_while_running(&mut cluster, 0, copy.path()).await?;
    let flags = ReplicaFlags::new("m0", copy.path().into(), free_address(), free_address());
    let mut twin = replica(&flags).spawn()?;

    let through_original = Writer::start(&[cluster.client(0)])?;
    let through_twin = Writer::start(&[flags.client.to_string()])?;
    let mut twin_admin = AdminClient::new(baxos_proto::channel(&flags.peer.to_string(), None)?);
    let check = async || {
        // The twin may as well exit.
        let twin_status = twin_admin.status(StatusRequest {}).await;
        let twin_is_ready = twin_status.is_ok_and(|status| status.get_ref().ready);
        ensure!(!twin_is_ready, "the twin is ready");

        let original = cluster.status(0).await?;
        ensure!(original.ready, "{}", original.unready_reason);
        Ok(())
    };
    let span = Duration::from_secs(3);
    throughout(span, "only the original to be ready", check).await?;

    twin.kill().await?;
    assert_eq!(through_twin.stop().await.acknowledged.len(), 0);
    let written = through_original.stop().await;
    assert_eq!(written.failures, [""; 0]);

    // Its peers have not come to take the original for the copy.
    cluster.kill(0).await?;
    cluster.start_member(0, |replica| replica)?;
    converge(&cluster.peer(0)).await?;
    written.verify(&cluster.client(0)).await
}
