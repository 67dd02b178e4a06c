//! Sizes the StatefulSets: a pod comes before its member, and goes after it.

use baxos_crds::cluster::Region;

use super::{Action, ClusterState, Step, most_urgent};
use crate::cluster::observed::PodSlot;

/// Makes, grows and updates StatefulSets. None of that touches a pod that exists.
pub(super) fn create_or_update(state: &ClusterState) -> Option<Step> {
    let slots = slots_that_need_pods(state);
    let mut groups = state.all_groups();
    groups.extend(slots.iter().map(|slot| slot.group.as_str()));

    let steps = groups.into_iter().filter_map(|group| {
        let needed = size_for(group, &slots);
        create_or_update_one(state, group, needed)
    });
    most_urgent(steps)
}

fn slots_that_need_pods(state: &ClusterState) -> Vec<PodSlot> {
    let observed = state.observed;
    let mut slots = Vec::from_iter(state.wanted.iter().cloned());
    slots.extend(state.member_slots());

    // Until a quorum tells who the members are, any volume may hold one.
    if !state.has_quorum() {
        let possible = state.possible_members().into_iter();
        slots.extend(possible.filter(|slot| !state.claim_is_terminating(slot)));
    }

    // A new StatefulSet must adopt all orphaned pods, or it would delete them or leave them for
    // ever.
    for (slot, pod) in &observed.pods {
        if !pod.terminating && !observed.sets.contains_key(&slot.group) {
            slots.push(slot.clone());
        }
    }
    slots
}

fn create_or_update_one(state: &ClusterState, group: &str, needed: u32) -> Option<Step> {
    let in_spec = state.groups.contains_key(group);
    let Some(set) = state.observed.sets.get(group) else {
        // A member that was added by hand has no StatefulSet, and gets none.
        let has_claims = state.observed.claims.keys().any(|slot| slot.group == group);
        if !in_spec && !has_claims {
            return None;
        }
        let message = format!("creating the StatefulSet {group}");
        return Some(Step::act("Creating", message, apply(state, group, needed)));
    };

    if set.terminating {
        let message = format!("waiting to make the StatefulSet {group} anew");
        return Some(Step::wait("Updating", message));
    }
    if set.volumes_outdated && in_spec {
        let message =
            format!("making the StatefulSet {group} anew for its volume template; its pods stay");
        let action = Action::DeleteSet {
            group: group.to_owned(),
            keep_pods: true,
        };
        return Some(Step::act("Updating", message, action));
    }
    if set.replicas < needed {
        let message = format!("growing the StatefulSet {group} to {needed}");
        return Some(Step::act("Scaling", message, apply(state, group, needed)));
    }
    if set.outdated {
        let message = format!("updating the StatefulSet {group}");
        let action = apply(state, group, set.replicas);
        return Some(Step::act("Updating", message, action));
    }
    None
}

/// Takes away the pods that neither the spec nor the membership has a use for.
pub(super) fn shrink(state: &ClusterState) -> Option<Step> {
    shrink_to(state, state.member_slots().collect())
}

/// The pods of a spec that was corrected before founding may take the room that the wanted need.
pub(super) fn shrink_unfounded(state: &ClusterState) -> Option<Step> {
    if !state.never_founded() || !state.observed.record.founders.is_empty() {
        return None;
    }
    shrink_to(state, state.possible_members())
}

/// Leaves the slots in `kept`, and those that the spec wants.
fn shrink_to(state: &ClusterState, mut kept: Vec<PodSlot>) -> Option<Step> {
    kept.extend(state.wanted.iter().cloned());

    for (group, set) in &state.observed.sets {
        if set.terminating {
            continue;
        }

        let has_pods = state.observed.pods.keys().any(|slot| slot.group == *group);
        if set.replicas == 0 && !has_pods && !state.groups.contains_key(group) {
            let message = format!("deleting the StatefulSet {group}");
            let action = Action::DeleteSet {
                group: group.clone(),
                keep_pods: false,
            };
            return Some(Step::act("Scaling", message, action));
        }

        let needed = size_for(group, &kept);
        if set.replicas > needed {
            let message = format!("shrinking the StatefulSet {group} to {needed}");
            return Some(Step::act("Scaling", message, apply(state, group, needed)));
        }
    }
    None
}

/// How many pods `group` needs for its part of `slots`. Ordinals have no gaps.
fn size_for(group: &str, slots: &[PodSlot]) -> u32 {
    let own = slots.iter().filter(|slot| slot.group == group);
    own.map(|slot| slot.ordinal + 1).max().unwrap_or(0)
}

fn apply(state: &ClusterState, group: &str, replicas: u32) -> Action {
    Action::ApplySet {
        group: group.to_owned(),
        region: region_of(state, group),
        replicas,
    }
}

/// From the spec, or else the StatefulSet, or else the label of a claim, which has only the name.
fn region_of(state: &ClusterState, group: &str) -> Option<Region> {
    if let Some(region) = state.groups.get(group) {
        return region.cloned();
    }
    if let Some(set) = state.observed.sets.get(group) {
        return set.region.clone();
    }

    let claims = state.observed.claims.iter();
    let mut own = claims.filter(|(slot, _)| slot.group == group);
    Some(Region {
        name: own.find_map(|(_, claim)| claim.region.clone())?,
        ..Region::default()
    })
}
