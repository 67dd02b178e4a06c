//! A volume that fills up stops the state from growing, and nothing else.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use baxos_e2e::{LocalCluster, Volume, eventually_within};
use baxos_proto::commands::{QueryRequest, commands_client::CommandsClient};
use baxos_proto::{channel, echo};
use tonic::Code;

use crate::{redis::RedisCluster, tally::submit};

const VOLUME_MIB: u64 = 64;
const VOLUME_BYTES: usize = (VOLUME_MIB as usize) << 20;
/// The alarm comes and goes within some seconds.
const ALARM_DELAY: Duration = Duration::from_secs(30);

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn redis_on_small_volumes_refuses_growth_in_time_and_deleting_is_the_whole_repair()
-> Result<()> {
    const VALUE_BYTES: usize = 256 << 10;
    let mut cluster = RedisCluster::new("")?;
    let mut volumes = Vec::new();
    for index in 0..3 {
        volumes.push(Volume::mount(cluster.replicas.data_dir(index), VOLUME_MIB).await?);
    }
    cluster.start_replicas().await?;
    let mut client = cluster.client(2).await?;

    let value = "v".repeat(VALUE_BYTES);
    let mut taken = 0;
    let refusal = loop {
        ensure!(
            taken * VALUE_BYTES < VOLUME_BYTES,
            "the cluster took more than a volume holds"
        );
        let add = format!("HSET bulk field{taken} {value}");
        let reply = client.call(&add).await?;
        if reply != "1" {
            break reply;
        }
        taken += 1;
    };
    ensure!(refusal.starts_with("OOM"), "{refusal}");
    ensure!(
        taken * VALUE_BYTES > VOLUME_BYTES / 8,
        "only {taken} values fit, under an eighth of a volume"
    );

    let mut other = cluster.client(0).await?;
    let all_there = format!("HLEN bulk -> {taken}");
    let script = [&all_there, "HDEL bulk field0 -> 1", "DEL bulk -> 1"];
    other.expect(&script).await?;
    let write = format!("SET again {value} -> OK");
    eventually_within(ALARM_DELAY, "a write", async || {
        client.expect(&[&write]).await
    })
    .await?;
    cluster.settled_contents().await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the binary: run `make test`"]
async fn only_small_commands_run_while_another_program_crowds_a_volume() -> Result<()> {
    let mut cluster = LocalCluster::new(3)?;
    let volume = Volume::mount(cluster.data_dir(2), VOLUME_MIB).await?;
    cluster.start_members(0..3, "--echo")?;
    cluster.wait_ready().await?;
    let endpoint = cluster.client(0);
    let command = |bytes| echo::command(bytes, 1, Duration::ZERO);
    let run = async |bytes| submit(&endpoint, "", command(bytes).into()).await;
    run(257).await.context("while there is room")?;

    // In small steps, because with much less room than raises the alarm even small commands are
    // refused.
    let mut room = 16 << 20;
    while cluster.status(0).await?.low_on_space.is_empty() {
        ensure!(room > 1 << 20, "there is no alarm with {room} bytes left");
        room = room * 4 / 5;
        volume.leave_only(room)?;
        tokio::time::sleep(Duration::from_millis(700)).await;
    }

    let large = run(257).await.map_err(|status| status.code());
    assert_eq!(large, Err(Code::ResourceExhausted));
    let low_on_space = cluster.status(0).await?.low_on_space;
    assert_eq!(low_on_space, [cluster.status(2).await?.member_id]);
    run(256).await.context("a small command")?;
    let mut client = CommandsClient::new(channel(&endpoint, None)?);
    let query = command(5000);
    client.query(QueryRequest { query }).await?;

    volume.remove_ballast()?;
    eventually_within(ALARM_DELAY, "a large command", async || {
        Ok(run(100_000).await?)
    })
    .await?;
    crate::expect_equal_digests(&cluster.peer(0)).await
}
