//! The controller of `BaxosCluster`. A pass observes, plans one step, applies it, and reports.
//!
//! Watches only say when to look. All that a pass decides on is read afresh, so no decision rests on a stale cache,
//! and memory does not grow with the number of pods.

mod apply;
mod certificates;
mod drift;
mod objects;
mod observe;
mod plan;
mod render;
mod status;
mod trouble;
mod upkeep;
mod world;

use std::{sync::Arc, time::Duration};

use baxos_crds::{cluster::BaxosCluster, names::CLUSTER_LABEL};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::{apps::v1::StatefulSet, batch::v1::Job};
use kube::api::{ApiResource, DynamicObject, PartialObjectMeta};
use kube::runtime::{Controller, controller, reflector::ObjectRef, watcher};
use kube::{Api, ResourceExt};
use serde_json::json;

use self::plan::{Action, Step, Survey};
use crate::{Context, admin::Access, context::explain, drive::drive, is_deleted};

/// A settled cluster's pods tell of most troubles themselves, through their readiness.
const WHEN_SETTLED: Duration = Duration::from_secs(30);
/// What replicas know changes without any watch firing.
const WHEN_WAITING: Duration = Duration::from_secs(1);
const WHEN_STUCK: Duration = Duration::from_secs(5);
/// A cluster that has not been ready for this long counts as stuck.
const STUCK_AFTER: jiff::SignedDuration = jiff::SignedDuration::from_secs(120);

/// Only metadata is watched, so a stored resource that does not fit its type disturbs no other.
type Trigger = PartialObjectMeta<BaxosCluster>;

pub(crate) async fn run(context: Arc<Context>, namespace: Option<&str>) {
    let client = &context.client;

    let mut controller =
        Controller::<Trigger>::new(crate::scoped(client, namespace), watcher::Config::default());
    for kind in [
        ApiResource::erase::<Pod>(&()),
        ApiResource::erase::<PersistentVolumeClaim>(&()),
        ApiResource::erase::<StatefulSet>(&()),
        ApiResource::erase::<Secret>(&()),
        ApiResource::erase::<Service>(&()),
        ApiResource::erase::<Job>(&()),
    ] {
        let api: Api<PartialObjectMeta> = match namespace {
            Some(namespace) => Api::namespaced_with(client.clone(), namespace, &kind),
            None => Api::all_with(client.clone(), &kind),
        };
        let labelled = watcher::Config::default()
            .labels(CLUSTER_LABEL)
            .page_size(50);
        controller = controller.watches_with(api, kind, labelled, |object| {
            Some(ObjectRef::new(object.labels().get(CLUSTER_LABEL)?).within(&object.namespace()?))
        });
    }
    drive(controller, "cluster", context, reconcile).await;
}

/// One pass over one cluster.
struct Pass<'a> {
    context: &'a Context,
    cluster: &'a BaxosCluster,
    name: String,
    namespace: String,
}

async fn reconcile(
    context: Arc<Context>,
    namespace: String,
    name: String,
) -> anyhow::Result<controller::Action> {
    let context = &*context;
    let api = Api::<DynamicObject>::namespaced_with(
        context.client.clone(),
        &namespace,
        &ApiResource::erase::<BaxosCluster>(&()),
    );
    // There is no finalizer: owner references do all the cleaning up.
    let Some(stored) = api
        .get_opt(&name)
        .await?
        .filter(|stored| !is_deleted(stored))
    else {
        return Ok(controller::Action::await_change());
    };
    let parsed =
        serde_json::from_value::<BaxosCluster>(json!(stored)).map_err(|error| error.to_string());
    match parsed.and_then(|cluster| cluster.spec.validate().map(|()| cluster)) {
        Ok(cluster) => Ok(controller::Action::requeue(
            Pass {
                context,
                cluster: &cluster,
                name,
                namespace,
            }
            .run()
            .await?,
        )),
        Err(complaint) => {
            status::report_invalid(context, &stored, &complaint).await?;
            Ok(controller::Action::await_change())
        }
    }
}

impl Pass<'_> {
    fn input(&self) -> render::Input<'_> {
        render::Input {
            cluster: self.cluster,
            name: &self.name,
            namespace: &self.namespace,
            default_image: &self.context.image,
            peer_domain: crate::admin::peer_domain(self.context, self.cluster),
            operator_namespace: self.context.client.default_namespace(),
        }
    }

    /// Tells when the next pass is due.
    async fn run(&self) -> anyhow::Result<Duration> {
        let spec = &self.cluster.spec;
        let access = Access::load(self.context, self.cluster).await;
        let world = self.observe(access.as_ref()).await?;
        let survey = Survey::new(&self.name, spec, &world);
        let mut record = world.record.clone();
        let mut step = plan::next(&survey);
        let mut pause = if step.is_some() {
            WHEN_WAITING
        } else {
            WHEN_SETTLED
        };

        if spec.paused {
            step = step.map(|step| {
                Step::wait(
                    "Paused",
                    format!("spec.paused holds back: {}", step.message),
                )
            });
            pause = WHEN_SETTLED;
        } else {
            let mut hindrance = self.keep_up(&survey, access.as_ref().ok()).await;
            if let (Err(error), Some(_)) = (&access, &spec.tls.peer_secret_name) {
                hindrance = Some(Step::wait("PeerSecretUnusable", explain(error)));
            }
            if let Some(Step {
                reason,
                message,
                action: Some(action),
            }) = &mut step
            {
                tracing::Span::current().record("step", *reason);
                match self
                    .apply(action, &world, access.as_ref().ok(), &mut record)
                    .await
                {
                    Ok(()) => {
                        pause = Duration::ZERO;
                        if !matches!(action, Action::MarkClaim { .. } | Action::Record(_)) {
                            self.context
                                .announce(self.cluster, false, reason, message)
                                .await;
                        }
                    }
                    Err(error) => *message = format!("{message}: {}", explain(&error)),
                }
            }
            if hindrance.is_some() {
                pause = pause.min(WHEN_WAITING);
            }
            step = status::most_telling(step, hindrance);
        }
        let unready_for = self.report(&survey, step, record).await?;
        Ok(if pause == WHEN_WAITING && unready_for > STUCK_AFTER {
            WHEN_STUCK
        } else {
            pause
        })
    }
}
