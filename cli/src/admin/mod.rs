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
use tonic::{Code, transport::Channel};

const STATUS_TIMEOUT: Duration = Duration::from_secs(5);

type Client = AdminClient<Channel>;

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
        Ok(Some(
            Pem::read(Some(ca), Some((certificate, key)))?.client()?,
        ))
    }

    async fn ask(&self, address: &str) -> anyhow::Result<(Client, StatusResponse)> {
        let mut client = AdminClient::new(baxos_proto::channel(address, self.tls()?)?);
        let answer = tokio::time::timeout(STATUS_TIMEOUT, client.status(StatusRequest {})).await;
        let status = match answer {
            Ok(Ok(status)) => Ok(status),
            // The connection was made, and then broke. That is often all that shows of a refused handshake.
            Ok(Err(status)) if status.source().is_some() && status.code() != Code::Unavailable => {
                let hint = match self.ca {
                    None => "a cluster with peer TLS needs --ca, --cert and --key",
                    Some(_) => "--cert must come from the peers' authority",
                };
                Err(anyhow!("{}; {hint}", failure(status)))
            }
            Ok(Err(status)) => Err(failure(status)),
            Err(_) => Err(anyhow!("it does not answer")),
        };
        Ok((
            client,
            status
                .with_context(|| format!("cannot reach {address}"))?
                .into_inner(),
        ))
    }

    /// Those endpoints that answer; an error if none does, or they are not of one cluster.
    async fn ask_all(&self) -> anyhow::Result<Vec<(Client, StatusResponse)>> {
        self.tls()?;
        let answers = join_all(self.endpoints.iter().map(|address| self.ask(address))).await;
        let (answers, failures): (Vec<_>, Vec<_>) = answers.into_iter().partition(Result::is_ok);
        if answers.is_empty() {
            let causes: Vec<_> = failures
                .into_iter()
                .filter_map(Result::err)
                .map(|cause| format!("{cause:#}"))
                .collect();
            bail!(causes.join("\n"));
        }
        let answers = answers.into_iter().collect::<anyhow::Result<Vec<_>>>()?;
        let mut founded = answers
            .iter()
            .map(|(_, status)| status)
            .filter(|status| status.cluster_id != 0);
        if let Some(first) = founded.next()
            && let Some(other) = founded.find(|other| other.cluster_id != first.cluster_id)
        {
            bail!(
                "{} and {} belong to different clusters",
                first.name,
                other.name
            );
        }
        Ok(answers)
    }

    /// A connection to the endpoint that gave this status.
    async fn channel_to(&self, member: &StatusResponse) -> anyhow::Result<Channel> {
        let leads_there = async |address: &String| {
            self.ask(address)
                .await
                .is_ok_and(|(_, status)| status.member_id == member.member_id)
        };
        let found = join_all(self.endpoints.iter().map(leads_there))
            .await
            .into_iter()
            .position(|found| found);
        let index = found.with_context(|| format!("{} no longer answers", member.name))?;
        Ok(baxos_proto::channel(&self.endpoints[index], self.tls()?)?)
    }

    /// The endpoint that is best able to act for the cluster: ready if possible, and the furthest along.
    async fn best(&self) -> anyhow::Result<(Client, StatusResponse)> {
        let rank = |(_, status): &(Client, StatusResponse)| {
            (
                status.ready,
                status.has_majority,
                status.applied,
                status.cluster_id != 0,
            )
        };
        self.ask_all()
            .await?
            .into_iter()
            .max_by_key(rank)
            .context("no endpoints")
    }
}
