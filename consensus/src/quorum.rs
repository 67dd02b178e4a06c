//! Quorum arithmetic. A quorum is a majority of the voters; learners never count.
//!
//! Safety rests on one fact: any two quorums of one membership share a voter. So the promises that
//! a new try gathers include one from an acceptor of every value that may have been decided.

use std::cmp::Reverse;

use crate::{MemberId, Membership};

impl Membership {
    /// The paper's `f + 1`, for `2f + 1` voters.
    fn quorum_size(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    /// Whether the voters that agree are a quorum.
    pub fn is_quorum(&self, mut agrees: impl FnMut(MemberId) -> bool) -> bool {
        self.voters().filter(|&voter| agrees(voter)).count() >= self.quorum_size()
    }

    /// The lowest bound that a quorum's values stay at or under, such as the round trip to the
    /// nearest quorum. `None` if less than a quorum has a value.
    pub(crate) fn quorum_at_most<T: Ord>(
        &self,
        value: impl FnMut(MemberId) -> Option<T>,
    ) -> Option<T> {
        let mut values: Vec<T> = self.voters().filter_map(value).collect();
        values.sort_unstable();
        values.into_iter().nth(self.quorum_size() - 1)
    }

    /// The highest bound that a quorum's values have reached, as Raft finds its commit index.
    /// `None` if less than a quorum has a value.
    pub(crate) fn quorum_at_least<T: Ord>(
        &self,
        mut value: impl FnMut(MemberId) -> Option<T>,
    ) -> Option<T> {
        let Reverse(bound) = self.quorum_at_most(|id| value(id).map(Reverse))?;
        Some(bound)
    }
}

#[cfg(test)]
mod tests {
    use crate::membership::tests::{member, voters};
    use crate::{Change, MemberId, Membership};

    /// The learner has the highest id.
    fn voters_and_a_learner(count: u64) -> Membership {
        voters(count)
            .after(&Change::AddLearner(member(count)))
            .unwrap()
    }

    #[test]
    fn any_two_quorums_share_a_voter_and_a_learner_counts_for_nothing() {
        for count in 1..=7 {
            let membership = voters_and_a_learner(count);
            let is_quorum = |set: &u32| membership.is_quorum(|id| set >> id.0 & 1 == 1);
            let quorums: Vec<_> = (0..1 << (count + 1)).filter(is_quorum).collect();

            let voter_bits = (1 << count) - 1;
            for one in &quorums {
                assert!(quorums.iter().all(|other| one & other & voter_bits != 0));
            }

            let smallest = quorums.iter().map(|set| set.count_ones()).min();
            assert_eq!(smallest, Some(count as u32 / 2 + 1));
        }
    }

    #[test]
    fn the_bounds_are_those_that_brute_force_finds() {
        for count in 1..=5 {
            let membership = voters_and_a_learner(count);

            // Two bits for each member: no value, or one of three.
            for values in 0..1u32 << (2 * (count + 1)) {
                let value = |id: MemberId| (values >> (2 * id.0) & 3).checked_sub(1);
                let is_upper = |&bound: &u32| {
                    membership.is_quorum(|id| value(id).is_some_and(|it| it <= bound))
                };
                let is_lower = |&bound: &u32| membership.is_quorum(|id| value(id) >= Some(bound));

                assert_eq!(membership.quorum_at_most(value), (0..3).find(is_upper));
                assert_eq!(membership.quorum_at_least(value), (0..3).rfind(is_lower));
            }
        }
    }
}
