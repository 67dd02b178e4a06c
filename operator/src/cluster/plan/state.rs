//! Reads the membership, and the health of each member, out of the replicas' answers.

use std::collections::{BTreeMap, BTreeSet};

use baxos_crds::cluster::{BaxosClusterSpec, Region};
use baxos_crds::names;
use baxos_proto::admin::{Member, Phase, StatusResponse};

use super::BlankDisk;
use crate::cluster::observed::{Claim, ObservedState, PodSlot, hex};

/// The cluster id that a replica reports while its disk is blank.
pub(super) const NO_CLUSTER: u64 = 0;

/// The smallest majority of `voters`.
pub(in crate::cluster) fn quorum(voters: usize) -> usize {
    voters / 2 + 1
}

/// The spec beside the observed state, and what follows from the two.
pub(in crate::cluster) struct ClusterState<'a> {
    pub(in crate::cluster) spec: &'a BaxosClusterSpec,
    pub(in crate::cluster) observed: &'a ObservedState,
    /// The StatefulSets that the spec asks for, by name.
    pub(in crate::cluster) groups: BTreeMap<String, Option<&'a Region>>,
    /// The slots that the spec asks for.
    pub(in crate::cluster) wanted: BTreeSet<PodSlot>,
    /// The recorded id, or else the one on which all replicas agree.
    pub(in crate::cluster) cluster_id: Option<u64>,
    /// The newest membership that any replica knows. Empty if no replica of this cluster answers.
    pub(in crate::cluster) members: &'a [Member],
    /// The answer that `members` comes from.
    pub(super) newest: Option<&'a StatusResponse>,
}

impl<'a> ClusterState<'a> {
    pub(in crate::cluster) fn new(
        name: &str,
        spec: &'a BaxosClusterSpec,
        observed: &'a ObservedState,
    ) -> Self {
        let group_of = |region: Option<&Region>| names::group(name, region.map(|it| &*it.name));
        let placement = spec.placement(|region| present_size(observed, &group_of(Some(region))));

        let mut groups = BTreeMap::new();
        let mut wanted = BTreeSet::new();
        for (region, count) in placement {
            for ordinal in 0..count {
                let group = group_of(region);
                wanted.insert(PodSlot { group, ordinal });
            }
            groups.insert(group_of(region), region);
        }

        let cluster_id = observed.record.cluster_id.or(agreed_cluster_id(observed));
        let newest = answers(observed)
            .filter(|answer| Some(answer.cluster_id) == cluster_id && !answer.members.is_empty())
            .max_by_key(|answer| (answer.membership_since, answer.membership_settled));
        Self {
            spec,
            observed,
            groups,
            wanted,
            cluster_id,
            members: newest.map_or(&[], |answer| &answer.members),
            newest,
        }
    }

    /// The StatefulSets that are wanted or exist. A region that leaves the spec is among them for
    /// as long as it has members.
    pub(in crate::cluster) fn all_groups(&self) -> BTreeSet<&str> {
        let names = self.groups.keys().chain(self.observed.sets.keys());
        names.map(String::as_str).collect()
    }

    /// The claims that are not terminating.
    pub(in crate::cluster) fn live_claims(&self) -> Vec<(&'a PodSlot, &'a Claim)> {
        let claims = self.observed.claims.iter();
        claims.filter(|(_, claim)| !claim.terminating).collect()
    }

    /// The answer of whichever replica runs in this slot.
    pub(in crate::cluster) fn answer(&self, slot: &PodSlot) -> Option<&'a StatusResponse> {
        self.observed.pods.get(slot)?.answer.as_ref()
    }

    /// The disk in this slot, if it is blank and not about to go.
    pub(super) fn blank_disk(&self, slot: &PodSlot) -> Option<BlankDisk> {
        let answer = self.answer(slot)?;
        let is_leaving = self.observed.pods[slot].terminating || self.claim_is_terminating(slot);
        if answer.phase() != Phase::Blank || is_leaving {
            return None;
        }
        Some(BlankDisk {
            slot: slot.clone(),
            id: answer.member_id,
        })
    }

    /// Nothing says that a cluster was ever founded here: even the founders, if any are recorded,
    /// are still blank.
    pub(super) fn never_founded(&self) -> bool {
        let observed = self.observed;
        let blank = observed
            .pods
            .keys()
            .filter_map(|slot| self.blank_disk(slot));
        let blank_ids: Vec<_> = blank.map(|disk| disk.id).collect();

        self.cluster_id.is_none()
            && answers(observed).all(|answer| answer.cluster_id == NO_CLUSTER)
            && observed.claims.values().all(|it| it.cluster_id.is_none())
            && observed
                .record
                .founders
                .iter()
                .all(|id| blank_ids.contains(id))
    }

    /// The slots whose volumes might hold a member, whether or not the spec has a place for them.
    pub(super) fn possible_members(&self) -> Vec<PodSlot> {
        // Otherwise a founding may have succeeded before any claim was marked.
        let marks_are_reliable = self.never_founded() || !self.members.is_empty();

        let mut slots = Vec::new();
        for (slot, claim) in &self.observed.claims {
            let known_empty = marks_are_reliable && claim.fresh && claim.cluster_id.is_none();
            if claim.bound && !claim.retired && !known_empty {
                slots.push(slot.clone());
            }
        }
        slots
    }

    /// Its claim has been deleted, and lasts only as long as its pod.
    pub(super) fn claim_is_terminating(&self, slot: &PodSlot) -> bool {
        let claim = self.observed.claims.get(slot);
        claim.is_some_and(|claim| claim.terminating)
    }

    /// There is proof that the data in this slot is beyond use. Silence is never proof.
    pub(super) fn data_is_lost(&self, slot: &PodSlot) -> bool {
        let corrupt = self.observed.pods.get(slot).is_some_and(|pod| pod.corrupt);
        let volume_lost = self.observed.claims.get(slot).is_some_and(|it| it.lost);
        self.answer(slot).is_none() && (corrupt || volume_lost)
    }

    /// The replica in this slot belongs to another cluster.
    pub(super) fn is_foreign(&self, slot: &PodSlot) -> bool {
        self.answer(slot).is_some_and(|answer| {
            answer.cluster_id != NO_CLUSTER && Some(answer.cluster_id) != self.cluster_id
        })
    }

    /// The member that has this slot's name, whether or not its disk is still there.
    pub(in crate::cluster) fn member_in(&self, slot: &PodSlot) -> Option<&'a Member> {
        let name = slot.to_string();
        self.members.iter().find(|member| member.name == name)
    }

    /// A member that was added by hand may have no slot, and is then left out.
    pub(in crate::cluster) fn member_slots(&self) -> impl Iterator<Item = PodSlot> {
        let names = self.members.iter().map(|member| member.name.as_str());
        names.filter_map(PodSlot::named)
    }

    pub(in crate::cluster) fn voter_count(&self) -> usize {
        self.members.iter().filter(|member| !member.learner).count()
    }

    /// The slots of the voters that pass `test`.
    pub(in crate::cluster) fn voters(&self, test: impl Fn(&PodSlot) -> bool) -> Vec<PodSlot> {
        self.member_slots()
            .filter(|slot| self.is_voter(slot) && test(slot))
            .collect()
    }

    fn is_voter(&self, slot: &PodSlot) -> bool {
        self.member_in(slot).is_some_and(|member| !member.learner)
    }

    /// The answer from this slot, if it comes from the very disk that is the member.
    pub(super) fn member_answer(&self, slot: &PodSlot) -> Option<&'a StatusResponse> {
        let member = self.member_in(slot)?;
        self.answer(slot).filter(|it| it.member_id == member.id)
    }

    /// A voter that reaches a quorum, and is not about to stop.
    pub(super) fn is_in_quorum(&self, slot: &PodSlot) -> bool {
        let Some(answer) = self.member_answer(slot) else {
            return false;
        };
        self.is_voter(slot)
            && answer.phase() == Phase::Voter
            && answer.has_majority
            && !self.observed.pods[slot].terminating
    }

    pub(super) fn has_quorum(&self) -> bool {
        self.voters(|slot| self.is_in_quorum(slot)).len() >= quorum(self.voter_count())
    }

    /// It is in the quorum, has caught up, and gets clients.
    pub(in crate::cluster) fn is_healthy(&self, slot: &PodSlot) -> bool {
        self.is_in_quorum(slot)
            && self.answer(slot).is_some_and(|answer| answer.ready)
            && self.observed.pods[slot].ready
    }

    pub(super) fn unhealthy_voters(&self) -> Vec<PodSlot> {
        self.voters(|slot| !self.is_healthy(slot))
    }

    /// The member's disk is gone for good: its data is lost, or another disk has taken its slot.
    pub(super) fn member_is_lost(&self, slot: &PodSlot) -> bool {
        let replaced = self.answer(slot).is_some()
            && self.member_answer(slot).is_none()
            && !self.is_foreign(slot);
        replaced || self.data_is_lost(slot)
    }

    /// The voter to send a membership change to: one that knows the newest membership, and a
    /// healthy one if there is a choice.
    pub(super) fn coordinator(&self, except: Option<&PodSlot>) -> Option<PodSlot> {
        let candidates = self.voters(|slot| Some(slot) != except && self.is_in_quorum(slot));
        candidates.into_iter().max_by_key(|slot| {
            let since = self.answer(slot).map(|answer| answer.membership_since);
            (since, self.is_healthy(slot))
        })
    }

    /// Why this slot does not serve clients.
    pub(in crate::cluster) fn unready_reason(&self, slot: &PodSlot) -> String {
        let Some(pod) = self.observed.pods.get(slot) else {
            let set = self.observed.sets.get(&slot.group);
            let refusal = set.and_then(|set| set.refusal.as_deref());
            return refusal.unwrap_or("it has no pod").to_owned();
        };

        let diagnosis = &pod.unready_reason;
        match &pod.answer {
            _ if pod.terminating => diagnosis.clone(),
            _ if self.data_is_lost(slot) => "its data is damaged or its volume is gone".to_owned(),
            None if self.claim_is_terminating(slot) => {
                format!("{diagnosis}, and its deleted claim goes with its pod")
            }
            None => diagnosis.clone(),
            Some(answer) if self.is_foreign(slot) => {
                format!("its volume is of the cluster {}", hex(answer.cluster_id))
            }
            Some(answer) if answer.phase() == Phase::Blank => "its disk is blank".to_owned(),
            Some(answer) if !answer.unready_reason.is_empty() => answer.unready_reason.clone(),
            Some(_) => "its pod is not ready yet".to_owned(),
        }
    }

    /// Each of these slots with its unready reason, for a message.
    pub(super) fn unready_reasons<'s>(
        &self,
        slots: impl IntoIterator<Item = &'s PodSlot>,
    ) -> String {
        let describe = |slot| format!("{slot}: {}", self.unready_reason(slot));
        Vec::from_iter(slots.into_iter().map(describe)).join("; ")
    }
}

fn answers(observed: &ObservedState) -> impl Iterator<Item = &StatusResponse> {
    observed.pods.values().filter_map(|pod| pod.answer.as_ref())
}

/// The id that all replicas with a cluster report, if there is just one.
fn agreed_cluster_id(observed: &ObservedState) -> Option<u64> {
    let mut ids: BTreeSet<_> = answers(observed).map(|answer| answer.cluster_id).collect();
    ids.remove(&NO_CLUSTER);
    if ids.len() == 1 {
        ids.pop_first()
    } else {
        None
    }
}

/// How many members `group` has now. Without a StatefulSet, its volumes tell.
fn present_size(observed: &ObservedState, group: &str) -> u32 {
    if let Some(set) = observed.sets.get(group) {
        return set.replicas;
    }
    let claims = observed.claims.iter();
    let in_use = claims.filter(|(slot, claim)| slot.group == group && !claim.retired);
    in_use.count() as u32
}
