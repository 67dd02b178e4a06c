//! What one pass has seen of a cluster: all that a decision may rest on, as plain data.

use std::{collections::BTreeMap, fmt};

use baxos_crds::cluster::Region;
use baxos_proto::admin::StatusResponse;

use super::render::DATA_VOLUME;

/// The cluster's Kubernetes objects, and the answers of its replicas.
#[derive(Clone, Debug, Default)]
pub(super) struct ObservedState {
    /// The StatefulSets, by name.
    pub(super) sets: BTreeMap<String, Set>,
    pub(super) pods: BTreeMap<PodSlot, Pod>,
    pub(super) claims: BTreeMap<PodSlot, Claim>,
    pub(super) record: FoundingRecord,
    pub(super) restore: Option<RestoreJob>,
    /// An object of an earlier resource of this name, which the garbage collector has yet to
    /// delete.
    pub(super) leftover: Option<String>,
}

/// A place in a StatefulSet. Its pod, its volume and its member come and go, and all take its name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PodSlot {
    /// The name of the StatefulSet.
    pub(super) group: String,
    pub(super) ordinal: u32,
}

impl PodSlot {
    /// The slot of the pod or the member with this name.
    pub(super) fn named(name: &str) -> Option<Self> {
        let (group, ordinal) = name.rsplit_once('-')?;
        Some(Self {
            group: group.to_owned(),
            ordinal: ordinal.parse().ok()?,
        })
    }

    /// The slot of the claim with this name.
    pub(super) fn of_claim(name: &str) -> Option<Self> {
        Self::named(name.strip_prefix(DATA_VOLUME)?.strip_prefix('-')?)
    }

    /// The name of its PersistentVolumeClaim.
    pub(super) fn claim(&self) -> String {
        format!("{DATA_VOLUME}-{self}")
    }
}

impl fmt::Display for PodSlot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.group, self.ordinal)
    }
}

/// A StatefulSet.
#[derive(Clone, Debug, Default)]
pub(super) struct Set {
    pub(super) uid: String,
    /// As the spec has it, or as the spec last had it.
    pub(super) region: Option<Region>,
    pub(super) replicas: u32,
    /// The hash of the pod template that the spec asks for.
    pub(super) wanted_template: String,
    /// Its pod template is not what the spec asks for, it was edited by hand, or it has no owner.
    pub(super) outdated: bool,
    /// Its volume template, which cannot be changed, is not what the spec asks for.
    pub(super) volumes_outdated: bool,
    /// Its controller has not yet seen the last change, and might still make pods of the old kind.
    pub(super) lagging: bool,
    pub(super) terminating: bool,
    /// Why the API server refuses its pods.
    pub(super) refusal: Option<String>,
}

/// A replica's pod.
#[derive(Clone, Debug, Default)]
pub(super) struct Pod {
    pub(super) uid: String,
    /// It was made from another template than the spec asks for.
    pub(super) outdated: bool,
    pub(super) terminating: bool,
    /// By the kubelet's last report, the replica's process exists.
    pub(super) running: bool,
    /// Services send it clients.
    pub(super) ready: bool,
    /// The replica has exited because its data is damaged.
    pub(super) corrupt: bool,
    /// What the replica said when it was asked for its status.
    pub(super) answer: Option<StatusResponse>,
    /// Why there is no answer, or how far its deletion has come.
    pub(super) unready_reason: String,
    /// When its kubelet was last prompted to fetch the Secrets, in seconds since the epoch.
    pub(super) secrets_refreshed: i64,
}

/// A replica's PersistentVolumeClaim.
#[derive(Clone, Debug, Default)]
pub(super) struct Claim {
    pub(super) uid: String,
    pub(super) region: Option<String>,
    /// It has, or once had, a volume. One that has not holds no data.
    pub(super) bound: bool,
    /// Kubernetes says that its volume no longer exists.
    pub(super) lost: bool,
    pub(super) terminating: bool,
    /// It is not bound, and waits for a storage class that the spec no longer names.
    pub(super) class_outdated: bool,
    /// The cluster whose data it was seen to hold. This outlives both the data and the resource.
    pub(super) cluster_id: Option<u64>,
    /// Its member was scaled away, and the volume retained.
    pub(super) retired: bool,
    /// It was made empty, after the resource, so no earlier cluster can have written to it.
    pub(super) fresh: bool,
    /// The size that it requests.
    pub(super) bytes: Option<u64>,
    /// It is deleted with the resource.
    pub(super) owned: bool,
}

/// What the status remembers of founding. It can forbid a founding, and never says who the members
/// are.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct FoundingRecord {
    pub(super) cluster_id: Option<u64>,
    /// The disks with which founding was attempted, until the cluster's id is known.
    pub(super) founders: Vec<u64>,
}

/// The Job that gives a backup to a blank replica.
#[derive(Clone, Debug, Default)]
pub(super) struct RestoreJob {
    pub(super) uid: String,
    /// Which backup it gives to which disk.
    pub(super) errand: String,
    pub(super) succeeded: bool,
    pub(super) failed: bool,
}

/// A member's or a cluster's id as people see it.
pub(super) fn hex(id: u64) -> String {
    format!("{id:016x}")
}
