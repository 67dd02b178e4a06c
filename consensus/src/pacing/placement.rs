//! Lets a clearly better-placed member take over. This also answers a delay on the proposer that is too small
//! to make anyone's wait run out.

use std::time::Duration;

use super::Core;
use crate::MemberId;

/// A takeover pauses writes for a round trip, so it must gain this share of the latency, and this much time.
const WORTHWHILE_SHARE: f64 = 0.04;
const WORTHWHILE_TIME: Duration = Duration::from_millis(4);
/// Members measure slightly different figures. Within this of the best, each counts itself in, and chance decides.
const TIE: Duration = Duration::from_millis(2);

impl Core {
    /// Whether this member is about the best of the steady voters, and clearly better than whoever proposes now.
    /// If that one must be replaced in any case, all count whose links are calm at the moment.
    pub(crate) fn is_better_placed(&self) -> bool {
        let voters = self.voters();
        let calm = || {
            self.peers
                .in_touch(self.now)
                .filter(|&(id, peer)| !peer.late && voters.is_voter(id))
        };
        let urgent = self.is_proposer_ailing();
        let fit = (urgent || self.is_steady()) && self.peers.is_majority(voters, |peer| !peer.late);
        let Some(own) = fit.then(|| self.write_latency(self.synod.me())).flatten() else {
            return false;
        };
        let worthwhile = own + own.mul_f64(WORTHWHILE_SHARE).max(WORTHWHILE_TIME);
        if self
            .incumbent()
            .and_then(|id| self.write_latency(id))
            .is_some_and(|latency| latency <= worthwhile)
        {
            return false;
        }
        let mut rivals =
            calm().filter(|(_, peer)| !peer.status.retired && (urgent || peer.status.steady));
        !rivals.any(|(id, _)| {
            self.write_latency(id)
                .is_some_and(|latency| latency + TIE < own)
        })
    }

    pub(crate) fn is_proposer_ailing(&self) -> bool {
        self.incumbent()
            .and_then(|id| self.peers.get(id))
            .is_none_or(|peer| peer.late)
    }

    /// The peer that is proposing, if it is in touch.
    pub(crate) fn incumbent(&self) -> Option<MemberId> {
        let last = self.synod.promised().member;
        self.peers
            .get(last)
            .filter(|peer| peer.status.winning && peer.is_in_touch(self.now))
            .map(|_| last)
    }

    /// The mean time for a write, if `proposer` orders it: from its origin to the proposer, on to a majority,
    /// and back. Only origins with calm links count, and links are taken as they measure them.
    fn write_latency(&self, proposer: MemberId) -> Option<Duration> {
        let (voters, me) = (self.voters(), self.synod.me());
        let calm = |&id: &MemberId| id == me || self.peers.get(id).is_some_and(|peer| !peer.late);
        let one_way = |from, to| {
            self.peers
                .between(self.now, from, to)
                .map(|round_trip| round_trip / 2)
        };
        let latency = |origin| {
            let back = voters.majority_within(|voter| {
                Some(one_way(voter, proposer)? + one_way(origin, voter)?)
            })?;
            Some(one_way(origin, proposer)? + back)
        };
        let latencies = voters
            .voters()
            .filter(calm)
            .map(latency)
            .collect::<Option<Vec<_>>>()?;
        latencies
            .iter()
            .sum::<Duration>()
            .checked_div(latencies.len() as u32)
    }
}
