//! Real replica processes on real disks: kills, damage, resizing, backups, certificates, clocks and limits.

mod backup;
mod changes;
mod connections;
mod disks;
mod forgetting;
mod late_writes;
mod leases;
mod limits;
mod membership;
mod mistakes;
mod repair;
mod space;
mod tls;

use anyhow::Result;
use baxos_e2e::{Cmd, LocalCluster, baxos, eventually};
use baxos_proto::etcd::{PutRequest, kv_client::KvClient};
use futures::{StreamExt, TryStreamExt, stream};

/// An admin command, sent to one member.
fn admin(cluster: &LocalCluster, index: usize, words: &str) -> Cmd {
    baxos(words).arg("--endpoints").arg(cluster.peer(index))
}

/// Waits until every member is ready and holds the same state.
async fn converge(peer: &str) -> Result<()> {
    eventually("equal states", async || {
        baxos("status --compare --endpoints")
            .arg(peer)
            .await
            .map(drop)
    })
    .await
}

/// Writes `count` values of `bytes` each, round a set of `keys`.
async fn fill(endpoint: &str, count: usize, keys: usize, bytes: usize) -> Result<()> {
    let client = KvClient::new(baxos_proto::channel(endpoint, None)?);
    let puts = stream::iter(0..count).map(|index| {
        let (key, value) = (
            format!("fill/{}", index % keys).into(),
            vec![index as u8; bytes].into(),
        );
        let mut client = client.clone();
        async move {
            client
                .put(PutRequest {
                    key,
                    value,
                    ..PutRequest::default()
                })
                .await
                .map(drop)
        }
    });
    Ok(puts
        .buffer_unordered(((4 << 20) / bytes).min(200))
        .try_collect()
        .await?)
}

/// Makes a blank replica a voter, by way of the member `via`.
async fn join(cluster: &LocalCluster, index: usize, via: usize) -> Result<()> {
    admin(
        cluster,
        via,
        &format!("member add m{index}={}", cluster.peer(index)),
    )
    .await?;
    eventually("the promotion", async || {
        admin(cluster, via, &format!("member promote m{index}"))
            .await
            .map(drop)
    })
    .await
}

#[track_caller]
fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "expected {words:?} in:\n{text}");
}
