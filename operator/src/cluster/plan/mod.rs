//! Decides the next step: a pure function of the spec and of what was observed.
//!
//! A step is one write. Each is safe on its own, so the operator may stop after any, and the spec
//! may change between any two.

mod founding;
mod membership;
mod rollout;
mod sets;
mod state;
#[cfg(test)]
mod tests;
mod volumes;

use baxos_crds::cluster::Region;

pub(super) use self::state::{ClusterState, quorum};
use super::observed::{FoundingRecord, PodSlot};

/// What to do or to wait for, and why.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Step {
    /// The reason of the `Ready` condition, and of the event.
    pub(super) reason: &'static str,
    pub(super) message: String,
    /// `None` for a wait.
    pub(super) action: Option<Action>,
}

/// One write, to the API server or to a replica.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Action {
    /// Creates or updates the StatefulSet named `group`.
    ApplySet {
        group: String,
        region: Option<Region>,
        replicas: u32,
    },
    DeleteSet {
        group: String,
        keep_pods: bool,
    },
    /// Creates the Job that gives a backup to a blank replica.
    StartRestore {
        onto: PodSlot,
        errand: String,
    },
    DeleteRestore,
    /// Replaces the founding record in the status.
    Record(FoundingRecord),
    /// Calls the admin API of the replica in `via`.
    ChangeMembership {
        via: PodSlot,
        change: MembershipChange,
    },
    /// Notes on a claim whose data it holds.
    MarkClaim {
        slot: PodSlot,
        cluster_id: u64,
    },
    /// Notes on a claim that it is kept although its member has left.
    RetireClaim(PodSlot),
    DeleteClaim(PodSlot),
    DeletePod(PodSlot),
    /// Deletes a pod only if the disruption budget allows, so a rollout and a drain cannot add up.
    EvictPod(PodSlot),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum MembershipChange {
    /// Bootstraps a cluster with these as its voters.
    Found(Vec<BlankDisk>),
    AddLearner(BlankDisk),
    Promote {
        id: u64,
    },
    Remove {
        id: u64,
    },
}

/// A disk that belongs to no cluster, and is fit to become a member.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct BlankDisk {
    pub(super) slot: PodSlot,
    /// The member id that it drew.
    pub(super) id: u64,
}

impl Step {
    pub(super) fn wait(reason: &'static str, message: impl Into<String>) -> Self {
        Self {
            reason,
            message: message.into(),
            action: None,
        }
    }

    fn act(reason: &'static str, message: impl Into<String>, action: Action) -> Self {
        Self {
            action: Some(action),
            ..Self::wait(reason, message)
        }
    }
}

/// Looks after one aspect of a cluster. `None` if it has nothing to do or to wait for.
type Planner = fn(&ClusterState) -> Option<Step>;

/// These take nothing from a cluster that serves, so they need no quorum. The most urgent is first.
const WITHOUT_QUORUM: &[Planner] = &[
    founding::record_cluster_id,
    volumes::mark,
    sets::create_or_update,
    sets::shrink_unfounded,
    volumes::replace_unbound,
    rollout::restart_unhealthy,
];

/// These rest on a membership that a quorum has just confirmed. The most urgent is first.
const WITH_QUORUM: &[Planner] = &[
    founding::delete_restore_job,
    membership::remove_lost,
    volumes::replace_unusable,
    sets::shrink,
    volumes::release,
    membership::promote,
    membership::remove_surplus,
    membership::add,
    membership::remove_terminating,
    rollout::restart_healthy,
    membership::await_health,
];

/// The first action that is safe now, or else the first thing to wait for. `None` once all is well.
pub(super) fn next(state: &ClusterState) -> Option<Step> {
    // 1. Touch nothing while objects of an earlier cluster of this name remain.
    if let Some(leftover) = &state.observed.leftover {
        let message = format!(
            "waiting until {leftover}, of an earlier cluster of this name, has been deleted"
        );
        return Some(Step::wait("AwaitingDeletion", message));
    }

    // 2. Do what is safe without a quorum. It may be what brings one back.
    let step = most_urgent(WITHOUT_QUORUM.iter().filter_map(|planner| planner(state)));
    if step.as_ref().is_some_and(|step| step.action.is_some()) {
        return step;
    }

    // 3. If no replica knows a membership, all that is left is to bootstrap one, or to refuse to.
    if state.members.is_empty() {
        return most_urgent(step.into_iter().chain([founding::found(state)]));
    }

    // 4. The safety gate. Of the N voters in the newest membership, let R be those that answered in
    //    this pass, from the member's own disk, that they reach a quorum. Go on only if
    //
    //        R >= N / 2 + 1
    //
    //    and the last change has taken effect. What a minority reports may be stale, and acting on
    //    it could take away a member that the real quorum needs.
    if let Some(blocker) = membership::quorum_blocker(state) {
        return step.or(Some(blocker));
    }

    // 5. Only now may a member, a serving pod or a volume with data be taken away.
    let guarded = WITH_QUORUM.iter().filter_map(|planner| planner(state));
    most_urgent(step.into_iter().chain(guarded))
}

/// The first action, or else the first wait: a wait never holds up an action that is safe.
fn most_urgent(steps: impl IntoIterator<Item = Step>) -> Option<Step> {
    let mut first_wait = None;
    for step in steps {
        if step.action.is_some() {
            return Some(step);
        }
        first_wait.get_or_insert(step);
    }
    first_wait
}
