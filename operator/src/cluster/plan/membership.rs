//! Changes the membership, one member at a time.

use std::cmp::Reverse;

use baxos_proto::admin::{Member, Phase};

use super::{Action, ClusterState, MembershipChange, Step, quorum};
use crate::cluster::observed::PodSlot;

/// Why the membership that was observed cannot be acted on. `None` opens the safety gate.
pub(super) fn quorum_blocker(state: &ClusterState) -> Option<Step> {
    let voters = state.voter_count();

    // 1. A quorum must be possible: voters - lost >= voters / 2 + 1. Otherwise waiting is no use.
    let lost = state.voters(|slot| state.member_is_lost(slot));
    if voters - lost.len() < quorum(voters) {
        let message = format!(
            "{} of {voters} voters have lost their data. \
             Recover from a survivor or from a backup, as docs/operations.md describes. {}",
            lost.len(),
            state.unready_reasons(&lost)
        );
        return Some(Step::wait("MajorityLost", message));
    }

    // 2. A quorum must have answered in this pass.
    if !state.has_quorum() {
        let absent = state.unready_reasons(&state.voters(|slot| !state.is_in_quorum(slot)));
        let message =
            format!("nothing is removed until a majority of the {voters} voters is back. {absent}");
        return Some(Step::wait("NoMajority", message));
    }

    // 3. The membership must be in force, so that changes never overlap.
    if !state.newest.is_some_and(|answer| answer.membership_settled) {
        let message = "waiting for the last change to take effect";
        return Some(Step::wait("ChangingMembership", message));
    }
    None
}

/// Such a member adds nothing to any quorum, so its removal takes nothing away.
pub(super) fn remove_lost(state: &ClusterState) -> Option<Step> {
    let slot = state.member_slots().find(|slot| {
        let about_to_be_lost = state.claim_is_terminating(slot) && !state.is_in_quorum(slot);
        state.member_is_lost(slot) || about_to_be_lost
    })?;
    let member = state.member_in(&slot)?;
    remove(state, member, "ReplacingMember", "its data is lost")
}

/// A member whose claim was deleted while it runs. It is replaced with care, as its disk may be
/// among the last.
pub(super) fn remove_terminating(state: &ClusterState) -> Option<Step> {
    let mut slots = state.member_slots();
    let slot = slots.find(|slot| state.claim_is_terminating(slot))?;

    let mut others = state.wanted.iter().filter(|other| **other != slot);
    if let Some(unhealthy) = others.find(|other| !state.is_healthy(other)) {
        let reason = state.unready_reasons([unhealthy]);
        let message = format!("{slot} is replaced once all others serve. {reason}");
        return Some(Step::wait("ReplacingMember", message));
    }

    let member = state.member_in(&slot)?;
    remove(state, member, "ReplacingMember", "its claim was deleted")
}

/// Removes a member for which the spec has no slot.
pub(super) fn remove_surplus(state: &ClusterState) -> Option<Step> {
    let leaver = next_to_leave(state)?;

    if !leaver.learner {
        // A member that moves leaves after its successor has joined.
        if state.voter_count() <= state.spec.replicas as usize {
            return None;
        }

        // Those that stay must be a healthy quorum of the smaller membership.
        let staying = state.members.iter().filter(|it| it.id != leaver.id);
        let healthy = staying.filter(|member| is_healthy(state, member)).count();
        if healthy < quorum(state.voter_count() - 1) {
            let name = &leaver.name;
            let reasons = state.unready_reasons(&state.unhealthy_voters());
            let message = format!("without {name} no healthy majority would be left. {reasons}");
            return Some(Step::wait("RemovingMember", message));
        }
    }

    let why = "the spec has no place for it";
    remove(state, leaver, "RemovingMember", why)
}

/// Learners go first, then the unhealthy, then the highest ordinal, as a StatefulSet shrinks.
fn next_to_leave<'a>(state: &ClusterState<'a>) -> Option<&'a Member> {
    let surplus = state.members.iter().filter(|member| {
        PodSlot::named(&member.name).is_none_or(|slot| !state.wanted.contains(&slot))
    });
    surplus.min_by_key(|member| {
        let ordinal = PodSlot::named(&member.name).map(|slot| slot.ordinal);
        (!member.learner, is_healthy(state, member), Reverse(ordinal))
    })
}

fn is_healthy(state: &ClusterState, member: &Member) -> bool {
    PodSlot::named(&member.name).is_some_and(|slot| state.is_healthy(&slot))
}

fn remove(state: &ClusterState, member: &Member, reason: &'static str, why: &str) -> Option<Step> {
    let action = Action::ChangeMembership {
        via: state.coordinator(PodSlot::named(&member.name).as_ref())?,
        change: MembershipChange::Remove { id: member.id },
    };
    let message = format!("removing {}: {why}", member.name);
    Some(Step::act(reason, message, action))
}

/// Adds one learner at a time, and never more than one member above the spec's number.
pub(super) fn add(state: &ClusterState) -> Option<Step> {
    let has_learner = state.members.iter().any(|member| member.learner);
    if has_learner || state.members.len() > state.spec.replicas as usize {
        return None;
    }

    let wanted = state.wanted.iter();
    let mut vacant = wanted.filter(|slot| state.member_in(slot).is_none());
    let disk = vacant.find_map(|slot| state.blank_disk(slot))?;

    let message = format!("adding {} as a learner", disk.slot);
    let action = Action::ChangeMembership {
        via: state.coordinator(None)?,
        change: MembershipChange::AddLearner(disk),
    };
    Some(Step::act("AddingMember", message, action))
}

/// The cluster itself refuses a learner that has not caught up.
pub(super) fn promote(state: &ClusterState) -> Option<Step> {
    let is_learner = |slot| state.member_in(slot).is_some_and(|member| member.learner);
    let slot = state.wanted.iter().find(|slot| is_learner(slot))?;

    if let Some(answer) = state.member_answer(slot)
        && answer.phase() == Phase::Learner
        && !state.observed.pods[slot].terminating
    {
        let id = answer.member_id;
        let action = Action::ChangeMembership {
            via: state.coordinator(None)?,
            change: MembershipChange::Promote { id },
        };
        let message = format!("promoting {slot} to a voter");
        return Some(Step::act("AddingMember", message, action));
    }

    let message = format!("waiting for the learner {}", state.unready_reasons([slot]));
    Some(Step::wait("AddingMember", message))
}

/// Whatever else keeps the cluster from being what the spec asks for.
pub(super) fn await_health(state: &ClusterState) -> Option<Step> {
    let unhealthy = Vec::from_iter(state.wanted.iter().filter(|slot| !state.is_healthy(slot)));
    if !unhealthy.is_empty() {
        let reasons = state.unready_reasons(unhealthy);
        return Some(Step::wait("MemberNotReady", reasons));
    }

    let mut pods = state.observed.pods.keys();
    let extra = pods.find(|slot| !state.wanted.contains(slot))?;
    let message = format!("waiting for the pod {extra} to go");
    Some(Step::wait("RemovingMember", message))
}
