//! The Kubernetes controllers of Baxos.
//!
//! They keep no state of their own, so any pass can be the first. They know a replica only by its
//! admin API.

mod admin;
mod attack;
mod builders;
mod cluster;
mod context;
mod deployment;
mod drive;
mod experiment;
mod lease;
mod metrics;
mod pods;
mod report;

use std::{net::SocketAddr, sync::Arc};

use anyhow::Context as _;
use baxos_crds::cluster::BaxosCluster;
use futures::future::join_all;
use k8s_openapi::NamespaceResourceScope;
use kube::{Api, Client, Config, Resource, api::ListParams};
use tokio::signal::unix::{SignalKind, signal};

use crate::{context::Context, deployment::OwnDeployment, lease::Lease, metrics::Metrics};

/// Runs the operator.
#[derive(clap::Args)]
pub struct Options {
    /// The Baxos image, for clusters that name none
    #[arg(long)]
    image: String,
    /// Serve only these namespaces [default: all]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// The DNS suffix of Services. Members' addresses end in it, so it must not change
    #[arg(long, value_name = "DOMAIN", default_value = "cluster.local")]
    cluster_domain: String,
    /// The Lease, in the operator's own namespace, that picks the one operator that works
    #[arg(long, value_name = "NAME", default_value = "baxos-operator")]
    lease: String,
    /// This operator's name in the Lease; no other may have the same
    #[arg(long, value_name = "NAME", env = "POD_NAME")]
    identity: String,
    /// Where /metrics, /livez and /readyz are served, over plain HTTP
    #[arg(long, value_name = "IP:PORT")]
    listen_metrics: Option<SocketAddr>,
    /// The operator's own Deployment. If that is deleted or scaled to zero, running attacks are
    /// ended before it stops
    #[arg(long, value_name = "NAME")]
    deployment: Option<String>,
    /// For uninstalling: delete the Deployment, end the running attacks, and exit
    #[arg(long, requires = "deployment")]
    retire: bool,
}

/// Runs the controllers whenever this process holds the Lease, until SIGTERM or Ctrl-C.
pub fn run(options: Options) -> futures::future::LocalBoxFuture<'static, anyhow::Result<()>> {
    // Boxed, so that it is compiled with this crate, which is optimised for size.
    Box::pin(operate(options))
}

async fn operate(options: Options) -> anyhow::Result<()> {
    // The allocator asks for huge pages, which would double the memory of a process that mostly
    // waits.
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_thp_disable(true).ok();

    let client = connect().await?;
    // `None` stands for all namespaces.
    let mut namespaces = Vec::from_iter(options.namespaces.iter().map(|name| Some(name.as_str())));
    if namespaces.is_empty() {
        namespaces.push(None);
    }

    let metrics = Metrics::new();
    if let Some(address) = options.listen_metrics {
        metrics.serve(address)?;
    }
    let mut lease = Lease::new(client.clone(), options.lease, options.identity.clone());
    let deployment = options
        .deployment
        .map(|name| OwnDeployment::new(client.clone(), name));
    let context = Arc::new(Context {
        client,
        image: options.image,
        cluster_domain: options.cluster_domain,
        identity: options.identity,
        metrics,
    });

    let is_last_operator = match &deployment {
        Some(deployment) if options.retire => {
            deployment.delete().await?;
            true
        }
        Some(deployment) => {
            serve_until_signal(&context, &mut lease, &namespaces).await?;
            deployment.is_shutting_down().await
        }
        None => {
            serve_until_signal(&context, &mut lease, &namespaces).await?;
            false
        }
    };

    let mut outcome = Ok(());
    if is_last_operator {
        outcome = retire(&context, &mut lease, &namespaces).await;
    }
    lease.release().await;
    outcome
}

async fn connect() -> anyhow::Result<Client> {
    let mut config = Config::infer()
        .await
        .context("cannot find a Kubernetes cluster: run in a pod, or set KUBECONFIG")?;
    // A write that is repeated later rests on an old observation. A new pass does better.
    config.default_retry = false;
    Ok(Client::try_from(config)?)
}

async fn serve_until_signal(
    context: &Arc<Context>,
    lease: &mut Lease,
    namespaces: &[Option<&str>],
) -> anyhow::Result<()> {
    check_definitions(&context.client, namespaces[0]).await?;

    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        () = serve(context, lease, namespaces) => {}
        _ = terminate.recv() => {}
        _ = tokio::signal::ctrl_c() => {}
    }
    Ok(())
}

/// Runs the controllers while this process holds the Lease, and stands by while it does not.
async fn serve(context: &Arc<Context>, lease: &mut Lease, namespaces: &[Option<&str>]) {
    loop {
        let acquired = lease.acquire().await;
        tracing::info!("holding the Lease");
        context.metrics.set_leader(true);

        let running = namespaces
            .iter()
            .map(|namespace| controllers(context.clone(), *namespace));
        tokio::select! {
            () = lease.hold(acquired) => tracing::warn!("lost the Lease; standing by"),
            _ = join_all(running) => {}
        }
        context.metrics.set_leader(false);
    }
}

/// Leaves nothing behind that needs an operator.
async fn retire(
    context: &Context,
    lease: &mut Lease,
    namespaces: &[Option<&str>],
) -> anyhow::Result<()> {
    let acquired = lease.acquire().await;
    let retired = namespaces
        .iter()
        .map(|namespace| attack::retire(context, *namespace));
    tokio::select! {
        () = lease.hold(acquired) => anyhow::bail!("lost the Lease before the attacks had ended"),
        ended = join_all(retired) => ended.into_iter().collect(),
    }
}

/// Every controller, for one namespace or for all. Dropping the future stops them at once.
async fn controllers(context: Arc<Context>, namespace: Option<&str>) {
    tokio::join!(
        cluster::run(context.clone(), namespace),
        attack::run(context.clone(), namespace),
        experiment::run(context.clone(), namespace)
    );
}

/// The objects of one namespace, or of all.
fn scoped<K>(client: &Client, namespace: Option<&str>) -> Api<K>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
{
    match namespace {
        Some(namespace) => Api::namespaced(client.clone(), namespace),
        None => Api::all(client.clone()),
    }
}

/// It is terminating: deleted, but still stored.
fn is_deleted(object: &impl Resource) -> bool {
    object.meta().deletion_timestamp.is_some()
}

/// Fails if the CRDs are missing. Other failures may pass, and the controllers outwait them.
async fn check_definitions(client: &Client, namespace: Option<&str>) -> anyhow::Result<()> {
    let clusters = scoped::<BaxosCluster>(client, namespace);
    let listed = clusters
        .list_metadata(&ListParams::default().limit(1))
        .await;
    if matches!(listed, Err(kube::Error::Api(status)) if status.code == 404) {
        anyhow::bail!(
            "the CRDs are not installed: run `baxos crds | kubectl apply --server-side -f -`"
        );
    }
    Ok(())
}
