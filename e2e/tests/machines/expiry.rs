//! Keys expire by the log's time, and by no clock of Redis's.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use baxos_e2e::eventually;
use nix::sys::signal::Signal;

use crate::redis::RedisCluster;

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn a_lock_is_held_for_its_time_and_then_free() -> Result<()> {
    let cluster = RedisCluster::start("").await?;
    let mut holder = cluster.client(0).await?;
    let mut rival = cluster.client(1).await?;
    let asked = Instant::now();
    holder.expect(&["SET lock holder NX PX 1500 -> OK"]).await?;
    eventually("the lock", async || {
        rival.expect(&["SET lock rival NX PX 600000 -> OK"]).await
    })
    .await?;

    let held = asked.elapsed();
    ensure!(
        held >= Duration::from_millis(1499),
        "the lock was lost after {held:?}"
    );
    holder.expect(&["GET lock -> rival"]).await
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn reads_miss_an_expired_key_and_an_idle_cluster_frees_it() -> Result<()> {
    let cluster = RedisCluster::start("").await?;
    let mut writer = cluster.client(0).await?;
    let mut reader = cluster.client(1).await?;
    let reads = [
        "GET moved -> nil",
        "TTL moved -> -2",
        "DBSIZE -> 0",
        "KEYS * -> []",
        "SCAN 0 -> [0 []]",
    ];
    for read in reads {
        writer
            .pipeline(&["MULTI", "SET brief v PX 50", "RENAME brief moved", "EXEC"])
            .await?;
        tokio::time::sleep(Duration::from_millis(60)).await;
        reader.expect(&[read]).await?;
    }

    writer.expect(&["SET unread v PX 50 -> OK"]).await?;
    for server in &cluster.servers {
        eventually("the key to be freed", async || {
            server.client().await?.expect(&["DBSIZE -> 0"]).await
        })
        .await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn a_late_member_and_a_replay_see_a_key_as_it_was() -> Result<()> {
    let mut cluster = RedisCluster::start("").await?;
    let mut client = cluster.client(0).await?;
    cluster.servers[1].process.signal(Signal::SIGSTOP)?;

    // One transaction has one time, so the key is alive when it is saved, however slow this machine
    // is.
    let transaction = [
        "MULTI",
        "SET brief 41 PX 1",
        "INCR brief",
        "COPY brief saved",
        "PERSIST saved",
        "EXEC",
    ];
    client.pipeline(&transaction).await?;
    client
        .expect(&["SET brief 7 PX 200 -> OK", "SET kept v EX 1000 -> OK"])
        .await?;
    tokio::time::sleep(Duration::from_millis(210)).await;
    client.expect(&["INCR brief -> 1"]).await?;
    let deadline = client.call("PEXPIRETIME kept").await?;

    cluster.servers[1].process.signal(Signal::SIGCONT)?;
    cluster.servers[2].restart().await?;
    for index in 0..3 {
        let script = [
            "MGET saved brief -> [42 1]",
            "TTL brief -> -1",
            &format!("PEXPIRETIME kept -> {deadline}"),
        ];
        cluster.expect(index, &script).await?;
    }
    cluster.settled_contents().await.map(drop)
}
