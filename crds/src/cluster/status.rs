//! What the operator reports of a cluster.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct BaxosClusterStatus {
    /// The generation of the spec that this describes.
    pub observed_generation: i64,
    /// `Ready`: all is as the spec asks. `Available`: a majority serves. `RegionFaultTolerant`: the
    /// loss of any one region leaves a majority. `BackedUp`: the newest scheduled backup succeeded.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// How many members vote.
    pub replicas: u32,
    /// How many of them serve clients.
    pub ready_replicas: u32,
    /// Selects the replicas' pods.
    pub selector: String,
    /// Where clients connect.
    pub endpoint: String,
    /// Drawn when the cluster was founded. While it is set, the operator founds no other.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<String>,
    /// The ids of the disks with which founding was attempted, until the cluster's id is known.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub founders: Vec<String>,
    /// The members, and the pods that are about to join or have just left.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<MemberStatus>,
    /// When a scheduled backup last succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_backup_time: Option<Time>,
}

/// One pod and its member.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MemberStatus {
    /// The name of the member and of its pod.
    pub name: String,
    /// The id that its disk drew.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// Its region.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// Its part in the membership: Voter, Learner, Outside, or Unknown while no member answers.
    pub role: Role,
    /// It serves clients.
    pub ready: bool,
    /// Why it does not serve.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

/// A pod's part in the membership.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Role {
    /// It counts towards a quorum.
    Voter,
    /// It follows the log until it has caught up.
    Learner,
    /// It has yet to join, or has left.
    Outside,
    /// No member answers, so the membership is not known.
    Unknown,
}
