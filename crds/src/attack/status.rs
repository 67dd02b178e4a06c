//! What an attack reports. It is also the operator's only memory of one.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Span;

/// How many pulses a status holds.
pub const REMEMBERED_PULSES: usize = 256;

/// Pending, Running, then Completed if the fault took effect, Failed if it never did, or Refused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AttackPhase {
    #[default]
    Pending,
    Running,
    Completed,
    Failed,
    Refused,
}

impl AttackPhase {
    pub fn is_over(self) -> bool {
        !matches!(self, Self::Pending | Self::Running)
    }
}

/// What the attack has done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct BaxosAttackStatus {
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub measured: Option<Measured>,
    /// The latest 256 pulses. An attack without `pulse` has one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pulses: Vec<Strike>,
}

/// What probes between the pods saw on the attacked links while the fault acted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Measured {
    /// How much longer the median round trip took than before the attack.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub added_delay: Option<Span>,
    /// The share of probes that were never answered.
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
