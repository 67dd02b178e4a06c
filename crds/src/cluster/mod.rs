//! `BaxosCluster`, and what follows from one wherever it runs: names, placement and the replicas'
//! flags.

mod machine;
mod placement;
pub(crate) mod rules;
mod status;

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Affinity, LocalObjectReference, ResourceRequirements, Toleration,
};
use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use kube::CustomResource;
pub use machine::{App, Echo, Kv, Redis, StateMachine};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use status::{BaxosClusterStatus, MemberStatus, Role};

use crate::{Size, Span, cel::Rules, definitions::Kind, wan::Wan};

const DNS_LABEL: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
const OBJECT_NAME: &str = "^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";

/// The cluster that is wanted.
#[allow(clippy::duplicated_attributes, reason = "columns share their types")]
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "baxos.dev",
    version = "v1alpha1",
    kind = "BaxosCluster",
    namespaced,
    status = "BaxosClusterStatus"
)]
#[kube(
    shortname = "bxc",
    category = "baxos",
    doc = "A group of replicas that agree on one log without a leader"
)]
#[kube(scale(
    spec_replicas_path = ".spec.replicas",
    status_replicas_path = ".status.replicas",
    label_selector_path = ".status.selector"
))]
#[kube(printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicas"))]
#[kube(printcolumn(
    name = "Serving",
    type_ = "integer",
    json_path = ".status.readyReplicas"
))]
#[kube(printcolumn(
    name = "Ready",
    type_ = "string",
    json_path = r#".status.conditions[?(@.type=="Ready")].status"#
))]
#[kube(printcolumn(
    name = "Status",
    type_ = "string",
    json_path = r#".status.conditions[?(@.type=="Ready")].reason"#
))]
#[kube(printcolumn(name = "Mode", type_ = "string", json_path = ".spec.consensus.mode"))]
#[kube(printcolumn(
    name = "Age",
    type_ = "date",
    json_path = ".metadata.creationTimestamp"
))]
#[kube(printcolumn(
    name = "Endpoint",
    type_ = "string",
    json_path = ".status.endpoint",
    priority = "1"
))]
#[kube(printcolumn(
    name = "Message",
    type_ = "string",
    json_path = r#".status.conditions[?(@.type=="Ready")].message"#,
    priority = "1"
))]
#[serde(rename_all = "camelCase")]
pub struct BaxosClusterSpec {
    /// How many members vote, from 3 to 9. An even number survives no more failures than one fewer.
    #[serde(default = "default_replicas")]
    pub replicas: u32,
    /// The members are spread evenly over these, 9 at most, with one StatefulSet and one Service
    /// each. Without any, they run on any nodes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 9), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub regions: Vec<Region>,
    /// The image of the replicas. If left out, they follow the operator's, and restart when it is
    /// upgraded.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// How the members agree.
    #[serde(default)]
    pub consensus: Consensus,
    /// What is replicated. Give one field, `kv` if left out. The kind cannot be changed.
    #[serde(default)]
    pub state_machine: StateMachine,
    /// Each member's volume.
    #[serde(default)]
    pub storage: Storage,
    /// Certificates. Peer and admin traffic always uses mutual TLS.
    #[serde(default)]
    pub tls: Tls,
    /// If set, a NetworkPolicy closes the pods to all but each other, the operator, metrics
    /// scrapers and clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicy>,
    /// Scheduled snapshots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Backup>,
    /// Found the cluster from a backup. It has no effect on a cluster that has been founded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore_from: Option<RestoreFrom>,
    /// Settings of the replicas' pods. A change restarts one member at a time.
    #[serde(default)]
    pub pod: PodSettings,
    /// If set, the replicas export traces.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracing: Option<Tracing>,
    /// Attacks and emulated networks.
    #[serde(default)]
    pub experiments: Experiments,
    /// The operator keeps the status current and changes nothing else. It does not even renew
    /// certificates.
    #[serde(default)]
    pub paused: bool,
}

fn default_replicas() -> u32 {
    3
}

/// A group of nodes that may fail together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Region {
    /// The region's pods run on nodes whose label `topology.kubernetes.io/region` has this value.
    #[schemars(length(max = 63), regex(pattern = DNS_LABEL))]
    pub name: String,
    /// Further labels that the nodes must have. It may give `topology.kubernetes.io/region` another
    /// value.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// Added to `pod.tolerations`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
    /// Takes the place of `storage.storageClassName`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
}

/// Settings of the protocol. Changing one restarts the members.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Consensus {
    /// Cooperative is for production. Paper is the paper's protocol, and MultiPaxos is its
    /// baseline with a leader.
    pub mode: Mode,
    /// With mode Paper: a winner proposes only its own clients' commands, so other members starve.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub own_batches_only: bool,
    /// The longest that a command waits for others to share its batch; 1s at most.
    pub max_batch_delay: Span,
}

impl Default for Consensus {
    fn default() -> Self {
        Self {
            mode: Mode::Cooperative,
            own_batches_only: false,
            max_batch_delay: Span::from_millis(5),
        }
    }
}

/// When a member tries to become the proposer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    /// Members leave proposing to one that succeeds, for as long as it does.
    Cooperative,
    /// Every member that has a command tries, and backs off after a collision.
    Paper,
    /// One leader proposes until it times out.
    MultiPaxos,
}

/// The size, class and lifetime of the volumes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Storage {
    /// Allow four times the data. It can grow, if the storage class allows that, and cannot shrink.
    pub size: Size,
    /// The class of volumes that are made from now on. If left out, the default class.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
    /// What becomes of the volumes when this resource is deleted. Applying it again over retained
    /// volumes resumes the cluster.
    pub when_deleted: Retention,
    /// What becomes of the volume of a member that is scaled away. A retained one is deleted when
    /// its pod's name is used again.
    pub when_scaled: Retention,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            size: Size::try_from("8Gi".to_owned()).expect("it is a size"),
            storage_class_name: None,
            when_deleted: Retention::Retain,
            when_scaled: Retention::Delete,
        }
    }
}

/// What becomes of a volume that is no longer needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Retention {
    /// Its claim stays until a person deletes it.
    Retain,
    /// Its claim is deleted, and the data with it.
    Delete,
}

/// Who needs a certificate, and who issues them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Tls {
    /// Clients must use mutual TLS. The operator writes what they need to the Secret
    /// `NAME-client-tls`.
    pub clients: bool,
    /// Your own Secret for peer and admin traffic, with `ca.crt`, `tls.crt` and `tls.key`, in place
    /// of the operator's CA. It cannot be changed later.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = OBJECT_NAME))]
    pub peer_secret_name: Option<String>,
    /// How long the operator's certificates last, from 1h to 8760h. It renews them after two thirds
    /// of that.
    pub certificate_lifetime: Span,
}

impl Default for Tls {
    fn default() -> Self {
        Self {
            clients: false,
            peer_secret_name: None,
            certificate_lifetime: Span::from_secs(90 * 24 * 3600),
        }
    }
}

/// Who may connect, besides the members and the operator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct NetworkPolicy {
    /// Who may reach the client ports, as in a NetworkPolicy's `from`. If left out, the pods of
    /// this namespace.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub clients: Vec<NetworkPolicyPeer>,
}

/// A CronJob that saves snapshots to a volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// When, in a CronJob's notation and in UTC, such as `0 * * * *` or `@daily`.
    #[schemars(length(max = 128))]
    pub schedule: String,
    /// A PersistentVolumeClaim of yours. Snapshots go to the directory `NAME-CLUSTERID` on it.
    #[schemars(length(max = 253), regex(pattern = OBJECT_NAME))]
    pub claim_name: String,
    /// How many of the newest snapshots are kept.
    #[serde(default = "default_keep")]
    #[schemars(range(min = 1, max = 10_000))]
    pub keep: u32,
}

fn default_keep() -> u32 {
    7
}

/// The backup from which a new cluster is bootstrapped.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RestoreFrom {
    /// The PersistentVolumeClaim that holds the backup.
    #[schemars(length(max = 253), regex(pattern = OBJECT_NAME))]
    pub claim_name: String,
    /// A snapshot on that volume, or a directory, of which the newest snapshot is taken.
    #[schemars(length(min = 1, max = 1024))]
    pub path: String,
}

/// What is passed on to the pod template.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct PodSettings {
    /// Further labels.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// Further annotations. Changing one is the way to ask for a rolling restart.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// Requests and limits of the replica's container. If left out, it requests 50m of CPU and
    /// 64Mi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// Labels that the nodes must have.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// As in a pod. Members prefer different nodes and zones whatever is given here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    /// As in a pod.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
    /// As in a pod.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<LocalObjectReference>,
    /// As in a pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
}

/// Where OpenTelemetry traces go, and how many.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tracing {
    /// An OTLP receiver that speaks gRPC, such as `http://collector.monitoring:4317`.
    #[schemars(length(max = 1024), regex(pattern = "^http://[^ ]+$"))]
    pub endpoint: String,
    /// The share of requests that are traced.
    #[serde(default = "default_sample_ratio")]
    #[schemars(range(min = 0, max = 1))]
    pub sample_ratio: f64,
}

fn default_sample_ratio() -> f64 {
    0.01
}

impl Tracing {
    /// The environment variables that make a replica export its traces.
    pub fn variables(&self) -> [(&'static str, String); 3] {
        [
            ("OTEL_EXPORTER_OTLP_ENDPOINT", self.endpoint.clone()),
            ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio".to_owned()),
            ("OTEL_TRACES_SAMPLER_ARG", self.sample_ratio.to_string()),
        ]
    }
}

/// Fault injection, which is off unless asked for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Experiments {
    /// Allows attacks, and adds the shaper to each pod, which the `restricted` and `baseline`
    /// standards refuse.
    pub enabled: bool,
    /// Emulates the round trips between the regions: `aws`, or a table such as `{paris: {oslo:
    /// 30ms}}`; 10s at most.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wan: Option<Wan>,
}

impl BaxosClusterSpec {
    /// The flags of `baxos replica` that follow from the spec alone.
    ///
    /// The caller adds those that name addresses and files, among them `--redis` and `--app`.
    pub fn replica_flags(&self) -> Vec<String> {
        let mode = match self.consensus.mode {
            Mode::Cooperative => "cooperative",
            Mode::Paper => "paper",
            Mode::MultiPaxos => "multi-paxos",
        };
        let mut flags = vec![
            format!("--mode={mode}"),
            format!("--max-batch-delay={}", self.consensus.max_batch_delay),
        ];
        if self.consensus.own_batches_only {
            flags.push("--own-batches-only".to_owned());
        }
        flags.extend(self.state_machine.flags());
        flags
    }

    /// An error for a spec that must not be acted on, even if the API server let it through.
    pub fn validate(&self) -> Result<(), String> {
        Rules::of(Kind::Cluster).check_spec(self)?;

        let Some(wan) = &self.experiments.wan else {
            return Ok(());
        };
        // This repeats `WAN_RULE`, which kube-cel cannot evaluate.
        if self.regions.is_empty() {
            return Err(rules::WAN_NEEDS_REGIONS.to_owned());
        }
        let regions = Vec::from_iter(self.regions.iter().map(|region| region.name.as_str()));
        wan.check(&regions)
    }
}
