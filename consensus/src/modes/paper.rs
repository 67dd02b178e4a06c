//! Baxos as Tennage et al. describe it. A member that has a batch begins a try, and proposes only
//! its own batches, one choice at a time. After a collision it waits for `k · 2^l · 2 · RTT` ("REB
//! in Baxos").
//!
//! | In the paper | Here |
//! |---|---|
//! | A replica with a command becomes a proposer | `contends_at_once` |
//! | `k`, uniform in (0, 1), and `l`, the number of retries | `pacing/backoff.rs` |
//! | `l` falls after a success | `on_delivered` |
//! | RTT is the network's diameter | `backoff_unit` |
//! | A Prepare is for one choice | `rejects_prepare` |
//! | A repeated winner needs one round trip | Its try lasts until it is outbid |
//!
//! The rest handles what the paper leaves out: lost messages, a proposer that dies in mid-choice,
//! and the ticks that move time in the log. docs/protocol.md, under "Modes", names the two
//! weaknesses for which this is not the default.

use std::time::Duration;

use super::{Rules, multi_paxos::VIEW_TIMEOUT};
use crate::pacing::CONTACT_TIMEOUT;
use crate::{BatchId, Choice, Core, Cut, Scope};

/// The paper sets no cap. This one allows a wait of hours.
const MAX_BACKOFF_LEVEL: u32 = 16;
/// A try needs two round trips. One that has heard nothing for this many has lost its messages, and
/// is given up.
const SILENT_ROUND_TRIPS: u32 = 3;
/// The member that ticks wait for may be hung, so they resume after this long.
const MAX_WITHHOLDING: Duration = Duration::from_secs(4);
/// The winner's resume this much earlier, since it can order them without a new try.
const WINNER_HEAD_START: Duration = Duration::from_secs(1);

const _: () = assert!(WINNER_HEAD_START.as_millis() < MAX_WITHHOLDING.as_millis());
// Ticks must resume before reads are held as for an outage.
const _: () = assert!(MAX_WITHHOLDING.as_millis() < CONTACT_TIMEOUT.as_millis());

pub(super) struct Paper;

impl Rules for Paper {
    fn scope(&self, fill_through: Choice) -> Scope {
        Scope {
            all_origins: false,
            pipelined: false,
            open: false,
            fill_through,
        }
    }

    /// Nobody orders another's batches, so nobody is waited for.
    fn awaited_batches(&self, _core: &Core) -> Cut {
        Cut::default()
    }

    /// A member without batches contends only to finish a choice that another has left half
    /// decided.
    fn review(&self, core: &mut Core, waited: Duration) -> bool {
        let contention = &core.contention;
        let silence = core.now - contention.progress_at.max(contention.restarted_at);
        if !core.has_batches_in_flight() {
            return waited.min(silence) > core.contention_timeout();
        }

        if silence > SILENT_ROUND_TRIPS * self.backoff_unit(core) {
            core.synod.give_up();
        }
        false
    }

    fn max_backoff_level(&self) -> u32 {
        MAX_BACKOFF_LEVEL
    }

    /// The network's diameter. Twice that lets any other member finish both phases undisturbed.
    fn backoff_unit(&self, core: &Core) -> Duration {
        core.peers.diameter(core.now, core.voters()).max(core.rtt)
    }

    /// The paper's Prepare is for one choice, and fails if the log has moved past it. A later vote
    /// shows that only while the log moves: the one member that knew the decision may be gone.
    fn rejects_prepare(&self, core: &Core, delivered: Choice) -> bool {
        let is_log_moving = core.now < core.contention.progress_at + VIEW_TIMEOUT;
        let has_later_vote = core.synod.highest() > delivered + 1;
        delivered < core.synod.delivered() || (is_log_moving && has_later_vote)
    }

    /// Only a decided choice is a success.
    fn on_won(&self, _core: &mut Core) {}

    fn on_delivered(&self, core: &mut Core) {
        if core.is_winning() {
            core.backoff.succeeded();
        }
    }

    /// A winner that is outbid with batches left to order must retry, so it backs off.
    fn is_ousting_a_collision(&self, core: &Core) -> bool {
        core.has_batches_in_flight()
    }

    /// There is no leader to wait for: a batch is cause enough, once the backoff has passed.
    fn contends_at_once(&self, core: &Core) -> bool {
        let pause = || self.backoff_unit(core).mul_f64(core.contention.pause_units);
        core.has_batches_in_flight()
            && core.synod.attempt().is_none()
            && core.now - core.contention.collided_at >= pause()
    }

    /// Ticks would starve a member that has something to order. So they wait for it, and without a
    /// winner only the member with the lowest id ticks.
    fn withholds_tick(&self, core: &Core) -> bool {
        let has_own_work =
            core.has_batches_in_flight() || core.must_reach() > core.synod.delivered();
        if core.is_winning() && has_own_work && core.lacks_fresh_stamp() {
            return false;
        }

        let head_start = if core.is_winning() {
            WINNER_HEAD_START
        } else {
            Duration::ZERO
        };
        if core.now + head_start >= core.time_moved_at + MAX_WITHHOLDING {
            return false;
        }

        let peers = core.peers.in_touch(core.now);
        let mut rivals =
            peers.filter(|&(id, peer)| core.voters().is_voter(id) && !peer.status.retired);
        rivals.any(|(id, peer)| {
            let is_waiting = |tip: &BatchId| {
                tip.origin == id
                    && tip.incarnation == peer.status.ping.incarnation
                    && !core.synod.frontier().covers(*tip)
            };
            let ticks_instead = !core.is_winning() && id < core.synod.me();
            peer.status.holds.iter().any(is_waiting) || ticks_instead
        })
    }
}
