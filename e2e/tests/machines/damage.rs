//! Damaged and outdated data directories, where the state lives outside the replica.

use std::{fs, time::Duration};

use anyhow::{Result, ensure};
use baxos_e2e::{LocalCluster, baxos, copy_directory, eventually_within, flip_bit};

use crate::{redis::RedisCluster, tally::Tallies};

/// Damages m0's snapshot and m1's log while they run, waits for both to be repaired, and kills
/// every member.
async fn damage_and_kill(replicas: &mut LocalCluster) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    baxos("snapshot save")
        .arg(scratch.path().join("forced"))
        .arg("--endpoints")
        .arg(replicas.peer(0))
        .await?;
    for (index, name) in ["snapshot", "log"].into_iter().enumerate() {
        let file = replicas.data_dir(index).join(name);
        flip_bit(&file, fs::metadata(&file)?.len() / 2)?;
    }

    eventually_within(Duration::from_secs(30), "the repairs", async || {
        for index in 0..2 {
            let log = replicas.process(index).log();
            ensure!(
                log.contains("rewrote a damaged file"),
                "m{index} has made none"
            );
        }
        Ok(())
    })
    .await?;
    for index in 0..3 {
        replicas.kill(index).await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn damaged_files_are_written_again_from_redis_or_the_application() -> Result<()> {
    let redis = async {
        let mut cluster = RedisCluster::start("").await?;
        let writes = ["RPUSH queue a b c -> 3", "SET timed v EX 900 -> OK"];
        cluster.expect(0, &writes).await?;
        damage_and_kill(&mut cluster.replicas).await?;
        cluster.start_replicas().await?;

        let reads = ["LRANGE queue 0 -1 -> [a b c]", "TTL timed -> 8..."];
        cluster.expect(0, &reads).await?;
        cluster.settled_contents().await.map(drop)
    };
    let app = async {
        let mut cluster = Tallies::start("", |replica| replica).await?;
        let receipt = cluster.run(1, "once").await?;
        damage_and_kill(&mut cluster.replicas).await?;

        for index in 0..3 {
            cluster.start_replica(index, |replica| replica)?;
        }
        cluster.replicas.wait_ready().await?;
        assert_eq!(cluster.run(0, "once").await?, receipt);
        crate::expect_equal_digests(&cluster.replicas.peer(0)).await
    };
    tokio::try_join!(redis, app).map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn a_member_whose_redis_is_up_to_date_is_still_refused_with_a_cut_log_or_an_older_copy()
-> Result<()> {
    let mut cluster = RedisCluster::start("").await?;
    let directory = cluster.replicas.data_dir(1);
    let copy = tempfile::tempdir()?;
    cluster.replicas.kill(1).await?;
    copy_directory(&directory, copy.path()).await?;
    cluster.start_replica(1)?;

    let mut client = cluster.client(1).await?;
    let log = fs::File::options()
        .write(true)
        .open(directory.join("log"))?;
    let length_before = log.metadata()?.len();
    client
        .expect(&["INCRBY stock 5 -> 5", "DECR stock -> 4"])
        .await?;
    // What a member has synced is on record elsewhere within a second.
    tokio::time::sleep(Duration::from_millis(1200)).await;
    cluster.replicas.kill(1).await?;

    log.set_len(length_before)?;
    cluster.start_replica(1)?;
    let said = cluster.replicas.exits_as_corrupt(1).await?;
    ensure!(said.contains("log is corrupt at offset"));

    copy_directory(copy.path(), &directory).await?;
    cluster.start_replica(1)?;
    let said = cluster.replicas.exits_as_corrupt(1).await?;
    ensure!(said.contains("older or second copy"));
    cluster.expect(2, &["GET stock -> 4"]).await
}
