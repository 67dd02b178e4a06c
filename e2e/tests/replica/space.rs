//! A volume that fills up stops the store from growing, and nothing else.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{LocalCluster, Volume, etcdctl, eventually, eventually_within};
use baxos_proto::etcd::{PutRequest, kv_client::KvClient};

use crate::{assert_says, converge};

const VOLUME_MIB: u64 = 72;
const VOLUME_BYTES: usize = (VOLUME_MIB as usize) << 20;
const VALUE_BYTES: usize = 192 << 10;

async fn put(endpoint: &str, number: usize) -> Result<()> {
    let key = format!("bulk/{number:04}").into();
    let request = PutRequest {
        key,
        value: vec![number as u8; VALUE_BYTES].into(),
        ..PutRequest::default()
    };
    KvClient::new(baxos_proto::channel(endpoint, None)?)
        .put(request)
        .await?;
    Ok(())
}

/// Writes until writes are refused for good, and returns how many were not. The first refusals may
/// pass, when a snapshot turns out smaller than was feared.
async fn fill_up(endpoint: &str) -> Result<usize> {
    let mut taken = 0;
    let mut taken_at = Instant::now();
    loop {
        ensure!(
            taken * VALUE_BYTES < VOLUME_BYTES,
            "the cluster took more than a volume holds"
        );
        let Err(refusal) = put(endpoint, taken).await else {
            taken += 1;
            taken_at = Instant::now();
            continue;
        };
        assert_says(&refusal.to_string(), "database space exceeded");
        if taken_at.elapsed() > Duration::from_secs(2) {
            return Ok(taken);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Waits until every member names these, and no others, as low on space.
async fn expect_low_on_space(cluster: &LocalCluster, ids: &[u64]) -> Result<()> {
    let what = format!("the alarm to name {ids:?}");
    eventually_within(Duration::from_secs(30), &what, async || {
        for index in 0..3 {
            let low = cluster.status(index).await?.low_on_space;
            ensure!(low == ids, "m{index} names {low:?}");
        }
        let alarm = cluster.metric(1, "baxos_space_alarm").await?;
        ensure!((alarm == 1.0) != ids.is_empty(), "the metric is {alarm}");
        Ok(())
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn one_small_volume_refuses_growth_in_time_and_deleting_is_the_whole_repair() -> Result<()> {
    let mut cluster = LocalCluster::new(3)?;
    let _volume = Volume::mount(cluster.data_dir(1), VOLUME_MIB).await?;
    cluster.start_members(0..3, "")?;
    cluster.wait_ready().await?;
    let small = cluster.status(1).await?.member_id;
    let roomy = cluster.client(0);

    let taken = fill_up(&roomy).await?;
    ensure!(
        taken * VALUE_BYTES > VOLUME_BYTES / 8,
        "only {taken} values fit, under an eighth of the volume"
    );
    expect_low_on_space(&cluster, &[small]).await?;
    assert_says(&etcdctl(&cluster.client(2), "alarm list").await?, "NOSPACE");

    // There is still room to start, and to serve all that was acknowledged.
    cluster.kill(1).await?;
    cluster.start_member(1, |replica| replica)?;
    cluster.wait_ready().await?;
    let endpoint = cluster.client(1);
    let keys = etcdctl(&endpoint, "get bulk/ --prefix --keys-only").await?;
    assert_eq!(keys.split_whitespace().count(), taken);

    let deleted = etcdctl(&endpoint, "del bulk/ --prefix --write-out json")
        .json()
        .await?;
    let revision = deleted["header"]["revision"]
        .as_i64()
        .context("no revision")?;
    etcdctl(&endpoint, &format!("compact {revision}")).await?;
    expect_low_on_space(&cluster, &[]).await?;
    eventually("a write", async || put(&roomy, 0).await).await?;
    assert_eq!(etcdctl(&roomy, "alarm list").await?, "");
    converge(&cluster.peer(0)).await
}
