//! A Baxos replica: peers, clients and disks around the engine. Knows nothing of Kubernetes.

mod app;
mod application;
mod commands;
mod echo;
mod etcd;
mod handle;
mod listener;
mod options;
mod records;
mod redis;
mod tls;

pub use options::Options;

/// Serves until SIGTERM or SIGINT.
pub async fn run(_options: Options) -> anyhow::Result<()> {
    anyhow::bail!("the replica is not built yet")
}
