//! Carries out one action.

use std::time::Duration;

use anyhow::Context as _;
use baxos_proto::admin::{AddLearnerRequest, FoundRequest, Member, PromoteRequest, RemoveRequest};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::api::{apps::v1::StatefulSet, batch::v1::Job};
use kube::api::{EvictParams, PropagationPolicy};
use serde_json::json;

use super::render::{self, CLUSTER_ID, RETIRED};
use super::world::{Record, Seat, World, hex};
use super::{Pass, objects::only, plan::Action};
use crate::admin::{Access, answer};

/// Above the replica's own limit, so that its reason is heard.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(15);

impl Pass<'_> {
    /// `record` goes into the status at the end of the pass.
    pub(super) async fn apply(
        &self,
        action: &Action,
        world: &World,
        access: Option<&Access>,
        record: &mut Record,
    ) -> anyhow::Result<()> {
        let (sets, jobs) = (self.objects::<StatefulSet>(), self.objects::<Job>());
        let (pods, claims) = (
            self.objects::<Pod>(),
            self.objects::<PersistentVolumeClaim>(),
        );
        let annotate = |seat: &Seat, annotations| {
            let (name, uid) = (seat.claim(), &world.claims[seat].uid);
            let claims = &claims;
            async move {
                claims
                    .amend(
                        &name,
                        uid,
                        json!({"metadata": {"annotations": annotations}}),
                    )
                    .await
            }
        };
        let access = || access.context("the peers' Secret cannot be used");
        let admin = |via: &Seat| access()?.admin(&via.to_string());
        let member = |seat: &Seat, id: u64, learner| {
            anyhow::Ok(Member {
                id,
                name: seat.to_string(),
                address: access()?.address(&seat.to_string()),
                learner,
            })
        };
        match action {
            Action::ApplySet {
                group,
                region,
                replicas,
            } => {
                let existing = world.sets.get(group).map(|set| set.uid.as_str());
                let mut set = render::manifest(&render::stateful_set(
                    &self.input(),
                    group,
                    region.as_ref(),
                    *replicas,
                ));
                if existing.is_some() {
                    self.keep_fixed_fields(group, &mut set).await?;
                }
                sets.put(set, existing).await
            }
            Action::DeleteSet { group, keep_pods } => {
                let propagation = if *keep_pods {
                    PropagationPolicy::Orphan
                } else {
                    PropagationPolicy::Background
                };
                Ok(sets
                    .api
                    .delete_opt(group, &only(&world.sets[group].uid, propagation))
                    .await
                    .map(drop)?)
            }
            Action::StartRestore { onto, errand } => {
                jobs.put(
                    render::manifest(&render::restore_job(&self.input(), onto, errand)),
                    None,
                )
                .await
            }
            Action::DeleteRestore => {
                let job = world
                    .restore
                    .as_ref()
                    .expect("only a Job that was seen is deleted");
                jobs.delete(&render::restore_job_name(&self.name), &job.uid)
                    .await
            }
            Action::Record(new) => {
                record.clone_from(new);
                Ok(())
            }
            Action::Found { via, founders } => {
                let members = founders
                    .iter()
                    .map(|(seat, id)| member(seat, *id, false))
                    .collect::<Result<_, _>>()?;
                answer(CHANGE_TIMEOUT, admin(via)?.found(FoundRequest { members }))
                    .await
                    .map(drop)
            }
            Action::AddLearner { via, seat, id } => {
                let request = AddLearnerRequest {
                    member: Some(member(seat, *id, true)?),
                };
                answer(CHANGE_TIMEOUT, admin(via)?.add_learner(request))
                    .await
                    .map(drop)
            }
            Action::Promote { via, id } => answer(
                CHANGE_TIMEOUT,
                admin(via)?.promote(PromoteRequest { id: *id }),
            )
            .await
            .map(drop),
            Action::Remove { via, id } => answer(
                CHANGE_TIMEOUT,
                admin(via)?.remove(RemoveRequest { id: *id }),
            )
            .await
            .map(drop),
            Action::MarkClaim { seat, cluster_id } => {
                annotate(seat, json!({CLUSTER_ID: hex(*cluster_id), RETIRED: null})).await
            }
            Action::RetireClaim(seat) => annotate(seat, json!({RETIRED: "true"})).await,
            Action::DeleteClaim(seat) => {
                claims.delete(&seat.claim(), &world.claims[seat].uid).await
            }
            Action::DeletePod(seat) => pods.delete(&seat.to_string(), &world.pods[seat].uid).await,
            Action::EvictPod(seat) => {
                let delete_options =
                    Some(only(&world.pods[seat].uid, PropagationPolicy::Background));
                let eviction = EvictParams {
                    delete_options,
                    ..EvictParams::default()
                };
                Ok(self
                    .context
                    .api::<Pod>(&self.namespace)
                    .evict(&seat.to_string(), &eviction)
                    .await
                    .map(drop)?)
            }
        }
    }

    /// The API server refuses any change to a volume template, so an update repeats the one that is there.
    async fn keep_fixed_fields(
        &self,
        group: &str,
        set: &mut serde_json::Value,
    ) -> anyhow::Result<()> {
        let live = self.objects::<StatefulSet>().api.get(group).await?;
        set["spec"]["volumeClaimTemplates"] = live.data["spec"]["volumeClaimTemplates"].clone();
        Ok(())
    }
}
