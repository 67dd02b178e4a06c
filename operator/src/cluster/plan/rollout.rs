//! Restarts the pods that differ from the spec: unhealthy ones first, and one at a time across all
//! regions.

use super::{Action, ClusterState, Step, quorum};
use crate::cluster::observed::{Pod, PodSlot};

/// A pod that is deleted now comes back as the spec asks.
pub(super) fn set_is_current(state: &ClusterState, slot: &PodSlot) -> bool {
    let Some(set) = state.observed.sets.get(&slot.group) else {
        return false;
    };
    // A region that is leaving makes no more volumes, so its volume template stays as it is.
    let volumes_outdated = set.volumes_outdated && state.groups.contains_key(&slot.group);
    !(set.outdated || volumes_outdated || set.lagging || set.terminating)
}

/// The pods that a restart would update. One whose claim was deleted would lose its disk instead.
fn restartable<'a>(state: &ClusterState<'a>) -> Vec<&'a PodSlot> {
    let mut slots = Vec::new();
    for (slot, pod) in &state.observed.pods {
        let is_leaving = pod.terminating || state.claim_is_terminating(slot);
        if pod.outdated && !is_leaving && set_is_current(state, slot) {
            slots.push(slot);
        }
    }
    slots
}

/// This needs no quorum, for the change may be the very thing that brings one back.
pub(super) fn restart_unhealthy(state: &ClusterState) -> Option<Step> {
    let slot = next_unhealthy(state)?;
    let message = format!("restarting {slot}, which does not serve");
    let action = Action::DeletePod(slot.clone());
    Some(Step::act("Updating", message, action))
}

fn next_unhealthy<'a>(state: &ClusterState<'a>) -> Option<&'a PodSlot> {
    let pods = &state.observed.pods;
    let candidates = restartable(state);

    // 1. A replica that does not run has nothing to lose.
    let is_down = |slot: &PodSlot| !pods[slot].running && pods[slot].answer.is_none();
    if let Some(slot) = candidates.iter().find(|slot| is_down(slot)) {
        return Some(slot);
    }

    // 2. One that runs may still vote, so the last restart must have ended first.
    if !restarts_have_ended(state) {
        return None;
    }

    // 3. Then it may go if there is no service to lose, or if the others are a quorum.
    let serves = |pod: &Pod| pod.ready || pod.answer.as_ref().is_some_and(|answer| answer.ready);
    let nothing_serves = !pods.values().any(serves);
    let mut unhealthy = candidates.into_iter().filter(|it| !state.is_healthy(it));
    unhealthy.find(|slot| nothing_serves || has_quorum_without(state, slot))
}

/// Every member has a pod, which either has yet to be updated or answers.
fn restarts_have_ended(state: &ClusterState) -> bool {
    let is_back = |slot: PodSlot| {
        let pod = state.observed.pods.get(&slot);
        pod.is_some_and(|pod| !pod.terminating && (pod.outdated || pod.answer.is_some()))
    };
    if state.members.is_empty() {
        state.wanted.iter().cloned().all(is_back)
    } else {
        state.member_slots().all(is_back)
    }
}

fn has_quorum_without(state: &ClusterState, restarted: &PodSlot) -> bool {
    let others = state.voters(|slot| {
        // A member that votes and does not serve counts if it is itself waiting for this change.
        let awaits_update = state.is_in_quorum(slot) && state.observed.pods[slot].outdated;
        slot != restarted && (state.is_healthy(slot) || awaits_update)
    });
    others.len() >= quorum(state.voter_count())
}

/// Waiting for every voter, and not just for a quorum, stops a bad change at its first member.
pub(super) fn restart_healthy(state: &ClusterState) -> Option<Step> {
    let pods = state.observed.pods.values();
    let left = pods.filter(|pod| pod.outdated).count();
    if left == 0 {
        return None;
    }

    let unhealthy = state.unhealthy_voters();
    if !unhealthy.is_empty() {
        let reasons = state.unready_reasons(&unhealthy);
        let message = format!("{left} left to update, after {reasons}");
        return Some(Step::wait("Updating", message));
    }

    let has_spare_voter = state.voter_count() > quorum(state.voter_count());
    let mut candidates = restartable(state).into_iter();
    if has_spare_voter && let Some(slot) = candidates.find(|slot| state.is_healthy(slot)) {
        let message = format!("restarting {slot}; {left} left to update");
        let action = Action::EvictPod(slot.clone());
        return Some(Step::act("Updating", message, action));
    }
    Some(Step::wait("Updating", format!("{left} left to update")))
}
