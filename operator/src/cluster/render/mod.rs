//! The Kubernetes objects that follow from a spec, written as they would be in a manifest.

mod jobs;
mod machine;
mod network;
mod pod;
#[cfg(test)]
mod tests;

use baxos_crds::cluster::Region;
use baxos_crds::names::{self, CLUSTER_LABEL, REGION_LABEL};
pub(super) use jobs::{backup, backup_directory, backup_name, restore_job, restore_job_name};
pub(super) use network::{network_policy, services};
use serde_json::{Value, json};

use baxos_crds::cluster::BaxosCluster;
use baxos_proto::Pem;
use k8s_openapi::ByteString;

/// All that rendering depends on. It holds no client, so the same input gives the same objects.
pub(super) struct Input<'a> {
    pub(super) cluster: &'a BaxosCluster,
    pub(super) name: &'a str,
    pub(super) namespace: &'a str,
    /// The image of a cluster that names none.
    pub(super) default_image: &'a str,
    /// What follows a pod's name in its DNS name.
    pub(super) peer_domain: String,
    /// The NetworkPolicy admits the operator's pods from here.
    pub(super) operator_namespace: &'a str,
}

/// On a Secret: when it was written, in seconds since the epoch.
pub(super) const WRITTEN: &str = "baxos.dev/written";

/// On a StatefulSet, its pods and its claims, with its name.
pub(super) const GROUP_LABEL: &str = "baxos.dev/group";
/// On a pod: a hash of the template that it was made from.
pub(super) const TEMPLATE_HASH: &str = "baxos.dev/template";
/// On a pod: changing it makes the kubelet fetch the pod's Secrets now, and not within a minute or two.
pub(super) const NUDGED: &str = "baxos.dev/secrets-changed";
/// On a StatefulSet: its region's settings, for the time between the region's removal from the spec and its end.
pub(super) const REGION_SPEC: &str = "baxos.dev/region";
/// On a claim: the cluster whose data it holds.
pub(super) const CLUSTER_ID: &str = "baxos.dev/cluster-id";
/// On a claim: its member was scaled away.
pub(super) const RETIRED: &str = "baxos.dev/retired";
/// On a claim: the storage class that the spec named when it was made.
pub(super) const STORAGE_CLASS: &str = "baxos.dev/storage-class";
/// On the restore Job: which backup it gives to which disk.
pub(super) const ERRAND: &str = "baxos.dev/errand";

pub(super) fn stateful_set(
    input: &Input,
    group: &str,
    region: Option<&Region>,
    replicas: u32,
) -> Value {
    let class = storage_class(input, region);
    let labels = group_labels(input, group, region);
    without_nulls(json!({
        "metadata": {
            "name": group,
            "labels": labels,
            "annotations": {REGION_SPEC: region.map(|region| json!(region).to_string())},
        },
        "spec": {
            "replicas": replicas,
            "serviceName": names::peer_service(input.name),
            "selector": {"matchLabels": {CLUSTER_LABEL: input.name, GROUP_LABEL: group}},
            // No pod is ready before a majority runs.
            "podManagementPolicy": "Parallel",
            // A StatefulSet knows nothing of the majority, nor of the other regions.
            "updateStrategy": {"type": "OnDelete"},
            "template": pod::pod_template(input, group, region),
            "volumeClaimTemplates": [{
                "metadata": {
                    "name": "data",
                    "labels": labels,
                    "annotations": {STORAGE_CLASS: class.map_or("", String::as_str)},
                },
                "spec": {
                    "accessModes": ["ReadWriteOnce"],
                    "storageClassName": class,
                    "resources": {"requests": {"storage": input.cluster.spec.storage.size.quantity()}},
                },
            }],
        },
    }))
}

pub(super) fn storage_class<'a>(
    input: &'a Input,
    region: Option<&'a Region>,
) -> Option<&'a String> {
    let own = region.and_then(|region| region.storage_class_name.as_ref());
    own.or(input.cluster.spec.storage.storage_class_name.as_ref())
}

/// One for all regions, with a number: a share would be taken of one StatefulSet's size.
pub(super) fn budget(input: &Input, majority: usize) -> Value {
    json!({
        "metadata": {"name": input.name},
        "spec": {"minAvailable": majority, "selector": {"matchLabels": {CLUSTER_LABEL: input.name}}},
    })
}

pub(super) fn tls_secret(name: &str, pem: &Pem, written: i64) -> Value {
    let file = |bytes: &[u8]| ByteString(bytes.to_vec());
    json!({
        "metadata": {"name": name, "annotations": {WRITTEN: written.to_string()}},
        "type": "kubernetes.io/tls",
        "data": {"ca.crt": file(&pem.ca), "tls.crt": file(&pem.certificate), "tls.key": file(&pem.key)},
    })
}

fn group_labels(input: &Input, group: &str, region: Option<&Region>) -> Value {
    json!({CLUSTER_LABEL: input.name, GROUP_LABEL: group, REGION_LABEL: region.map(|region| &region.name)})
}

/// Leaves out what is not set, so that a field that a later release adds restarts no pod that does not use it.
fn without_nulls(value: Value) -> Value {
    let is_set =
        |value: &Value| !value.is_null() && value.as_array().is_none_or(|items| !items.is_empty());
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .map(|(key, value)| (key, without_nulls(value)))
            .filter(|(_, it)| is_set(it))
            .collect(),
        Value::Array(items) => items
            .into_iter()
            .filter(is_set)
            .map(without_nulls)
            .collect(),
        scalar => scalar,
    }
}
