//! Fills in a [`World`] from the API server and from the replicas.

use anyhow::Context as _;
use baxos_crds::names::{REGION_LABEL, REPLICA_CONTAINER};
use baxos_crds::{Size, cluster::Region};
use futures::future::join_all;
use k8s_openapi::api::core::v1::{self as core, PersistentVolumeClaim};
use k8s_openapi::api::{apps::v1::StatefulSet, batch::v1::Job};
use kube::{ResourceExt, api::ListParams};

use super::render::{
    self, CLUSTER_ID, ERRAND, GROUP_LABEL, NUDGED, REGION_SPEC, RETIRED, TEMPLATE_HASH,
};
use super::world::{Claim, Pod, Record, RestoreJob, Seat, Set, World};
use super::{Pass, drift::is_edited, objects::annotation};
use crate::{admin::Access, context::explain, is_deleted, pods};

impl Pass<'_> {
    pub(super) async fn observe(
        &self,
        access: Result<&Access, &anyhow::Error>,
    ) -> anyhow::Result<World> {
        let (context, namespace) = (self.context, &self.namespace);
        let ours = self.labelled();
        let ours = ListParams::default().labels(&format!(
            "{},{GROUP_LABEL}",
            ours.label_selector.unwrap_or_default()
        ));
        let mut world = World {
            record: self.record()?,
            restore: self.restore_job().await?,
            ..World::default()
        };

        // Claims come before pods, and pods before answers, so that evidence is never older than what it condemns.
        let claims = context
            .api::<PersistentVolumeClaim>(namespace)
            .list(&ours)
            .await?
            .items;
        let sets = context
            .api::<StatefulSet>(namespace)
            .list(&ours)
            .await?
            .items;
        let mut objects = sets
            .iter()
            .map(|set| &set.metadata)
            .chain(claims.iter().map(|claim| &claim.metadata));
        world.leftover = objects
            .find(|object| self.is_leftover(object))
            .and_then(|object| object.name.clone());
        let mut templates = std::collections::BTreeMap::new();
        for set in &sets {
            let (seen, template) = self.set(set);
            templates.insert(set.name_any(), template);
            world.sets.insert(set.name_any(), seen);
        }
        for claim in &claims {
            let Some(seat) = claim.name_any().strip_prefix("data-").and_then(Seat::named) else {
                continue;
            };
            let seen = self.claim(claim, world.sets.get(&seat.group));
            world.claims.insert(seat, seen);
        }
        for pod in context.api::<core::Pod>(namespace).list(&ours).await? {
            let Some(seat) = Seat::named(&pod.name_any()) else {
                continue;
            };
            let template = annotation(&pod.metadata, TEMPLATE_HASH);
            let outdated = templates
                .get(&seat.group)
                .is_some_and(|wanted| template != Some(wanted));
            let mut seen = Pod {
                outdated,
                ..read_pod(&pod)
            };
            if seen.deleting || !seen.running {
                seen.trouble = self
                    .trouble(&pod, claims.iter().find(|it| it.name_any() == seat.claim()))
                    .await?;
            }
            world.pods.insert(seat, seen);
        }
        let asked =
            world
                .pods
                .iter_mut()
                .filter(|(_, pod)| pod.running)
                .map(async |(seat, pod)| {
                    let answer = match access {
                        Ok(access) => access
                            .status(&seat.to_string())
                            .await
                            .map_err(|error| explain(&error)),
                        Err(error) => Err(explain(error)),
                    };
                    match answer {
                        Ok(answer) => pod.answer = Some(answer),
                        Err(_) if pod.deleting => {}
                        Err(cause) => pod.trouble = format!("it does not answer ({cause})"),
                    }
                });
        join_all(asked.collect::<Vec<_>>()).await;
        for set in &sets {
            let group = set.name_any();
            let seen = world.sets.get_mut(&group).expect("it was listed");
            if world.pods.keys().filter(|seat| seat.group == group).count() < seen.replicas as usize
            {
                // A StatefulSet tells only through events that its pods are refused, as by pod security or a quota.
                seen.refusal = self.last_event(set, &["FailedCreate"]).await?;
            }
        }
        Ok(world)
    }

    fn record(&self) -> anyhow::Result<Record> {
        let Some(status) = &self.cluster.status else {
            return Ok(Record::default());
        };
        let id = |text: &String| {
            u64::from_str_radix(text, 16)
                .with_context(|| format!("the status has a bad id, {text:?}"))
        };
        let founders = status.founders.iter().map(id).collect::<Result<_, _>>()?;
        Ok(Record {
            cluster_id: status.cluster_id.as_ref().map(id).transpose()?,
            founders,
        })
    }

    /// Also gives the hash of the pod template that the set should have.
    fn set(&self, set: &StatefulSet) -> (Set, String) {
        let stored = annotation(&set.metadata, REGION_SPEC)
            .and_then(|json| serde_json::from_str::<Region>(json).ok());
        let listed = self
            .cluster
            .spec
            .regions
            .iter()
            .find(|region| Some(&region.name) == set.labels().get(REGION_LABEL));
        let region = listed.cloned().or(stored);
        let spec = set.spec.clone().unwrap_or_default();
        let replicas = spec.replicas.unwrap_or(1).unsigned_abs();
        let wanted = render::manifest(&render::stateful_set(
            &self.input(),
            &set.name_any(),
            region.as_ref(),
            replicas,
        ));
        let hash = &wanted["spec"]["template"]["metadata"]["annotations"][TEMPLATE_HASH];
        let hash = hash.as_str().unwrap_or_default().to_owned();
        let template = spec.template.metadata.unwrap_or_default();
        let volume = spec
            .volume_claim_templates
            .unwrap_or_default()
            .into_iter()
            .next()
            .unwrap_or_default();
        let class = volume
            .spec
            .as_ref()
            .and_then(|spec| spec.storage_class_name.as_deref());
        let seen = Set {
            uid: set.uid().unwrap_or_default(),
            replicas,
            outdated: annotation(&template, TEMPLATE_HASH) != Some(&hash)
                || !self.owns(&set.metadata)
                || is_edited(&set.metadata, &wanted),
            volumes_outdated: requested_bytes(&volume)
                .is_some_and(|bytes| bytes != self.cluster.spec.storage.size.bytes())
                || class != self.input().storage_class(region.as_ref()),
            lagging: set
                .status
                .as_ref()
                .and_then(|status| status.observed_generation)
                < set.metadata.generation,
            deleting: is_deleted(set),
            refusal: None,
            region,
        };
        (seen, hash)
    }

    fn claim(&self, claim: &PersistentVolumeClaim, set: Option<&Set>) -> Claim {
        let spec = claim.spec.clone().unwrap_or_default();
        let cluster_id =
            annotation(&claim.metadata, CLUSTER_ID).and_then(|id| u64::from_str_radix(id, 16).ok());
        let bound =
            spec.volume_name.is_some() || spec.data_source.is_some() || cluster_id.is_some();
        let input = self.input();
        let class = set.and_then(|set| input.storage_class(set.region.as_ref()));
        // The API server gives the default class to a claim that names none, so the claim cannot tell what was asked.
        let asked = annotation(&claim.metadata, render::STORAGE_CLASS);
        Claim {
            uid: claim.uid().unwrap_or_default(),
            region: claim.labels().get(REGION_LABEL).cloned(),
            bound,
            lost: claim
                .status
                .as_ref()
                .is_some_and(|status| status.phase.as_deref() == Some("Lost")),
            deleting: is_deleted(claim),
            misclassed: !bound && asked.is_some_and(|asked| asked != class.unwrap_or_default()),
            cluster_id,
            retired: annotation(&claim.metadata, RETIRED).is_some(),
            fresh: asked.is_some()
                && spec.data_source.is_none()
                && claim.metadata.creation_timestamp >= self.cluster.metadata.creation_timestamp,
            bytes: requested_bytes(claim),
            owned: self.owns(&claim.metadata),
        }
    }

    async fn restore_job(&self) -> anyhow::Result<Option<RestoreJob>> {
        let job = self
            .context
            .api::<Job>(&self.namespace)
            .get_opt(&render::restore_job_name(&self.name))
            .await?;
        Ok(job.filter(|job| self.owns(&job.metadata)).map(|job| {
            let conditions = job
                .status
                .clone()
                .and_then(|status| status.conditions)
                .unwrap_or_default();
            let is = |kind| {
                conditions
                    .iter()
                    .any(|condition| condition.type_ == kind && condition.status == "True")
            };
            RestoreJob {
                uid: job.uid().unwrap_or_default(),
                errand: annotation(&job.metadata, ERRAND)
                    .unwrap_or_default()
                    .to_owned(),
                succeeded: is("Complete"),
                failed: is("Failed"),
            }
        }))
    }
}

fn requested_bytes(claim: &PersistentVolumeClaim) -> Option<u64> {
    let quantity = claim
        .spec
        .as_ref()?
        .resources
        .as_ref()?
        .requests
        .as_ref()?
        .get("storage")?;
    Size::try_from(quantity.0.clone())
        .ok()
        .map(|size| size.bytes())
}

fn read_pod(pod: &core::Pod) -> Pod {
    let running = pods::runs(pod, REPLICA_CONTAINER);
    let exit_code = pods::container(pod, REPLICA_CONTAINER).and_then(pods::exit_code);
    Pod {
        uid: pod.uid().unwrap_or_default(),
        deleting: is_deleted(pod),
        running,
        ready: pods::condition(pod, "Ready").is_some_and(|condition| condition.status == "True"),
        corrupt: !running && exit_code == Some(baxos_proto::EXIT_CORRUPT.into()),
        nudged: annotation(&pod.metadata, NUDGED)
            .and_then(|time| time.parse().ok())
            .unwrap_or_default(),
        ..Pod::default()
    }
}
