//! The controller of `BaxosExperiment`. It waits for the cluster, starts a client in each region, makes a
//! `BaxosAttack` for each entry of the timeline when that is due, and judges what was measured.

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

const POLL: Duration = Duration::from_secs(2);

pub(crate) async fn run(context: Arc<Context>, namespace: Option<&str>) {
    let (client, labelled) = (
        &context.client,
        watcher::Config::default().labels(EXPERIMENT_LABEL),
    );
    let experiments = Controller::<PartialObjectMeta<BaxosExperiment>>::new(
        scoped(client, namespace),
        Default::default(),
    )
    .owns::<PartialObjectMeta<Pod>>(scoped(client, namespace), labelled);
    drive(experiments, "experiment", context.clone(), reconcile).await;
}

async fn reconcile(
    context: Arc<Context>,
    namespace: String,
    name: String,
) -> anyhow::Result<Action> {
    let stored = context
        .api::<DeserializeGuard<BaxosExperiment>>(&namespace)
        .get_opt(&name)
        .await?;
    let experiment = match stored {
        Some(DeserializeGuard(Ok(experiment))) if !is_deleted(&experiment) => experiment,
        Some(DeserializeGuard(Err(invalid))) => {
            let status = json!({"phase": ExperimentPhase::Failed, "message": invalid.error});
            report::reject::<BaxosExperiment>(&context, &invalid.metadata, status).await?;
            return Ok(Action::await_change());
        }
        _ => return Ok(Action::await_change()),
    };
    let status = experiment.status.clone().unwrap_or_default();
    let mut pass = Pass {
        context: &context,
        namespace,
        experiment,
        status,
    };
    let outcome = pass.step().await;
    if let (Err(error), ExperimentPhase::Pending) = (&outcome, pass.status.phase) {
        pass.enter(ExperimentPhase::Pending, "CannotStart", &explain(error));
        pass.store().await?;
    }
    let pause = outcome?;
    pass.store().await?;
    if matches!(
        pass.status.phase,
        ExperimentPhase::Running | ExperimentPhase::Checking
    ) {
        return Ok(Action::requeue(pause));
    }
    pass.delete_clients().await?;
    Ok(if pass.status.phase == ExperimentPhase::Pending {
        Action::requeue(pause)
    } else {
        Action::await_change()
    })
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
        if matches!(
            self.status.phase,
            ExperimentPhase::Passed | ExperimentPhase::Failed
        ) {
            return Ok(POLL);
        }
        let api = self
            .context
            .api::<DeserializeGuard<BaxosCluster>>(&self.namespace);
        let cluster = api
            .get_opt(&self.experiment.spec.cluster)
            .await?
            .and_then(|cluster| cluster.0.ok());
        match (self.status.phase, self.status.started_at.clone(), cluster) {
            (ExperimentPhase::Pending, _, cluster) | (_, None, cluster) => {
                self.admit(cluster.as_ref()).await?
            }
            (_, _, None) => self.finish(
                false,
                "ClusterGone",
                "the cluster was deleted during the run",
            ),
            (ExperimentPhase::Running, Some(start), Some(cluster)) => {
                return self.conduct(&cluster, start.0).await;
            }
            (_, Some(start), Some(cluster)) => self.conclude(&cluster, start.0).await?,
        }
        Ok(POLL)
    }

    fn enter(&mut self, phase: ExperimentPhase, reason: &str, message: &str) {
        let finished = matches!(phase, ExperimentPhase::Passed | ExperimentPhase::Failed);
        report::set_condition(
            &mut self.status.conditions,
            "Finished",
            finished,
            (reason, message),
            Timestamp::now(),
        );
        (self.status.phase, self.status.message) = (phase, message.to_owned());
    }

    fn finish(&mut self, passed: bool, reason: &str, message: &str) {
        self.enter(
            if passed {
                ExperimentPhase::Passed
            } else {
                ExperimentPhase::Failed
            },
            reason,
            message,
        );
        report::set_condition(
            &mut self.status.conditions,
            "Passed",
            passed,
            (reason, message),
            Timestamp::now(),
        );
    }

    async fn store(&mut self) -> kube::Result<()> {
        let before = self.experiment.status.clone().unwrap_or_default();
        if before != self.status {
            report::write_status(self.context, &mut self.experiment, &self.status).await?;
        }
        if before.phase != self.status.phase {
            let (phase, failed) = (
                format!("{:?}", self.status.phase),
                self.status.phase == ExperimentPhase::Failed,
            );
            self.context
                .announce(&self.experiment, failed, &phase, &self.status.message)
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
        for pod in self.clients().await? {
            self.context
                .api::<Pod>(&self.namespace)
                .delete(&pod.name_any(), &Default::default())
                .await?;
        }
        Ok(())
    }
}
