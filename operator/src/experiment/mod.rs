//! The controller of `BaxosExperiment`. It waits for the cluster, starts a client in each region,
//! makes a `BaxosAttack` for each entry of the timeline when that is due, and judges what was
//! measured.

mod admission;
mod clients;
#[cfg(test)]
mod golden;
mod journal;
mod outcome;
mod timeline;

use std::{sync::Arc, time::Duration};

use baxos_crds::cluster::BaxosCluster;
use baxos_crds::experiment::{BaxosExperiment, BaxosExperimentStatus, ExperimentPhase};
use baxos_crds::names::EXPERIMENT_LABEL;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use kube::runtime::{Controller, controller::Action, watcher};
use kube::{Resource, ResourceExt, api::PartialObjectMeta, core::DeserializeGuard};
use serde_json::json;

use crate::{Context, context::explain, drive::drive, is_deleted, pods, report, scoped};

/// How often an experiment looks again at what no watch tells of: its cluster, its attacks, and
/// other experiments.
const POLL: Duration = Duration::from_secs(2);

/// Reconciles the experiments in one namespace, or in all.
pub(crate) async fn run(context: Arc<Context>, namespace: Option<&str>) {
    let client = &context.client;
    let client_pods = watcher::Config::default().labels(EXPERIMENT_LABEL);
    let experiments = Controller::<PartialObjectMeta<BaxosExperiment>>::new(
        scoped(client, namespace),
        Default::default(),
    )
    .owns::<PartialObjectMeta<Pod>>(scoped(client, namespace), client_pods);
    drive(experiments, "experiment", context.clone(), reconcile).await;
}

async fn reconcile(
    context: Arc<Context>,
    namespace: String,
    name: String,
) -> anyhow::Result<Action> {
    let experiments = context.api::<DeserializeGuard<BaxosExperiment>>(&namespace);
    let experiment = match experiments.get_opt(&name).await? {
        Some(DeserializeGuard(Ok(experiment))) if !is_deleted(&experiment) => experiment,
        Some(DeserializeGuard(Err(invalid))) => {
            let status = json!({"phase": ExperimentPhase::Failed, "message": invalid.error});
            report::reject::<BaxosExperiment>(&context, &invalid.metadata, status).await?;
            return Ok(Action::await_change());
        }
        _ => return Ok(Action::await_change()),
    };
    let mut pass = Pass {
        context: &context,
        namespace,
        status: experiment.status.clone().unwrap_or_default(),
        experiment,
    };

    let outcome = pass.step().await;
    if let Err(error) = &outcome
        && pass.status.phase == ExperimentPhase::Pending
    {
        pass.enter(ExperimentPhase::Pending, "CannotStart", &explain(error));
        pass.store().await?;
    }
    let pause = outcome?;
    pass.store().await?;

    match pass.status.phase {
        ExperimentPhase::Running | ExperimentPhase::Checking => Ok(Action::requeue(pause)),
        ExperimentPhase::Pending => {
            pass.delete_clients().await?;
            Ok(Action::requeue(pause))
        }
        ExperimentPhase::Passed | ExperimentPhase::Failed => {
            pass.delete_clients().await?;
            Ok(Action::await_change())
        }
    }
}

fn is_finished(phase: ExperimentPhase) -> bool {
    matches!(phase, ExperimentPhase::Passed | ExperimentPhase::Failed)
}

/// One pass over one experiment.
struct Pass<'a> {
    context: &'a Context,
    namespace: String,
    experiment: BaxosExperiment,
    /// As it is to be stored.
    status: BaxosExperimentStatus,
}

impl Pass<'_> {
    /// Tells when the next pass is due.
    async fn step(&mut self) -> anyhow::Result<Duration> {
        let phase = self.status.phase;
        if is_finished(phase) {
            return Ok(POLL);
        }
        let clusters = self
            .context
            .api::<DeserializeGuard<BaxosCluster>>(&self.namespace);
        let cluster = clusters.get_opt(&self.experiment.spec.cluster).await?;
        let cluster = cluster.and_then(|cluster| cluster.0.ok());

        let start = match &self.status.started_at {
            Some(start) if phase != ExperimentPhase::Pending => start.0,
            _ => {
                self.admit(cluster.as_ref()).await?;
                return Ok(POLL);
            }
        };
        let Some(cluster) = cluster else {
            let message = "the cluster was deleted during the run";
            self.enter(ExperimentPhase::Failed, "ClusterGone", message);
            return Ok(POLL);
        };

        if phase == ExperimentPhase::Running {
            return self.run_timeline(&cluster, start).await;
        }
        self.conclude(&cluster, start).await?;
        Ok(POLL)
    }

    /// Sets the phase, with the conditions that go with it.
    fn enter(&mut self, phase: ExperimentPhase, reason: &str, message: &str) {
        self.status.phase = phase;
        self.status.message = message.to_owned();

        let conditions = &mut self.status.conditions;
        let why = (reason, message);
        let now = Timestamp::now();
        report::set_condition(conditions, "Finished", is_finished(phase), why, now);
        if is_finished(phase) {
            let passed = phase == ExperimentPhase::Passed;
            report::set_condition(conditions, "Passed", passed, why, now);
        }
    }

    async fn store(&mut self) -> kube::Result<()> {
        let before = self.experiment.status.clone().unwrap_or_default();
        if before != self.status {
            report::write_status(self.context, &mut self.experiment, &self.status).await?;
        }

        let phase = self.status.phase;
        if before.phase != phase {
            let warning = phase == ExperimentPhase::Failed;
            let reason = format!("{phase:?}");
            self.context
                .announce(&self.experiment, warning, &reason, &self.status.message)
                .await;
        }
        Ok(())
    }

    fn owns(&self, object: &impl Resource) -> bool {
        object
            .owner_references()
            .iter()
            .any(|owner| Some(&owner.uid) == self.experiment.meta().uid.as_ref())
    }

    async fn clients(&self) -> kube::Result<Vec<Pod>> {
        // Not by value, since a name that is refused as too long is no valid selector.
        let mut clients = pods::labelled(self.context, &self.namespace, EXPERIMENT_LABEL).await?;
        clients.retain(|pod| self.owns(pod) && !is_deleted(pod));
        clients.sort_by_key(pods::region);
        Ok(clients)
    }

    async fn replicas(&self) -> kube::Result<Vec<Pod>> {
        pods::replicas(self.context, &self.namespace, &self.experiment.spec.cluster).await
    }

    async fn delete_clients(&self) -> kube::Result<()> {
        let api = self.context.api::<Pod>(&self.namespace);
        for pod in self.clients().await? {
            api.delete(&pod.name_any(), &Default::default()).await?;
        }
        Ok(())
    }
}
