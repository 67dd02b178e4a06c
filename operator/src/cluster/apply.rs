//! Carries out one action.

use std::time::Duration;

use anyhow::Context as _;
use baxos_crds::cluster::Region;
use baxos_proto::admin::{AddLearnerRequest, FoundRequest, Member, PromoteRequest, RemoveRequest};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::api::{apps::v1::StatefulSet, batch::v1::Job};
use kube::api::{EvictParams, PropagationPolicy};
use serde_json::{Value, json};

use super::observed::{FoundingRecord, ObservedState, PodSlot, hex};
use super::plan::{Action, BlankDisk, MembershipChange};
use super::render::{self, CLUSTER_ID, RETIRED, manifest};
use super::{Reconciler, objects::delete_params};
use crate::admin::{Access, answer};

/// Above the replica's own limit, so that its reason is heard.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(15);

impl Reconciler<'_> {
    /// `record` goes into the status at the end of the pass.
    pub(super) async fn apply(
        &self,
        action: &Action,
        observed: &ObservedState,
        access: Option<&Access>,
        record: &mut FoundingRecord,
    ) -> anyhow::Result<()> {
        match action {
            Action::ApplySet {
                group,
                region,
                replicas,
            } => {
                self.apply_set(observed, group, region.as_ref(), *replicas)
                    .await
            }
            Action::DeleteSet { group, keep_pods } => {
                let propagation = if *keep_pods {
                    PropagationPolicy::Orphan
                } else {
                    PropagationPolicy::Background
                };
                let params = delete_params(&observed.sets[group].uid, propagation);
                self.objects::<StatefulSet>()
                    .api
                    .delete_opt(group, &params)
                    .await?;
                Ok(())
            }
            Action::StartRestore { onto, errand } => {
                let job = render::restore_job(&self.render_input(), onto, errand);
                self.objects::<Job>().put(manifest(&job), None).await
            }
            Action::DeleteRestore => {
                let job = observed.restore.as_ref();
                let job = job.expect("only a Job that was seen is deleted");
                let name = render::restore_job_name(&self.name);
                self.objects::<Job>().delete(&name, &job.uid).await
            }
            Action::Record(new) => {
                record.clone_from(new);
                Ok(())
            }
            Action::ChangeMembership { via, change } => {
                let access = access.context("the peers' Secret cannot be used")?;
                change_membership(access, via, change).await
            }
            Action::MarkClaim { slot, cluster_id } => {
                let annotations = json!({CLUSTER_ID: hex(*cluster_id), RETIRED: null});
                self.annotate_claim(observed, slot, annotations).await
            }
            Action::RetireClaim(slot) => {
                let annotations = json!({RETIRED: "true"});
                self.annotate_claim(observed, slot, annotations).await
            }
            Action::DeleteClaim(slot) => {
                let claims = self.objects::<PersistentVolumeClaim>();
                claims
                    .delete(&slot.claim(), &observed.claims[slot].uid)
                    .await
            }
            Action::DeletePod(slot) => {
                let uid = &observed.pods[slot].uid;
                self.objects::<Pod>().delete(&slot.to_string(), uid).await
            }
            Action::EvictPod(slot) => self.evict(slot, &observed.pods[slot].uid).await,
        }
    }

    async fn apply_set(
        &self,
        observed: &ObservedState,
        group: &str,
        region: Option<&Region>,
        replicas: u32,
    ) -> anyhow::Result<()> {
        let sets = self.objects::<StatefulSet>();
        let input = self.render_input();
        let mut set = manifest(&render::stateful_set(&input, group, region, replicas));
        let Some(existing) = observed.sets.get(group) else {
            return sets.put(set, None).await;
        };

        // The API server refuses any change to a volume template, so an update repeats the live
        // one. It stays JSON, which keeps even the fields that our types do not know.
        let live = sets.api.get(group).await?;
        set["spec"]["volumeClaimTemplates"] = live.data["spec"]["volumeClaimTemplates"].clone();
        sets.put(set, Some(&existing.uid)).await
    }

    async fn annotate_claim(
        &self,
        observed: &ObservedState,
        slot: &PodSlot,
        annotations: Value,
    ) -> anyhow::Result<()> {
        let claims = self.objects::<PersistentVolumeClaim>();
        let uid = &observed.claims[slot].uid;
        let patch = json!({"metadata": {"annotations": annotations}});
        claims.patch(&slot.claim(), uid, patch).await
    }

    async fn evict(&self, slot: &PodSlot, uid: &str) -> anyhow::Result<()> {
        let params = EvictParams {
            delete_options: Some(delete_params(uid, PropagationPolicy::Background)),
            ..EvictParams::default()
        };
        self.api::<Pod>().evict(&slot.to_string(), &params).await?;
        Ok(())
    }
}

/// Calls the admin API of the replica in `via`.
async fn change_membership(
    access: &Access,
    via: &PodSlot,
    change: &MembershipChange,
) -> anyhow::Result<()> {
    let mut admin = access.admin(&via.to_string())?;
    let voter = |disk: &BlankDisk| Member {
        id: disk.id,
        name: disk.slot.to_string(),
        address: access.address(&disk.slot.to_string()),
        learner: false,
    };

    match change {
        MembershipChange::Found(founders) => {
            let members = founders.iter().map(voter).collect();
            answer(CHANGE_TIMEOUT, admin.found(FoundRequest { members })).await?;
        }
        MembershipChange::AddLearner(disk) => {
            let member = Some(Member {
                learner: true,
                ..voter(disk)
            });
            let request = AddLearnerRequest { member };
            answer(CHANGE_TIMEOUT, admin.add_learner(request)).await?;
        }
        &MembershipChange::Promote { id } => {
            answer(CHANGE_TIMEOUT, admin.promote(PromoteRequest { id })).await?;
        }
        &MembershipChange::Remove { id } => {
            answer(CHANGE_TIMEOUT, admin.remove(RemoveRequest { id })).await?;
        }
    }
    Ok(())
}
