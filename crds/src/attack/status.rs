//! What an attack reports. It is also the operator's only memory of one.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Span;

/// How many pulses a status holds.
pub const REMEMBERED_PULSES: usize = 256;

/// How far an attack has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AttackPhase {
    /// No pulse has begun.
    #[default]
    Pending,
    /// It has begun, and has yet to end.
    Running,
    /// It has ended, and the fault took effect.
    Completed,
    /// It has ended, and the fault never took effect.
    Failed,
    /// It was not allowed to run.
    Refused,
}

impl AttackPhase {
    /// The phase is final.
    pub fn is_over(self) -> bool {
        !matches!(self, Self::Pending | Self::Running)
    }
}

/// What the attack has done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct BaxosAttackStatus {
    /// Pending, Running, then Completed if the fault took effect, Failed if it never did, or
    /// Refused.
    pub phase: AttackPhase,
    /// `Injected` and `Recovered`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The victims of the latest pulse.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub victims: Vec<String>,
    /// When the first pulse began.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub started_at: Option<MicroTime>,
    /// When the attack ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ends_at: Option<MicroTime>,
    /// What holds the packets: `netem`, `userspace` on a kernel without it, or both.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backend: Option<String>,
    /// What probes saw on the attacked links while the fault acted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub measured: Option<Measured>,
    /// The latest 256 pulses. An attack without `pulse` has one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pulses: Vec<Strike>,
}

/// Evidence that a fault acted, from probes between the pods.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Measured {
    /// How much longer the median round trip took than before the attack.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub added_delay: Option<Span>,
    /// The share of probes that were never answered.
    #[schemars(range(max = 100))]
    pub loss_percent: u8,
    /// How many probes that share rests on.
    pub probes: u32,
}

/// One pulse as it happened.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Strike {
    /// Counted from 0.
    pub index: u32,
    /// The pods that it hit.
    pub victims: Vec<String>,
    /// When the pulse began.
    pub from: MicroTime,
    /// When the pulse ends.
    pub until: MicroTime,
    /// Every shaper involved has confirmed the fault.
    #[serde(default)]
    pub injected: bool,
}
