//! A small Kubernetes and a small Baxos, for the planner to act on.

mod actions;

use std::collections::{BTreeMap, BTreeSet};

use baxos_crds::cluster::{BaxosClusterSpec, Region};
use baxos_proto::admin::{Member, Phase, StatusResponse};
use serde_json::Value;

use crate::cluster::observed::{
    Claim, FoundingRecord, ObservedState, Pod, PodSlot, RestoreJob, Set,
};
use crate::cluster::plan::{ClusterState, Step, next, quorum};

/// Pods of this image never start.
pub(super) const MISSING_IMAGE: &str = "missing";

#[derive(Clone, Default)]
pub(super) struct Membership {
    pub(super) cluster_id: u64,
    since: u64,
    settled: bool,
    pub(super) members: Vec<Member>,
    removed: Vec<u64>,
}

#[derive(Clone, Default)]
pub(super) struct Volume {
    pub(super) claim: Claim,
    pub(super) disk_id: u64,
    pub(super) corrupt: bool,
    pub(super) has_backup: bool,
    /// What its replica last heard. Its cluster id is zero while the disk is blank.
    pub(super) knows: Membership,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum PodPhase {
    Starting,
    Running,
    Stopping,
}

#[derive(Clone)]
pub(super) struct ModelSet {
    replicas: u32,
    image: Option<String>,
    region: Option<Region>,
}

#[derive(Clone)]
pub(super) struct ModelPod {
    pub(super) phase: PodPhase,
    /// It stands for the whole pod template.
    pub(super) image: Option<String>,
}

#[derive(Clone)]
pub(super) struct ModelRestore {
    onto: PodSlot,
    job: RestoreJob,
}

#[derive(Clone)]
pub(super) struct Model {
    pub(super) spec: BaxosClusterSpec,
    pub(super) sets: BTreeMap<String, ModelSet>,
    pub(super) pods: BTreeMap<PodSlot, ModelPod>,
    pub(super) volumes: BTreeMap<PodSlot, Volume>,
    pub(super) record: FoundingRecord,
    pub(super) restore: Option<ModelRestore>,
    /// The membership that has been decided.
    pub(super) truth: Membership,
    /// Slots that neither the operator nor a peer can reach.
    pub(super) cut_off: BTreeSet<PodSlot>,
    /// A majority has served, so a write may have been acknowledged.
    pub(super) has_served: bool,
    pub(super) from_backup: bool,
    pub(super) history: Vec<Step>,
    last_id: u64,
}

pub(super) fn slot(name: &str) -> PodSlot {
    PodSlot::named(name).unwrap()
}

impl Model {
    pub(super) fn new(spec: Value) -> Self {
        Self {
            spec: serde_json::from_value(spec).unwrap(),
            sets: BTreeMap::new(),
            pods: BTreeMap::new(),
            volumes: BTreeMap::new(),
            record: FoundingRecord::default(),
            restore: None,
            truth: Membership::default(),
            cut_off: BTreeSet::new(),
            has_served: false,
            from_backup: false,
            history: Vec::new(),
            last_id: 0,
        }
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(super) fn wipe(&mut self, slot: &PodSlot) {
        let claim = self.volumes[slot].claim.clone();
        let blank = Volume {
            claim,
            disk_id: self.next_id(),
            ..Volume::default()
        };
        self.volumes.insert(slot.clone(), blank);
    }

    /// The resource goes, with all that it owns, and is applied again.
    pub(super) fn reapply(&mut self) {
        self.record = FoundingRecord::default();
        self.restore = None;
        self.volumes
            .values_mut()
            .for_each(|volume| volume.claim.fresh = false);
        self.sets.clear();
        self.pods.clear();
    }

    fn answers(&self, slot: &PodSlot) -> bool {
        self.pods
            .get(slot)
            .is_some_and(|pod| pod.phase == PodPhase::Running)
            && !self.cut_off.contains(slot)
            && !self.volumes[slot].corrupt
    }

    /// The member whose disk is in this slot.
    pub(super) fn member(&self, slot: &PodSlot) -> Option<&Member> {
        self.truth.members.iter().find(|member| {
            self.volumes
                .get(slot)
                .is_some_and(|it| it.disk_id == member.id)
        })
    }

    pub(super) fn voters(&self) -> Vec<PodSlot> {
        self.truth
            .members
            .iter()
            .filter(|member| !member.learner)
            .map(|member| slot(&member.name))
            .collect()
    }

    pub(super) fn has_data(&self, slot: &PodSlot) -> bool {
        self.member(slot).is_some()
            && self.volumes[slot].knows.cluster_id != 0
            && !self.volumes[slot].corrupt
    }

    fn voters_up(&self) -> usize {
        self.voters()
            .iter()
            .filter(|slot| self.has_data(slot) && self.answers(slot))
            .count()
    }

    pub(super) fn serves(&self) -> bool {
        self.voters_up() >= quorum(self.voters().len())
    }

    /// Kubernetes and the replicas move on by one step, in the slots for which `moves` says so.
    pub(super) fn tick(&mut self, mut moves: impl FnMut() -> bool) {
        let mut slots: BTreeSet<_> = self
            .pods
            .keys()
            .chain(self.volumes.keys())
            .cloned()
            .collect();
        for (group, set) in &self.sets {
            slots.extend((0..set.replicas).map(|ordinal| slot(&format!("{group}-{ordinal}"))));
        }

        for slot in slots.into_iter().filter(|_| moves()) {
            self.tick_pod(&slot);
            let heard = self
                .pods
                .keys()
                .any(|peer| self.answers(peer) && self.has_data(peer));
            if self.answers(&slot) && self.member(&slot).is_some() && heard {
                self.volumes.get_mut(&slot).unwrap().knows = self.truth.clone();
            }
        }
        self.truth.settled |= self.serves() && moves();
        self.has_served |= self.serves();

        if let Some(ModelRestore { onto, job }) = &mut self.restore
            && !job.succeeded
            && moves()
        {
            job.succeeded = true;
            self.volumes
                .entry(onto.clone())
                .and_modify(|volume| volume.has_backup = true);
        }
    }

    fn tick_pod(&mut self, slot: &PodSlot) {
        let set = self.sets.get(&slot.group).cloned();
        let set = set.filter(|set| slot.ordinal < set.replicas);

        if let Some(pod) = self.pods.get_mut(slot) {
            if pod.phase == PodPhase::Stopping {
                self.pods.remove(slot);
            } else if set.is_none() {
                pod.phase = PodPhase::Stopping;
            } else if pod.image.as_deref() != Some(MISSING_IMAGE) {
                pod.phase = PodPhase::Running;
            }
        } else if self
            .volumes
            .get(slot)
            .is_some_and(|it| it.claim.terminating)
        {
            self.volumes.remove(slot);
        } else if let Some(set) = set {
            self.create_pod(slot, set);
        }
    }

    fn create_pod(&mut self, slot: &PodSlot, set: ModelSet) {
        let claim = Claim {
            bound: true,
            fresh: true,
            region: set.region.map(|region| region.name),
            ..Claim::default()
        };
        let blank = Volume {
            claim,
            disk_id: self.next_id(),
            ..Volume::default()
        };
        self.volumes.entry(slot.clone()).or_insert(blank);

        let pod = ModelPod {
            phase: PodPhase::Starting,
            image: set.image,
        };
        self.pods.insert(slot.clone(), pod);
    }

    fn answer(&self, slot: &PodSlot) -> StatusResponse {
        let Volume {
            disk_id,
            knows,
            has_backup,
            ..
        } = &self.volumes[slot];
        let phase = match knows.members.iter().find(|member| member.id == *disk_id) {
            None if knows.cluster_id == 0 => Phase::Blank,
            Some(member) if member.learner => Phase::Learner,
            _ => Phase::Voter,
        };
        let has_majority = self.has_data(slot) && self.serves();
        StatusResponse {
            name: slot.to_string(),
            member_id: *disk_id,
            cluster_id: knows.cluster_id,
            phase: phase.into(),
            members: knows.members.clone(),
            membership_since: knows.since,
            membership_settled: knows.settled && knows.since == self.truth.since,
            removed_ids: knows.removed.clone(),
            has_majority,
            ready: has_majority && phase == Phase::Voter,
            has_backup: *has_backup && phase == Phase::Blank,
            ..StatusResponse::default()
        }
    }

    pub(super) fn plan(&self) -> Option<Step> {
        next(&ClusterState::new("c", &self.spec, &self.observe()))
    }

    fn observe(&self) -> ObservedState {
        let mut observed = ObservedState {
            record: self.record.clone(),
            restore: self.restore.as_ref().map(|restore| restore.job.clone()),
            ..ObservedState::default()
        };
        for (group, set) in &self.sets {
            let seen = Set {
                replicas: set.replicas,
                outdated: set.image != self.spec.image,
                region: set.region.clone(),
                ..Set::default()
            };
            observed.sets.insert(group.clone(), seen);
        }
        for (slot, pod) in &self.pods {
            observed
                .pods
                .insert(slot.clone(), self.observe_pod(slot, pod));
        }
        for (slot, volume) in &self.volumes {
            observed.claims.insert(slot.clone(), volume.claim.clone());
        }
        observed
    }

    fn observe_pod(&self, slot: &PodSlot, pod: &ModelPod) -> Pod {
        let answer = self.answers(slot).then(|| self.answer(slot));
        let corrupt = self.volumes[slot].corrupt;
        Pod {
            outdated: pod.image != self.spec.image,
            terminating: pod.phase == PodPhase::Stopping,
            running: pod.phase == PodPhase::Running && !corrupt,
            corrupt: pod.phase == PodPhase::Running && corrupt,
            ready: answer.as_ref().is_some_and(|answer| answer.ready),
            answer,
            ..Pod::default()
        }
    }

    /// Runs undisturbed until nothing happens any more, and tells what the operator then waits for.
    pub(super) fn settle(&mut self) -> Option<&'static str> {
        let mut idle = 0;
        for _ in 0..2000 {
            self.tick(|| true);
            match self.plan() {
                Some(step) if step.action.is_some() => {
                    self.apply(step);
                    idle = 0;
                }
                step if idle > 6 => return step.map(|step| step.reason),
                _ => idle += 1,
            }
        }
        panic!("the operator never comes to rest");
    }
}
