//! The command line of `baxos replica`, and how to ask a replica whether it is ready.

use std::{ffi::OsString, net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, ensure};
use baxos_proto::admin::{StatusRequest, StatusResponse, admin_client::AdminClient};
use tonic::transport::Channel;

use super::eventually_within;

/// The flags that say who a replica is, and where it finds its data, its peers and its sidecar.
///
/// The upgrade tests give them to the last release too, so a newer flag must be left out unless it
/// is asked for.
#[derive(Clone, Debug)]
pub struct ReplicaFlags {
    /// The member's name.
    pub name: String,
    /// Holds its log and its snapshot.
    pub data_dir: PathBuf,
    /// Where it serves clients.
    pub client: SocketAddr,
    /// Where it serves its peers and the admin API.
    pub peer: SocketAddr,
    /// Where it serves metrics, if on a port of their own.
    pub metrics: Option<SocketAddr>,
    /// The members that bootstrap the cluster. Empty for a replica that has data, or waits to be
    /// added.
    pub initial_cluster: Vec<Peer>,
    /// The members that it reaches through a proxy, each with that proxy's address.
    pub dial_via: Vec<Peer>,
    /// Its state machine, if that is another process.
    pub sidecar: Option<Sidecar>,
}

/// A member, and an address that leads to its peer port.
#[derive(Clone, Debug)]
pub struct Peer {
    /// As in its own [`ReplicaFlags::name`].
    pub name: String,
    /// What to dial.
    pub address: SocketAddr,
}

/// How a replica reaches the state machine beside it. Relative paths start at the replica's working
/// directory.
#[derive(Clone, Debug)]
pub enum Sidecar {
    /// A stock Redis.
    Redis {
        /// The Unix socket on which Redis listens.
        socket: PathBuf,
        /// `HOST:PORT` at which the replica serves Redis clients.
        listen: String,
        /// Holds the password that clients must give.
        password_file: Option<PathBuf>,
    },
    /// The user's own application.
    App {
        /// `HOST:PORT` at which the application serves.
        address: String,
    },
}

impl ReplicaFlags {
    /// A replica that knows no peer, and has a built-in state machine.
    pub fn new(name: &str, data_dir: PathBuf, client: SocketAddr, peer: SocketAddr) -> Self {
        Self {
            name: name.to_owned(),
            data_dir,
            client,
            peer,
            metrics: None,
            initial_cluster: Vec::new(),
            dial_via: Vec::new(),
            sidecar: None,
        }
    }

    /// The arguments of `baxos`, from the subcommand on. Flags that tune the replica may follow
    /// them.
    pub fn args(&self) -> Vec<OsString> {
        let mut args = vec![
            "replica".into(),
            flag("name", &self.name),
            flag("data-dir", &self.data_dir),
            flag("listen-client", self.client.to_string()),
            flag("listen-peer", self.peer.to_string()),
        ];
        if let Some(metrics) = self.metrics {
            args.push(flag("listen-metrics", metrics.to_string()));
        }

        if !self.initial_cluster.is_empty() {
            args.push(flag("initial-cluster", peer_list(&self.initial_cluster)));
        }
        if !self.dial_via.is_empty() {
            args.push(flag("dial-via", peer_list(&self.dial_via)));
        }

        match &self.sidecar {
            None => {}
            Some(Sidecar::App { address }) => args.push(flag("app", address)),
            Some(Sidecar::Redis {
                socket,
                listen,
                password_file,
            }) => {
                args.push(flag("redis", socket));
                args.push(flag("listen-redis", listen));
                if let Some(file) = password_file {
                    args.push(flag("redis-password-file", file));
                }
            }
        }
        args
    }
}

fn flag(name: &str, value: impl Into<OsString>) -> OsString {
    let mut flag = OsString::from(format!("--{name}="));
    flag.push(value.into());
    flag
}

fn peer_list(peers: &[Peer]) -> String {
    let entries: Vec<_> = peers
        .iter()
        .map(|peer| format!("{}={}", peer.name, peer.address))
        .collect();
    entries.join(",")
}

/// Asks the replica whose peer port the channel leads to.
pub async fn status(channel: Channel) -> Result<StatusResponse> {
    match AdminClient::new(channel).status(StatusRequest {}).await {
        Ok(response) => Ok(response.into_inner()),
        Err(refusal) => Err(anyhow!(baxos_proto::describe(&refusal))),
    }
}

/// Waits until a replica without TLS is ready, and gives the status that said so.
pub async fn wait_ready(replica: &Peer, limit: Duration) -> Result<StatusResponse> {
    let what = format!("{} to be ready", replica.name);
    eventually_within(limit, &what, async || {
        let channel = baxos_proto::channel(&replica.address.to_string(), None)?;
        let status = status(channel).await?;
        ensure!(status.ready, "{}", status.unready_reason);
        Ok(status)
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUIRED: &str =
        "replica --name=m0 --data-dir=data --listen-client=127.0.0.1:1 --listen-peer=127.0.0.1:2";

    fn address(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    fn peer(name: &str, port: u16) -> Peer {
        Peer {
            name: name.to_owned(),
            address: address(port),
        }
    }

    fn plain() -> ReplicaFlags {
        ReplicaFlags::new("m0", "data".into(), address(1), address(2))
    }

    fn line(flags: &ReplicaFlags) -> OsString {
        flags.args().join(" ".as_ref())
    }

    #[test]
    fn flags_that_are_not_asked_for_are_left_out() {
        assert_eq!(line(&plain()), REQUIRED);
    }

    #[test]
    fn peers_and_the_sidecar_become_flags() {
        let flags = ReplicaFlags {
            metrics: Some(address(3)),
            initial_cluster: vec![peer("m0", 2), peer("m1", 4)],
            dial_via: vec![peer("m1", 5)],
            sidecar: Some(Sidecar::Redis {
                socket: "./socket".into(),
                listen: address(6).to_string(),
                password_file: Some("password".into()),
            }),
            ..plain()
        };

        let expected = format!(
            "{REQUIRED} --listen-metrics=127.0.0.1:3 \
             --initial-cluster=m0=127.0.0.1:2,m1=127.0.0.1:4 --dial-via=m1=127.0.0.1:5 \
             --redis=./socket --listen-redis=127.0.0.1:6 --redis-password-file=password"
        );
        assert_eq!(line(&flags), expected.as_str());
    }
}
