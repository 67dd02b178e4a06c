//! Changes the membership, one member at a time.

use std::cmp::Reverse;

use baxos_proto::admin::{Member, Phase};

use super::{Action, Step, Survey, majority};
use crate::cluster::world::Seat;

/// Why the membership that was observed cannot be acted on.
pub(super) fn unconfirmed(survey: &Survey) -> Option<Step> {
    let voters = survey.voter_count();
    let lost = survey.voters(|seat| survey.lost(seat));
    if voters - lost.len() < majority(voters) {
        let advice = "Recover from a survivor or from a backup, as docs/operations.md describes";
        let message = format!(
            "{} of {voters} voters have lost their data. {advice}. ",
            lost.len()
        );
        return Some(Step::wait(
            "MajorityLost",
            message + &survey.troubles(&lost),
        ));
    }
    if !survey.has_majority() {
        let absent = survey.troubles(&survey.voters(|seat| !survey.takes_part(seat)));
        let message =
            format!("nothing is removed until a majority of the {voters} voters is back. {absent}");
        return Some(Step::wait("NoMajority", message));
    }
    let settled = survey
        .newest
        .is_some_and(|answer| answer.membership_settled);
    (!settled).then(|| {
        Step::wait(
            "ChangingMembership",
            "waiting for the last change to take effect",
        )
    })
}

fn remove(survey: &Survey, member: &Member, reason: &'static str, why: &str) -> Option<Step> {
    let via = survey.agent(Seat::named(&member.name).as_ref())?;
    Some(Step::act(
        reason,
        format!("removing {}: {why}", member.name),
        Action::Remove { via, id: member.id },
    ))
}

/// Such a member adds nothing to any majority, so its removal takes nothing away.
pub(super) fn remove_lost(survey: &Survey) -> Option<Step> {
    let gone = |seat: &Seat| survey.lost(seat) || (survey.doomed(seat) && !survey.takes_part(seat));
    let seat = survey.member_seats().find(gone)?;
    remove(
        survey,
        survey.member_in(&seat)?,
        "ReplacingMember",
        "its data is lost",
    )
}

/// A member whose claim was deleted while it runs. It is replaced with care, as its disk may be among the last.
pub(super) fn remove_doomed(survey: &Survey) -> Option<Step> {
    let seat = survey.member_seats().find(|seat| survey.doomed(seat))?;
    if let Some(other) = survey
        .wanted
        .iter()
        .find(|other| **other != seat && !survey.healthy(other))
    {
        let message = format!(
            "{seat} is replaced once all others serve. {}",
            survey.troubles([other])
        );
        return Some(Step::wait("ReplacingMember", message));
    }
    remove(
        survey,
        survey.member_in(&seat)?,
        "ReplacingMember",
        "its claim was deleted",
    )
}

pub(super) fn remove_surplus(survey: &Survey) -> Option<Step> {
    let seat = |member: &Member| Seat::named(&member.name);
    let healthy = |member: &Member| seat(member).is_some_and(|seat| survey.healthy(&seat));
    let surplus = survey
        .members
        .iter()
        .filter(|member| seat(member).is_none_or(|seat| !survey.wanted.contains(&seat)));
    let leaver = surplus.min_by_key(|member| {
        (
            !member.learner,
            healthy(member),
            Reverse(seat(member).map(|s| s.ordinal)),
        )
    })?;
    if !leaver.learner {
        // A member that moves leaves after its successor has joined.
        if survey.voter_count() <= survey.spec.replicas as usize {
            return None;
        }
        let others = survey
            .members
            .iter()
            .filter(|member| member.id != leaver.id && healthy(member));
        if others.count() < majority(survey.voter_count() - 1) {
            let sick = survey.troubles(&survey.voters(|seat| !survey.healthy(seat)));
            let message = format!(
                "without {} no healthy majority would be left. {sick}",
                leaver.name
            );
            return Some(Step::wait("RemovingMember", message));
        }
    }
    remove(
        survey,
        leaver,
        "RemovingMember",
        "the spec has no place for it",
    )
}

pub(super) fn add(survey: &Survey) -> Option<Step> {
    if survey.members.len() > survey.spec.replicas as usize
        || survey.members.iter().any(|member| member.learner)
    {
        return None;
    }
    let mut vacant = survey
        .wanted
        .iter()
        .filter(|seat| survey.member_in(seat).is_none());
    let (seat, id) = vacant.find_map(|seat| Some((seat, survey.blank(seat)?)))?;
    let action = Action::AddLearner {
        via: survey.agent(None)?,
        seat: seat.clone(),
        id,
    };
    Some(Step::act(
        "AddingMember",
        format!("adding {seat} as a learner"),
        action,
    ))
}

/// The cluster itself refuses a learner that has not caught up.
pub(super) fn promote(survey: &Survey) -> Option<Step> {
    let seat = survey
        .wanted
        .iter()
        .find(|seat| survey.member_in(seat).is_some_and(|member| member.learner))?;
    let learning = survey
        .member_answer(seat)
        .filter(|answer| answer.phase() == Phase::Learner);
    let Some(answer) = learning.filter(|_| !survey.world.pods[seat].deleting) else {
        return Some(Step::wait(
            "AddingMember",
            format!("waiting for the learner {}", survey.troubles([seat])),
        ));
    };
    let action = Action::Promote {
        via: survey.agent(None)?,
        id: answer.member_id,
    };
    Some(Step::act(
        "AddingMember",
        format!("promoting {seat} to a voter"),
        action,
    ))
}

/// The last word: whatever else keeps the cluster from being what the spec asks for.
pub(super) fn await_health(survey: &Survey) -> Option<Step> {
    let sick: Vec<_> = survey
        .wanted
        .iter()
        .filter(|seat| !survey.healthy(seat))
        .collect();
    if !sick.is_empty() {
        return Some(Step::wait("MemberNotReady", survey.troubles(sick)));
    }
    let extra = survey
        .world
        .pods
        .keys()
        .find(|seat| !survey.wanted.contains(seat))?;
    Some(Step::wait(
        "RemovingMember",
        format!("waiting for the pod {extra} to go"),
    ))
}
