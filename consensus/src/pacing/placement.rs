//! Lets a clearly better-placed member take over. This also answers a delay on the proposer that is
//! too small to make anyone's wait run out.

use std::time::Duration;

use super::Core;
use crate::MemberId;

/// A takeover pauses writes for a round trip, so it must gain this share of the latency.
const MIN_GAIN_SHARE: f64 = 0.04;
/// It must also gain this much, since on a LAN any share is noise.
const MIN_GAIN: Duration = Duration::from_millis(4);
/// Members measure slightly different figures. Within this of the best, each counts itself in, and
/// chance decides.
const TIE: Duration = Duration::from_millis(2);

// Otherwise two members that tie could take over from each other for ever.
const _: () = assert!(TIE.as_millis() < MIN_GAIN.as_millis());

impl Core {
    /// Whether this member is about the best of the steady voters, and clearly better than whoever
    /// proposes now. If that one must be replaced in any case, all count whose links are calm at
    /// the moment.
    pub(crate) fn is_better_placed(&self) -> bool {
        let voters = self.voters();
        let is_urgent = self.is_proposer_unhealthy();

        // 1. Our own links must be calm.
        let is_calm = self.peers.is_quorum(voters, |peer| !peer.late);
        if !(is_calm && (is_urgent || self.is_steady())) {
            return false;
        }
        let Some(own) = self.write_latency(self.synod.me()) else {
            return false;
        };

        // 2. The gain must be worth the pause.
        let min_gain = own.mul_f64(MIN_GAIN_SHARE).max(MIN_GAIN);
        let present = self.incumbent().and_then(|id| self.write_latency(id));
        if present.is_some_and(|present| present <= own + min_gain) {
            return false;
        }

        // 3. No other candidate may be clearly better.
        !self.peers.in_touch(self.now).any(|(id, peer)| {
            let is_fit = !peer.late && (is_urgent || peer.status.steady);
            let is_candidate = is_fit && voters.is_voter(id) && !peer.status.retired;
            is_candidate && self.write_latency(id).is_some_and(|it| it + TIE < own)
        })
    }

    /// Whether no peer is proposing, or the one that is answers late.
    pub(crate) fn is_proposer_unhealthy(&self) -> bool {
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

    /// The mean time for a write, if `proposer` orders it: from its origin to the proposer, on to a
    /// quorum, and back. Only origins with calm links count, and links are taken as they measure
    /// them.
    fn write_latency(&self, proposer: MemberId) -> Option<Duration> {
        let voters = self.voters();
        let is_calm = |&id: &MemberId| {
            id == self.synod.me() || self.peers.get(id).is_some_and(|peer| !peer.late)
        };
        let one_way = |from, to| Some(self.peers.between(self.now, from, to)? / 2);

        let mut total = Duration::ZERO;
        let mut origins = 0;
        for origin in voters.voters().filter(is_calm) {
            let back_through = |voter| Some(one_way(voter, proposer)? + one_way(origin, voter)?);
            total += one_way(origin, proposer)? + voters.quorum_at_most(back_through)?;
            origins += 1;
        }
        total.checked_div(origins)
    }
}
