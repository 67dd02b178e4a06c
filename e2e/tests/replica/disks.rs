//! What becomes of acknowledged writes when processes die and disks go wrong.

use std::{fs, io::Write};

use anyhow::{Result, ensure};
use baxos_e2e::{LocalCluster, Volume, Writer, etcdctl, eventually, throttle};
use nix::sys::signal::Signal;

use crate::{admin, assert_says, converge, fill};

const FREQUENT_SNAPSHOTS: &str = "--snapshot-after-bytes 8000";

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn repeated_kills_under_load_skip_and_repeat_nothing_in_any_mode() -> Result<()> {
    let run = async |mode: &str| {
        let flags = format!("{FREQUENT_SNAPSHOTS} --mode {mode}");
        let mut cluster = LocalCluster::start(3, &flags).await?;
        let writer = Writer::start(&[0, 1, 2].map(|index| cluster.client(index)))?;
        for victims in [&[0][..], &[1], &[2], &[0, 1, 2], &[1, 2]] {
            writer.wait_for_more(10).await?;
            for &index in victims {
                cluster.kill(index).await?;
            }
            if victims.len() == 1 {
                writer.wait_for_more(15).await?;
            }
            cluster.start_members(victims.iter().copied(), &flags)?;
            cluster.wait_ready().await?;
        }

        let written = writer.stop().await;
        converge(&cluster.peer(0)).await?;
        written.verify(&cluster.client(2)).await
    };
    tokio::try_join!(run("cooperative"), run("paper"), run("multi-paxos")).map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn sigterm_ends_a_replica_cleanly_and_fails_no_write_of_the_others() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    let writer = Writer::start(&[cluster.client(2)])?;
    for index in [0, 1] {
        writer.wait_for_more(10).await?;
        cluster.process(index).signal(Signal::SIGTERM)?;
        assert!(cluster.process(index).wait().await?.success());
        writer.wait_for_more(10).await?;
        cluster.start_member(index, |replica| replica)?;
        cluster.wait_ready().await?;
    }
    let written = writer.stop().await;
    assert_eq!(written.failures, [""; 0]);
    written.verify(&cluster.client(0)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_torn_tail_heals_and_a_damaged_record_stops_the_member_by_file_and_offset() -> Result<()>
{
    let mut cluster = LocalCluster::start(3, "").await?;
    let writer = Writer::start(&[cluster.client(0)])?;
    writer.wait_for_more(20).await?;
    let log = cluster.data_dir(1).join("log");
    for tail in [&[0; 4096][..], b"half a frame"] {
        cluster.kill(1).await?;
        let mut file = fs::File::options().append(true).open(&log)?;
        file.write_all(tail)?;
        drop(file);
        cluster.start_member(1, |replica| replica)?;
        cluster.wait_ready().await?;

        let said = cluster.process(1).log();
        let dropped = said
            .lines()
            .find(|line| line.contains("dropped a torn tail"))
            .unwrap_or(&said);
        assert_says(dropped, &format!("\"bytes\":{}", tail.len()));
    }
    let written = writer.stop().await;
    written.verify(&cluster.client(1)).await?;

    cluster.kill(1).await?;
    for file in [log, cluster.data_dir(1).join("snapshot")] {
        let intact = fs::read(&file)?;
        let mut damaged = intact.clone();
        damaged[70] ^= 1;
        fs::write(&file, &damaged)?;
        cluster.start_member(1, |replica| replica)?;

        let status = cluster.process(1).wait().await?;
        assert_eq!(status.code(), Some(baxos_proto::EXIT_CORRUPT.into()));
        let complaint = format!("{} is corrupt at offset ", file.display());
        assert_says(&cluster.process(1).log(), &complaint);
        assert!(fs::read(&file)? == damaged, "the evidence was touched");
        fs::write(&file, intact)?;
    }
    written.verify(&cluster.client(0)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_full_disk_acknowledges_nothing_false_and_freeing_space_is_the_whole_repair() -> Result<()>
{
    let mut cluster = LocalCluster::new(1)?;
    let _volume = Volume::mount(cluster.data_dir(0), 24).await?;
    let ballast = cluster.data_dir(0).join("ballast");
    cluster.start_member(0, |replica| replica.words(FREQUENT_SNAPSHOTS))?;
    cluster.wait_ready().await?;
    let writer = Writer::start(&[cluster.client(0)])?;
    writer.wait_for_more(20).await?;

    // Another program takes all the space at once, so that no alarm can help.
    let zeros = vec![0; 24 << 20];
    let mut filler = fs::File::create(&ballast)?;
    eventually("the replica to stop", async || {
        drop(filler.write_all(&zeros));
        ensure!(cluster.process(0).log().contains("the disk failed"));
        Ok(())
    })
    .await?;
    assert_eq!(cluster.process(0).wait().await?.code(), Some(1));

    cluster.start_member(0, |replica| replica)?;
    drop(filler.write_all(&zeros));
    eventually("recovery to fail, or the next append", async || {
        drop(filler.write_all(&zeros));
        ensure!(cluster.process(0).log().contains("No space left on device"));
        Ok(())
    })
    .await?;
    cluster.process(0).wait().await?;

    drop(filler);
    fs::remove_file(ballast)?;
    cluster.start_member(0, |replica| replica)?;
    writer.wait_for_more(5).await?;
    writer.stop().await.verify(&cluster.client(0)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_wiped_member_with_its_old_flags_does_not_vote_until_it_is_replaced() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    cluster.kill(2).await?;
    etcdctl(&cluster.client(0), "put only-on m0-and-m1").await?;
    cluster.kill(0).await?;
    cluster.kill(1).await?;
    fs::remove_dir_all(cluster.data_dir(0))?;
    cluster.start_member(0, |replica| replica)?;
    cluster.start_member(2, |replica| replica)?;

    cluster.process(2).says("m0 has the disk of member").await?;
    for index in [0, 2] {
        etcdctl(&cluster.client(index), "put lost write")
            .fails_with("etcdserver: ")
            .await?;
        assert!(!cluster.status(index).await?.ready);
    }
    assert_eq!(cluster.status(0).await?.cluster_id, 0);

    cluster.start_member(1, |replica| replica)?;
    eventually("the removal", async || {
        admin(&cluster, 1, "member remove m0").await
    })
    .await?;
    crate::join(&cluster, 0, 1).await?;
    converge(&cluster.peer(0)).await?;
    let value = etcdctl(&cluster.client(0), "get --print-value-only only-on").await?;
    assert_eq!(value, "m0-and-m1");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_laggard_falls_back_to_a_snapshot_over_a_slow_link_under_load() -> Result<()> {
    const STATE_BYTES: u64 = 200 << 20;
    let mut cluster = LocalCluster::start(3, "").await?;
    cluster.kill(2).await?;
    fill(&cluster.client(0), 200, 200, 1 << 20).await?;
    let scratch = tempfile::tempdir()?;

    // A running member keeps history for a while in case a peer needs it. After a restart it has
    // only its snapshot.
    for index in [0, 1] {
        admin(&cluster, index, "snapshot save")
            .arg(scratch.path().join("forced"))
            .await?;
        cluster.kill(index).await?;
        cluster.start_member(index, |replica| replica)?;
        cluster.wait_ready().await?;
    }
    let writer = Writer::start(&[cluster.client(1)])?;

    let first = throttle(cluster.peer(0), 50e6).await?;
    let second = throttle(cluster.peer(1), 50e6).await?;
    let detours = format!("--dial-via m0={},m1={}", first.address, second.address);
    cluster.start_member(2, |replica| replica.words(&detours))?;

    let mut peak_while_copying = 0;
    eventually("m2 to install a snapshot", async || {
        let memory_bytes = cluster.status(2).await?.memory_bytes;
        let log = cluster.process(2).log();
        let installed = log.contains("caught up by a peer's snapshot");
        if !installed {
            peak_while_copying = peak_while_copying.max(memory_bytes);
        }
        ensure!(installed);
        Ok(())
    })
    .await?;
    assert!(
        peak_while_copying < STATE_BYTES * 2 / 3,
        "the transfer took {peak_while_copying} bytes of memory"
    );
    converge(&cluster.peer(0)).await?;
    writer.stop().await.verify(&cluster.client(2)).await
}
