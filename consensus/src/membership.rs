//! Who votes on which choice. The paper has a fixed set of replicas; here the set changes through
//! the log, one member at a time.

use serde::{Deserialize, Serialize};

use crate::{Choice, MemberId};

/// Nine, and one more while a member is being moved.
const MAX_MEMBERS: usize = 10;

/// One disk's place in a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Member {
    /// Belongs to the disk, and is never used again once it is removed.
    pub id: MemberId,
    /// For people. No two members share one.
    pub name: String,
    /// Where its peers dial it, as `host:port`.
    pub address: String,
    /// Hears everything, and counts towards no quorum.
    pub learner: bool,
}

/// A change of the membership. This is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Change {
    /// Adds a member that does not vote, so that it can catch up before any quorum needs it.
    AddLearner(Member),
    /// Makes a learner a voter.
    Promote(MemberId),
    /// Removes a member for good.
    Remove(MemberId),
    /// Gives a member another address. Since version 2.
    Update {
        /// The member that moves.
        id: MemberId,
        /// No other member may have it.
        address: String,
    },
}

/// Why a change was not made.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Refusal {
    /// An earlier change is decided, and does not govern yet.
    #[error("another membership change is under way")]
    Busy,
    /// The change names no present member.
    #[error("there is no member {0}")]
    Unknown(MemberId),
    /// The id was removed earlier.
    #[error("member {0} was removed, and its disk can never return: empty its data directory")]
    Removed(MemberId),
    /// The member of this name has the same id, name or address.
    #[error("member {0} already has that id, name or address: remove it first")]
    Taken(String),
    /// There is no room for another member.
    #[error("a cluster has at most nine members, and one more while a member is being moved")]
    Full,
    /// No quorum could be formed afterwards.
    #[error("the last voter cannot be removed")]
    LastVoter,
}

/// The members at one point in the log. This is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Membership {
    members: Vec<Member>,
    removed: Vec<MemberId>,
}

impl Membership {
    /// The membership with which a cluster bootstraps: its founders, all voters.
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

    /// Voters and learners, in the order in which they were added.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// Every id that was ever removed.
    pub fn removed(&self) -> &[MemberId] {
        &self.removed
    }

    /// The voter or learner with this id.
    pub fn get(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    /// The members that count towards a quorum.
    pub fn voters(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.members
            .iter()
            .filter(|member| !member.learner)
            .map(|member| member.id)
    }

    /// False for a learner, and for an id that is no member.
    pub fn is_voter(&self, id: MemberId) -> bool {
        self.voters().any(|voter| voter == id)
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
        match change {
            Change::AddLearner(new) => {
                let is_added = self.get(new.id).is_some_and(|old| old.name == new.name);
                if !is_added {
                    next.add(Member {
                        learner: true,
                        ..new.clone()
                    })?;
                }
            }
            Change::Promote(id) => next.members[self.index_of(*id)?].learner = false,
            Change::Remove(id) if self.removed.contains(id) => {}
            Change::Remove(id) => {
                next.members.remove(self.index_of(*id)?);
                next.removed.push(*id);
            }
            Change::Update { id, address } => {
                let clashes = |other: &&Member| other.id != *id && other.address == *address;
                if let Some(other) = self.members.iter().find(clashes) {
                    return Err(Refusal::Taken(other.name.clone()));
                }
                next.members[self.index_of(*id)?].address = address.clone();
            }
        }

        if next.voters().next().is_none() {
            return Err(Refusal::LastVoter);
        }
        Ok(next)
    }

    fn index_of(&self, id: MemberId) -> Result<usize, Refusal> {
        let index = self.members.iter().position(|member| member.id == id);
        index.ok_or(Refusal::Unknown(id))
    }
}

/// A membership, and where in the log it takes over. This is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ScheduledMembership {
    /// The first choice that it governs; 0 for the founders.
    pub since: Choice,
    /// Who votes from then on.
    pub membership: Membership,
}

/// The memberships that govern the choices after the last one delivered.
///
/// A change delivered at choice `c` governs from `c + window`. So whoever has delivered `d` knows
/// who votes on every choice up to `d + window`, and that many can be in flight.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MembershipSchedule {
    window: u64,
    current: ScheduledMembership,
    /// Decided, and not yet governing. While there is one, other changes are refused.
    next: Option<ScheduledMembership>,
}

impl MembershipSchedule {
    /// The schedule of a new cluster, in which `window` choices may be in flight for all its life.
    pub fn new(founders: Membership, window: u64) -> Self {
        assert!(
            window > 0,
            "a change cannot govern the choice that decides it"
        );
        let current = ScheduledMembership {
            since: Choice(0),
            membership: founders,
        };
        Self {
            window,
            current,
            next: None,
        }
    }

    pub(crate) fn window(&self) -> u64 {
        self.window
    }

    /// Governs the first choice that is not delivered.
    pub fn current(&self) -> &Membership {
        &self.current.membership
    }

    /// The newest decided membership, which may not govern yet.
    pub fn newest(&self) -> &ScheduledMembership {
        self.next.as_ref().unwrap_or(&self.current)
    }

    /// Who votes on a choice, which must be within the window.
    pub(crate) fn governing(&self, choice: Choice) -> &Membership {
        match &self.next {
            Some(next) if choice >= next.since => &next.membership,
            _ => self.current(),
        }
    }

    /// The members of the current and the next membership, each once.
    pub fn everyone(&self) -> impl Iterator<Item = &Member> {
        let current = self.current();
        let next = self.next.iter().flat_map(|next| next.membership.members());
        let joining = next.filter(|member| current.get(member.id).is_none());
        current.members().iter().chain(joining)
    }

    /// Whether the current or the next membership has this member.
    pub(crate) fn includes(&self, id: MemberId) -> bool {
        self.everyone().any(|member| member.id == id)
    }

    /// Schedules a change that was delivered at choice `at`.
    pub(crate) fn change(&mut self, change: &Change, at: Choice) -> Result<(), Refusal> {
        let membership = self.newest().membership.after(change)?;
        if membership == self.newest().membership {
            return Ok(());
        }
        if self.next.is_some() {
            return Err(Refusal::Busy);
        }

        let since = at + self.window;
        self.next = Some(ScheduledMembership { since, membership });
        Ok(())
    }

    /// Moves past a delivered choice, and says whether another membership governs now.
    pub(crate) fn pass(&mut self, delivered: Choice) -> bool {
        let Some(next) = self.next.take_if(|next| next.since <= delivered + 1) else {
            return false;
        };
        self.current = next;
        true
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn member(id: u64) -> Member {
        Member {
            id: MemberId(id),
            name: format!("m{id}"),
            address: format!("m{id}:2380"),
            learner: false,
        }
    }

    pub(crate) fn voters(count: u64) -> Membership {
        Membership::found((0..count).map(member)).unwrap()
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
