//! When an experiment may start, and the start itself.

use std::time::Duration;

use baxos_crds::cluster::BaxosCluster;
use baxos_crds::experiment::{BaxosExperiment, ExperimentPhase};
use jiff::Timestamp;
use k8s_openapi::{api::core::v1::Pod, apimachinery::pkg::apis::meta::v1::MicroTime};
use kube::{ResourceExt, core::DeserializeGuard};

use super::journal::{self, Journal};
use super::{Pass, clients};
use crate::{admin::peer_domain, is_deleted};

/// For the clients' pods to start, connect, load their records and warm up.
const LEAD: Duration = Duration::from_secs(10);
/// After an attempt at which they came too late.
const LONG_LEAD: Duration = Duration::from_secs(40);
/// The reason with which such an attempt goes back to `Pending`.
pub(super) const CLIENTS_LATE: &str = "ClientsLate";
/// The name is a label's value.
const MAX_NAME_LENGTH: usize = 63;

impl Pass<'_> {
    /// Refuses a pending experiment, starts it, or says what it waits for.
    pub(super) async fn admit(&mut self, cluster: Option<&BaxosCluster>) -> anyhow::Result<()> {
        if let Some(cause) = self.refusal(cluster).await? {
            self.enter(ExperimentPhase::Failed, "Refused", &cause);
            return Ok(());
        }
        let Some(cluster) = cluster else {
            let name = &self.experiment.spec.cluster;
            let message = format!("waiting for the BaxosCluster {name}");
            self.enter(ExperimentPhase::Pending, "NoCluster", &message);
            return Ok(());
        };
        if let Some(other) = self.predecessor().await? {
            let message = format!("waiting for the experiment {other} on the same cluster");
            self.enter(ExperimentPhase::Pending, "Queued", &message);
            return Ok(());
        }
        if !is_ready(cluster) {
            let message = "waiting for the cluster to be Ready";
            self.enter(ExperimentPhase::Pending, "ClusterNotReady", message);
            return Ok(());
        }
        self.start(cluster).await
    }

    /// Why it can never run.
    async fn refusal(&self, cluster: Option<&BaxosCluster>) -> kube::Result<Option<String>> {
        if let Err(cause) = check(&self.experiment, cluster) {
            return Ok(Some(cause));
        }
        if journal::is_taken(self.context, &self.experiment).await? {
            let name = journal::name(&self.experiment);
            let cause = format!("the ConfigMap {name} exists, and is not an experiment's");
            return Ok(Some(cause));
        }
        Ok(None)
    }

    /// Experiments on one cluster take turns, oldest first, since each would spoil the other's
    /// figures.
    async fn predecessor(&self) -> kube::Result<Option<String>> {
        let api = self
            .context
            .api::<DeserializeGuard<BaxosExperiment>>(&self.namespace);
        let listed = api.list(&Default::default()).await?;

        let mut others = listed.into_iter().filter_map(|other| other.0.ok());
        let first = others.find(|other| goes_before(other, &self.experiment));
        Ok(first.map(|other| other.name_any()))
    }

    /// The pods come before the status. If the pass dies between the two, the next one deletes them
    /// and starts anew.
    async fn start(&mut self, cluster: &BaxosCluster) -> anyhow::Result<()> {
        self.delete_clients().await?;

        let conditions = &self.status.conditions;
        let is_retry = conditions.iter().any(|it| it.reason == CLIENTS_LATE);
        let earliest = Timestamp::now() + if is_retry { LONG_LEAD } else { LEAD };
        // A whole second, like the time at which a kubelet says that a container started.
        let start = Timestamp::from_second(earliest.as_second() + 1)?;

        let domain = peer_domain(self.context, cluster);
        let replicas = self.replicas().await?;
        let clients = clients::render(&self.experiment, cluster, &replicas, &domain, start)?;
        let journal = Journal::new(start, clients.len());
        journal.save(self.context, &self.experiment, None).await?;

        let api = self.context.api::<Pod>(&self.namespace);
        for pod in clients {
            match api.create(&Default::default(), &pod).await {
                // Such as a quota, or an admission policy.
                Err(kube::Error::Api(status)) if matches!(status.code, 400 | 403 | 422) => {
                    self.enter(ExperimentPhase::Failed, "ClientRefused", &status.message);
                    return Ok(());
                }
                created => created?,
            };
        }

        let mut message = format!("the workload starts at {start}");
        if is_retry {
            message += &format!("; the last attempt failed: {}", self.status.message);
        }
        self.status.started_at = Some(MicroTime(start));
        self.enter(ExperimentPhase::Running, "Running", &message);
        Ok(())
    }
}

/// An error unless the experiment is valid, and fits its cluster if that exists yet.
fn check(experiment: &BaxosExperiment, cluster: Option<&BaxosCluster>) -> Result<(), String> {
    experiment.spec.validate()?;
    if experiment.name_any().len() > MAX_NAME_LENGTH {
        return Err(format!(
            "an experiment's name has at most {MAX_NAME_LENGTH} characters"
        ));
    }

    let Some(cluster) = cluster else {
        return Ok(());
    };
    if !cluster.spec.experiments.enabled {
        return Err("the cluster does not set experiments.enabled".to_owned());
    }
    let needed = experiment.spec.workload.state_machine();
    let found = cluster.spec.state_machine.kind();
    if needed != found {
        return Err(format!(
            "the workload needs the state machine {needed}, but the cluster runs {found}"
        ));
    }
    Ok(())
}

fn goes_before(other: &BaxosExperiment, waiting: &BaxosExperiment) -> bool {
    if other.spec.cluster != waiting.spec.cluster || is_deleted(other) {
        return false;
    }

    let turn = |it: &BaxosExperiment| (it.creation_timestamp(), it.name_any());
    let phase = other.status.as_ref().map(|status| status.phase);
    match phase.unwrap_or_default() {
        ExperimentPhase::Pending => turn(other) < turn(waiting),
        ExperimentPhase::Running | ExperimentPhase::Checking => other.uid() != waiting.uid(),
        ExperimentPhase::Passed | ExperimentPhase::Failed => false,
    }
}

fn is_ready(cluster: &BaxosCluster) -> bool {
    let Some(status) = &cluster.status else {
        return false;
    };
    let is_current = Some(status.observed_generation) == cluster.metadata.generation;
    let mut conditions = status.conditions.iter();
    is_current && conditions.any(|it| it.type_ == "Ready" && it.status == "True")
}
