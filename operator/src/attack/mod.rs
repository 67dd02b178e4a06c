//! The controller of `BaxosAttack`, and of the emulated network that attacks add to.
//!
//! It works on one cluster at a time, with all of its attacks, so that each shaper gets one whole plan from one
//! writer and the majority guard sees every victim.

mod connections;
mod course;
mod evidence;
mod finalizer;
mod pass;
mod plan;
mod retire;
mod sidecar;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use baxos_crds::attack::{AttackPhase, BaxosAttack};
use baxos_crds::cluster::BaxosCluster;
use baxos_crds::names::{ACCESS_LABEL, CLUSTER_LABEL};
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::api::PartialObjectMeta;
use kube::core::DeserializeGuard;
use kube::runtime::{Controller, controller::Action, reflector::ObjectRef, watcher};
use serde_json::json;

use self::{connections::Connections, pass::Pass};
pub(crate) use self::{course::INJECTED, retire::retire, sidecar::sidecar};
use crate::{Context, drive::drive, report, scoped};

/// How soon an attack notices that its cluster has gone.
const ORPHAN_CHECK: Duration = Duration::from_secs(5);

pub(crate) async fn run(context: Arc<Context>, namespace: Option<&str>) {
    let client = &context.client;
    let connections = Arc::<Connections>::default();
    let mut clusters = Controller::<PartialObjectMeta<BaxosCluster>>::new(
        scoped(client, namespace),
        Default::default(),
    )
    .watches::<DeserializeGuard<BaxosAttack>, _>(
        scoped(client, namespace),
        Default::default(),
        |attack| {
            let attack = attack.0.ok()?;
            Some(ObjectRef::new(&attack.spec.cluster).within(&attack.namespace()?))
        },
    );
    for label in [CLUSTER_LABEL, ACCESS_LABEL] {
        let labelled = watcher::Config::default().labels(label).page_size(50);
        clusters = clusters.watches::<PartialObjectMeta<Pod>, _>(
            scoped(client, namespace),
            labelled,
            move |pod| Some(ObjectRef::new(pod.labels().get(label)?).within(&pod.namespace()?)),
        );
    }
    let clusters = drive(
        clusters,
        "attack",
        context.clone(),
        move |context, namespace, name| {
            let connections = connections.clone();
            async move {
                Pass::load(&context, &connections, &namespace, &name)
                    .await?
                    .run()
                    .await
            }
        },
    );
    let attacks = Controller::<PartialObjectMeta<BaxosAttack>>::new(
        scoped(client, namespace),
        Default::default(),
    );
    tokio::join!(
        clusters,
        drive(attacks, "orphaned-attack", context.clone(), tend_orphan)
    );
}

/// Looks after an attack that no cluster's pass would see: its cluster is missing, or it cannot be read.
async fn tend_orphan(
    context: Arc<Context>,
    namespace: String,
    name: String,
) -> anyhow::Result<Action> {
    let stored = context
        .api::<DeserializeGuard<BaxosAttack>>(&namespace)
        .get_opt(&name)
        .await?;
    let attack = match stored {
        Some(DeserializeGuard(Ok(attack))) if pass::needs_care(&attack) => attack,
        Some(DeserializeGuard(Err(invalid))) => {
            // A fixed time makes the write a no-op the second time.
            let created = invalid
                .metadata
                .creation_timestamp
                .clone()
                .map(|time| time.0)
                .unwrap_or_default();
            let mut conditions = Vec::new();
            report::set_condition(
                &mut conditions,
                INJECTED,
                false,
                ("Invalid", &invalid.error),
                created,
            );
            let status = json!({"phase": AttackPhase::Refused, "conditions": conditions});
            report::reject::<BaxosAttack>(&context, &invalid.metadata, status).await?;
            return Ok(Action::await_change());
        }
        _ => return Ok(Action::await_change()),
    };
    let cluster = &attack.spec.cluster;
    if context
        .api::<BaxosCluster>(&namespace)
        .get_metadata_opt(cluster)
        .await?
        .is_some()
    {
        return Ok(Action::requeue(ORPHAN_CHECK));
    }
    Pass::load(&context, &Connections::default(), &namespace, cluster)
        .await?
        .run()
        .await
}
