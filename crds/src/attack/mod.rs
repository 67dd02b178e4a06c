//! `BaxosAttack`, and the decisions that every runner of one shares: when, whom, and with what effect.

mod effect;
mod schedule;
mod status;
mod victims;

pub use effect::{Effect, Link};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::{CustomResource, core::Selector};
pub use schedule::Window;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use status::{AttackPhase, BaxosAttackStatus, Measured, REMEMBERED_PULSES, Strike};
pub use victims::{Candidate, agreed_proposer, guard_majority};

use crate::Span;

const LONGEST_DELAY: Span = Span::from_secs(60);
/// netem goes little further.
const WIDEST_JITTER: Span = Span::from_secs(2);
const LONGEST_ATTACK: Span = Span::from_secs(24 * 3600);
/// Each pulse costs a few writes to the API server.
const SHORTEST_PULSE: Span = Span::from_millis(500);

/// A fault that acts on some replicas of a cluster for a limited time.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "baxos.dev",
    version = "v1alpha1",
    kind = "BaxosAttack",
    namespaced,
    status = "BaxosAttackStatus"
)]
#[kube(
    shortname = "bxa",
    category = "baxos",
    doc = "A fault that acts on some replicas for a limited time"
)]
#[kube(printcolumn = r#"{"name": "Cluster", "type": "string", "jsonPath": ".spec.cluster"}"#)]
#[kube(printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#)]
#[kube(printcolumn = r#"{"name": "Victims", "type": "string", "jsonPath": ".status.victims"}"#)]
#[kube(printcolumn = r#"{"name": "Backend", "type": "string", "jsonPath": ".status.backend"}"#)]
#[kube(
    printcolumn = r#"{"name": "Measured", "type": "string", "jsonPath": ".status.measured.addedDelay"}"#
)]
#[kube(
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self == oldSelf", "message": "an attack cannot be changed: delete it and apply another"},
    {"rule": "[has(self.delay), has(self.loss), has(self.partition), has(self.crash)].exists_one(given, given)",
     "message": "give exactly one of delay, loss, partition and crash"},
]))]
pub struct BaxosAttackSpec {
    /// A BaxosCluster in the same namespace, with `experiments.enabled`.
    #[schemars(length(min = 1, max = 253))]
    pub cluster: String,
    #[serde(flatten)]
    pub attack: Attack,
}

/// A target, exactly one kind of fault, and a length of time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attack {
    pub target: Target,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Delay>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<Loss>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition: Option<Partition>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub crash: Option<Crash>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pulse: Option<Pulse>,
    /// How long the attack lasts, 24h at most.
    #[serde(default = "default_duration")]
    pub duration: Span,
    /// Go ahead even if the replicas left alone are not a majority.
    #[serde(default)]
    pub allow_majority: bool,
}

fn default_duration() -> Span {
    Span::from_secs(30)
}

/// Which replicas are the victims. Give exactly one field.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.pods), has(self.regions), has(self.selector), has(self.random), has(self.proposer)].exists_one(given, given)",
    "message": "give exactly one of pods, regions, selector, random and proposer",
}]))]
pub struct Target {
    /// The replicas with these pod names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pods: Option<Vec<String>>,
    /// Every replica in these regions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub regions: Option<Vec<String>>,
    /// The cluster's replicas whose pods have these labels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<LabelSelector>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub random: Option<Random>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proposer: Option<Proposer>,
}

/// Replicas drawn at random.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Random {
    /// How many; the largest minority if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 9))]
    pub count: Option<u8>,
    /// The same seed draws the same victims from the same replicas.
    #[serde(default)]
    #[schemars(range(max = 4_294_967_295u32))]
    pub seed: u32,
}

/// The replica whose try won most recently.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Proposer {
    /// How many victims in all: the proposer, then the replicas that follow it by name. One if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 9))]
    pub count: Option<u8>,
}

/// Which of a victim's packets are hit: those it sends (Egress), those it receives (Ingress), or Both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Direction {
    #[default]
    Egress,
    Ingress,
    Both,
}

/// Holds back the packets between a victim and the other replicas.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Delay {
    /// 60s at most.
    pub latency: Span,
    /// Each packet's delay is drawn evenly from `latency` plus or minus this, so packets may overtake.
    /// At most `latency`, and 2s.
    #[serde(default)]
    pub jitter: Span,
    #[serde(default)]
    pub direction: Direction,
}

/// Drops packets between a victim and the other replicas at random.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Loss {
    /// The share of packets dropped: above 0, and 100 at most.
    #[schemars(range(min = 0, max = 100))]
    pub percent: f64,
    #[serde(default)]
    pub direction: Direction,
}

/// Cuts the victims off from the other replicas, or only from those named here. Victims still reach each other.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Partition {
    /// Cut only the links to these pods.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pods: Vec<String>,
    /// Cut only the links to these regions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub regions: Vec<String>,
    #[serde(default = "both")]
    pub direction: Direction,
}

fn both() -> Direction {
    Direction::Both
}

/// Kills the victims, and keeps them down until the attack or the pulse ends. Their disks are kept.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Crash {}

/// Turns the fault on and off. The target is chosen again for each pulse.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Pulse {
    /// How long the fault acts, 500ms at least.
    pub active: Span,
    /// The pause before the next pulse.
    pub idle: Span,
}

impl Attack {
    /// An error that names the first field that is wrong.
    pub fn validate(&self) -> Result<(), String> {
        self.target.validate()?;
        let faults = [
            self.delay.is_some(),
            self.loss.is_some(),
            self.partition.is_some(),
            self.crash.is_some(),
        ];
        exactly_one(
            &faults,
            "give exactly one of delay, loss, partition and crash",
        )?;
        self.duration
            .within("duration", SHORTEST_PULSE, LONGEST_ATTACK)?;
        if let Some(delay) = &self.delay {
            delay
                .latency
                .within("delay.latency", Span::from_millis(1), LONGEST_DELAY)?;
            delay
                .jitter
                .within("delay.jitter", Span::ZERO, delay.latency.min(WIDEST_JITTER))?;
        }
        if let Some(Loss { percent, .. }) = self.loss
            && !(percent > 0.0 && percent <= 100.0)
        {
            return Err(format!(
                "loss.percent is {percent}, but must be above 0, and 100 at most"
            ));
        }
        if let Some(pulse) = &self.pulse {
            pulse
                .active
                .within("pulse.active", SHORTEST_PULSE, LONGEST_ATTACK)?;
            pulse
                .idle
                .within("pulse.idle", Span::ZERO, LONGEST_ATTACK)?;
        }
        Ok(())
    }

    /// The fault in a few words, such as `4s delay`.
    pub fn describe(&self) -> String {
        let way = |direction, usual| match direction {
            _ if direction == usual => "",
            Direction::Egress => " outbound",
            Direction::Ingress => " inbound",
            Direction::Both => " both ways",
        };
        match (&self.delay, &self.loss, &self.partition) {
            (Some(delay), ..) => format!(
                "{} delay{}",
                delay.latency,
                way(delay.direction, Direction::Egress)
            ),
            (_, Some(loss), _) => format!(
                "{}% loss{}",
                loss.percent,
                way(loss.direction, Direction::Egress)
            ),
            (.., Some(partition)) => {
                format!("partition{}", way(partition.direction, Direction::Both))
            }
            _ => "crash".to_owned(),
        }
    }
}

impl Target {
    fn validate(&self) -> Result<(), String> {
        let Self {
            pods,
            regions,
            selector,
            random,
            proposer,
        } = self;
        let given = [
            pods.is_some(),
            regions.is_some(),
            selector.is_some(),
            random.is_some(),
            proposer.is_some(),
        ];
        exactly_one(
            &given,
            "target: give exactly one of pods, regions, selector, random and proposer",
        )?;
        if let Some(selector) = selector {
            Selector::try_from(selector.clone())
                .map_err(|cause| format!("target.selector: {cause}"))?;
        }
        let count = random
            .as_ref()
            .and_then(|random| random.count)
            .or(proposer.as_ref().and_then(|p| p.count));
        match count {
            Some(count @ (0 | 10..)) => Err(format!(
                "target: count is {count}, but must be between 1 and 9"
            )),
            _ => Ok(()),
        }
    }
}

pub(crate) fn exactly_one(given: &[bool], complaint: &str) -> Result<(), String> {
    if given.iter().filter(|given| **given).count() == 1 {
        Ok(())
    } else {
        Err(complaint.to_owned())
    }
}

#[cfg(test)]
mod tests;
