//! The course of one attack, as pure steps from one status to the next: when it starts, whom each pulse hits, and
//! when it is over.

use std::time::Duration;

use baxos_crds::attack::{
    Attack, AttackPhase, BaxosAttackStatus, Candidate, REMEMBERED_PULSES, Strike, guard_majority,
};
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;

use super::evidence::Evidence;
use crate::report::set_condition;

pub(crate) const INJECTED: &str = "Injected";
const RECOVERED: &str = "Recovered";
/// An attack that was applied and forgotten must not go off days later.
const LONGEST_WAIT: Duration = Duration::from_secs(600);
/// A shaper counts a fault's time from when the plan reaches it.
const DELIVERY: Duration = Duration::from_millis(250);

/// What the cluster allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Missing,
    NotOptedIn,
    /// No majority serves, or none yet.
    Unavailable,
    Open,
}

/// What a new pulse is chosen from.
#[derive(Default)]
pub(super) struct Field {
    pub(super) replicas: Vec<Candidate>,
    pub(super) proposer: Option<String>,
    /// Down, or the victims of other attacks.
    pub(super) impaired: Vec<String>,
}

pub(super) struct Course {
    pub(super) attack: Attack,
    pub(super) status: BaxosAttackStatus,
    pub(super) created: Timestamp,
    /// It was deleted, or the operator is being removed.
    pub(super) called_off: bool,
    pub(super) stage: Stage,
}

impl Course {
    /// It is to end before its time.
    fn is_withdrawn(&self) -> bool {
        self.called_off || matches!(self.stage, Stage::Missing | Stage::NotOptedIn)
    }

    /// The pulse that the shapers should carry out now.
    pub(super) fn strike(&self, now: Timestamp) -> Option<&Strike> {
        let live = self.status.phase == AttackPhase::Running && !self.is_withdrawn();
        self.status
            .pulses
            .last()
            .filter(|strike| live && now < strike.until.0)
    }

    /// Whether [`advance`](Self::advance) would choose victims now, and so needs a fresh look at the replicas.
    pub(super) fn wants_victims(&self, now: Timestamp) -> bool {
        !self.is_withdrawn() && !self.status.phase.is_over() && self.due(now).is_some()
    }

    fn start(&self, now: Timestamp) -> Timestamp {
        self.status.started_at.as_ref().map_or(now, |start| start.0)
    }

    fn elapsed(&self, now: Timestamp) -> Duration {
        now.duration_since(self.start(now))
            .try_into()
            .unwrap_or_default()
    }

    /// The pulse that has begun and has no victims yet, with its end.
    fn due(&self, now: Timestamp) -> Option<(u32, Timestamp)> {
        let window = self
            .attack
            .window_at(self.elapsed(now))
            .filter(|window| window.from <= self.elapsed(now))?;
        let fresh = self
            .status
            .pulses
            .last()
            .is_none_or(|last| last.index < window.index);
        let over = self.status.ends_at.as_ref().is_some_and(|end| end.0 <= now);
        (fresh && !over).then(|| (window.index, self.start(now) + window.until))
    }

    /// Starts the attack or its next pulse, or says why not. The result must be stored before any shaper hears of it.
    pub(super) fn advance(&mut self, field: &Field, now: Timestamp) {
        let pending = self.status.phase == AttackPhase::Pending;
        if self.called_off || (pending && !self.admit(now)) || !self.wants_victims(now) {
            return;
        }
        let Some((index, until)) = self.due(now) else {
            return;
        };
        let victims = self
            .attack
            .target
            .choose(&field.replicas, field.proposer.as_deref(), index);
        // Only an attack that has not begun is given up; a later pulse waits for its chance.
        let give_up = |phase| if pending { phase } else { AttackPhase::Running };
        if victims.is_empty() && self.attack.target.proposer.is_some() {
            return self.hold(
                self.status.phase,
                "NoTarget",
                "no replica has proposed yet: send a write",
                now,
            );
        }
        if self.attack.links(&victims, &field.replicas).is_empty() {
            let names = Vec::from_iter(field.replicas.iter().map(|replica| replica.name.as_str()))
                .join(", ");
            let what = if victims.is_empty() {
                "the target matches"
            } else {
                "the partition's other side has"
            };
            return self.hold(
                give_up(AttackPhase::Failed),
                "NoTarget",
                &format!("{what} none of {names}"),
                now,
            );
        }
        if !self.attack.allow_majority
            && let Err(refusal) = guard_majority(field.replicas.len(), &victims, &field.impaired)
        {
            return self.hold(
                give_up(AttackPhase::Refused),
                "WouldLoseMajority",
                &refusal,
                now,
            );
        }

        if pending {
            self.status.started_at = Some(MicroTime(now));
            self.status.ends_at = Some(MicroTime(now + self.attack.duration.0));
            self.hold(
                AttackPhase::Running,
                "Injecting",
                "the shapers are being told",
                now,
            );
            self.set(RECOVERED, false, "Running", "the attack is not over", now);
        }
        self.status.victims.clone_from(&victims);
        let pulses = &mut self.status.pulses;
        pulses.push(Strike {
            index,
            victims,
            from: MicroTime(now),
            until: MicroTime(until),
            injected: false,
        });
        pulses.drain(..pulses.len().saturating_sub(REMEMBERED_PULSES));
    }

    fn admit(&mut self, now: Timestamp) -> bool {
        let (phase, reason, message) = match (self.attack.validate(), self.stage) {
            (Err(cause), _) => (AttackPhase::Refused, "Invalid", cause),
            (_, Stage::NotOptedIn) => (
                AttackPhase::Refused,
                "NotOptedIn",
                "the cluster does not set experiments.enabled".to_owned(),
            ),
            _ if now > self.created + LONGEST_WAIT => {
                let waited = self
                    .status
                    .conditions
                    .iter()
                    .find(|condition| condition.type_ == INJECTED);
                let cause =
                    waited.map_or("no operator was running", |condition| &condition.message);
                (
                    AttackPhase::Failed,
                    "NeverStarted",
                    format!("gave up after 10 minutes: {cause}"),
                )
            }
            (_, Stage::Missing) => (
                AttackPhase::Pending,
                "NoCluster",
                "there is no such BaxosCluster".to_owned(),
            ),
            (_, Stage::Unavailable) if !self.attack.allow_majority => (
                AttackPhase::Pending,
                "ClusterUnavailable",
                "waiting for a majority to serve".to_owned(),
            ),
            _ => return true,
        };
        self.hold(phase, reason, &message, now);
        false
    }

    /// Takes in what the shapers answered to the plan that followed from [`strike`](Self::strike) at `planned`.
    pub(super) fn settle(&mut self, evidence: &Evidence, planned: Timestamp, now: Timestamp) {
        if self.status.phase != AttackPhase::Running {
            return;
        }
        let (acting, withdrawn) = (self.strike(planned).is_some(), self.is_withdrawn());
        let Some(strike) = self.status.pulses.last_mut() else {
            return;
        };
        let confirmed = evidence.silent.is_empty();
        strike.injected |= acting && confirmed && evidence.backend.is_some();
        let injected = strike.injected;
        if withdrawn {
            // A shaper that cannot be told goes on until its own deadline.
            if confirmed {
                strike.until.0 = strike.until.0.min(now);
            }
            self.status.ends_at = self
                .status
                .ends_at
                .take()
                .map(|end| MicroTime(end.0.min(now.max(strike.until.0))));
        }
        let finished = self.finish_time().is_some_and(|finish| finish <= now);
        self.status.backend = evidence.backend.clone().or(self.status.backend.take());
        evidence.update(&mut self.status.measured, finished);

        if let Some(link) = &evidence.ineffective {
            self.set(
                INJECTED,
                false,
                "NoEffect",
                &format!("probes {link} pass as if there were no fault"),
                now,
            );
        } else if (acting && injected)
            || (finished && self.status.pulses.iter().any(|strike| strike.injected))
        {
            self.set(INJECTED, true, "Injected", &self.attack.describe(), now);
        } else if acting {
            let message = format!(
                "no answer from the shaper of {}",
                evidence.silent.join("; ")
            );
            self.set(
                INJECTED,
                false,
                "ShaperUnreachable",
                if confirmed {
                    "no victim has a pod"
                } else {
                    &message
                },
                now,
            );
        }
        if finished {
            let took_effect = self
                .status
                .conditions
                .iter()
                .any(|c| c.type_ == INJECTED && c.status == "True");
            self.status.phase = if took_effect {
                AttackPhase::Completed
            } else {
                AttackPhase::Failed
            };
            self.set(
                RECOVERED,
                true,
                "Ended",
                "the fault has ended, and the packets that it held are delivered",
                now,
            );
        }
    }

    fn finish_time(&self) -> Option<Timestamp> {
        let effect = self.attack.effect();
        let drained =
            self.status.pulses.last()?.until.0 + effect.latency + effect.jitter + DELIVERY;
        Some(drained.max(self.status.ends_at.as_ref()?.0))
    }

    /// The next moment at which the passing of time alone changes something.
    pub(super) fn next_event(&self, now: Timestamp) -> Option<Timestamp> {
        if self.status.phase != AttackPhase::Running {
            return None;
        }
        let current = self.attack.window_at(self.elapsed(now));
        let edges = current
            .into_iter()
            .flat_map(|window| [window.from, window.until])
            .map(|edge| self.start(now) + edge);
        edges
            .chain(self.finish_time())
            .filter(|moment| *moment > now)
            .min()
    }

    fn hold(&mut self, phase: AttackPhase, reason: &str, message: &str, now: Timestamp) {
        self.status.phase = phase;
        self.set(INJECTED, false, reason, message, now);
    }

    fn set(&mut self, kind: &str, holds: bool, reason: &str, message: &str, now: Timestamp) {
        set_condition(
            &mut self.status.conditions,
            kind,
            holds,
            (reason, message),
            now,
        );
    }
}
