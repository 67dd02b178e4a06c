//! Marks and deletes volumes. One that may hold data is deleted only when no member has its slot.

use baxos_crds::cluster::Retention;

use super::{Action, ClusterState, Step, rollout::set_is_current, state::NO_CLUSTER};
use crate::cluster::observed::{PodSlot, hex};

/// Writes on each claim which cluster its volume holds.
pub(super) fn mark(state: &ClusterState) -> Option<Step> {
    for (slot, claim) in state.live_claims() {
        let cluster_id = state.answer(slot).map_or(NO_CLUSTER, |it| it.cluster_id);
        if cluster_id == NO_CLUSTER {
            continue;
        }

        // Marking also takes back a retirement.
        let in_use_again =
            claim.retired && state.has_quorum() && state.member_answer(slot).is_some();
        if claim.cluster_id != Some(cluster_id) || in_use_again {
            let name = slot.claim();
            let message = format!("{name} holds data of the cluster {}", hex(cluster_id));
            let slot = slot.clone();
            let action = Action::MarkClaim { slot, cluster_id };
            return Some(Step::act("MarkingVolume", message, action));
        }
    }
    None
}

/// Lets the correction of a mistyped storage class take effect.
pub(super) fn replace_unbound(state: &ClusterState) -> Option<Step> {
    for (slot, claim) in state.live_claims() {
        if claim.class_outdated && state.wanted.contains(slot) && set_is_current(state, slot) {
            let why = "it never got a volume, and the storage class has changed";
            return Some(delete(slot, "ReplacingVolume", why));
        }
    }
    None
}

/// Gives a blank volume to a wanted slot whose own can never join.
pub(super) fn replace_unusable(state: &ClusterState) -> Option<Step> {
    let removed_ids = &state.newest?.removed_ids;

    for (slot, pod) in &state.observed.pods {
        let is_vacant = state.wanted.contains(slot) && state.member_in(slot).is_none();
        if !is_vacant || pod.terminating || !state.observed.claims.contains_key(slot) {
            continue;
        }

        // A deleted claim goes only once its pod has.
        if state.claim_is_terminating(slot) {
            let message = format!("restarting {slot} on a new volume");
            let action = Action::DeletePod(slot.clone());
            return Some(Step::act("ReplacingVolume", message, action));
        }
        if !is_ours(state, slot) {
            continue;
        }
        if state.data_is_lost(slot) {
            let why = "its data is damaged or gone";
            return Some(delete(slot, "ReplacingVolume", why));
        }
        if let Some(answer) = &pod.answer
            && removed_ids.contains(&answer.member_id)
        {
            let why = "its member was removed, and never votes again";
            return Some(delete(slot, "ReplacingVolume", why));
        }
    }
    None
}

/// Deletes or retires the volumes that scaling down has left behind.
pub(super) fn release(state: &ClusterState) -> Option<Step> {
    for (slot, claim) in state.live_claims() {
        if is_in_use(state, slot) {
            continue;
        }

        if state.spec.storage.when_scaled == Retention::Delete && is_ours(state, slot) {
            return Some(delete(slot, "Scaling", "its member has left"));
        }
        if !claim.retired {
            let message = format!("retaining {}, whose member has left", slot.claim());
            let action = Action::RetireClaim(slot.clone());
            return Some(Step::act("Scaling", message, action));
        }
    }
    None
}

fn is_in_use(state: &ClusterState, slot: &PodSlot) -> bool {
    let set = state.observed.sets.get(&slot.group);
    set.is_some_and(|set| slot.ordinal < set.replicas)
        || state.observed.pods.contains_key(slot)
        || state.wanted.contains(slot)
        || state.member_in(slot).is_some()
}

/// Nothing says that it holds another cluster's data, which only a person may delete.
fn is_ours(state: &ClusterState, slot: &PodSlot) -> bool {
    let mark = state.observed.claims[slot].cluster_id;
    !state.is_foreign(slot) && (mark.is_none() || mark == state.cluster_id)
}

fn delete(slot: &PodSlot, reason: &'static str, why: &str) -> Step {
    let message = format!("deleting {}: {why}", slot.claim());
    Step::act(reason, message, Action::DeleteClaim(slot.clone()))
}
