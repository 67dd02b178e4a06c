//! The controller of `BaxosCluster`. A pass (one reconcile) observes, plans one step, applies it,
//! and reports.
//!
//! Watches only say when to look. All that a pass decides on is read afresh, so no decision rests
//! on a stale cache, and memory does not grow with the number of pods.

mod apply;
mod certificates;
mod diagnosis;
mod drift;
mod maintenance;
mod objects;
mod observe;
mod observed;
mod plan;
mod render;
mod status;

use std::{sync::Arc, time::Duration};

use baxos_crds::{cluster::BaxosCluster, names::CLUSTER_LABEL};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::{apps::v1::StatefulSet, batch::v1::Job};
use kube::api::{ApiResource, DynamicObject, PartialObjectMeta};
use kube::runtime::{Controller, controller, reflector::ObjectRef, watcher};
use kube::{Api, ResourceExt};
use serde_json::json;

use self::observed::FoundingRecord;
use self::plan::{Action, ClusterState, Step};
use crate::admin::{Access, peer_domain};
use crate::{Context, context::explain, drive::drive, is_deleted};

/// A settled cluster's pods tell of most failures themselves, through their readiness.
const REQUEUE_SETTLED: Duration = Duration::from_secs(30);
/// What replicas know changes without any watch firing.
const REQUEUE_WAITING: Duration = Duration::from_secs(1);
/// A stuck cluster most likely waits for a person, so asking often would only load the API server.
const REQUEUE_STUCK: Duration = Duration::from_secs(5);
/// A cluster that has not been ready for this long counts as stuck.
const STUCK_AFTER: jiff::SignedDuration = jiff::SignedDuration::from_secs(120);
/// Small, since a page of a watch's first list is held in memory as a whole.
const WATCH_PAGE_SIZE: u32 = 50;

/// Only metadata is watched, so a stored resource that does not fit its type disturbs no other.
type Trigger = PartialObjectMeta<BaxosCluster>;

/// Reconciles the clusters of one namespace, or of all, until it is dropped.
pub(crate) async fn run(context: Arc<Context>, namespace: Option<&str>) {
    let client = &context.client;
    let clusters = crate::scoped(client, namespace);
    let mut controller = Controller::<Trigger>::new(clusters, watcher::Config::default());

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
            .page_size(WATCH_PAGE_SIZE);
        controller = controller.watches_with(api, kind, labelled, cluster_of);
    }

    drive(controller, "cluster", context, reconcile).await;
}

/// The cluster that a change of `object` concerns.
fn cluster_of(object: PartialObjectMeta) -> Option<ObjectRef<Trigger>> {
    let name = object.labels().get(CLUSTER_LABEL)?;
    Some(ObjectRef::new(name).within(&object.namespace()?))
}

async fn reconcile(
    context: Arc<Context>,
    namespace: String,
    name: String,
) -> anyhow::Result<controller::Action> {
    let kind = ApiResource::erase::<BaxosCluster>(&());
    let api = Api::<DynamicObject>::namespaced_with(context.client.clone(), &namespace, &kind);
    let stored = api.get_opt(&name).await?;
    // There is no finalizer: owner references do all the cleaning up.
    let Some(stored) = stored.filter(|stored| !is_deleted(stored)) else {
        return Ok(controller::Action::await_change());
    };

    let cluster = match parse(&stored) {
        Ok(cluster) => cluster,
        Err(complaint) => {
            status::report_invalid(&context, &stored, &complaint).await?;
            return Ok(controller::Action::await_change());
        }
    };

    let reconciler = Reconciler {
        context: &context,
        cluster: &cluster,
        name,
        namespace,
    };
    Ok(controller::Action::requeue(reconciler.run().await?))
}

fn parse(stored: &DynamicObject) -> Result<BaxosCluster, String> {
    let cluster: BaxosCluster =
        serde_json::from_value(json!(stored)).map_err(|error| error.to_string())?;
    cluster.spec.validate()?;
    Ok(cluster)
}

/// One pass over one cluster.
struct Reconciler<'a> {
    context: &'a Context,
    cluster: &'a BaxosCluster,
    name: String,
    namespace: String,
}

/// What a pass has come to.
struct Outcome {
    /// What the `Ready` condition says. `None` if all is as the spec asks.
    step: Option<Step>,
    /// When the next pass is due.
    requeue: Duration,
}

impl Reconciler<'_> {
    /// Tells when the next pass is due.
    async fn run(&self) -> anyhow::Result<Duration> {
        let access = Access::load(self.context, self.cluster).await;
        let observed = self.observe(access.as_ref()).await?;
        let state = ClusterState::new(&self.name, &self.cluster.spec, &observed);
        let step = plan::next(&state);

        let mut record = observed.record.clone();
        let Outcome { step, requeue } = if self.cluster.spec.paused {
            hold_back(step)
        } else {
            self.act(&state, step, access.as_ref(), &mut record).await
        };

        let unready_for = self.report(&state, step, record).await?;
        if requeue == REQUEUE_WAITING && unready_for > STUCK_AFTER {
            return Ok(REQUEUE_STUCK);
        }
        Ok(requeue)
    }

    /// Makes every write of the pass but that of the status.
    async fn act(
        &self,
        state: &ClusterState<'_>,
        mut step: Option<Step>,
        access: Result<&Access, &anyhow::Error>,
        record: &mut FoundingRecord,
    ) -> Outcome {
        let mut blocker = self.maintain(state, access.ok()).await;
        // The operator repairs its own Secret, but not the user's.
        if let Err(error) = access
            && self.cluster.spec.tls.peer_secret_name.is_some()
        {
            blocker = Some(Step::wait("PeerSecretUnusable", explain(error)));
        }

        let mut requeue = match (&step, &blocker) {
            (None, None) => REQUEUE_SETTLED,
            _ => REQUEUE_WAITING,
        };
        if let Some(step) = &mut step
            && let Some(action) = &step.action
        {
            tracing::Span::current().record("step", step.reason);
            match self
                .apply(action, state.observed, access.ok(), record)
                .await
            {
                Ok(()) => {
                    requeue = Duration::ZERO;
                    if !matches!(action, Action::MarkClaim { .. } | Action::Record(_)) {
                        self.inform(step.reason, &step.message).await;
                    }
                }
                Err(error) => step.message = format!("{}: {}", step.message, explain(&error)),
            }
        }

        Outcome {
            step: status::step_to_report(step, blocker),
            requeue,
        }
    }

    fn render_input(&self) -> render::Input<'_> {
        render::Input {
            cluster: self.cluster,
            name: &self.name,
            namespace: &self.namespace,
            default_image: &self.context.image,
            peer_domain: peer_domain(self.context, self.cluster),
            operator_namespace: self.context.client.default_namespace(),
        }
    }

    /// Publishes an event of the type `Normal`.
    async fn inform(&self, reason: &str, message: &str) {
        let Self {
            context, cluster, ..
        } = *self;
        context.announce(cluster, false, reason, message).await;
    }

    /// Publishes an event of the type `Warning`.
    async fn warn(&self, reason: &str, message: &str) {
        let Self {
            context, cluster, ..
        } = *self;
        context.announce(cluster, true, reason, message).await;
    }
}

/// The outcome for a paused cluster, of which only the status is written.
fn hold_back(step: Option<Step>) -> Outcome {
    let message = step.map(|step| format!("spec.paused holds back: {}", step.message));
    Outcome {
        step: message.map(|message| Step::wait("Paused", message)),
        requeue: REQUEUE_SETTLED,
    }
}
