//! Real replica processes on real disks: kills, damage, resizing, backups, certificates and limits.

mod backup;
mod disks;
mod limits;
mod membership;
mod proxy;
mod tls;

use anyhow::Result;
use baxos_e2e::{Cmd, LocalCluster, Process, baxos, eventually, free_address};
use baxos_proto::etcd::{PutRequest, kv_client::KvClient};
use futures::{StreamExt, TryStreamExt, stream};

/// An admin command, sent to one member.
fn admin(cluster: &LocalCluster, index: usize, words: &str) -> Cmd {
    baxos(words).arg("--endpoints").arg(cluster.peer(index))
}

/// Waits until every member is ready and holds the same state.
async fn converge(peer: &str) -> Result<()> {
    eventually("equal states", async || baxos("status --compare --endpoints").arg(peer).await.map(drop)).await
}

/// Writes `count` values of `bytes` each, round a set of `keys`.
async fn fill(endpoint: &str, count: usize, keys: usize, bytes: usize) -> Result<()> {
    let client = KvClient::new(baxos_proto::channel(endpoint, None)?);
    let puts = stream::iter(0..count).map(|index| {
        let (key, value) = (format!("fill/{}", index % keys).into(), vec![index as u8; bytes].into());
        let mut client = client.clone();
        async move { client.put(PutRequest { key, value, ..PutRequest::default() }).await.map(drop) }
    });
    Ok(puts.buffer_unordered(((4 << 20) / bytes).min(200)).try_collect().await?)
}

/// A replica that waits to be added to a cluster.
struct Newcomer {
    name: String,
    client: String,
    peer: String,
    process: Process,
    _directory: tempfile::TempDir,
}

impl Newcomer {
    async fn start(name: &str, flags: &str) -> Result<Self> {
        let (client, peer, directory) = (free_address().to_string(), free_address().to_string(), tempfile::tempdir()?);
        let replica = baxos(&format!("replica --name {name} --listen-client {client} --listen-peer {peer} {flags}"));
        let process = replica.arg("--data-dir").arg(directory.path()).spawn()?;
        eventually("its port", async || Ok(tokio::net::TcpStream::connect(&peer).await?)).await?;
        Ok(Self { name: name.to_owned(), client, peer, process, _directory: directory })
    }

    async fn join(&self, via: &str) -> Result<()> {
        join(&self.name, &self.peer, via).await
    }
}

async fn join(name: &str, peer: &str, via: &str) -> Result<()> {
    baxos(&format!("member add {name}={peer} --endpoints {via}")).await?;
    eventually("the promotion", async || baxos(&format!("member promote {name} --endpoints {via}")).await.map(drop))
        .await
}

#[track_caller]
fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "expected {words:?} in:\n{text}");
}
