//! [`Paper`], but a winner proposes only its own batches, as the paper's text can be read.
//!
//! Members then compete for the log, and show the capture effect: a winner's `l` falls while the
//! losers' rises, so it goes on winning and they starve.

use std::time::Duration;

use super::{Rules, multi_paxos::VIEW_TIMEOUT, paper::Paper};
use crate::pacing::CONTACT_TIMEOUT;
use crate::{BatchId, Choice, Core, Cut, Scope};

/// The member that ticks wait for may be hung, so they resume after this long.
const MAX_WITHHOLDING: Duration = Duration::from_secs(4);
/// The winner's resume this much earlier, since it can order them without a new try.
const WINNER_HEAD_START: Duration = Duration::from_secs(1);

const _: () = assert!(WINNER_HEAD_START.as_millis() < MAX_WITHHOLDING.as_millis());
// Ticks must resume before reads are held as for an outage.
const _: () = assert!(MAX_WITHHOLDING.as_millis() < CONTACT_TIMEOUT.as_millis());

pub(super) struct OwnBatchesOnly;

impl Rules for OwnBatchesOnly {
    fn scope(&self, fill_through: Choice) -> Scope {
        Scope {
            all_origins: false,
            ..Paper.scope(fill_through)
        }
    }

    /// Nobody orders another's batches, so nobody is waited for.
    fn awaited_batches(&self, _core: &Core) -> Cut {
        Cut::default()
    }

    /// The paper's Prepare is for one choice, and fails if the log has moved past it. A later vote
    /// shows that only while the log moves: the one member that knew the decision may be gone.
    fn rejects_prepare(&self, core: &Core, delivered: Choice) -> bool {
        let is_log_moving = core.now < core.contention.progress_at + VIEW_TIMEOUT;
        let has_later_vote = core.synod.highest() > delivered + 1;
        delivered < core.synod.delivered() || (is_log_moving && has_later_vote)
    }

    fn on_delivered(&self, core: &mut Core) {
        if core.is_winning() {
            core.backoff.succeeded();
        }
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

    // The rest is as in `Paper`.

    fn review(&self, core: &mut Core, waited: Duration) -> bool {
        Paper.review(core, waited)
    }

    fn max_backoff_level(&self) -> u32 {
        Paper.max_backoff_level()
    }

    fn backoff_unit(&self, core: &Core) -> Duration {
        Paper.backoff_unit(core)
    }

    fn on_won(&self, core: &mut Core) {
        Paper.on_won(core);
    }

    fn is_ousting_a_collision(&self, core: &Core) -> bool {
        Paper.is_ousting_a_collision(core)
    }

    fn contends_at_once(&self, core: &Core) -> bool {
        Paper.contends_at_once(core)
    }
}
