//! Sizes the StatefulSets: a pod comes before its member, and goes after it.

use std::collections::BTreeSet;

use baxos_crds::cluster::Region;

use super::{Action, Step, Survey};
use crate::cluster::world::Seat;

/// Makes, grows and updates StatefulSets. None of that touches a pod that exists.
pub(super) fn provide(survey: &Survey) -> Option<Step> {
    let world = survey.world;
    let mut seats: Vec<_> = survey
        .wanted
        .iter()
        .cloned()
        .chain(survey.member_seats())
        .collect();
    // Until a majority tells who the members are, any volume may hold one.
    if !survey.has_majority() {
        seats.extend(
            survey
                .volumes_to_ask()
                .filter(|seat| !survey.doomed(seat))
                .cloned(),
        );
    }
    seats.extend(orphans(survey));

    let groups: BTreeSet<_> = survey
        .groups
        .keys()
        .chain(world.sets.keys())
        .chain(seats.iter().map(|s| &s.group))
        .collect();
    let steps = groups.into_iter().filter_map(|group| {
        let needed = size(group, seats.iter().cloned());
        let Some(set) = world.sets.get(group) else {
            // A member that was added by hand has no StatefulSet, and gets none.
            let known = survey.groups.contains_key(group)
                || world.claims.keys().any(|seat| seat.group == *group);
            return known.then(|| {
                apply(
                    survey,
                    group,
                    needed,
                    "Creating",
                    format!("creating the StatefulSet {group}"),
                )
            });
        };
        if set.deleting {
            Some(Step::wait(
                "Updating",
                format!("waiting to make the StatefulSet {group} anew"),
            ))
        } else if set.volumes_outdated && survey.groups.contains_key(group) {
            let message = format!(
                "making the StatefulSet {group} anew for its volume template; its pods stay"
            );
            Some(Step::act(
                "Updating",
                message,
                Action::DeleteSet {
                    group: group.clone(),
                    keep_pods: true,
                },
            ))
        } else if set.replicas < needed {
            Some(apply(
                survey,
                group,
                needed,
                "Scaling",
                format!("growing the StatefulSet {group} to {needed}"),
            ))
        } else {
            let message = format!("updating the StatefulSet {group}");
            set.outdated
                .then(|| apply(survey, group, set.replicas, "Updating", message))
        }
    });
    steps.min_by_key(|step| step.action.is_none())
}

/// Takes away the pods that neither the spec nor the membership has a use for.
pub(super) fn shrink(survey: &Survey) -> Option<Step> {
    shrink_to(survey, &survey.member_seats().collect::<Vec<_>>())
}

/// The pods of a spec that was corrected before founding may take the room that the wanted ones need.
pub(super) fn shrink_unfounded(survey: &Survey) -> Option<Step> {
    let unfounded = survey.untouched() && survey.world.record.founders.is_empty();
    shrink_to(
        survey,
        &survey.volumes_to_ask().cloned().collect::<Vec<_>>(),
    )
    .filter(|_| unfounded)
}

fn shrink_to(survey: &Survey, kept: &[Seat]) -> Option<Step> {
    survey
        .world
        .sets
        .iter()
        .filter(|(_, set)| !set.deleting)
        .find_map(|(group, set)| {
            let needed = size(group, survey.wanted.iter().chain(kept).cloned());
            let empty =
                set.replicas == 0 && survey.world.pods.keys().all(|seat| seat.group != *group);
            if empty && !survey.groups.contains_key(group) {
                let action = Action::DeleteSet {
                    group: group.clone(),
                    keep_pods: false,
                };
                return Some(Step::act(
                    "Scaling",
                    format!("deleting the StatefulSet {group}"),
                    action,
                ));
            }
            let message = format!("shrinking the StatefulSet {group} to {needed}");
            (set.replicas > needed).then(|| apply(survey, group, needed, "Scaling", message))
        })
}

/// Pods without a StatefulSet. A new one must take them all in, or it would delete them or leave them for ever.
fn orphans(survey: &Survey) -> impl Iterator<Item = Seat> {
    let pods = survey.world.pods.iter();
    pods.filter(|(seat, pod)| !pod.deleting && !survey.world.sets.contains_key(&seat.group))
        .map(|(s, _)| s.clone())
}

/// How many pods `group` needs for its part of `seats`.
fn size(group: &str, seats: impl Iterator<Item = Seat>) -> u32 {
    seats
        .filter(|seat| seat.group == group)
        .map(|seat| seat.ordinal + 1)
        .max()
        .unwrap_or(0)
}

fn apply(
    survey: &Survey,
    group: &str,
    replicas: u32,
    reason: &'static str,
    message: String,
) -> Step {
    let region = match (survey.groups.get(group), survey.world.sets.get(group)) {
        (Some(region), _) => region.cloned(),
        (None, Some(set)) => set.region.clone(),
        (None, None) => {
            let mut claims = survey
                .world
                .claims
                .iter()
                .filter(|(seat, _)| seat.group == group);
            claims
                .find_map(|(_, claim)| claim.region.clone())
                .map(|name| Region {
                    name,
                    ..Region::default()
                })
        }
    };
    Step::act(
        reason,
        message,
        Action::ApplySet {
            group: group.to_owned(),
            region,
            replicas,
        },
    )
}
