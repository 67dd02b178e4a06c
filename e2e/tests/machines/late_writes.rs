//! A command runs soon after its timeout, or never.

use std::time::Duration;

use anyhow::{Result, ensure};
use baxos_e2e::eventually;
use tokio::time::{Instant, sleep, sleep_until};

use crate::redis::RedisCluster;
use crate::tally::{Tallies, submit};

const FLAGS: &str = "--request-timeout 1500ms";
/// A write that has not been ordered this long after its timeout never runs.
const GRACE: Duration = Duration::from_secs(3);

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn a_flush_that_timed_out_does_not_run_when_its_member_returns() -> Result<()> {
    let mut cluster = RedisCluster::start(FLAGS).await?;
    let mut stranded = cluster.client(1).await?;
    cluster.replicas.kill(0).await?;
    cluster.replicas.kill(2).await?;
    stranded
        .expect(&["FLUSHALL -> ERR the request timed out..."])
        .await?;
    let too_late = Instant::now() + GRACE;
    cluster.replicas.kill(1).await?;

    cluster.start_replica(0)?;
    cluster.start_replica(2)?;
    eventually("a write", async || {
        cluster.expect(0, &["SET newer v -> OK"]).await
    })
    .await?;
    sleep_until(too_late).await;
    cluster.start_replica(1)?;

    // A new write through m1 might overtake the flush and so rule it out. It gets its chance first.
    cluster.replicas.wait_ready().await?;
    sleep(Duration::from_secs(1)).await;
    eventually("a write", async || {
        cluster.expect(1, &["SET marker v -> OK"]).await
    })
    .await?;
    cluster.expect(1, &["GET newer -> v"]).await?;

    cluster.servers[2].restart().await?;
    cluster.settled_contents().await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the binary: run `make test`"]
async fn a_command_that_timed_out_never_reaches_the_application_and_its_id_stays_free() -> Result<()>
{
    let mut cluster = Tallies::start(FLAGS, |replica| replica).await?;
    let before = cluster.run(0, "before").await?.count;
    let proposer = cluster.replicas.proposer().await?;
    let origin = (proposer + 1) % 3;
    let others = [(proposer + 2) % 3, proposer];
    for index in others {
        cluster.replicas.kill(index).await?;
    }
    let endpoint = cluster.replicas.client(origin);
    let failure = submit(&endpoint, "late", "late".into()).await.unwrap_err();
    ensure!(failure.message().contains("timed out"), "{failure}");

    sleep(GRACE).await;
    for index in others {
        cluster.start_replica(index, |replica| replica)?;
    }
    let marker = cluster.run(origin, "marker").await?;
    assert_eq!(marker.count, before + 1, "the late command ran");
    assert_eq!(cluster.run(proposer, "late").await?.count, before + 2);
    cluster.replicas.wait_ready().await?;
    crate::expect_equal_digests(&cluster.replicas.peer(0)).await
}
