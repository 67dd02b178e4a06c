//! Clients that crowd a port, or one connection.

use std::time::Duration;

use anyhow::Result;
use baxos_e2e::{Cmd, LocalCluster, eventually};
use baxos_proto::etcd::{PutRequest, RangeRequest, WatchCreateRequest, WatchRequest};
use baxos_proto::etcd::{
    kv_client::KvClient, watch_client::WatchClient, watch_request::RequestUnion,
};
use futures::{StreamExt, future::join_all, stream};
use nix::sys::signal::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::{net::TcpStream, time::timeout};

use crate::{assert_says, fill};

fn put(bytes: usize) -> PutRequest {
    PutRequest {
        key: "key".into(),
        value: vec![0; bytes].into(),
        ..PutRequest::default()
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_crowd_of_connections_leaves_the_log_its_files() -> Result<()> {
    let mut cluster = LocalCluster::new(1)?;
    let few_files = Cmd::new("prlimit").arg("--nofile=48:300");
    cluster.start_member(0, |replica| {
        replica
            .words("--snapshot-after-bytes 1000000")
            .under(few_files)
    })?;
    cluster.wait_ready().await?;
    let mut early = KvClient::new(baxos_proto::channel(&cluster.client(0), None)?);
    early.put(put(1)).await?;

    let mut crowd = Vec::new();
    for _ in 0..320 {
        crowd.push(TcpStream::connect(cluster.client(0)).await?);
    }
    cluster.process(0).says("too many connections").await?;
    assert_eq!(crowd[319].read(&mut [0]).await?, 0, "the last is closed");

    // The soft limit would not have admitted this one.
    let mut answer = String::new();
    crowd[50].write_all(b"GET /livez HTTP/1.0\r\n\r\n").await?;
    crowd[50].read_to_string(&mut answer).await?;
    assert_says(&answer, "200 OK");

    // Enough for new segments and snapshots.
    for _ in 0..20 {
        early.put(put(1 << 20)).await?;
    }

    drop(crowd);
    eventually("room for a new client", async || {
        fill(&cluster.client(0), 1, 1, 1).await
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_watch_outlives_many_cancelled_calls_on_its_connection() -> Result<()> {
    let mut cluster = LocalCluster::start(1, "").await?;
    let channel = baxos_proto::channel(&cluster.client(0), None)?;
    let create = WatchCreateRequest {
        key: "key".into(),
        ..Default::default()
    };
    let create = WatchRequest {
        request_union: Some(RequestUnion::CreateRequest(create)),
    };
    let requests = stream::iter([create]).chain(stream::pending());
    let mut watch_client = WatchClient::new(channel.clone());
    let mut watch = watch_client.watch(requests).await?.into_inner();
    let first = watch.message().await?;
    assert!(first.is_some_and(|response| response.created));

    // While it is stopped, the calls and their cancellations pile up in its socket.
    let mut client = KvClient::new(channel);
    cluster.process(0).signal(Signal::SIGSTOP)?;
    let range = RangeRequest {
        key: "key".into(),
        ..Default::default()
    };
    for _ in 0..2 {
        let get = async |_| client.clone().range(range.clone()).await;
        timeout(Duration::from_millis(500), join_all((0..300).map(get)))
            .await
            .expect_err("it is stopped");
    }
    cluster.process(0).signal(Signal::SIGCONT)?;

    client.put(put(1)).await?;
    let next = watch.message().await?;
    assert_eq!(next.map(|response| response.events.len()), Some(1));
    Ok(())
}
