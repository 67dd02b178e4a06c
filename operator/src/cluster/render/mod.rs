//! The Kubernetes objects that follow from a spec: pure functions of an [`Input`].

mod jobs;
mod machine;
mod manifest;
mod network;
mod pod;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use baxos_crds::cluster::{BaxosCluster, Region};
use baxos_crds::names::{self, CLUSTER_LABEL, REGION_LABEL};
use baxos_proto::Pem;
use k8s_openapi::ByteString;
use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec, StatefulSetUpdateStrategy};
use k8s_openapi::api::core::v1::{
    PersistentVolumeClaim, PersistentVolumeClaimSpec, Secret, VolumeResourceRequirements,
};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use serde_json::json;

pub(super) use self::jobs::{backup, backup_directory, backup_name, restore_job, restore_job_name};
pub(super) use self::manifest::{hash, manifest};
pub(super) use self::network::{network_policy, services};
use crate::builders::{match_labels, named, quantities, string_map, strings};

/// On a StatefulSet, its pods and its claims, with its name.
pub(super) const GROUP_LABEL: &str = "baxos.dev/group";
/// On a pod: a hash of the template that it was made from.
pub(super) const TEMPLATE_HASH: &str = "baxos.dev/template";
/// On a pod: changing it makes the kubelet fetch the pod's Secrets now, not within a minute or two.
pub(super) const SECRETS_CHANGED: &str = "baxos.dev/secrets-changed";
/// On a StatefulSet: its region's settings, which are needed for a while after the spec drops them.
pub(super) const REGION_SPEC: &str = "baxos.dev/region";
/// On a claim: the cluster whose data it holds.
pub(super) const CLUSTER_ID: &str = "baxos.dev/cluster-id";
/// On a claim: its member was scaled away.
pub(super) const RETIRED: &str = "baxos.dev/retired";
/// On a claim: the storage class that the spec named when it was made.
pub(super) const STORAGE_CLASS: &str = "baxos.dev/storage-class";
/// On the restore Job: which backup it gives to which disk.
pub(super) const ERRAND: &str = "baxos.dev/errand";
/// On a Secret: when it was written, in seconds since the epoch.
pub(super) const WRITTEN: &str = "baxos.dev/written";

/// The name of the volume template, with which the name of each claim starts.
pub(super) const DATA_VOLUME: &str = "data";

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

impl<'a> Input<'a> {
    /// The class of new volumes in `region`. `None` stands for the default class.
    pub(super) fn storage_class(&self, region: Option<&'a Region>) -> Option<&'a str> {
        let regional = region.and_then(|region| region.storage_class_name.as_deref());
        regional.or(self.cluster.spec.storage.storage_class_name.as_deref())
    }

    fn image(&self) -> &'a str {
        let own = self.cluster.spec.image.as_deref();
        own.unwrap_or(self.default_image)
    }

    /// Selects the replicas' pods in all regions.
    fn all_replicas(&self) -> LabelSelector {
        match_labels(&[(CLUSTER_LABEL, self.name)])
    }

    fn group_labels(&self, group: &str, region: Option<&Region>) -> BTreeMap<String, String> {
        let mut labels = string_map(&[(CLUSTER_LABEL, self.name), (GROUP_LABEL, group)]);
        if let Some(region) = region {
            labels.insert(REGION_LABEL.to_owned(), region.name.clone());
        }
        labels
    }
}

/// The StatefulSet named `group`, which runs the replicas of one region.
pub(super) fn stateful_set(
    input: &Input,
    group: &str,
    region: Option<&Region>,
    replicas: u32,
) -> StatefulSet {
    let mut annotations = BTreeMap::new();
    if let Some(region) = region {
        annotations.insert(REGION_SPEC.to_owned(), json!(region).to_string());
    }

    let spec = StatefulSetSpec {
        replicas: Some(replicas.cast_signed()),
        service_name: Some(names::peer_service(input.name)),
        selector: match_labels(&[(CLUSTER_LABEL, input.name), (GROUP_LABEL, group)]),
        // No pod is ready before a quorum runs.
        pod_management_policy: Some("Parallel".to_owned()),
        // A StatefulSet knows nothing of the quorum, nor of the other regions.
        update_strategy: Some(StatefulSetUpdateStrategy {
            type_: Some("OnDelete".to_owned()),
            rolling_update: None,
        }),
        template: pod::pod_template(input, group, region),
        volume_claim_templates: Some(vec![volume_template(input, group, region)]),
        ..StatefulSetSpec::default()
    };
    StatefulSet {
        metadata: ObjectMeta {
            labels: Some(input.group_labels(group, region)),
            annotations: Some(annotations),
            ..named(group)
        },
        spec: Some(spec),
        status: None,
    }
}

fn volume_template(input: &Input, group: &str, region: Option<&Region>) -> PersistentVolumeClaim {
    let class = input.storage_class(region);
    let size = input.cluster.spec.storage.size.quantity();

    PersistentVolumeClaim {
        metadata: ObjectMeta {
            labels: Some(input.group_labels(group, region)),
            annotations: Some(string_map(&[(STORAGE_CLASS, class.unwrap_or_default())])),
            ..named(DATA_VOLUME)
        },
        spec: Some(PersistentVolumeClaimSpec {
            access_modes: Some(strings(&["ReadWriteOnce"])),
            storage_class_name: class.map(str::to_owned),
            resources: Some(VolumeResourceRequirements {
                requests: Some(quantities(&[("storage", &size)])),
                limits: None,
            }),
            ..PersistentVolumeClaimSpec::default()
        }),
        status: None,
    }
}

/// One for all regions, with a number: a percentage would be taken of one StatefulSet's size.
pub(super) fn budget(input: &Input, quorum: usize) -> PodDisruptionBudget {
    PodDisruptionBudget {
        metadata: named(input.name),
        spec: Some(PodDisruptionBudgetSpec {
            min_available: Some(IntOrString::Int(quorum as i32)),
            selector: Some(input.all_replicas()),
            ..PodDisruptionBudgetSpec::default()
        }),
        status: None,
    }
}

/// A Secret in cert-manager's layout. `written` is in seconds since the epoch.
pub(super) fn tls_secret(name: &str, pem: &Pem, written: i64) -> Secret {
    Secret {
        metadata: ObjectMeta {
            annotations: Some(string_map(&[(WRITTEN, &written.to_string())])),
            ..named(name)
        },
        type_: Some("kubernetes.io/tls".to_owned()),
        data: Some(BTreeMap::from([
            ("ca.crt".to_owned(), ByteString(pem.ca.clone())),
            ("tls.crt".to_owned(), ByteString(pem.certificate.clone())),
            ("tls.key".to_owned(), ByteString(pem.key.clone())),
        ])),
        ..Secret::default()
    }
}
