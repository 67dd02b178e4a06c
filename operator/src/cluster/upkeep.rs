//! Keeps up what needs no plan, because writing it disturbs no member.

use anyhow::Context as _;
use baxos_crds::cluster::Retention;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Service};
use k8s_openapi::api::{
    batch::v1::CronJob, networking::v1::NetworkPolicy, policy::v1::PodDisruptionBudget,
};
use serde_json::json;

use super::plan::{Step, Survey, majority};
use super::{Pass, render};
use crate::{admin::Access, context::explain};

impl Pass<'_> {
    /// One part that fails holds up no other. Gives the first that failed or waits.
    pub(super) async fn keep_up(
        &self,
        survey: &Survey<'_>,
        access: Option<&Access>,
    ) -> Option<Step> {
        let (services, policies) = (self.objects::<Service>(), self.objects::<NetworkPolicy>());
        // A region that leaves the spec keeps its Service for as long as it has members.
        let groups = survey.groups.keys().chain(survey.world.sets.keys());
        let groups = groups.map(String::as_str).collect();
        let schedules = self.objects::<CronJob>();
        let backup = survey
            .cluster_id
            .and_then(|id| render::backup(&self.input(), id, &survey.wanted));
        let (certificates, services, budget, policy, backup, claims) = tokio::join!(
            self.keep_certificates(survey, access),
            services.sync(
                render::services(&self.input(), &groups)
                    .iter()
                    .map(render::manifest)
                    .collect()
            ),
            self.keep_budget(survey),
            policies.sync(
                render::network_policy(&self.input())
                    .iter()
                    .map(render::manifest)
                    .collect()
            ),
            schedules.sync(backup.iter().map(render::manifest).collect()),
            self.keep_claims(survey),
        );
        let failed = |reason, error: anyhow::Error| Step::wait(reason, explain(&error));
        let written = services
            .and(budget)
            .and(policy)
            .and(backup)
            .err()
            .map(|error| failed("WriteFailed", error));
        let certificates = certificates.unwrap_or_else(|error| Some(failed("WriteFailed", error)));
        written
            .or(certificates)
            .or(claims.err().map(|error| failed("VolumeNotUpdated", error)))
    }

    async fn keep_budget(&self, survey: &Survey<'_>) -> anyhow::Result<()> {
        // A learner counts, so that the budget has risen by the time that it votes.
        let known = Some(survey.members.len()).filter(|members| *members > 0);
        let members = known.unwrap_or(survey.world.pods.len().max(survey.wanted.len()));
        self.objects::<PodDisruptionBudget>()
            .sync(vec![render::manifest(&render::budget(
                &self.input(),
                majority(members),
            ))])
            .await
    }

    /// Claims are deleted with the resource by an owner reference, which names its uid and so no later cluster's.
    async fn keep_claims(&self, survey: &Survey<'_>) -> anyhow::Result<()> {
        let (objects, storage) = (
            self.objects::<PersistentVolumeClaim>(),
            &self.cluster.spec.storage,
        );
        let claims = survey
            .world
            .claims
            .iter()
            .filter(|(_, claim)| !claim.deleting && survey.world.leftover.is_none());
        for (seat, claim) in claims.clone() {
            let ours = claim.cluster_id.is_none() || claim.cluster_id == survey.cluster_id;
            let owner = match (storage.when_deleted, claim.owned) {
                (Retention::Delete, false) if ours => json!(self.owner()),
                (Retention::Retain, true) => json!({"$patch": "delete", "uid": self.owner().uid}),
                _ => continue,
            };
            objects
                .amend(
                    &seat.claim(),
                    &claim.uid,
                    json!({"metadata": {"ownerReferences": [owner]}}),
                )
                .await?;
        }
        for (seat, claim) in
            claims.filter(|(seat, claim)| claim.bound && survey.wanted.contains(seat))
        {
            if claim
                .bytes
                .is_some_and(|bytes| bytes < storage.size.bytes())
            {
                let patch = json!({"spec": {"resources": {"requests": {"storage": storage.size.quantity()}}}});
                let context = || {
                    format!(
                        "cannot grow {}; deleting it replaces the member on a new volume",
                        seat.claim()
                    )
                };
                objects
                    .amend(&seat.claim(), &claim.uid, patch)
                    .await
                    .with_context(context)?;
            }
        }
        Ok(())
    }
}
