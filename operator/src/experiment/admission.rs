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
pub(super) const CLIENTS_LATE: &str = "ClientsLate";
/// The name is a label's value.
const LONGEST_NAME: usize = 63;

impl Pass<'_> {
    pub(super) async fn admit(&mut self, cluster: Option<&BaxosCluster>) -> anyhow::Result<()> {
        if let Some(cause) = self.refusal(cluster).await? {
            self.finish(false, "Refused", &cause);
            return Ok(());
        }
        let (reason, message) = match (cluster, self.predecessor().await?) {
            (None, _) => (
                "NoCluster",
                format!(
                    "waiting for the BaxosCluster {}",
                    self.experiment.spec.cluster
                ),
            ),
            (_, Some(other)) => (
                "Queued",
                format!("waiting for the experiment {other} on the same cluster"),
            ),
            (Some(cluster), _) if is_ready(cluster) => return self.start(cluster).await,
            _ => (
                "ClusterNotReady",
                "waiting for the cluster to be Ready".to_owned(),
            ),
        };
        self.enter(ExperimentPhase::Pending, reason, &message);
        Ok(())
    }

    async fn refusal(&self, cluster: Option<&BaxosCluster>) -> kube::Result<Option<String>> {
        let spec = &self.experiment.spec;
        let (needed, found) = (
            spec.workload.state_machine(),
            cluster.map(|it| it.spec.state_machine.kind()),
        );
        Ok(Some(if let Err(cause) = spec.validate() {
            cause
        } else if self.experiment.name_any().len() > LONGEST_NAME {
            format!("an experiment's name has at most {LONGEST_NAME} characters")
        } else if cluster.is_some_and(|cluster| !cluster.spec.experiments.enabled) {
            "the cluster does not set experiments.enabled".to_owned()
        } else if let Some(found) = found.filter(|found| *found != needed) {
            format!("the workload needs the state machine {needed}, but the cluster runs {found}")
        } else if journal::is_taken(self.context, &self.experiment).await? {
            format!(
                "the ConfigMap {} exists, and is not an experiment's",
                journal::name(&self.experiment)
            )
        } else {
            return Ok(None);
        }))
    }

    /// Experiments on one cluster take turns, oldest first, since each would spoil the other's figures.
    async fn predecessor(&self) -> kube::Result<Option<String>> {
        let api = self
            .context
            .api::<DeserializeGuard<BaxosExperiment>>(&self.namespace);
        let turn =
            |experiment: &BaxosExperiment| (experiment.creation_timestamp(), experiment.name_any());
        let mut others = api
            .list(&Default::default())
            .await?
            .into_iter()
            .filter_map(|other| other.0.ok());
        let first = others.find(|other| {
            let ahead = match other
                .status
                .as_ref()
                .map(|status| status.phase)
                .unwrap_or_default()
            {
                ExperimentPhase::Pending => turn(other) < turn(&self.experiment),
                ExperimentPhase::Running | ExperimentPhase::Checking => {
                    other.uid() != self.experiment.uid()
                }
                ExperimentPhase::Passed | ExperimentPhase::Failed => false,
            };
            ahead && other.spec.cluster == self.experiment.spec.cluster && !is_deleted(other)
        });
        Ok(first.map(|other| other.name_any()))
    }

    /// The pods come before the status. If the pass dies between the two, the next one deletes them and starts anew.
    async fn start(&mut self, cluster: &BaxosCluster) -> anyhow::Result<()> {
        self.delete_clients().await?;
        let again = self
            .status
            .conditions
            .iter()
            .any(|condition| condition.reason == CLIENTS_LATE);
        // A whole second, like the time at which a kubelet says that a container started.
        let start = Timestamp::from_second(
            (Timestamp::now() + if again { LONG_LEAD } else { LEAD }).as_second() + 1,
        )?;
        let domain = peer_domain(self.context, cluster);
        let clients = clients::render(
            &self.experiment,
            cluster,
            &self.replicas().await?,
            &domain,
            start,
        )?;
        Journal::new(start, clients.len())
            .save(self.context, &self.experiment, None)
            .await?;
        for pod in clients {
            match self
                .context
                .api::<Pod>(&self.namespace)
                .create(&Default::default(), &pod)
                .await
            {
                // Such as a quota, or an admission policy.
                Err(kube::Error::Api(status)) if matches!(status.code, 400 | 403 | 422) => {
                    self.finish(false, "ClientRefused", &status.message);
                    return Ok(());
                }
                created => created?,
            };
        }
        self.status.started_at = Some(MicroTime(start));
        let after = if again {
            format!("; the last attempt failed: {}", self.status.message)
        } else {
            String::new()
        };
        self.enter(
            ExperimentPhase::Running,
            "Running",
            &format!("the workload starts at {start}{after}"),
        );
        Ok(())
    }
}

fn is_ready(cluster: &BaxosCluster) -> bool {
    let current = cluster
        .status
        .iter()
        .filter(|status| Some(status.observed_generation) == cluster.metadata.generation);
    current
        .flat_map(|status| &status.conditions)
        .any(|it| it.type_ == "Ready" && it.status == "True")
}
