//! `BaxosAttack`, and the decisions that every runner of one shares: when, whom, and with what
//! effect.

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

use crate::{Span, cel::Rules, definitions::Kind};

/// A shorter delay is lost in the noise of scheduling.
const MIN_DELAY: Span = Span::from_millis(1);
/// Held packets take memory, and a longer delay acts like a partition.
const MAX_DELAY: Span = Span::from_secs(60);
/// netem goes little further.
const MAX_JITTER: Span = Span::from_secs(2);
/// A forgotten attack ends by itself.
const MAX_DURATION: Span = Span::from_secs(24 * 3600);
/// Each pulse costs a few writes to the API server.
const MIN_PULSE: Span = Span::from_millis(500);
/// The size of the largest cluster.
const MAX_VICTIMS: u8 = 9;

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
    /// Its fields stand beside `cluster` in a manifest.
    #[serde(flatten)]
    pub attack: Attack,
}

/// A target, exactly one kind of fault, and a length of time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attack {
    /// Which replicas are the victims. Give exactly one field.
    pub target: Target,
    /// Holds back the packets between a victim and the other replicas.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Delay>,
    /// Drops packets between a victim and the other replicas at random.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<Loss>,
    /// Cuts the victims off from the other replicas, or only from those named here. Victims still
    /// reach each other.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition: Option<Partition>,
    /// Kills the victims, and keeps them down until the attack or the pulse ends. Their disks are
    /// kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub crash: Option<Crash>,
    /// Turns the fault on and off. The target is chosen again for each pulse.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pulse: Option<Pulse>,
    /// How long the attack lasts, from 500ms to 24h.
    #[serde(default = "default_duration")]
    pub duration: Span,
    /// Go ahead even if the replicas left alone are not a majority.
    #[serde(default)]
    pub allow_majority: bool,
}

fn default_duration() -> Span {
    Span::from_secs(30)
}

/// A way to choose victims. Exactly one field is set.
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
    /// Replicas drawn at random.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub random: Option<Random>,
    /// The replica whose try won most recently.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proposer: Option<Proposer>,
}

/// A seeded draw of victims.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Random {
    /// How many; the largest minority if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = MAX_VICTIMS))]
    pub count: Option<u8>,
    /// The same seed draws the same victims from the same replicas.
    #[serde(default)]
    #[schemars(range(max = 4_294_967_295u32))]
    pub seed: u32,
}

/// Victims that follow the role of proposer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Proposer {
    /// How many victims in all: the proposer, then the replicas that follow it by name. One if left
    /// out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = MAX_VICTIMS))]
    pub count: Option<u8>,
}

/// The way that packets travel, as a victim sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Direction {
    /// From the victim.
    #[default]
    Egress,
    /// To the victim.
    Ingress,
    /// From it and to it.
    Both,
}

/// The fault that adds latency.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Delay {
    /// From 1ms to 60s.
    pub latency: Span,
    /// Each packet's delay is drawn evenly from `latency` plus or minus this, so packets may
    /// overtake. At most `latency`, and 2s.
    #[serde(default)]
    pub jitter: Span,
    /// The packets that a victim sends (Egress), receives (Ingress), or Both.
    #[serde(default)]
    pub direction: Direction,
}

/// The fault that drops a share of the packets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Loss {
    /// The share of packets dropped: above 0, and 100 at most.
    #[schemars(range(min = 0, max = 100))]
    pub percent: f64,
    /// The packets that a victim sends (Egress), receives (Ingress), or Both.
    #[serde(default)]
    pub direction: Direction,
}

/// The fault that drops every packet between two sides.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Partition {
    /// Cut only the links to these pods.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pods: Vec<String>,
    /// Cut only the links to these regions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub regions: Vec<String>,
    /// The packets that a victim sends (Egress), receives (Ingress), or Both.
    #[serde(default = "both")]
    pub direction: Direction,
}

fn both() -> Direction {
    Direction::Both
}

/// The fault that kills processes. It has no settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Crash {}

/// The rhythm of an attack that repeats.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Pulse {
    /// How long the fault acts, from 500ms to 24h.
    pub active: Span,
    /// The pause before the next pulse, 24h at most.
    pub idle: Span,
}

impl Attack {
    /// An error that names a field that is wrong.
    pub fn validate(&self) -> Result<(), String> {
        Rules::of(Kind::Attack).check_spec(self)?;
        self.target.validate()?;
        self.duration.within("duration", MIN_PULSE, MAX_DURATION)?;

        if let Some(Delay {
            latency, jitter, ..
        }) = self.delay
        {
            latency.within("delay.latency", MIN_DELAY, MAX_DELAY)?;
            jitter.within("delay.jitter", Span::ZERO, latency.min(MAX_JITTER))?;
        }
        if let Some(Loss { percent, .. }) = self.loss
            && !(percent > 0.0 && percent <= 100.0)
        {
            return Err(format!(
                "loss.percent is {percent}, but must be above 0, and 100 at most"
            ));
        }
        if let Some(Pulse { active, idle }) = self.pulse {
            active.within("pulse.active", MIN_PULSE, MAX_DURATION)?;
            idle.within("pulse.idle", Span::ZERO, MAX_DURATION)?;
        }
        Ok(())
    }

    /// The fault in a few words, such as `4s delay`.
    pub fn describe(&self) -> String {
        if let Some(delay) = &self.delay {
            let direction = delay.direction.describe_unless(Direction::Egress);
            format!("{} delay{direction}", delay.latency)
        } else if let Some(loss) = &self.loss {
            let direction = loss.direction.describe_unless(Direction::Egress);
            format!("{}% loss{direction}", loss.percent)
        } else if let Some(partition) = &self.partition {
            let direction = partition.direction.describe_unless(Direction::Both);
            format!("partition{direction}")
        } else {
            "crash".to_owned()
        }
    }
}

impl Direction {
    /// Words to append to a fault's name; none for that fault's default.
    fn describe_unless(self, default: Self) -> &'static str {
        match self {
            _ if self == default => "",
            Self::Egress => " outbound",
            Self::Ingress => " inbound",
            Self::Both => " both ways",
        }
    }
}

impl Target {
    /// Checks what no CEL rule does.
    fn validate(&self) -> Result<(), String> {
        if let Some(selector) = &self.selector {
            Selector::try_from(selector.clone())
                .map_err(|cause| format!("target.selector: {cause}"))?;
        }

        let count = match (&self.random, &self.proposer) {
            (Some(random), _) => random.count,
            (_, Some(proposer)) => proposer.count,
            _ => None,
        };
        if let Some(count) = count
            && !(1..=MAX_VICTIMS).contains(&count)
        {
            return Err(format!(
                "target: count is {count}, but must be between 1 and {MAX_VICTIMS}"
            ));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
