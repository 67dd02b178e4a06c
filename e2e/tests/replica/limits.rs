//! Overload, loss of the majority, and long use.

use std::time::Instant;

use anyhow::{Result, ensure};
use baxos_e2e::{LocalCluster, eventually, http_get};
use baxos_proto::etcd::{PutRequest, kv_client::KvClient};
use futures::{StreamExt, stream::FuturesUnordered};
use nix::sys::signal::Signal;
use tonic::Code;

use crate::{assert_says, fill};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn without_a_majority_a_member_is_alive_but_not_ready_and_says_why_requests_fail()
-> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    assert_says(&http_get(&cluster.client(0), "/readyz").await?, "200 OK");
    cluster.kill(1).await?;
    cluster.kill(2).await?;

    // More than the 64 MiB that may be under way.
    let client = KvClient::new(baxos_proto::channel(&cluster.client(0), None)?);
    let put = PutRequest {
        key: "big".into(),
        value: vec![0; 1 << 20].into(),
        ..PutRequest::default()
    };
    let puts: FuturesUnordered<_> = (0..100)
        .map(|_| async { client.clone().put(put.clone()).await.unwrap_err() })
        .collect();
    let errors: Vec<_> = puts.collect().await;
    assert_eq!(errors[0].code(), Code::ResourceExhausted);
    assert_eq!(errors[0].message(), "etcdserver: too many requests");
    let timed_out = errors.iter().any(|error| {
        error.code() == Code::Unavailable && error.message() == "etcdserver: request timed out"
    });
    assert!(timed_out, "{errors:?}");

    let metrics = cluster.metrics(0);
    eventually("m0 to turn unready", async || {
        let readiness = http_get(&metrics, "/readyz").await?;
        ensure!(readiness.contains("cannot reach a majority"));
        Ok(())
    })
    .await?;
    assert_says(&http_get(&metrics, "/livez").await?, "200 OK");
    let page = http_get(&metrics, "/metrics").await?;
    assert_says(&page, "baxos_has_majority 0");
    let refusal = client.clone().put(put.clone()).await.unwrap_err();
    assert_eq!(refusal.message(), "etcdserver: no leader");

    cluster.start_member(1, |replica| replica)?;
    eventually("service to resume", async || {
        Ok(client.clone().put(put.clone()).await?)
    })
    .await
    .map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn memory_and_disk_stay_flat_over_ten_times_the_writes_even_with_a_stopped_peer() -> Result<()>
{
    const FLAGS: &str = "--keep-revisions 100 --snapshot-after-bytes 1000000";
    let mut cluster = LocalCluster::start(3, FLAGS).await?;
    cluster.process(2).signal(Signal::SIGSTOP)?;

    let mut seen = Vec::new();
    for writes in [3000, 27_000] {
        fill(&cluster.client(0), writes, 100, 8 << 10).await?;
        let what = "the disk to shrink to the live data and a short log";
        let settled = eventually(what, async || {
            // A little more, since only a growing log is trimmed.
            fill(&cluster.client(0), 50, 100, 8 << 10).await?;
            let status = cluster.status(1).await?;
            ensure!(status.disk_bytes < 8 << 20, "{} bytes", status.disk_bytes);
            Ok(status)
        })
        .await?;

        cluster.kill(1).await?;
        let began = Instant::now();
        cluster.start_member(1, |replica| replica.words(FLAGS))?;
        eventually("the restart", async || {
            ensure!(cluster.status(1).await?.ready);
            Ok(())
        })
        .await?;
        println!(
            "{} bytes of disk, {} of memory, restart in {:?}",
            settled.disk_bytes,
            settled.memory_bytes,
            began.elapsed()
        );
        seen.push(settled.memory_bytes);
    }

    // 210 MiB more have passed through it.
    let what = "the memory of the member that took them to fall back";
    eventually(what, async || {
        fill(&cluster.client(0), 50, 100, 8 << 10).await?;
        let memory_bytes = cluster.status(0).await?.memory_bytes;
        ensure!(
            memory_bytes < seen[0] * 3 / 2,
            "{memory_bytes} bytes, against {seen:?}"
        );
        Ok(())
    })
    .await
}
