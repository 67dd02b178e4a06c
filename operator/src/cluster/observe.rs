//! Fills in an [`ObservedState`] from the API server and from the replicas.

use std::collections::BTreeMap;

use anyhow::Context as _;
use baxos_crds::names::{CLUSTER_LABEL, REGION_LABEL, REPLICA_CONTAINER};
use baxos_crds::{Size, cluster::Region};
use futures::future::join_all;
use k8s_openapi::api::core::v1::{self as core, PersistentVolumeClaim};
use k8s_openapi::api::{apps::v1::StatefulSet, batch::v1::Job};
use kube::{ResourceExt, api::ListParams};

use super::observed::{Claim, FoundingRecord, ObservedState, Pod, PodSlot, RestoreJob, Set};
use super::render::{
    self, CLUSTER_ID, ERRAND, GROUP_LABEL, REGION_SPEC, RETIRED, SECRETS_CHANGED, STORAGE_CLASS,
    TEMPLATE_HASH,
};
use super::{Reconciler, drift::is_edited, objects::annotation};
use crate::{admin::Access, context::explain, is_deleted, pods};

impl Reconciler<'_> {
    /// Reads claims before pods, and pods before answers, so that evidence is never older than what
    /// it condemns.
    pub(super) async fn observe(
        &self,
        access: Result<&Access, &anyhow::Error>,
    ) -> anyhow::Result<ObservedState> {
        let mut observed = ObservedState {
            record: self.read_record()?,
            restore: self.read_restore_job().await?,
            ..ObservedState::default()
        };

        let selector = format!("{CLUSTER_LABEL}={},{GROUP_LABEL}", self.name);
        let ours = ListParams::default().labels(&selector);
        let claims = self.api::<PersistentVolumeClaim>().list(&ours).await?.items;
        let sets = self.api::<StatefulSet>().list(&ours).await?.items;
        let pods = self.api::<core::Pod>().list(&ours).await?.items;
        observed.leftover = self.find_leftover(&sets, &claims);

        for set in &sets {
            observed.sets.insert(set.name_any(), self.read_set(set));
        }
        for claim in &claims {
            if let Some(slot) = PodSlot::of_claim(&claim.name_any()) {
                let seen = self.read_claim(claim, observed.sets.get(&slot.group));
                observed.claims.insert(slot, seen);
            }
        }
        for pod in &pods {
            let Some(slot) = PodSlot::named(&pod.name_any()) else {
                continue;
            };
            let mut seen = read_pod(pod, observed.sets.get(&slot.group));
            if seen.terminating || !seen.running {
                let claim = claims.iter().find(|it| it.name_any() == slot.claim());
                seen.unready_reason = self.diagnose(pod, claim).await?;
            }
            observed.pods.insert(slot, seen);
        }

        ask_replicas(access, &mut observed.pods).await;
        self.read_refusals(&sets, &mut observed).await?;
        Ok(observed)
    }

    fn find_leftover(
        &self,
        sets: &[StatefulSet],
        claims: &[PersistentVolumeClaim],
    ) -> Option<String> {
        let sets = sets.iter().map(|set| &set.metadata);
        let claims = claims.iter().map(|claim| &claim.metadata);
        let leftover = sets.chain(claims).find(|it| self.is_leftover(it))?;
        leftover.name.clone()
    }

    /// A StatefulSet tells only through events that its pods are refused, as by pod security or a
    /// quota.
    async fn read_refusals(
        &self,
        sets: &[StatefulSet],
        observed: &mut ObservedState,
    ) -> kube::Result<()> {
        for set in sets {
            let group = set.name_any();
            let pods = observed.pods.keys().filter(|slot| slot.group == group);
            let seen = observed.sets.get_mut(&group).expect("it was listed");
            if pods.count() < seen.replicas as usize {
                seen.refusal = self.last_event(set, &["FailedCreate"]).await?;
            }
        }
        Ok(())
    }

    fn read_record(&self) -> anyhow::Result<FoundingRecord> {
        let Some(status) = &self.cluster.status else {
            return Ok(FoundingRecord::default());
        };
        let parse = |id: &String| {
            u64::from_str_radix(id, 16).with_context(|| format!("the status has a bad id, {id:?}"))
        };
        Ok(FoundingRecord {
            founders: status
                .founders
                .iter()
                .map(parse)
                .collect::<Result<_, _>>()?,
            cluster_id: status.cluster_id.as_ref().map(parse).transpose()?,
        })
    }

    fn read_set(&self, set: &StatefulSet) -> Set {
        let input = self.render_input();
        let region = self.region_of(set);
        let spec = set.spec.clone().unwrap_or_default();
        let replicas = spec.replicas.unwrap_or(1).unsigned_abs();

        let wanted = render::stateful_set(&input, &set.name_any(), region.as_ref(), replicas);
        let outdated = template_hash(set) != template_hash(&wanted)
            || !self.owns(&set.metadata)
            || is_edited(&set.metadata, &render::manifest(&wanted));

        let volumes = spec.volume_claim_templates.unwrap_or_default();
        let volume = volumes.into_iter().next().unwrap_or_default();
        let wanted_bytes = self.cluster.spec.storage.size.bytes();
        let resized = requested_bytes(&volume).is_some_and(|bytes| bytes != wanted_bytes);
        let class = volume.spec.and_then(|spec| spec.storage_class_name);
        let reclassed = class.as_deref() != input.storage_class(region.as_ref());

        let observed_generation = set.status.as_ref().and_then(|it| it.observed_generation);
        Set {
            uid: set.uid().unwrap_or_default(),
            replicas,
            wanted_template: template_hash(&wanted).unwrap_or_default().to_owned(),
            outdated,
            volumes_outdated: resized || reclassed,
            lagging: observed_generation < set.metadata.generation,
            terminating: is_deleted(set),
            refusal: None,
            region,
        }
    }

    /// From the spec, or else from the copy that the StatefulSet keeps.
    fn region_of(&self, set: &StatefulSet) -> Option<Region> {
        let name = set.labels().get(REGION_LABEL);
        let mut regions = self.cluster.spec.regions.iter();
        if let Some(listed) = regions.find(|region| Some(&region.name) == name) {
            return Some(listed.clone());
        }
        serde_json::from_str(annotation(&set.metadata, REGION_SPEC)?).ok()
    }

    fn read_claim(&self, claim: &PersistentVolumeClaim, set: Option<&Set>) -> Claim {
        let metadata = &claim.metadata;
        let spec = claim.spec.clone().unwrap_or_default();
        let phase = claim.status.as_ref().and_then(|it| it.phase.as_deref());
        let cluster_id = annotation(metadata, CLUSTER_ID);
        let cluster_id = cluster_id.and_then(|id| u64::from_str_radix(id, 16).ok());
        let bound =
            spec.volume_name.is_some() || spec.data_source.is_some() || cluster_id.is_some();

        // The API server gives the default class to a claim that names none, so the claim's own
        // field cannot tell what was asked for.
        let asked_class = annotation(metadata, STORAGE_CLASS);
        let input = self.render_input();
        let wanted_class = set.and_then(|set| input.storage_class(set.region.as_ref()));
        let wanted_class = wanted_class.unwrap_or_default();

        let from_our_template = asked_class.is_some() && spec.data_source.is_none();
        let after_resource =
            metadata.creation_timestamp >= self.cluster.metadata.creation_timestamp;
        Claim {
            uid: claim.uid().unwrap_or_default(),
            region: claim.labels().get(REGION_LABEL).cloned(),
            bound,
            lost: phase == Some("Lost"),
            terminating: is_deleted(claim),
            class_outdated: !bound && asked_class.is_some_and(|asked| asked != wanted_class),
            cluster_id,
            retired: annotation(metadata, RETIRED).is_some(),
            fresh: from_our_template && after_resource,
            bytes: requested_bytes(claim),
            owned: self.owns(metadata),
        }
    }

    async fn read_restore_job(&self) -> anyhow::Result<Option<RestoreJob>> {
        let name = render::restore_job_name(&self.name);
        let job = self.api::<Job>().get_opt(&name).await?;
        let Some(job) = job.filter(|job| self.owns(&job.metadata)) else {
            return Ok(None);
        };

        let errand = annotation(&job.metadata, ERRAND).unwrap_or_default();
        Ok(Some(RestoreJob {
            uid: job.uid().unwrap_or_default(),
            errand: errand.to_owned(),
            succeeded: has_condition(&job, "Complete"),
            failed: has_condition(&job, "Failed"),
        }))
    }
}

/// Asks every running replica for its status, all at once.
async fn ask_replicas(access: Result<&Access, &anyhow::Error>, pods: &mut BTreeMap<PodSlot, Pod>) {
    let mut calls = Vec::new();
    for (slot, pod) in pods {
        if pod.running {
            calls.push(ask_replica(access, slot, pod));
        }
    }
    join_all(calls).await;
}

async fn ask_replica(access: Result<&Access, &anyhow::Error>, slot: &PodSlot, pod: &mut Pod) {
    let cause = match access {
        Ok(access) => match access.status(&slot.to_string()).await {
            Ok(answer) => {
                pod.answer = Some(answer);
                return;
            }
            Err(error) => explain(&error),
        },
        Err(error) => explain(error),
    };

    // A terminating pod already has a better reason.
    if !pod.terminating {
        pod.unready_reason = format!("it does not answer ({cause})");
    }
}

fn read_pod(pod: &core::Pod, set: Option<&Set>) -> Pod {
    let template = annotation(&pod.metadata, TEMPLATE_HASH);
    let running = pods::runs(pod, REPLICA_CONTAINER);
    let exit_code = pods::container(pod, REPLICA_CONTAINER).and_then(pods::exit_code);
    let refreshed = annotation(&pod.metadata, SECRETS_CHANGED).and_then(|time| time.parse().ok());

    Pod {
        uid: pod.uid().unwrap_or_default(),
        outdated: set.is_some_and(|set| template != Some(&set.wanted_template)),
        terminating: is_deleted(pod),
        running,
        ready: pods::condition(pod, "Ready").is_some_and(|condition| condition.status == "True"),
        corrupt: !running && exit_code == Some(baxos_proto::EXIT_CORRUPT.into()),
        secrets_refreshed: refreshed.unwrap_or_default(),
        ..Pod::default()
    }
}

fn template_hash(set: &StatefulSet) -> Option<&str> {
    let template = &set.spec.as_ref()?.template;
    annotation(template.metadata.as_ref()?, TEMPLATE_HASH)
}

fn requested_bytes(claim: &PersistentVolumeClaim) -> Option<u64> {
    let resources = claim.spec.as_ref()?.resources.as_ref()?;
    let quantity = resources.requests.as_ref()?.get("storage")?;
    let size = Size::try_from(quantity.0.clone()).ok()?;
    Some(size.bytes())
}

fn has_condition(job: &Job, kind: &str) -> bool {
    let conditions = job.status.as_ref().and_then(|it| it.conditions.as_ref());
    let mut conditions = conditions.into_iter().flatten();
    conditions.any(|condition| condition.type_ == kind && condition.status == "True")
}
