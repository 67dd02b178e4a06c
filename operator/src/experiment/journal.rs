//! The experiment's ConfigMap: what a new operator would need to go on with the run, and in the end
//! the result.

use std::collections::{BTreeMap, BTreeSet};

use baxos_crds::experiment::BaxosExperiment;
use baxos_crds::names::{EXPERIMENT_LABEL, REPLICA_CONTAINER};
use baxos_experiment::counters::{self, Reading, Sample};
use baxos_results::{CONFIG_MAP_KEY, Run};
use futures::future::join_all;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::api::{ObjectMeta, Patch, PatchParams};
use kube::{Resource, ResourceExt};
use serde::{Deserialize, Serialize};

use crate::{Context, admin::Access, pods, report::MANAGER};

const JOURNAL_KEY: &str = "journal.json";

/// The progress of one attempt at an experiment. Its fields are a stored format.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Journal {
    /// Tells this attempt from an earlier one.
    start: Timestamp,
    /// How many clients were started.
    pub(super) clients: usize,
    /// The counters at the start, once every client runs.
    pub(super) before: Option<Sample>,
    /// The counters at the end of the workload.
    pub(super) after: Option<Sample>,
    /// The attacks that have been made, so that one which a user deletes stays deleted.
    pub(super) launched: BTreeSet<usize>,
}

/// That of the ConfigMap.
pub(super) fn name(experiment: &BaxosExperiment) -> String {
    format!("{}-result", experiment.name_any())
}

async fn stored(
    context: &Context,
    experiment: &BaxosExperiment,
) -> kube::Result<Option<ConfigMap>> {
    let api = context.api(&experiment.namespace().unwrap_or_default());
    api.get_opt(&name(experiment)).await
}

/// Whether a ConfigMap of that name exists that no experiment made.
pub(super) async fn is_taken(
    context: &Context,
    experiment: &BaxosExperiment,
) -> kube::Result<bool> {
    let map = stored(context, experiment).await?;
    Ok(map.is_some_and(|map| !map.labels().contains_key(EXPERIMENT_LABEL)))
}

impl Journal {
    pub(super) fn new(start: Timestamp, clients: usize) -> Self {
        Self {
            start,
            clients,
            ..Self::default()
        }
    }

    /// If the journal of this attempt was lost, a new one, which knows only that there must be a
    /// client.
    pub(super) async fn load(
        context: &Context,
        experiment: &BaxosExperiment,
        start: Timestamp,
    ) -> kube::Result<Self> {
        let map = stored(context, experiment).await?;
        let text = map.and_then(|map| map.data?.remove(JOURNAL_KEY));

        match text.map(|text| serde_json::from_str::<Self>(&text)) {
            Some(Ok(journal)) if journal.start == start => Ok(journal),
            _ => Ok(Self::new(start, 1)),
        }
    }

    pub(super) async fn save(
        &self,
        context: &Context,
        experiment: &BaxosExperiment,
        run: Option<&Run>,
    ) -> kube::Result<()> {
        let patch = Patch::Apply(self.config_map(experiment, run));
        let parameters = PatchParams::apply(MANAGER).force();

        let api = context.api::<ConfigMap>(&experiment.namespace().unwrap_or_default());
        api.patch(&name(experiment), &parameters, &patch).await?;
        Ok(())
    }

    /// The journal stays beside the result, since the pass that writes that may have to be
    /// repeated.
    pub(super) fn config_map(&self, experiment: &BaxosExperiment, run: Option<&Run>) -> ConfigMap {
        let journal = serde_json::json!(self).to_string();
        let mut data = BTreeMap::from([(JOURNAL_KEY.to_owned(), journal)]);
        if let Some(run) = run {
            data.insert(CONFIG_MAP_KEY.to_owned(), run.to_json());
        }

        let labels = BTreeMap::from([(EXPERIMENT_LABEL.to_owned(), experiment.name_any())]);
        let metadata = ObjectMeta {
            name: Some(name(experiment)),
            labels: Some(labels),
            owner_references: Some(Vec::from_iter(experiment.owner_ref(&()))),
            ..ObjectMeta::default()
        };
        ConfigMap {
            metadata,
            data: Some(data),
            ..ConfigMap::default()
        }
    }

    /// The counters at the start and at the end. A sample that was lost has no readings.
    pub(super) fn samples(&self) -> Vec<Sample> {
        vec![
            self.before.clone().unwrap_or_default(),
            self.after.clone().unwrap_or_default(),
        ]
    }
}

/// Reads the counters of the replicas that answer.
pub(super) async fn sample(access: &Access, replicas: &[Pod]) -> Sample {
    let read = async |pod: &Pod| {
        let container = pods::container(pod, REPLICA_CONTAINER)?;
        let process = container.container_id.clone()?;
        let status = access.status(&pod.name_any()).await.ok()?;

        let mut counters = counters::from_status(&status);
        counters.region = pods::region(pod);
        Some((pod.name_any(), Reading { process, counters }))
    };
    let readings = join_all(replicas.iter().map(read)).await;
    readings.into_iter().flatten().collect()
}
