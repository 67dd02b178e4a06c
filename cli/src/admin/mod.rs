//! The commands that administer a running cluster through its peer ports.

pub(crate) mod member;
pub(crate) mod snapshot;
pub(crate) mod status;

use std::{error::Error, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail};
use baxos_proto::Pem;
use baxos_proto::admin::{StatusRequest, StatusResponse, admin_client::AdminClient};
use futures::future::join_all;
use rustls::ClientConfig;
use tokio::time::timeout;
use tonic::{Code, transport::Channel};

/// A replica that takes longer to give its status counts as down.
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);

/// A replica that has answered.
struct Contact {
    /// Open to its peer port.
    channel: Channel,
    status: StatusResponse,
}

impl Contact {
    fn admin(&self) -> AdminClient<Channel> {
        AdminClient::new(self.channel.clone())
    }
}

/// How to reach a cluster.
#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Cluster {
    /// Peer addresses (not client addresses) of one or more members
    #[arg(
        long,
        global = true,
        value_name = "HOST:PORT,...",
        env = "BAXOS_ENDPOINTS",
        default_value = "127.0.0.1:2380"
    )]
    #[arg(value_delimiter = ',', value_parser = baxos_proto::member_address)]
    endpoints: Vec<String>,
    /// The authority that signed the members' peer certificates
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "BAXOS_CA",
        requires = "cert"
    )]
    ca: Option<PathBuf>,
    /// Our certificate, from the same authority
    #[arg(long, global = true, value_name = "FILE", env = "BAXOS_CERT", requires_all = ["ca", "key"])]
    cert: Option<PathBuf>,
    /// The key of --cert
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "BAXOS_KEY",
        requires = "cert"
    )]
    key: Option<PathBuf>,
}

/// A failed admin call, in words for the user.
fn failure(status: tonic::Status) -> anyhow::Error {
    match status.code() {
        Code::Unimplemented => {
            anyhow!("it is not a peer port (2380 by default); is it a client port?")
        }
        _ => anyhow!(baxos_proto::describe(&status)),
    }
}

impl Cluster {
    fn tls(&self) -> anyhow::Result<Option<Arc<ClientConfig>>> {
        let (Some(ca), Some(certificate), Some(key)) = (&self.ca, &self.cert, &self.key) else {
            return Ok(None);
        };
        let pem = Pem::read(Some(ca), Some((certificate, key)))?;
        Ok(Some(pem.client()?))
    }

    async fn ask(&self, address: &str) -> anyhow::Result<Contact> {
        let channel = baxos_proto::channel(address, self.tls()?)?;
        let mut client = AdminClient::new(channel.clone());

        let cause = match timeout(STATUS_TIMEOUT, client.status(StatusRequest {})).await {
            Ok(Ok(response)) => {
                let status = response.into_inner();
                return Ok(Contact { channel, status });
            }
            // The connection was made, and then broke. That is often all that shows of a refused
            // handshake.
            Ok(Err(status)) if status.source().is_some() && status.code() != Code::Unavailable => {
                let hint = match self.ca {
                    None => "a cluster with peer TLS needs --ca, --cert and --key",
                    Some(_) => "--cert must come from the peers' authority",
                };
                anyhow!("{}; {hint}", failure(status))
            }
            Ok(Err(status)) => failure(status),
            Err(_) => anyhow!("it does not answer"),
        };
        Err(cause.context(format!("cannot reach {address}")))
    }

    /// Those endpoints that answer; an error if none does, or they are not of one cluster.
    async fn ask_all(&self) -> anyhow::Result<Vec<Contact>> {
        // Files that cannot be used are reported once, and not for each endpoint.
        self.tls()?;

        let mut contacts = Vec::new();
        let mut causes = Vec::new();
        for answer in join_all(self.endpoints.iter().map(|address| self.ask(address))).await {
            match answer {
                Ok(contact) => contacts.push(contact),
                Err(cause) => causes.push(format!("{cause:#}")),
            }
        }
        if contacts.is_empty() {
            bail!(causes.join("\n"));
        }

        let statuses = contacts.iter().map(|contact| &contact.status);
        let mut founded = statuses.filter(|status| status.cluster_id != 0);
        if let Some(first) = founded.next()
            && let Some(other) = founded.find(|other| other.cluster_id != first.cluster_id)
        {
            bail!(
                "{} and {} belong to different clusters",
                first.name,
                other.name
            );
        }
        Ok(contacts)
    }

    /// The endpoint that is best able to act for the cluster: ready if possible, and the furthest
    /// along.
    async fn best(&self) -> anyhow::Result<Contact> {
        let rank = |Contact { status, .. }: &Contact| {
            let is_founded = status.cluster_id != 0;
            (
                status.ready,
                status.has_majority,
                status.applied,
                is_founded,
            )
        };
        let best = self.ask_all().await?.into_iter().max_by_key(rank);
        best.context("no endpoints")
    }
}
