//! Keeps current the objects that need no plan, because writing them disturbs no member.

use anyhow::Context as _;
use baxos_crds::cluster::Retention;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use serde_json::json;

use super::plan::{ClusterState, Step, quorum};
use super::{Reconciler, render};
use crate::{admin::Access, context::explain};

impl Reconciler<'_> {
    /// One part that fails holds up no other. Gives the first that failed or waits.
    pub(super) async fn maintain(
        &self,
        state: &ClusterState<'_>,
        access: Option<&Access>,
    ) -> Option<Step> {
        let input = self.render_input();
        let backup = state
            .cluster_id
            .and_then(|id| render::backup(&input, id, &state.wanted));
        let (certificates, services, budget, policy, backup, claims) = tokio::join!(
            self.maintain_certificates(state, access),
            self.sync(render::services(&input, &state.all_groups())),
            self.sync([render::budget(&input, min_available(state))]),
            self.sync(render::network_policy(&input)),
            self.sync(backup),
            self.maintain_claims(state),
        );

        match services
            .and(budget)
            .and(policy)
            .and(backup)
            .and(certificates)
        {
            Err(error) => Some(Step::wait("WriteFailed", explain(&error))),
            Ok(Some(waiting)) => Some(waiting),
            Ok(None) => Some(Step::wait("VolumeNotUpdated", explain(&claims.err()?))),
        }
    }

    async fn maintain_claims(&self, state: &ClusterState<'_>) -> anyhow::Result<()> {
        if state.observed.leftover.is_some() {
            return Ok(());
        }
        self.set_claim_owners(state).await?;
        self.grow_claims(state).await
    }

    /// Claims are deleted with the resource by an owner reference, which names its uid and so no
    /// later cluster's.
    async fn set_claim_owners(&self, state: &ClusterState<'_>) -> anyhow::Result<()> {
        let claims = self.objects::<PersistentVolumeClaim>();
        for (slot, claim) in state.live_claims() {
            let ours = claim.cluster_id.is_none() || claim.cluster_id == state.cluster_id;
            let owner = match state.spec.storage.when_deleted {
                Retention::Delete if !claim.owned && ours => json!(self.owner()),
                Retention::Retain if claim.owned => {
                    json!({"$patch": "delete", "uid": self.owner().uid})
                }
                _ => continue,
            };

            let patch = json!({"metadata": {"ownerReferences": [owner]}});
            claims.patch(&slot.claim(), &claim.uid, patch).await?;
        }
        Ok(())
    }

    async fn grow_claims(&self, state: &ClusterState<'_>) -> anyhow::Result<()> {
        let claims = self.objects::<PersistentVolumeClaim>();
        let size = &state.spec.storage.size;
        for (slot, claim) in state.live_claims() {
            let too_small = claim.bytes.is_some_and(|bytes| bytes < size.bytes());
            if !(too_small && claim.bound && state.wanted.contains(slot)) {
                continue;
            }

            let name = slot.claim();
            let patch = json!({"spec": {"resources": {"requests": {"storage": size.quantity()}}}});
            let grown = claims.patch(&name, &claim.uid, patch).await;
            grown.with_context(|| {
                format!("cannot grow {name}; deleting it replaces the member on a new volume")
            })?;
        }
        Ok(())
    }
}

/// The number of pods that the disruption budget protects.
fn min_available(state: &ClusterState) -> usize {
    if state.members.is_empty() {
        // The membership is not known, so assume the largest that it could be.
        return quorum(state.observed.pods.len().max(state.wanted.len()));
    }
    // A learner counts, so that the budget has risen by the time that it votes.
    quorum(state.members.len())
}
