//! A small Kubernetes and a small Baxos, which check every action that they are given.

use std::collections::{BTreeMap, BTreeSet};

use baxos_crds::cluster::{BaxosClusterSpec, Region};
use baxos_proto::admin::{Member, Phase, StatusResponse};
use serde_json::Value;

use crate::cluster::plan::{Action, Step, Survey, majority, next};
use crate::cluster::world::{Claim, Pod, Record, RestoreJob, Seat, Set, World};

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
pub(super) enum State {
    Starting,
    Running,
    Stopping,
}

#[derive(Clone)]
pub(super) struct Model {
    pub(super) spec: BaxosClusterSpec,
    /// Each StatefulSet's size, image and region.
    pub(super) sets: BTreeMap<String, (u32, Option<String>, Option<Region>)>,
    pub(super) pods: BTreeMap<Seat, (State, Option<String>)>,
    pub(super) volumes: BTreeMap<Seat, Volume>,
    pub(super) record: Record,
    pub(super) restore: Option<(Seat, RestoreJob)>,
    /// The membership that has been decided.
    pub(super) truth: Membership,
    /// Seats that neither the operator nor a peer can reach.
    pub(super) cut_off: BTreeSet<Seat>,
    /// A majority has served, so a write may have been acknowledged.
    pub(super) has_served: bool,
    pub(super) from_backup: bool,
    pub(super) history: Vec<Step>,
    last_id: u64,
}

pub(super) fn seat(name: &str) -> Seat {
    Seat::named(name).unwrap()
}

impl Model {
    pub(super) fn new(spec: Value) -> Self {
        Self {
            spec: serde_json::from_value(spec).unwrap(),
            sets: BTreeMap::new(),
            pods: BTreeMap::new(),
            volumes: BTreeMap::new(),
            record: Record::default(),
            restore: None,
            truth: Membership::default(),
            cut_off: BTreeSet::new(),
            has_served: false,
            from_backup: false,
            history: Vec::new(),
            last_id: 0,
        }
    }

    fn draw(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(super) fn wipe(&mut self, seat: &Seat) {
        let claim = self.volumes[seat].claim.clone();
        let blank = Volume {
            claim,
            disk_id: self.draw(),
            ..Volume::default()
        };
        self.volumes.insert(seat.clone(), blank);
    }

    /// The resource goes, with all that it owns, and is applied again.
    pub(super) fn reapply(&mut self) {
        (self.record, self.restore) = (Record::default(), None);
        self.volumes
            .values_mut()
            .for_each(|volume| volume.claim.fresh = false);
        self.sets.clear();
        self.pods.clear();
    }

    fn answers(&self, seat: &Seat) -> bool {
        self.pods
            .get(seat)
            .is_some_and(|pod| pod.0 == State::Running)
            && !self.cut_off.contains(seat)
            && !self.volumes[seat].corrupt
    }

    /// The member whose disk is in this seat.
    pub(super) fn member(&self, seat: &Seat) -> Option<&Member> {
        self.truth.members.iter().find(|member| {
            self.volumes
                .get(seat)
                .is_some_and(|it| it.disk_id == member.id)
        })
    }

    pub(super) fn voters(&self) -> Vec<Seat> {
        self.truth
            .members
            .iter()
            .filter(|member| !member.learner)
            .map(|member| seat(&member.name))
            .collect()
    }

    pub(super) fn has_data(&self, seat: &Seat) -> bool {
        self.member(seat).is_some()
            && self.volumes[seat].knows.cluster_id != 0
            && !self.volumes[seat].corrupt
    }

    fn voters_up(&self) -> usize {
        self.voters()
            .iter()
            .filter(|seat| self.has_data(seat) && self.answers(seat))
            .count()
    }

    pub(super) fn serves(&self) -> bool {
        self.voters_up() >= majority(self.voters().len())
    }

    /// Kubernetes and the replicas move on by one step, in the seats for which `moves` says so.
    pub(super) fn tick(&mut self, mut moves: impl FnMut() -> bool) {
        let in_sets = self
            .sets
            .iter()
            .flat_map(|(group, set)| (0..set.0).map(move |n| seat(&format!("{group}-{n}"))));
        let seats: BTreeSet<_> = in_sets
            .chain(self.pods.keys().chain(self.volumes.keys()).cloned())
            .collect();
        for seat in seats.into_iter().filter(|_| moves()) {
            self.tick_pod(&seat);
            let heard = self
                .pods
                .keys()
                .any(|peer| self.answers(peer) && self.has_data(peer));
            if self.answers(&seat) && self.member(&seat).is_some() && heard {
                self.volumes.get_mut(&seat).unwrap().knows = self.truth.clone();
            }
        }
        self.truth.settled |= self.serves() && moves();
        self.has_served |= self.serves();
        if let Some((onto, job)) = self
            .restore
            .as_mut()
            .filter(|(_, job)| !job.succeeded && moves())
        {
            job.succeeded = true;
            self.volumes
                .entry(onto.clone())
                .and_modify(|volume| volume.has_backup = true);
        }
    }

    fn tick_pod(&mut self, seat: &Seat) {
        let set = self
            .sets
            .get(&seat.group)
            .filter(|set| seat.ordinal < set.0)
            .cloned();
        match (self.pods.get_mut(seat), set) {
            (Some((State::Stopping, _)), _) => drop(self.pods.remove(seat)),
            (Some((state, _)), None) => *state = State::Stopping,
            (Some((state, image)), _) if image.as_deref() != Some(MISSING_IMAGE) => {
                *state = State::Running
            }
            (None, _) if self.volumes.get(seat).is_some_and(|it| it.claim.deleting) => {
                drop(self.volumes.remove(seat))
            }
            (None, Some((_, image, region))) => {
                let claim = Claim {
                    bound: true,
                    fresh: true,
                    region: region.map(|region| region.name),
                    ..Claim::default()
                };
                let blank = Volume {
                    claim,
                    disk_id: self.draw(),
                    ..Volume::default()
                };
                self.volumes.entry(seat.clone()).or_insert(blank);
                self.pods.insert(seat.clone(), (State::Starting, image));
            }
            _ => {}
        }
    }

    fn answer(&self, seat: &Seat) -> StatusResponse {
        let Volume {
            disk_id,
            knows,
            has_backup,
            ..
        } = &self.volumes[seat];
        let phase = match knows.members.iter().find(|member| member.id == *disk_id) {
            None if knows.cluster_id == 0 => Phase::Blank,
            Some(member) if member.learner => Phase::Learner,
            _ => Phase::Voter,
        };
        let has_majority = self.has_data(seat) && self.serves();
        StatusResponse {
            name: seat.to_string(),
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
        let set = |(replicas, image, region): &(u32, _, Option<Region>)| Set {
            replicas: *replicas,
            outdated: *image != self.spec.image,
            region: region.clone(),
            ..Set::default()
        };
        let pod = |seat: &Seat, (state, image): &(State, _)| {
            let (answer, corrupt) = (
                self.answers(seat).then(|| self.answer(seat)),
                self.volumes[seat].corrupt,
            );
            Pod {
                outdated: *image != self.spec.image,
                deleting: *state == State::Stopping,
                running: *state == State::Running && !corrupt,
                corrupt: *state == State::Running && corrupt,
                ready: answer.as_ref().is_some_and(|answer| answer.ready),
                answer,
                ..Pod::default()
            }
        };
        let world = World {
            sets: self
                .sets
                .iter()
                .map(|(group, it)| (group.clone(), set(it)))
                .collect(),
            pods: self
                .pods
                .iter()
                .map(|(seat, it)| (seat.clone(), pod(seat, it)))
                .collect(),
            claims: self
                .volumes
                .iter()
                .map(|(seat, volume)| (seat.clone(), volume.claim.clone()))
                .collect(),
            record: self.record.clone(),
            restore: self.restore.as_ref().map(|(_, job)| job.clone()),
            leftover: None,
        };
        next(&Survey::new("c", &self.spec, &world))
    }

    /// Panics if the step does harm.
    pub(super) fn apply(&mut self, step: Step) {
        let Some(action) = step.action.clone() else {
            return;
        };
        let served = self.serves();
        self.history.push(step);
        self.carry_out(action);
        assert!(
            !served || self.serves(),
            "the operator took away the majority"
        );
        assert!(
            self.truth
                .members
                .iter()
                .filter(|member| member.learner)
                .count()
                <= 1,
            "two join at once"
        );
        assert!(
            self.truth.members.len() <= 10,
            "the replicas allow ten members"
        );
    }

    fn carry_out(&mut self, action: Action) {
        let member = |seat: &Seat, id, learner| Member {
            id,
            name: seat.to_string(),
            learner,
            ..Member::default()
        };
        match action {
            Action::ApplySet {
                group,
                region,
                replicas,
            } => {
                let mut dropped = self
                    .pods
                    .keys()
                    .filter(|seat| seat.group == group && seat.ordinal >= replicas);
                assert!(
                    dropped.all(|seat| !self.has_data(seat)),
                    "a member's pod goes before the member"
                );
                self.sets
                    .insert(group, (replicas, self.spec.image.clone(), region));
            }
            Action::DeleteSet { group, .. } => assert_eq!(self.sets.remove(&group).unwrap().0, 0),
            Action::StartRestore { onto, errand } => {
                self.restore = Some((
                    onto,
                    RestoreJob {
                        errand,
                        ..Default::default()
                    },
                ))
            }
            Action::DeleteRestore => self.restore = None,
            Action::Record(record) => self.record = record,
            Action::Found { via, founders } => {
                assert!(!self.has_served, "a second cluster is founded");
                assert!(
                    self.volumes
                        .values()
                        .all(|volume| volume.knows.cluster_id == 0),
                    "founded beside a cluster"
                );
                let members = founders
                    .iter()
                    .map(|(seat, id)| member(seat, *id, false))
                    .collect();
                self.truth = Membership {
                    cluster_id: self.draw(),
                    members,
                    ..Membership::default()
                };
                self.from_backup = self.volumes[&via].has_backup;
                self.volumes.get_mut(&via).unwrap().knows = self.truth.clone();
            }
            Action::AddLearner { via, seat, id } => self.change(&via, |truth| {
                assert!(!truth.removed.contains(&id), "a removed disk comes back");
                assert!(
                    truth
                        .members
                        .iter()
                        .all(|member| member.name != seat.to_string()),
                    "two share a seat"
                );
                truth.members.push(member(&seat, id, true));
            }),
            Action::Promote { via, id } => self.change(&via, |truth| {
                truth
                    .members
                    .iter_mut()
                    .find(|member| member.id == id)
                    .unwrap()
                    .learner = false;
            }),
            Action::Remove { via, id } => self.change(&via, |truth| {
                truth.members.retain(|member| member.id != id);
                truth.removed.push(id);
            }),
            Action::MarkClaim { seat, cluster_id } => {
                let claim = &mut self.volumes.get_mut(&seat).unwrap().claim;
                (claim.cluster_id, claim.retired) = (Some(cluster_id), false);
            }
            Action::RetireClaim(seat) => self.volumes.get_mut(&seat).unwrap().claim.retired = true,
            Action::DeleteClaim(seat) => {
                assert!(self.member(&seat).is_none(), "a member's volume is deleted");
                self.volumes.get_mut(&seat).unwrap().claim.deleting = true;
            }
            Action::DeletePod(seat) => self.stop(&seat),
            Action::EvictPod(seat) => {
                assert_eq!(
                    self.voters_up(),
                    self.voters().len(),
                    "a healthy member restarts while another is down"
                );
                self.stop(&seat);
            }
        }
    }

    fn stop(&mut self, seat: &Seat) {
        assert!(
            !(self.volumes[seat].claim.deleting && self.has_data(seat)),
            "a member loses its volume with its pod"
        );
        self.pods.get_mut(seat).unwrap().0 = State::Stopping;
    }

    fn change(&mut self, via: &Seat, edit: impl FnOnce(&mut Membership)) {
        assert!(
            self.serves() && self.truth.settled,
            "the membership changes before the last change governs"
        );
        edit(&mut self.truth);
        (self.truth.since, self.truth.settled) = (self.truth.since + 1, false);
        self.volumes.get_mut(via).unwrap().knows = self.truth.clone();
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
