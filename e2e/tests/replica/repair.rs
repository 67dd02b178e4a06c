//! A running member finds damage to its files, and writes them again from the state that it holds.

use std::{fs, time::Duration};

use anyhow::{Result, ensure};
use baxos_e2e::{LocalCluster, Writer, eventually_within, flip_bit};

use crate::{admin, assert_says, converge, fill};

/// Small files are checked about every 10 s.
const FOUND_WITHIN: Duration = Duration::from_secs(30);

async fn await_repair(cluster: &mut LocalCluster, index: usize) -> Result<()> {
    let what = format!("m{index} to repair its file");
    eventually_within(FOUND_WITHIN, &what, async || {
        let log = cluster.process(index).log();
        let (_, after_finding) = log.split_once("found a damaged file").unwrap_or_default();
        let has_rewritten = after_finding.contains("rewrote a damaged file");
        ensure!(has_rewritten, "it has not said so");

        let repairs = cluster.metric(index, "baxos_files_repaired_total").await?;
        ensure!(repairs == 1.0, "it has not counted one repair");
        Ok(())
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn damage_that_nobody_reads_is_repaired_before_the_next_start() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    let writer = Writer::start(&[cluster.client(0)])?;
    writer.wait_for_more(30).await?;
    let written = writer.stop().await;
    for (index, name) in ["log", "snapshot"].into_iter().enumerate() {
        let file = cluster.data_dir(index).join(name);
        flip_bit(&file, fs::metadata(&file)?.len() / 3)?;
    }

    for index in 0..2 {
        await_repair(&mut cluster, index).await?;
    }
    assert_eq!(cluster.metric(2, "baxos_files_repaired_total").await?, 0.0);
    for index in 0..3 {
        cluster.kill(index).await?;
    }
    cluster.start_members(0..2, "")?;
    written.verify(&cluster.client(1)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_laggard_catches_up_from_the_only_other_member_though_its_snapshot_is_damaged()
-> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    cluster.kill(0).await?;
    let writer = Writer::start(&[cluster.client(2)])?;
    fill(&cluster.client(2), 40, 40, 20_000).await?;
    writer.wait_for_more(5).await?;
    let written = writer.stop().await;

    // After a restart, a member has no history from before its snapshot.
    let scratch = tempfile::tempdir()?;
    admin(&cluster, 2, "snapshot save")
        .arg(scratch.path().join("forced"))
        .await?;
    cluster.kill(2).await?;
    cluster.start_member(2, |replica| replica)?;
    cluster.wait_ready().await?;
    flip_bit(&cluster.data_dir(2).join("snapshot"), 700_000)?;
    cluster.kill(1).await?;
    cluster.start_member(0, |replica| replica)?;

    await_repair(&mut cluster, 2).await?;
    written.verify(&cluster.client(0)).await?;
    assert_says(&cluster.process(0).log(), "caught up by a peer's snapshot");
    cluster.start_member(1, |replica| replica)?;
    converge(&cluster.peer(0)).await
}
