//! Reaches the admin API of a cluster's replicas.

use std::{sync::Arc, time::Duration};

use anyhow::{Context as _, anyhow};
use baxos_crds::{cluster::BaxosCluster, names};
use baxos_proto::Pem;
use baxos_proto::admin::{StatusRequest, StatusResponse, admin_client::AdminClient};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use rustls::ClientConfig;
use tonic::transport::Channel;

use crate::Context;

/// Time for a name lookup, two handshakes and a call to the far side of the world.
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);

/// The way to one cluster's replicas. It keeps no connection, so it never talks to a pod that has
/// been replaced.
#[derive(Clone)]
pub(crate) struct Access {
    domain: String,
    pem: Pem,
    tls: Arc<ClientConfig>,
}

impl Access {
    /// Reads the Secret that the cluster's peers use.
    pub(crate) async fn load(context: &Context, cluster: &BaxosCluster) -> anyhow::Result<Self> {
        let name = peer_secret(cluster);
        let secrets = context.api::<Secret>(&cluster.namespace().unwrap_or_default());
        let secret = secrets.get_opt(&name).await?;
        let secret = secret.with_context(|| format!("the Secret {name} does not exist"))?;

        let pem = pem_of(&secret);
        anyhow::ensure!(
            !pem.certificate.is_empty(),
            "the Secret {name} has no tls.crt"
        );
        let tls = pem
            .client()
            .with_context(|| format!("the Secret {name} needs ca.crt, tls.crt and tls.key"))?;
        Ok(Self {
            domain: peer_domain(context, cluster),
            pem,
            tls,
        })
    }

    /// The contents of the peers' Secret.
    pub(crate) fn pem(&self) -> &Pem {
        &self.pem
    }

    /// Makes the operator a peer to the cluster's replicas and shapers.
    pub(crate) fn tls(&self) -> Arc<ClientConfig> {
        self.tls.clone()
    }

    /// The DNS name of a pod, which its certificate covers.
    pub(crate) fn host(&self, pod: &str) -> String {
        format!("{pod}.{}", self.domain)
    }

    /// The address under which a pod is a member.
    pub(crate) fn address(&self, pod: &str) -> String {
        format!("{}:{}", self.host(pod), names::PEER_PORT)
    }

    /// A client that connects on its first call.
    pub(crate) fn admin(&self, pod: &str) -> anyhow::Result<AdminClient<Channel>> {
        let channel = baxos_proto::channel(&self.address(pod), Some(self.tls()))?;
        Ok(AdminClient::new(channel))
    }

    /// Fails unless that very pod answers.
    pub(crate) async fn status(&self, pod: &str) -> anyhow::Result<StatusResponse> {
        let status = answer(STATUS_TIMEOUT, self.admin(pod)?.status(StatusRequest {})).await?;
        // A stale DNS record may lead to another pod of the same cluster, which has the same
        // certificate.
        anyhow::ensure!(status.name == pod, "its address leads to {}", status.name);
        Ok(status)
    }
}

/// The answer to a call, or in words why there is none.
pub(crate) async fn answer<T>(
    limit: Duration,
    call: impl Future<Output = tonic::Result<tonic::Response<T>>>,
) -> anyhow::Result<T> {
    match tokio::time::timeout(limit, call).await {
        Ok(Ok(response)) => Ok(response.into_inner()),
        Ok(Err(status)) => Err(anyhow!(baxos_proto::describe(&status))),
        Err(_) => Err(anyhow!("no answer within {limit:?}")),
    }
}

/// The Secret with the peers' certificate: the user's, or else the operator's.
pub(crate) fn peer_secret(cluster: &BaxosCluster) -> String {
    match &cluster.spec.tls.peer_secret_name {
        Some(name) => name.clone(),
        None => format!("{}-peer-tls", cluster.name_any()),
    }
}

/// What follows a pod's name in its DNS name.
pub(crate) fn peer_domain(context: &Context, cluster: &BaxosCluster) -> String {
    service_host(context, cluster, &names::peer_service(&cluster.name_any()))
}

/// The full DNS name of a Service in the cluster's namespace.
pub(crate) fn service_host(context: &Context, cluster: &BaxosCluster, service: &str) -> String {
    let namespace = cluster.namespace().unwrap_or_default();
    format!("{service}.{namespace}.svc.{}", context.cluster_domain)
}

/// The contents of a Secret in cert-manager's layout.
pub(crate) fn pem_of(secret: &Secret) -> Pem {
    let file = |name| {
        let bytes = secret.data.as_ref().and_then(|data| data.get(name));
        bytes.map(|bytes| bytes.0.clone()).unwrap_or_default()
    };
    Pem {
        ca: file("ca.crt"),
        certificate: file("tls.crt"),
        key: file("tls.key"),
    }
}
