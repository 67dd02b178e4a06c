//! Decides the next step: a pure function of the spec and of what was observed.
//!
//! A step is one write. Each is safe on its own, so the operator may stop after any, and the spec may change
//! between any two.

mod founding;
mod membership;
mod rollout;
mod sets;
mod survey;
#[cfg(test)]
mod tests;
mod volumes;

use baxos_crds::cluster::Region;
pub(super) use survey::{Survey, majority};

use super::world::{Record, Seat};

/// What to do or to wait for, and why.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Step {
    pub(super) reason: &'static str,
    pub(super) message: String,
    pub(super) action: Option<Action>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Action {
    ApplySet {
        group: String,
        region: Option<Region>,
        replicas: u32,
    },
    DeleteSet {
        group: String,
        keep_pods: bool,
    },
    StartRestore {
        onto: Seat,
        errand: String,
    },
    DeleteRestore,
    Record(Record),
    Found {
        via: Seat,
        founders: Vec<(Seat, u64)>,
    },
    AddLearner {
        via: Seat,
        seat: Seat,
        id: u64,
    },
    Promote {
        via: Seat,
        id: u64,
    },
    Remove {
        via: Seat,
        id: u64,
    },
    MarkClaim {
        seat: Seat,
        cluster_id: u64,
    },
    RetireClaim(Seat),
    DeleteClaim(Seat),
    DeletePod(Seat),
    /// Deletes a pod only if the disruption budget allows, which keeps a rollout and a drain from adding up.
    EvictPod(Seat),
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

type Concern = fn(&Survey) -> Option<Step>;

/// These take nothing from a cluster that serves, so they need no majority.
const ALWAYS: &[Concern] = &[
    founding::record,
    volumes::mark,
    sets::provide,
    sets::shrink_unfounded,
    volumes::reclass,
    rollout::restart_sick,
];

/// These rest on a membership that a majority has just confirmed.
const WITH_MAJORITY: &[Concern] = &[
    founding::tidy,
    membership::remove_lost,
    volumes::discard,
    sets::shrink,
    volumes::release,
    membership::promote,
    membership::remove_surplus,
    membership::add,
    membership::remove_doomed,
    rollout::restart_healthy,
    membership::await_health,
];

/// The first action that any concern asks for, or else the first thing that one waits for. `None` once all is well.
pub(super) fn next(survey: &Survey) -> Option<Step> {
    if let Some(leftover) = &survey.world.leftover {
        let message = format!(
            "waiting until {leftover}, of an earlier cluster of this name, has been deleted"
        );
        return Some(Step::wait("AwaitingDeletion", message));
    }
    let gate = if survey.members.is_empty() {
        Some(founding::found(survey))
    } else {
        membership::unconfirmed(survey)
    };
    let later = if gate.is_none() { WITH_MAJORITY } else { &[] };
    let ask = |concerns: &'static [Concern]| concerns.iter().filter_map(|concern| concern(survey));
    let (actions, waits): (Vec<_>, Vec<_>) = ask(ALWAYS)
        .chain(gate)
        .chain(ask(later))
        .partition(|step| step.action.is_some());
    actions.into_iter().chain(waits).next()
}
