//! Real replica processes on real disks: kills, damage, resizing, backups, certificates, clocks and
//! limits.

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

/// Limits on the puts that [`fill`] has in flight, well below those at which a replica refuses
/// requests.
const MAX_BYTES_IN_FLIGHT: usize = 4 << 20;
const MAX_PUTS_IN_FLIGHT: usize = 200;

/// An admin command, sent to one member.
fn admin(cluster: &LocalCluster, index: usize, words: &str) -> Cmd {
    baxos(words).arg("--endpoints").arg(cluster.peer(index))
}

/// Waits until every member is ready and holds the same state.
async fn converge(peer: &str) -> Result<()> {
    let compare = async || baxos("status --compare --endpoints").arg(peer).await;
    eventually("equal states", compare).await.map(drop)
}

/// Writes `count` values of `bytes` each, round a set of `keys`.
async fn fill(endpoint: &str, count: usize, keys: usize, bytes: usize) -> Result<()> {
    let client = KvClient::new(baxos_proto::channel(endpoint, None)?);
    let puts = stream::iter(0..count).map(|index| {
        let request = PutRequest {
            key: format!("fill/{}", index % keys).into(),
            value: vec![index as u8; bytes].into(),
            ..PutRequest::default()
        };
        let mut client = client.clone();
        async move { client.put(request).await.map(drop) }
    });

    let in_flight = (MAX_BYTES_IN_FLIGHT / bytes).min(MAX_PUTS_IN_FLIGHT);
    Ok(puts.buffer_unordered(in_flight).try_collect().await?)
}

/// Makes a blank replica a voter, by way of the member `via`.
async fn join(cluster: &LocalCluster, index: usize, via: usize) -> Result<()> {
    let add = format!("member add m{index}={}", cluster.peer(index));
    admin(cluster, via, &add).await?;

    let promote = format!("member promote m{index}");
    eventually("the promotion", async || {
        admin(cluster, via, &promote).await
    })
    .await?;
    Ok(())
}

#[track_caller]
fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "expected {words:?} in:\n{text}");
}
