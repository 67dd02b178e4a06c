//! The controller of `BaxosAttack`, and of the emulated network that attacks add to.
//!
//! It works on one cluster at a time, with all of its attacks, so that each shaper gets one whole
//! plan from one writer and the majority guard sees every victim.

mod connections;
mod evidence;
mod finalizer;
mod pass;
mod plan;
mod retire;
mod sidecar;
mod state;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use baxos_crds::attack::{AttackPhase, BaxosAttack};
use baxos_crds::cluster::BaxosCluster;
use baxos_crds::names::{ACCESS_LABEL, CLUSTER_LABEL};
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::api::{ObjectMeta, PartialObjectMeta};
use kube::core::DeserializeGuard;
use kube::runtime::{Controller, controller::Action, reflector::ObjectRef, watcher};
use serde_json::json;

use self::{connections::Connections, pass::Pass};
pub(crate) use self::{pass::candidate, retire::retire, sidecar::sidecar, state::INJECTED};
use crate::{Context, drive::drive, report, scoped};

/// How soon an attack notices that its cluster has gone.
const ORPHAN_CHECK: Duration = Duration::from_secs(5);

/// Pods are listed in pages of this many, so that the first list of a watch takes little memory.
const POD_PAGE_SIZE: u32 = 50;

/// Reconciles the attacks in one namespace, or in all.
pub(crate) async fn run(context: Arc<Context>, namespace: Option<&str>) {
    let client = &context.client;
    let connections = Arc::<Connections>::default();
    let reconcile = move |context: Arc<Context>, namespace: String, cluster: String| {
        let connections = connections.clone();
        async move {
            let pass = Pass::load(&context, &connections, &namespace, &cluster).await?;
            pass.run().await
        }
    };

    let clusters = watch_clusters(client, namespace);
    let attacks = Controller::<PartialObjectMeta<BaxosAttack>>::new(
        scoped(client, namespace),
        Default::default(),
    );
    tokio::join!(
        drive(clusters, "attack", context.clone(), reconcile),
        drive(
            attacks,
            "orphaned-attack",
            context.clone(),
            reconcile_orphan
        ),
    );
}

/// A cluster is due when it changes, or one of its attacks, replicas or clients does.
fn watch_clusters(
    client: &kube::Client,
    namespace: Option<&str>,
) -> Controller<PartialObjectMeta<BaxosCluster>> {
    let cluster_of_attack = |attack: DeserializeGuard<BaxosAttack>| {
        let attack = attack.0.ok()?;
        Some(ObjectRef::new(&attack.spec.cluster).within(&attack.namespace()?))
    };
    let mut controller = Controller::new(scoped(client, namespace), Default::default()).watches(
        scoped(client, namespace),
        Default::default(),
        cluster_of_attack,
    );

    for label in [CLUSTER_LABEL, ACCESS_LABEL] {
        let labelled = watcher::Config::default()
            .labels(label)
            .page_size(POD_PAGE_SIZE);
        let cluster_of_pod = move |pod: PartialObjectMeta<Pod>| {
            Some(ObjectRef::new(pod.labels().get(label)?).within(&pod.namespace()?))
        };
        controller = controller.watches(scoped(client, namespace), labelled, cluster_of_pod);
    }
    controller
}

/// Reconciles an attack that no cluster's pass would see: its cluster is missing, or it cannot be
/// read.
async fn reconcile_orphan(
    context: Arc<Context>,
    namespace: String,
    name: String,
) -> anyhow::Result<Action> {
    let attacks = context.api::<DeserializeGuard<BaxosAttack>>(&namespace);
    let attack = match attacks.get_opt(&name).await? {
        Some(DeserializeGuard(Ok(attack))) if pass::is_unfinished(&attack) => attack,
        Some(DeserializeGuard(Err(invalid))) => {
            refuse_unreadable(&context, &invalid.metadata, &invalid.error).await?;
            return Ok(Action::await_change());
        }
        _ => return Ok(Action::await_change()),
    };

    let cluster = &attack.spec.cluster;
    let clusters = context.api::<BaxosCluster>(&namespace);
    if clusters.get_metadata_opt(cluster).await?.is_some() {
        return Ok(Action::requeue(ORPHAN_CHECK));
    }

    let connections = Connections::default();
    let pass = Pass::load(&context, &connections, &namespace, cluster).await?;
    pass.run().await
}

async fn refuse_unreadable(
    context: &Context,
    metadata: &ObjectMeta,
    cause: &str,
) -> kube::Result<()> {
    // A fixed time makes the write a no-op the second time.
    let created = metadata.creation_timestamp.as_ref();
    let created = created.map(|time| time.0).unwrap_or_default();

    let mut conditions = Vec::new();
    let why = ("Invalid", cause);
    report::set_condition(&mut conditions, INJECTED, false, why, created);
    let status = json!({"phase": AttackPhase::Refused, "conditions": conditions});
    report::reject::<BaxosAttack>(context, metadata, status).await
}
