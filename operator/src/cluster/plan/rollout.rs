//! Restarts the pods that differ from the spec: sick ones first, and one at a time across all regions.

use super::{Action, Step, Survey, majority};
use crate::cluster::world::{Pod, Seat};

/// A pod that is deleted now comes back as the spec asks.
pub(super) fn set_is_current(survey: &Survey, seat: &Seat) -> bool {
    let set = survey.world.sets.get(&seat.group);
    // A region that is leaving makes no more volumes, so its volume template stays as it is.
    let listed = survey.groups.contains_key(&seat.group);
    set.is_some_and(|set| {
        !(set.outdated || (set.volumes_outdated && listed) || set.lagging || set.deleting)
    })
}

/// A pod whose claim was deleted is left out: it would lose its disk.
fn candidates<'a>(survey: &'a Survey) -> impl Iterator<Item = (&'a Seat, &'a Pod)> {
    let restartable = |seat: &Seat| set_is_current(survey, seat) && !survey.doomed(seat);
    survey
        .world
        .pods
        .iter()
        .filter(move |(seat, pod)| pod.outdated && !pod.deleting && restartable(seat))
}

/// This needs no majority, for the change may be the very thing that brings one back.
pub(super) fn restart_sick(survey: &Survey) -> Option<Step> {
    let restart = |seat: &Seat| {
        Step::act(
            "Updating",
            format!("restarting {seat}, which does not serve"),
            Action::DeletePod(seat.clone()),
        )
    };
    if let Some((seat, _)) =
        candidates(survey).find(|(_, pod)| !pod.running && pod.answer.is_none())
    {
        return Some(restart(seat));
    }
    let pods = &survey.world.pods;
    let is_back = |seat: Seat| {
        pods.get(&seat)
            .is_some_and(|pod| !pod.deleting && (pod.outdated || pod.answer.is_some()))
    };
    let seats: Vec<_> = if survey.members.is_empty() {
        survey.wanted.iter().cloned().collect()
    } else {
        survey.member_seats().collect()
    };
    if !seats.into_iter().all(is_back) {
        return None;
    }
    let nothing_serves = pods
        .values()
        .all(|pod| !pod.ready && pod.answer.as_ref().is_none_or(|answer| !answer.ready));
    // A member that votes and does not serve counts if it is itself waiting for this change.
    let counts =
        |seat: &Seat| survey.healthy(seat) || (survey.takes_part(seat) && pods[seat].outdated);
    let rest_suffices = |seat: &Seat| {
        survey.voters(|other| other != seat && counts(other)).len()
            >= majority(survey.voter_count())
    };
    let mut sick = candidates(survey)
        .map(|(seat, _)| seat)
        .filter(|seat| !survey.healthy(seat));
    sick.find(|seat| nothing_serves || rest_suffices(seat))
        .map(restart)
}

/// Waiting for every voter, and not just for a majority, stops a bad change at its first victim.
pub(super) fn restart_healthy(survey: &Survey) -> Option<Step> {
    let left = survey
        .world
        .pods
        .values()
        .filter(|pod| pod.outdated)
        .count();
    let sick = survey.voters(|seat| !survey.healthy(seat));
    let spare = survey.voter_count() > majority(survey.voter_count());
    let next = candidates(survey)
        .map(|(seat, _)| seat)
        .find(|seat| survey.healthy(seat));
    match next.filter(|_| sick.is_empty() && spare) {
        _ if left == 0 => None,
        Some(seat) => {
            let message = format!("restarting {seat}; {left} left to update");
            Some(Step::act(
                "Updating",
                message,
                Action::EvictPod(seat.clone()),
            ))
        }
        None if sick.is_empty() => Some(Step::wait("Updating", format!("{left} left to update"))),
        None => Some(Step::wait(
            "Updating",
            format!("{left} left to update, after {}", survey.troubles(&sick)),
        )),
    }
}
