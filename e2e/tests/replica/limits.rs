//! Overload, loss of the majority, long use, and the usual mistakes.

use std::{fs, time::Instant};

use anyhow::{Result, ensure};
use baxos_e2e::{Cmd, LocalCluster, baxos, eventually, free_address};
use baxos_proto::etcd::{PutRequest, kv_client::KvClient};
use futures::{StreamExt, stream::FuturesUnordered};
use nix::sys::signal::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::Code;

use crate::{assert_says, fill};

async fn get(address: &str, path: &str) -> Result<String> {
    let (mut socket, mut answer) = (tokio::net::TcpStream::connect(address).await?, String::new());
    socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
    socket.read_to_string(&mut answer).await?;
    Ok(answer)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn without_a_majority_a_member_is_alive_but_not_ready_and_says_why_requests_fail() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    assert_says(&get(&cluster.client(0), "/readyz").await?, "200 OK");
    cluster.kill(1).await?;
    cluster.kill(2).await?;

    // More than the 64 MiB that may be under way.
    let client = KvClient::new(baxos_proto::channel(&cluster.client(0), None)?);
    let put = PutRequest { key: "big".into(), value: vec![0; 1 << 20].into(), ..PutRequest::default() };
    let puts: FuturesUnordered<_> =
        (0..100).map(|_| async { client.clone().put(put.clone()).await.unwrap_err() }).collect();
    let errors: Vec<_> = puts.map(|status| (status.code(), status.message().to_owned())).collect().await;
    assert_eq!(errors[0], (Code::ResourceExhausted, "etcdserver: too many requests".to_owned()));
    assert!(errors.contains(&(Code::Unavailable, "etcdserver: request timed out".to_owned())), "{errors:?}");

    eventually("m0 to turn unready", async || {
        ensure!(get(&cluster.metrics(0), "/readyz").await?.contains("cannot reach a majority"));
        Ok(())
    })
    .await?;
    assert_says(&get(&cluster.metrics(0), "/livez").await?, "200 OK");
    assert_says(&get(&cluster.metrics(0), "/metrics").await?, "baxos_has_majority 0");
    assert_eq!(client.clone().put(put.clone()).await.unwrap_err().message(), "etcdserver: no leader");

    cluster.start_member(1, |replica| replica)?;
    eventually("service to resume", async || Ok(client.clone().put(put.clone()).await?)).await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn memory_and_disk_stay_flat_over_ten_times_the_writes_even_with_a_stopped_peer() -> Result<()> {
    const FLAGS: &str = "--keep-revisions 100 --snapshot-after-bytes 1000000";
    let mut cluster = LocalCluster::start(3, FLAGS).await?;
    cluster.process(2).signal(Signal::SIGSTOP)?;
    let mut seen = Vec::new();
    for writes in [3000, 27_000] {
        fill(&cluster.client(0), writes, 100, 8 << 10).await?;
        let settled = eventually("the disk to shrink to the live data and a short log", async || {
            // A little more, since only a growing log is trimmed.
            fill(&cluster.client(0), 50, 100, 8 << 10).await?;
            let status = cluster.status(1).await?;
            ensure!(status.disk_bytes < 8 << 20, "{} bytes", status.disk_bytes);
            Ok(status)
        });
        let settled = settled.await?;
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
    eventually("the memory of the member that took them to fall back", async || {
        fill(&cluster.client(0), 50, 100, 8 << 10).await?;
        let memory_bytes = cluster.status(0).await?.memory_bytes;
        ensure!(memory_bytes < seen[0] + (64 << 20), "{memory_bytes} bytes, against {seen:?}");
        Ok(())
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_replica_that_cannot_start_names_the_cause() -> Result<()> {
    let (mut cluster, scratch) = (LocalCluster::start(1, "").await?, tempfile::tempdir()?);
    let (used, fresh, taken) = (cluster.data_dir(0), scratch.path().join("fresh"), cluster.client(0));
    let replica = |name: &str, directory: &std::path::Path, client: &str| -> Cmd {
        let flags = format!("replica --name {name} --listen-client {client} --listen-peer {}", free_address());
        baxos(&flags).arg("--data-dir").arg(directory)
    };
    let free = free_address().to_string();
    fs::write(scratch.path().join("file"), "")?;
    for (command, cause) in [
        (replica("m0", &used, &free), "is in use by another process"),
        (replica("m0", &fresh, &taken), "(--listen-client): Address already in use"),
        (replica("m0", &scratch.path().join("file/data"), &free), "file/data: Not a directory"),
        (replica("m0", &fresh, &free).words("--initial-cluster m1=127.0.0.1:1"), "does not list this member, m0"),
        (replica("m0", &fresh, &free).words("--initial-cluster m0=127.0.0.1:1,m1=127.0.0.1:1"), "twice"),
        (replica("m0", &fresh, &free).words("--initial-cluster m0=127.0.0.1"), "HOST:PORT"),
        (replica("m0", &fresh, &free).words("--client-cert Cargo.toml --client-key Cargo.toml"), "no PEM certificate"),
        (baxos("status --endpoints").arg(&taken), "is it a client port?"),
    ] {
        assert_says(&command.refusal().await?, cause);
    }

    cluster.kill(0).await?;
    assert_says(&replica("m1", &used, &free).refusal().await?, "belongs to member m0, not m1");
    assert_says(&replica("m0", &used, &free).arg("--echo").refusal().await?, "data of the kv state machine");
    let mut log = fs::read(used.join("log"))?;
    log[8] = 2;
    let checksum = crc32fast::hash(&log[..28]);
    log[28..32].copy_from_slice(&checksum.to_le_bytes());
    fs::write(used.join("log"), log)?;
    assert_says(&replica("m0", &used, &free).refusal().await?, "log has format 2");
    Ok(())
}
