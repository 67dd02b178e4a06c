//! What one pass has seen of a cluster: all that a decision may rest on, as plain data.

use std::{collections::BTreeMap, fmt};

use baxos_crds::cluster::Region;
use baxos_proto::admin::StatusResponse;

#[derive(Clone, Debug, Default)]
pub(super) struct World {
    /// The StatefulSets, by name.
    pub(super) sets: BTreeMap<String, Set>,
    pub(super) pods: BTreeMap<Seat, Pod>,
    pub(super) claims: BTreeMap<Seat, Claim>,
    pub(super) record: Record,
    pub(super) restore: Option<RestoreJob>,
    /// An object of an earlier resource of this name, which the garbage collector has yet to delete.
    pub(super) leftover: Option<String>,
}

/// A place in a StatefulSet. Its pod, its volume and its member come and go, and all take its name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Seat {
    pub(super) group: String,
    pub(super) ordinal: u32,
}

impl Seat {
    pub(super) fn named(name: &str) -> Option<Self> {
        let (group, ordinal) = name.rsplit_once('-')?;
        Some(Self {
            group: group.to_owned(),
            ordinal: ordinal.parse().ok()?,
        })
    }

    pub(super) fn claim(&self) -> String {
        format!("data-{self}")
    }
}

impl fmt::Display for Seat {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.group, self.ordinal)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Set {
    pub(super) uid: String,
    /// As the spec has it, or as the spec last had it.
    pub(super) region: Option<Region>,
    pub(super) replicas: u32,
    /// Its pod template is not what the spec asks for, it was edited by hand, or it has no owner.
    pub(super) outdated: bool,
    /// Its volume template, which cannot be changed, is not what the spec asks for.
    pub(super) volumes_outdated: bool,
    /// Its controller has not yet seen the last change, and might still make pods of the old kind.
    pub(super) lagging: bool,
    pub(super) deleting: bool,
    /// Why the API server refuses its pods.
    pub(super) refusal: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Pod {
    pub(super) uid: String,
    pub(super) outdated: bool,
    pub(super) deleting: bool,
    /// By the kubelet's last word, the replica's process exists.
    pub(super) running: bool,
    /// Services send it clients.
    pub(super) ready: bool,
    /// The replica has exited because its data is damaged.
    pub(super) corrupt: bool,
    pub(super) answer: Option<StatusResponse>,
    /// Why there is no answer, or how its deletion fares.
    pub(super) trouble: String,
    /// When its kubelet was last prompted to fetch the Secrets, in seconds since the epoch.
    pub(super) nudged: i64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Claim {
    pub(super) uid: String,
    pub(super) region: Option<String>,
    /// It has, or once had, a volume. One that has not holds no data.
    pub(super) bound: bool,
    /// Kubernetes says that its volume no longer exists.
    pub(super) lost: bool,
    pub(super) deleting: bool,
    /// It is not bound, and waits for a storage class that the spec no longer names.
    pub(super) misclassed: bool,
    /// The cluster whose data it was seen to hold. This outlives both the data and the resource.
    pub(super) cluster_id: Option<u64>,
    /// Its member was scaled away, and the volume retained.
    pub(super) retired: bool,
    /// It was made empty, after the resource, so no earlier cluster can have written to it.
    pub(super) fresh: bool,
    pub(super) bytes: Option<u64>,
    /// It is deleted with the resource.
    pub(super) owned: bool,
}

/// What the status remembers of founding. It can forbid a founding, and never says who the members are.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Record {
    pub(super) cluster_id: Option<u64>,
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
