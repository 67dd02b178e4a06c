//! Reads the membership, and the health of each member, out of the replicas' answers.

use std::collections::{BTreeMap, BTreeSet};

use baxos_crds::cluster::{BaxosClusterSpec, Region};
use baxos_crds::names;
use baxos_proto::admin::{Member, Phase, StatusResponse};

use crate::cluster::world::{Claim, Seat, World, hex};

pub(in crate::cluster) fn majority(voters: usize) -> usize {
    voters / 2 + 1
}

pub(in crate::cluster) struct Survey<'a> {
    pub(in crate::cluster) spec: &'a BaxosClusterSpec,
    pub(in crate::cluster) world: &'a World,
    /// The StatefulSets that the spec asks for.
    pub(in crate::cluster) groups: BTreeMap<String, Option<&'a Region>>,
    /// The seats that the spec asks for.
    pub(in crate::cluster) wanted: BTreeSet<Seat>,
    /// The recorded id, or else the one on which all replicas agree.
    pub(in crate::cluster) cluster_id: Option<u64>,
    /// The newest membership that any replica knows. Empty if no replica of this cluster answers.
    pub(in crate::cluster) members: &'a [Member],
    /// The answer that `members` comes from.
    pub(super) newest: Option<&'a StatusResponse>,
}

impl<'a> Survey<'a> {
    pub(in crate::cluster) fn new(
        name: &str,
        spec: &'a BaxosClusterSpec,
        world: &'a World,
    ) -> Self {
        let group =
            |region: Option<&Region>| names::group(name, region.map(|region| region.name.as_str()));
        let placement = spec.placement(|region| {
            let group = group(Some(region));
            let claims = world
                .claims
                .iter()
                .filter(|(seat, claim)| seat.group == group && !claim.retired);
            world
                .sets
                .get(&group)
                .map_or_else(|| claims.count() as u32, |set| set.replicas)
        });
        let seats = |&(region, count)| {
            (0..count).map(move |ordinal| Seat {
                group: group(region),
                ordinal,
            })
        };
        let wanted = placement.iter().flat_map(seats).collect();
        let groups = placement
            .iter()
            .map(|&(region, _)| (group(region), region))
            .collect();

        let answers = world.pods.values().filter_map(|pod| pod.answer.as_ref());
        let ids: BTreeSet<_> = answers
            .clone()
            .map(|answer| answer.cluster_id)
            .filter(|id| *id != 0)
            .collect();
        let cluster_id = world
            .record
            .cluster_id
            .or(ids.first().copied().filter(|_| ids.len() == 1));
        let ours = answers
            .filter(|answer| Some(answer.cluster_id) == cluster_id && !answer.members.is_empty());
        let newest = ours.max_by_key(|answer| (answer.membership_since, answer.membership_settled));
        let members = newest.map_or(&[][..], |answer| &answer.members);
        Self {
            spec,
            world,
            groups,
            wanted,
            cluster_id,
            members,
            newest,
        }
    }

    pub(in crate::cluster) fn answer(&self, seat: &Seat) -> Option<&'a StatusResponse> {
        self.world.pods.get(seat)?.answer.as_ref()
    }

    /// The id of the blank disk in this seat, if it is fit to become a member.
    pub(super) fn blank(&self, seat: &Seat) -> Option<u64> {
        let answer = self
            .answer(seat)
            .filter(|answer| answer.phase() == Phase::Blank)?;
        (!self.world.pods[seat].deleting && !self.doomed(seat)).then_some(answer.member_id)
    }

    /// Nothing says that a cluster was ever founded here: even the founders, if any are recorded, are still blank.
    pub(super) fn untouched(&self) -> bool {
        let World {
            record,
            pods,
            claims,
            ..
        } = self.world;
        let still_blank = |id: &u64| pods.keys().any(|seat| self.blank(seat) == Some(*id));
        pods.values()
            .flat_map(|pod| &pod.answer)
            .all(|answer| answer.cluster_id == 0)
            && self.cluster_id.is_none()
            && claims.values().all(|claim| claim.cluster_id.is_none())
            && record.founders.iter().all(still_blank)
    }

    /// The seats whose volumes might hold a member, whether or not the spec has a place for them.
    pub(super) fn volumes_to_ask(&self) -> impl Iterator<Item = &'a Seat> + use<'a> {
        let accounted_for = self.untouched() || !self.members.is_empty();
        let known_empty =
            move |claim: &Claim| accounted_for && claim.fresh && claim.cluster_id.is_none();
        let claims = self.world.claims.iter();
        claims
            .filter(move |(_, claim)| claim.bound && !claim.retired && !known_empty(claim))
            .map(|(seat, _)| seat)
    }

    /// Its claim has been deleted, and lasts only as long as its pod.
    pub(super) fn doomed(&self, seat: &Seat) -> bool {
        self.world
            .claims
            .get(seat)
            .is_some_and(|claim| claim.deleting)
    }

    /// There is proof that the data in this seat is beyond use. Silence is never proof.
    pub(super) fn ruined(&self, seat: &Seat) -> bool {
        let corrupt = self.world.pods.get(seat).is_some_and(|pod| pod.corrupt);
        self.answer(seat).is_none()
            && (corrupt || self.world.claims.get(seat).is_some_and(|claim| claim.lost))
    }

    /// The replica in this seat belongs to another cluster.
    pub(super) fn foreign(&self, seat: &Seat) -> bool {
        self.answer(seat).is_some_and(|answer| {
            answer.cluster_id != 0 && Some(answer.cluster_id) != self.cluster_id
        })
    }

    pub(in crate::cluster) fn member_in(&self, seat: &Seat) -> Option<&'a Member> {
        let name = seat.to_string();
        self.members.iter().find(|member| member.name == name)
    }

    pub(in crate::cluster) fn member_seats(&self) -> impl Iterator<Item = Seat> + Clone {
        self.members
            .iter()
            .filter_map(|member| Seat::named(&member.name))
    }

    pub(in crate::cluster) fn voter_count(&self) -> usize {
        self.members.iter().filter(|member| !member.learner).count()
    }

    /// The seats of the voters that pass `test`.
    pub(in crate::cluster) fn voters(&self, test: impl Fn(&Seat) -> bool) -> Vec<Seat> {
        self.member_seats()
            .filter(|seat| self.votes(seat) && test(seat))
            .collect()
    }

    pub(super) fn votes(&self, seat: &Seat) -> bool {
        self.member_in(seat).is_some_and(|member| !member.learner)
    }

    /// The answer from this seat, if it comes from the very disk that is the member.
    pub(super) fn member_answer(&self, seat: &Seat) -> Option<&'a StatusResponse> {
        self.answer(seat).filter(|answer| {
            self.member_in(seat)
                .is_some_and(|member| member.id == answer.member_id)
        })
    }

    /// A voter in touch with a majority, which is not about to stop.
    pub(super) fn takes_part(&self, seat: &Seat) -> bool {
        let voting =
            |answer: &StatusResponse| answer.phase() == Phase::Voter && answer.has_majority;
        self.votes(seat)
            && self.member_answer(seat).is_some_and(voting)
            && !self.world.pods[seat].deleting
    }

    pub(super) fn has_majority(&self) -> bool {
        self.voters(|seat| self.takes_part(seat)).len() >= majority(self.voter_count())
    }

    /// It takes part, has caught up, and gets clients.
    pub(in crate::cluster) fn healthy(&self, seat: &Seat) -> bool {
        self.takes_part(seat)
            && self.answer(seat).is_some_and(|answer| answer.ready)
            && self.world.pods[seat].ready
    }

    /// The member's disk is gone for good: it is ruined, or another has taken its seat.
    pub(super) fn lost(&self, seat: &Seat) -> bool {
        let replaced = self.answer(seat).is_some()
            && self.member_answer(seat).is_none()
            && !self.foreign(seat);
        replaced || self.ruined(seat)
    }

    /// A voter that can carry out a change to the member in `seat`, from the newest membership that there is.
    pub(super) fn agent(&self, seat: Option<&Seat>) -> Option<Seat> {
        let agents = self
            .voters(|agent| Some(agent) != seat && self.takes_part(agent))
            .into_iter();
        agents.max_by_key(|agent| {
            (
                self.answer(agent).map(|answer| answer.membership_since),
                self.healthy(agent),
            )
        })
    }

    /// Why this seat does not serve clients.
    pub(in crate::cluster) fn trouble(&self, seat: &Seat) -> String {
        let Some(pod) = self.world.pods.get(seat) else {
            let refusal = self
                .world
                .sets
                .get(&seat.group)
                .and_then(|set| set.refusal.clone());
            return refusal.unwrap_or_else(|| "it has no pod".to_owned());
        };
        match &pod.answer {
            _ if pod.deleting => pod.trouble.clone(),
            _ if self.ruined(seat) => "its data is damaged or its volume is gone".to_owned(),
            None if self.doomed(seat) => {
                format!("{}, and its deleted claim goes with its pod", pod.trouble)
            }
            None => pod.trouble.clone(),
            Some(answer) if self.foreign(seat) => {
                format!("its volume is of the cluster {}", hex(answer.cluster_id))
            }
            Some(answer) if answer.phase() == Phase::Blank => "its disk is blank".to_owned(),
            Some(answer) if !answer.unready_reason.is_empty() => answer.unready_reason.clone(),
            Some(_) => "its pod is not ready yet".to_owned(),
        }
    }

    /// Each of these seats with its trouble.
    pub(super) fn troubles<'s>(&self, seats: impl IntoIterator<Item = &'s Seat>) -> String {
        seats
            .into_iter()
            .map(|seat| format!("{seat}: {}", self.trouble(seat)))
            .collect::<Vec<_>>()
            .join("; ")
    }
}
