//! The paper's baseline. Members forward their batches to a leader, which keeps its place until it
//! has been silent, or has left work undone, for a view timeout.

use std::time::Duration;

use super::Rules;
use crate::{Choice, Core, Cut, MemberId, Scope, Try};

/// As in the paper.
pub(super) const VIEW_TIMEOUT: Duration = Duration::from_secs(5);
/// An election needs two round trips, so another begins only after twice the time that work may
/// wait.
const ELECTION_TIMEOUTS: u32 = 2;

pub(super) struct MultiPaxos;

impl Rules for MultiPaxos {
    fn scope(&self, fill_through: Choice) -> Scope {
        Scope {
            all_origins: true,
            pipelined: true,
            open: false,
            fill_through,
        }
    }

    /// A follower sees only its own.
    fn awaited_batches(&self, core: &Core) -> Cut {
        let own_stream = core.synod.last_sealed().stream();
        core.members_batches()
            .filter(|tip| tip.stream() == own_stream)
            .collect()
    }

    fn review(&self, core: &mut Core, waited: Duration) -> bool {
        core.review_own_try();
        view_has_ended(core, waited) || core.renewal_is_due()
    }

    fn batch_recipient(&self, core: &Core) -> Option<MemberId> {
        let leader = core.synod.promised().member;
        core.peers.get(leader).map(|_| leader)
    }

    fn relays_every_batch(&self) -> bool {
        true
    }

    fn pulls_ahead(&self, core: &Core) -> bool {
        core.is_winning()
    }
}

/// Whether to stand for election: there is no leader, or the leader gets nothing done.
fn view_has_ended(core: &Core, waited: Duration) -> bool {
    let timeout = VIEW_TIMEOUT + core.backoff.pause(core.rtt);
    let promised = core.synod.promised();

    // A member that has just started has not had the time to hear from the leader that it knew.
    let mut peers = core.peers.iter();
    let has_leader =
        peers.any(|(_, peer)| peer.status.winning && core.now < peer.heard_at + timeout);
    let awaits_leader = core.peers.get(promised.member).is_none()
        && core.now < timeout
        && promised != Try::default();
    let is_vacant = !has_leader && !awaits_leader && !core.is_winning();
    let needs_election = is_vacant
        && core.now > core.contention.restarted_at + ELECTION_TIMEOUTS * core.contention_timeout();

    // A leader may have adopted a value whose batches were lost with their only disk. A new try is
    // free of it.
    let is_stranded = core.is_winning() && core.synod.parked().next().is_some() && waited > timeout;

    let is_stalled = waited.min(core.now - core.contention.progress_at) > timeout;
    needs_election || is_stranded || is_stalled
}
