//! Marks and deletes volumes. One that may hold data is deleted only when no member has its seat.

use baxos_crds::cluster::Retention;

use super::{Action, Step, Survey, rollout::set_is_current};
use crate::cluster::world::{Seat, hex};

/// Writes on each claim which cluster its volume holds.
pub(super) fn mark(survey: &Survey) -> Option<Step> {
    survey
        .world
        .claims
        .iter()
        .filter(|(_, claim)| !claim.deleting)
        .find_map(|(seat, claim)| {
            let cluster_id = survey
                .answer(seat)
                .map(|answer| answer.cluster_id)
                .filter(|id| *id != 0)?;
            let revived =
                claim.retired && survey.has_majority() && survey.member_answer(seat).is_some();
            (claim.cluster_id != Some(cluster_id) || revived).then(|| {
                let message = format!(
                    "{} holds data of the cluster {}",
                    seat.claim(),
                    hex(cluster_id)
                );
                Step::act(
                    "MarkingVolume",
                    message,
                    Action::MarkClaim {
                        seat: seat.clone(),
                        cluster_id,
                    },
                )
            })
        })
}

/// Lets the correction of a mistyped storage class take effect.
pub(super) fn reclass(survey: &Survey) -> Option<Step> {
    let mut claims = survey
        .world
        .claims
        .iter()
        .filter(|(_, claim)| claim.misclassed && !claim.deleting);
    let (seat, _) =
        claims.find(|(seat, _)| survey.wanted.contains(seat) && set_is_current(survey, seat))?;
    Some(delete(
        seat,
        "ReplacingVolume",
        "it never got a volume, and the storage class has changed",
    ))
}

/// Gives a blank volume to a wanted seat whose own can never join.
pub(super) fn discard(survey: &Survey) -> Option<Step> {
    let removed = &survey.newest?.removed_ids;
    let mut vacant = survey
        .world
        .pods
        .iter()
        .filter(|(seat, pod)| survey.member_in(seat).is_none() && !pod.deleting);
    vacant.find_map(|(seat, pod)| {
        let claim = survey
            .world
            .claims
            .get(seat)
            .filter(|_| survey.wanted.contains(seat))?;
        if claim.deleting {
            let message = format!("restarting {seat} on a new volume");
            Some(Step::act(
                "ReplacingVolume",
                message,
                Action::DeletePod(seat.clone()),
            ))
        } else if !ours(survey, seat) {
            None
        } else if survey.ruined(seat) {
            Some(delete(
                seat,
                "ReplacingVolume",
                "its data is damaged or gone",
            ))
        } else {
            let was_removed = removed.contains(&pod.answer.as_ref()?.member_id);
            was_removed.then(|| {
                delete(
                    seat,
                    "ReplacingVolume",
                    "its member was removed, and never votes again",
                )
            })
        }
    })
}

/// Deletes or retires the volumes that scaling down has left behind.
pub(super) fn release(survey: &Survey) -> Option<Step> {
    let world = survey.world;
    world
        .claims
        .iter()
        .filter(|(_, claim)| !claim.deleting)
        .find_map(|(seat, claim)| {
            let in_set = world
                .sets
                .get(&seat.group)
                .is_some_and(|set| seat.ordinal < set.replicas);
            if in_set
                || world.pods.contains_key(seat)
                || survey.wanted.contains(seat)
                || survey.member_in(seat).is_some()
            {
                return None;
            }
            if survey.spec.storage.when_scaled == Retention::Delete && ours(survey, seat) {
                return Some(delete(seat, "Scaling", "its member has left"));
            }
            let message = format!("retaining {}, whose member has left", seat.claim());
            (!claim.retired)
                .then(|| Step::act("Scaling", message, Action::RetireClaim(seat.clone())))
        })
}

/// Nothing says that it holds another cluster's data, which only a person may delete.
fn ours(survey: &Survey, seat: &Seat) -> bool {
    !survey.foreign(seat)
        && survey.world.claims[seat]
            .cluster_id
            .is_none_or(|id| Some(id) == survey.cluster_id)
}

fn delete(seat: &Seat, reason: &'static str, why: &str) -> Step {
    Step::act(
        reason,
        format!("deleting {}: {why}", seat.claim()),
        Action::DeleteClaim(seat.clone()),
    )
}
