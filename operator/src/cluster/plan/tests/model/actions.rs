//! Carries out the planner's actions on the model, and checks that each is safe.

use baxos_proto::admin::Member;

use super::{Membership, Model, ModelRestore, ModelSet, PodPhase};
use crate::cluster::observed::{PodSlot, RestoreJob};
use crate::cluster::plan::{Action, BlankDisk, MembershipChange, Step};

impl Model {
    /// Panics if the step does harm.
    pub(in crate::cluster::plan::tests) fn apply(&mut self, step: Step) {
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
        let members = &self.truth.members;
        let learners = members.iter().filter(|member| member.learner).count();
        assert!(learners <= 1, "two join at once");
        assert!(members.len() <= 10, "the replicas allow ten members");
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::ApplySet {
                group,
                region,
                replicas,
            } => {
                let mut dropped = self
                    .pods
                    .keys()
                    .filter(|slot| slot.group == group && slot.ordinal >= replicas);
                assert!(
                    dropped.all(|slot| !self.has_data(slot)),
                    "a member's pod goes before the member"
                );
                let image = self.spec.image.clone();
                self.sets.insert(
                    group,
                    ModelSet {
                        replicas,
                        image,
                        region,
                    },
                );
            }
            Action::DeleteSet { group, .. } => {
                assert_eq!(self.sets.remove(&group).unwrap().replicas, 0)
            }
            Action::StartRestore { onto, errand } => {
                let job = RestoreJob {
                    errand,
                    ..RestoreJob::default()
                };
                self.restore = Some(ModelRestore { onto, job });
            }
            Action::DeleteRestore => self.restore = None,
            Action::Record(record) => self.record = record,
            Action::ChangeMembership { via, change } => self.change_membership(&via, change),
            Action::MarkClaim { slot, cluster_id } => {
                let claim = &mut self.volumes.get_mut(&slot).unwrap().claim;
                claim.cluster_id = Some(cluster_id);
                claim.retired = false;
            }
            Action::RetireClaim(slot) => self.volumes.get_mut(&slot).unwrap().claim.retired = true,
            Action::DeleteClaim(slot) => {
                assert!(self.member(&slot).is_none(), "a member's volume is deleted");
                self.volumes.get_mut(&slot).unwrap().claim.terminating = true;
            }
            Action::DeletePod(slot) => self.stop(&slot),
            Action::EvictPod(slot) => {
                assert_eq!(
                    self.voters_up(),
                    self.voters().len(),
                    "a healthy member restarts while another is down"
                );
                self.stop(&slot);
            }
        }
    }

    fn stop(&mut self, slot: &PodSlot) {
        assert!(
            !(self.volumes[slot].claim.terminating && self.has_data(slot)),
            "a member loses its volume with its pod"
        );
        self.pods.get_mut(slot).unwrap().phase = PodPhase::Stopping;
    }

    fn change_membership(&mut self, via: &PodSlot, change: MembershipChange) {
        match change {
            MembershipChange::Found(founders) => self.found(via, &founders),
            MembershipChange::AddLearner(disk) => {
                let truth = self.next_membership();
                let learner = Member {
                    learner: true,
                    ..voter(&disk)
                };
                let slot_is_free = truth.members.iter().all(|it| it.name != learner.name);
                assert!(slot_is_free, "two share a slot");
                assert!(
                    !truth.removed.contains(&disk.id),
                    "a removed disk comes back"
                );
                truth.members.push(learner);
            }
            MembershipChange::Promote { id } => {
                let mut members = self.next_membership().members.iter_mut();
                members.find(|member| member.id == id).unwrap().learner = false;
            }
            MembershipChange::Remove { id } => {
                let truth = self.next_membership();
                truth.members.retain(|member| member.id != id);
                truth.removed.push(id);
            }
        }
        self.volumes.get_mut(via).unwrap().knows = self.truth.clone();
    }

    fn found(&mut self, via: &PodSlot, founders: &[BlankDisk]) {
        assert!(!self.has_served, "a second cluster is founded");
        let all_blank = self.volumes.values().all(|it| it.knows.cluster_id == 0);
        assert!(all_blank, "founded beside a cluster");

        self.truth = Membership {
            cluster_id: self.next_id(),
            members: founders.iter().map(voter).collect(),
            ..Membership::default()
        };
        self.from_backup = self.volumes[via].has_backup;
    }

    /// Begins a change, which the caller then makes.
    fn next_membership(&mut self) -> &mut Membership {
        assert!(
            self.serves() && self.truth.settled,
            "the membership changes before the last change governs"
        );
        self.truth.since += 1;
        self.truth.settled = false;
        &mut self.truth
    }
}

fn voter(disk: &BlankDisk) -> Member {
    Member {
        id: disk.id,
        name: disk.slot.to_string(),
        ..Member::default()
    }
}
