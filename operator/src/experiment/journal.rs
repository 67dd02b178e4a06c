//! The experiment's ConfigMap: what a new operator would need to go on with the run, and in the end the result.

use std::collections::{BTreeMap, BTreeSet};

use baxos_crds::experiment::BaxosExperiment;
use baxos_crds::names::{EXPERIMENT_LABEL, REPLICA_CONTAINER};
use baxos_crds::results::{CONFIG_MAP_KEY, Replica, Run};
use futures::future::join_all;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::api::{Patch, PatchParams};
use kube::{Resource, ResourceExt};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Context, admin::Access, pods, report::MANAGER};

const KEY: &str = "journal.json";

/// The counters of the replicas that answered, each with the process that counted them.
pub(super) type Sample = BTreeMap<String, (String, Replica)>;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Journal {
    start: Timestamp,
    /// How many clients were started.
    pub(super) clients: usize,
    pub(super) before: Option<Sample>,
    pub(super) after: Option<Sample>,
    /// The attacks that have been made, so that one which a user deletes stays deleted.
    pub(super) launched: BTreeSet<usize>,
}

pub(super) fn name(experiment: &BaxosExperiment) -> String {
    format!("{}-result", experiment.name_any())
}

async fn stored(
    context: &Context,
    experiment: &BaxosExperiment,
) -> kube::Result<Option<ConfigMap>> {
    context
        .api(&experiment.namespace().unwrap_or_default())
        .get_opt(&name(experiment))
        .await
}

/// Whether a ConfigMap of that name exists that no experiment made.
pub(super) async fn is_taken(
    context: &Context,
    experiment: &BaxosExperiment,
) -> kube::Result<bool> {
    Ok(stored(context, experiment)
        .await?
        .is_some_and(|map| !map.labels().contains_key(EXPERIMENT_LABEL)))
}

impl Journal {
    pub(super) fn new(start: Timestamp, clients: usize) -> Self {
        Self {
            start,
            clients,
            ..Self::default()
        }
    }

    pub(super) async fn load(
        context: &Context,
        experiment: &BaxosExperiment,
        start: Timestamp,
    ) -> kube::Result<Self> {
        let text = stored(context, experiment)
            .await?
            .and_then(|map| map.data?.remove(KEY));
        let journal = text.and_then(|text| serde_json::from_str::<Self>(&text).ok());
        Ok(journal
            .filter(|journal| journal.start == start)
            .unwrap_or(Self::new(start, 1)))
    }

    pub(super) fn config_map(&self, experiment: &BaxosExperiment, run: Option<&Run>) -> ConfigMap {
        let mut data = BTreeMap::from([(KEY, json!(self).to_string())]);
        data.extend(run.map(|run| (CONFIG_MAP_KEY, run.to_json())));
        let owners = [experiment.owner_ref(&())];
        let labels = json!({EXPERIMENT_LABEL: experiment.name_any()});
        let metadata =
            json!({"name": name(experiment), "labels": labels, "ownerReferences": owners});
        let map =
            json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data});
        serde_json::from_value(map).expect("it is a ConfigMap")
    }

    /// The journal stays beside the result, since the pass that writes that may have to be repeated.
    pub(super) async fn save(
        &self,
        context: &Context,
        experiment: &BaxosExperiment,
        run: Option<&Run>,
    ) -> kube::Result<()> {
        let patch = Patch::Apply(self.config_map(experiment, run));
        let api = context.api::<ConfigMap>(&experiment.namespace().unwrap_or_default());
        api.patch(
            &name(experiment),
            &PatchParams::apply(MANAGER).force(),
            &patch,
        )
        .await
        .map(drop)
    }

    /// Adds how much each replica's counters grew, and notes on those for which that is not the whole story.
    pub(super) fn add_counters(&self, run: &mut Run) {
        let (before, after) = (
            self.before.clone().unwrap_or_default(),
            self.after.clone().unwrap_or_default(),
        );
        for name in before.keys().filter(|name| !after.contains_key(*name)) {
            run.notes.push(format!(
                "{name} did not answer at the end, so its counters are missing."
            ));
        }
        for (name, (process, end)) in after {
            let start = before
                .get(&name)
                .filter(|(earlier, _)| *earlier == process)
                .map(|(_, start)| start.clone());
            if start.is_none() {
                run.notes
                    .push(format!("The counters of {name} count from its last start."));
            }
            let start = start.unwrap_or_default();
            run.replicas.push(Replica {
                choices_won: end.choices_won.saturating_sub(start.choices_won),
                sent_bytes: end.sent_bytes.saturating_sub(start.sent_bytes),
                received_bytes: end.received_bytes.saturating_sub(start.received_bytes),
                cpu_micros: end.cpu_micros.saturating_sub(start.cpu_micros),
                ..end
            });
        }
    }
}

pub(super) async fn sample(access: &Access, replicas: &[Pod]) -> Sample {
    let ask = async |pod: &Pod| {
        let process = pods::container(pod, REPLICA_CONTAINER)?
            .container_id
            .clone()?;
        let status = access.status(&pod.name_any()).await.ok()?;
        let counters = Replica {
            name: status.name,
            region: pods::region(pod),
            choices_won: status.choices_won,
            sent_bytes: status.peers.iter().map(|peer| peer.sent_bytes).sum(),
            received_bytes: status.peers.iter().map(|peer| peer.received_bytes).sum(),
            cpu_micros: status.cpu_micros,
            memory_bytes: status.memory_bytes,
        };
        Some((pod.name_any(), (process, counters)))
    };
    join_all(replicas.iter().map(ask))
        .await
        .into_iter()
        .flatten()
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_of_a_restarted_replica_are_not_subtracted_from() {
        let sample = |entries: &[(&str, &str, u64)]| {
            let entry = |&(name, process, choices_won): &(&str, &str, u64)| {
                (
                    name.to_owned(),
                    (
                        process.to_owned(),
                        Replica {
                            choices_won,
                            ..Replica::default()
                        },
                    ),
                )
            };
            Some(entries.iter().map(entry).collect())
        };
        let before = sample(&[("a", "first", 10), ("b", "first", 10), ("c", "first", 10)]);
        let after = sample(&[("a", "first", 25), ("b", "second", 12)]);
        let mut run = Run::default();
        Journal {
            before,
            after,
            ..Journal::default()
        }
        .add_counters(&mut run);
        assert_eq!(
            Vec::from_iter(run.replicas.iter().map(|replica| replica.choices_won)),
            [15, 12]
        );
        assert!(
            run.notes[0].starts_with("c did not answer") && run.notes[1].contains("of b count"),
            "{:?}",
            run.notes
        );
    }
}
