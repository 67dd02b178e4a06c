//! The state of one attack, as pure steps from one status to the next: when it starts, whom each
//! pulse hits, and when it is over.

use std::time::Duration;

use baxos_crds::attack::{Attack, AttackPhase, BaxosAttackStatus, REMEMBERED_PULSES, Strike};
use baxos_experiment::victims::{Blocker, ClusterView, MAX_PENDING};
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime};

use super::evidence::{Evidence, is_news};
use crate::report::set_condition;

/// The condition that says whether the fault acts, or why not.
pub(crate) const INJECTED: &str = "Injected";
const RECOVERED: &str = "Recovered";
/// A shaper counts a fault's time from when the plan reaches it.
const DELIVERY: Duration = Duration::from_millis(250);

/// Whether the cluster can be attacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ClusterState {
    Missing,
    NotOptedIn,
    /// No majority serves, or none yet.
    Unavailable,
    Available,
}

/// A pulse that has begun and has no victims yet.
struct DuePulse {
    index: u32,
    until: Timestamp,
}

/// One attack during one pass. Only `status` outlives the pass.
pub(super) struct AttackState {
    /// Its UID, by which the shapers know it.
    pub(super) id: String,
    pub(super) attack: Attack,
    pub(super) status: BaxosAttackStatus,
    pub(super) created: Timestamp,
    /// It was deleted, or the operator is being removed.
    pub(super) cancelled: bool,
    pub(super) cluster: ClusterState,
}

impl AttackState {
    /// It is to end before its time.
    fn ends_early(&self) -> bool {
        self.cancelled
            || matches!(
                self.cluster,
                ClusterState::Missing | ClusterState::NotOptedIn
            )
    }

    /// The pulse that the shapers should carry out now.
    pub(super) fn strike(&self, now: Timestamp) -> Option<&Strike> {
        if self.status.phase != AttackPhase::Running || self.ends_early() {
            return None;
        }
        self.status.pulses.last().filter(|it| now < it.until.0)
    }

    /// Whether [`advance`](Self::advance) would choose victims now, and so needs a fresh look at
    /// the replicas.
    pub(super) fn wants_victims(&self, now: Timestamp) -> bool {
        self.due(now).is_some()
    }

    fn start(&self, now: Timestamp) -> Timestamp {
        self.status.started_at.as_ref().map_or(now, |start| start.0)
    }

    fn elapsed(&self, now: Timestamp) -> Duration {
        Duration::try_from(now.duration_since(self.start(now))).unwrap_or_default()
    }

    fn due(&self, now: Timestamp) -> Option<DuePulse> {
        let past_its_end = self.status.ends_at.as_ref().is_some_and(|end| end.0 <= now);
        if past_its_end || self.ends_early() || self.status.phase.is_over() {
            return None;
        }

        let elapsed = self.elapsed(now);
        let window = self.attack.window_at(elapsed)?;
        let latest = self.status.pulses.last();
        if elapsed < window.from || latest.is_some_and(|it| it.index >= window.index) {
            return None;
        }
        Some(DuePulse {
            index: window.index,
            until: self.start(now) + window.until,
        })
    }

    /// Starts the attack or its next pulse, or says why not. The result must be stored before any
    /// shaper hears of it.
    ///
    /// `under_attack` has the present victims of the cluster's other attacks.
    pub(super) fn advance(&mut self, view: &ClusterView, under_attack: &[String], now: Timestamp) {
        if self.cancelled {
            return;
        }
        let pending = self.status.phase == AttackPhase::Pending;
        if pending && !self.admit(now) {
            return;
        }
        let Some(pulse) = self.due(now) else {
            return;
        };

        let victims = match view.choose_victims(&self.attack, pulse.index, under_attack) {
            Ok(victims) => victims,
            Err(blocker) => {
                self.status.phase = blocker.next_phase(self.status.phase);
                self.not_injected(blocker.reason(), &blocker.to_string(), now);
                return;
            }
        };
        if pending {
            self.begin(now);
        }

        self.status.victims.clone_from(&victims);
        let pulses = &mut self.status.pulses;
        pulses.push(Strike {
            index: pulse.index,
            victims,
            from: MicroTime(now),
            until: MicroTime(pulse.until),
            injected: false,
        });
        pulses.drain(..pulses.len().saturating_sub(REMEMBERED_PULSES));
    }

    /// Whether a pending attack may look for victims. If not, its status says why.
    fn admit(&mut self, now: Timestamp) -> bool {
        if let Err(cause) = self.attack.validate() {
            self.status.phase = AttackPhase::Refused;
            self.not_injected("Invalid", &cause, now);
            return false;
        }
        if self.cluster == ClusterState::NotOptedIn {
            self.status.phase = AttackPhase::Refused;
            let message = "the cluster does not set experiments.enabled";
            self.not_injected("NotOptedIn", message, now);
            return false;
        }
        if now > self.created + MAX_PENDING {
            let cause = self
                .injected_condition()
                .map_or("no operator was running", |condition| &condition.message);
            let minutes = MAX_PENDING.as_secs() / 60;
            let message = format!("gave up after {minutes} minutes: {cause}");
            self.status.phase = AttackPhase::Failed;
            self.not_injected("NeverStarted", &message, now);
            return false;
        }
        if self.cluster == ClusterState::Missing {
            self.not_injected("NoCluster", "there is no such BaxosCluster", now);
            return false;
        }
        if self.cluster == ClusterState::Unavailable && !self.attack.allow_majority {
            let blocker = Blocker::ClusterUnavailable;
            self.not_injected(blocker.reason(), &blocker.to_string(), now);
            return false;
        }
        true
    }

    fn begin(&mut self, now: Timestamp) {
        self.status.phase = AttackPhase::Running;
        self.status.started_at = Some(MicroTime(now));
        self.status.ends_at = Some(MicroTime(now + self.attack.duration.0));

        self.not_injected("Injecting", "the shapers are being told", now);
        let why = ("Running", "the attack is not over");
        set_condition(&mut self.status.conditions, RECOVERED, false, why, now);
    }

    /// Takes in what the shapers answered to the plan that followed from [`strike`](Self::strike)
    /// at `planned`.
    pub(super) fn record_answers(
        &mut self,
        evidence: &Evidence,
        planned: Timestamp,
        now: Timestamp,
    ) {
        if self.status.phase != AttackPhase::Running {
            return;
        }
        let acting = self.strike(planned).is_some();
        let ends_early = self.ends_early();
        let Some(strike) = self.status.pulses.last_mut() else {
            return;
        };

        // 1. The latest pulse, and the end of the attack.
        let confirmed = evidence.silent.is_empty();
        strike.injected |= acting && confirmed && evidence.backend.is_some();
        let acts_now = acting && strike.injected;
        if ends_early {
            // A shaper that cannot be told goes on until its own deadline.
            if confirmed {
                strike.until.0 = strike.until.0.min(now);
            }
            if let Some(MicroTime(end)) = &mut self.status.ends_at {
                *end = now.max(strike.until.0).min(*end);
            }
        }
        let finished = self.finish_time().is_some_and(|finish| finish <= now);

        // 2. What the probes measured.
        if evidence.backend.is_some() {
            self.status.backend.clone_from(&evidence.backend);
        }
        if let Some(measured) = evidence.measured_since(self.status.measured.as_ref())
            && (finished || is_news(&measured, self.status.measured.as_ref()))
        {
            self.status.measured = Some(measured);
        }

        // 3. Whether the fault acts, or in the end whether it ever did.
        let ever_acted = self.status.pulses.iter().any(|strike| strike.injected);
        if let Some(link) = &evidence.ineffective {
            let message = format!("probes {link} pass as if there were no fault");
            self.not_injected("NoEffect", &message, now);
        } else if acts_now || (finished && ever_acted) {
            let fault = self.attack.describe();
            let why = ("Injected", fault.as_str());
            set_condition(&mut self.status.conditions, INJECTED, true, why, now);
        } else if acting && confirmed {
            self.not_injected("ShaperUnreachable", "no victim has a pod", now);
        } else if acting {
            let silent = evidence.silent.join("; ");
            let message = format!("no answer from the shaper of {silent}");
            self.not_injected("ShaperUnreachable", &message, now);
        }

        if finished {
            self.finish(now);
        }
    }

    fn finish(&mut self, now: Timestamp) {
        self.status.phase = match self.injected_condition() {
            Some(condition) if condition.status == "True" => AttackPhase::Completed,
            _ => AttackPhase::Failed,
        };
        let message = "the fault has ended, and the packets that it held are delivered";
        let why = ("Ended", message);
        set_condition(&mut self.status.conditions, RECOVERED, true, why, now);
    }

    /// When the attack has ended and the last packet that it delayed has arrived.
    fn finish_time(&self) -> Option<Timestamp> {
        let effect = self.attack.effect();
        let last_pulse_end = self.status.pulses.last()?.until.0;
        let drained = last_pulse_end + effect.latency + effect.jitter + DELIVERY;
        Some(drained.max(self.status.ends_at.as_ref()?.0))
    }

    /// The next moment at which the passing of time alone changes something.
    pub(super) fn next_event(&self, now: Timestamp) -> Option<Timestamp> {
        if self.status.phase != AttackPhase::Running {
            return None;
        }

        let mut moments = Vec::from_iter(self.finish_time());
        if let Some(window) = self.attack.window_at(self.elapsed(now)) {
            moments.push(self.start(now) + window.from);
            moments.push(self.start(now) + window.until);
        }
        moments.into_iter().filter(|moment| *moment > now).min()
    }

    fn injected_condition(&self) -> Option<&Condition> {
        let conditions = &self.status.conditions;
        conditions.iter().find(|it| it.type_ == INJECTED)
    }

    fn not_injected(&mut self, reason: &str, message: &str, now: Timestamp) {
        let why = (reason, message);
        set_condition(&mut self.status.conditions, INJECTED, false, why, now);
    }
}
