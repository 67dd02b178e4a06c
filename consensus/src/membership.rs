//! Who votes on which choice, and what a majority is.

use serde::{Deserialize, Serialize};

use crate::{Choice, MemberId};

/// Nine, and one more while a member is being moved.
const MAX_MEMBERS: usize = 10;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Member {
    pub id: MemberId,
    pub name: String,
    pub address: String,
    /// Hears everything, and counts towards no majority.
    pub learner: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Change {
    AddLearner(Member),
    Promote(MemberId),
    Remove(MemberId),
    /// Gives a member another address. Since version 2.
    Update {
        id: MemberId,
        address: String,
    },
}

/// Why a change was not made.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Refusal {
    #[error("another membership change is under way")]
    Busy,
    #[error("there is no member {0}")]
    Unknown(MemberId),
    #[error("member {0} was removed, and its disk can never return: empty its data directory")]
    Removed(MemberId),
    #[error("member {0} already has that id, name or address: remove it first")]
    Taken(String),
    #[error("a cluster has at most nine members, and one more while a member is being moved")]
    Full,
    #[error("the last voter cannot be removed")]
    LastVoter,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Membership {
    members: Vec<Member>,
    removed: Vec<MemberId>,
}

impl Membership {
    /// The founders of a cluster, all voters.
    pub fn found(founders: impl IntoIterator<Item = Member>) -> Result<Self, Refusal> {
        let mut membership = Self::default();
        for founder in founders {
            membership.add(Member {
                learner: false,
                ..founder
            })?;
        }
        Ok(membership)
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn removed(&self) -> &[MemberId] {
        &self.removed
    }

    pub fn get(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn voters(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.members
            .iter()
            .filter(|member| !member.learner)
            .map(|member| member.id)
    }

    pub fn is_voter(&self, id: MemberId) -> bool {
        self.voters().any(|voter| voter == id)
    }

    fn majority(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    /// Whether the voters that agree are a majority.
    pub fn is_majority(&self, mut agrees: impl FnMut(MemberId) -> bool) -> bool {
        self.voters().filter(|&voter| agrees(voter)).count() >= self.majority()
    }

    /// The least value that a majority of the voters stay at or under. A voter without a value is above all.
    pub(crate) fn majority_within<T: Ord>(
        &self,
        value: impl FnMut(MemberId) -> Option<T>,
    ) -> Option<T> {
        let mut values: Vec<T> = self.voters().filter_map(value).collect();
        values.sort_unstable();
        values.into_iter().nth(self.majority() - 1)
    }

    fn add(&mut self, new: Member) -> Result<(), Refusal> {
        if self.removed.contains(&new.id) {
            return Err(Refusal::Removed(new.id));
        }
        let clashes =
            |old: &&Member| old.id == new.id || old.name == new.name || old.address == new.address;
        if let Some(old) = self.members.iter().find(clashes) {
            return Err(Refusal::Taken(old.name.clone()));
        }
        if self.members.len() >= MAX_MEMBERS {
            return Err(Refusal::Full);
        }
        self.members.push(new);
        Ok(())
    }

    /// The membership after a change. A change that has been made already changes nothing.
    pub fn after(&self, change: &Change) -> Result<Self, Refusal> {
        let mut next = self.clone();
        let index_of = |id| {
            self.members
                .iter()
                .position(|member| member.id == id)
                .ok_or(Refusal::Unknown(id))
        };
        match change {
            Change::AddLearner(new) if self.get(new.id).is_some_and(|old| old.name == new.name) => {
            }
            Change::AddLearner(new) => next.add(Member {
                learner: true,
                ..new.clone()
            })?,
            Change::Promote(id) => next.members[index_of(*id)?].learner = false,
            Change::Remove(id) if self.removed.contains(id) => {}
            Change::Remove(id) => {
                next.members.remove(index_of(*id)?);
                next.removed.push(*id);
            }
            Change::Update { id, address } => {
                if let Some(other) = self
                    .members
                    .iter()
                    .find(|other| other.id != *id && other.address == *address)
                {
                    return Err(Refusal::Taken(other.name.clone()));
                }
                next.members[index_of(*id)?].address = address.clone();
            }
        }
        if next.voters().next().is_none() {
            Err(Refusal::LastVoter)
        } else {
            Ok(next)
        }
    }
}

/// The memberships that govern the choices after the last one delivered.
///
/// A change delivered at choice `c` governs from `c + window`. So whoever has delivered `d` knows who votes on
/// every choice up to `d + window`, and that many can be in flight.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MembershipSchedule {
    window: u64,
    current: (Choice, Membership),
    next: Option<(Choice, Membership)>,
}

impl MembershipSchedule {
    pub fn new(founders: Membership, window: u64) -> Self {
        Self {
            window,
            current: (Choice(0), founders),
            next: None,
        }
    }

    pub(crate) fn window(&self) -> u64 {
        self.window
    }

    /// Governs the first choice that is not delivered.
    pub fn current(&self) -> &Membership {
        &self.current.1
    }

    /// The newest decided membership, and the choice from which it governs.
    pub fn newest(&self) -> (Choice, &Membership) {
        let (since, membership) = self.next.as_ref().unwrap_or(&self.current);
        (*since, membership)
    }

    /// For a choice within the window.
    pub(crate) fn governing(&self, choice: Choice) -> &Membership {
        self.next
            .as_ref()
            .filter(|(since, _)| choice >= *since)
            .map_or(self.current(), |(_, next)| next)
    }

    /// The members of either membership.
    pub fn everyone(&self) -> impl Iterator<Item = &Member> {
        let joining = self.next.iter().flat_map(|(_, next)| next.members());
        self.current()
            .members()
            .iter()
            .chain(joining.filter(|member| self.current().get(member.id).is_none()))
    }

    pub(crate) fn change(&mut self, change: &Change, at: Choice) -> Result<(), Refusal> {
        let changed = self.newest().1.after(change)?;
        if changed != *self.newest().1 {
            if self.next.is_some() {
                return Err(Refusal::Busy);
            }
            self.next = Some((at + self.window, changed));
        }
        Ok(())
    }

    /// Moves past a delivered choice, and says whether another membership governs now.
    pub(crate) fn pass(&mut self, delivered: Choice) -> bool {
        let due = self.next.take_if(|(since, _)| *since <= delivered + 1);
        due.map(|next| self.current = next).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(id: u64) -> Member {
        Member {
            id: MemberId(id),
            name: format!("m{id}"),
            address: format!("m{id}:2380"),
            learner: false,
        }
    }

    fn voters(count: u64) -> Membership {
        Membership::found((0..count).map(member)).unwrap()
    }

    #[test]
    fn any_two_majorities_share_a_voter_and_a_learner_counts_for_nothing() {
        for count in 1..=7 {
            let membership = voters(count)
                .after(&Change::AddLearner(member(count)))
                .unwrap();
            let sets = 0..1u32 << (count + 1);
            let majorities: Vec<_> = sets
                .filter(|set| membership.is_majority(|id| set >> id.0 & 1 == 1))
                .collect();
            let voter_bits = (1 << count) - 1;
            assert!(
                majorities
                    .iter()
                    .all(|a| majorities.iter().all(|b| a & b & voter_bits != 0))
            );
            assert_eq!(
                majorities.iter().map(|set| set.count_ones()).min(),
                Some(count as u32 / 2 + 1)
            );
        }
    }

    #[test]
    fn a_change_governs_one_window_later_and_blocks_others_until_then() {
        let mut schedule = MembershipSchedule::new(voters(3), 4);
        schedule
            .change(&Change::Remove(MemberId(2)), Choice(10))
            .unwrap();
        assert!(schedule.governing(Choice(13)).is_voter(MemberId(2)));
        assert!(!schedule.governing(Choice(14)).is_voter(MemberId(2)));
        assert_eq!(
            schedule.change(&Change::Remove(MemberId(1)), Choice(11)),
            Err(Refusal::Busy)
        );
        assert_eq!(
            schedule.change(&Change::Remove(MemberId(2)), Choice(11)),
            Ok(())
        );
        assert!(!schedule.pass(Choice(12)));
        assert!(schedule.pass(Choice(13)));
    }

    #[test]
    fn a_member_moves_to_any_address_but_that_of_another() {
        let to = |address: &str| {
            voters(2).after(&Change::Update {
                id: MemberId(0),
                address: address.into(),
            })
        };
        assert_eq!(
            to("elsewhere:1").unwrap().members()[0],
            Member {
                address: "elsewhere:1".into(),
                ..member(0)
            }
        );
        assert_eq!(to("m0:2380"), Ok(voters(2)));
        assert_eq!(to("m1:2380"), Err(Refusal::Taken("m1".into())));
    }

    #[test]
    fn a_removed_id_never_returns_and_the_last_voter_stays() {
        let one = voters(2).after(&Change::Remove(MemberId(1))).unwrap();
        assert_eq!(
            one.after(&Change::AddLearner(member(1))),
            Err(Refusal::Removed(MemberId(1)))
        );
        assert_eq!(
            one.after(&Change::Remove(MemberId(0))),
            Err(Refusal::LastVoter)
        );
        let twin = Member {
            id: MemberId(7),
            ..member(0)
        };
        assert_eq!(
            one.after(&Change::AddLearner(twin)),
            Err(Refusal::Taken("m0".into()))
        );
    }
}
