//! The default mode. Any winner orders everyone's batches, and keeps proposing until work has
//! waited too long or another member is clearly better placed. docs/protocol.md numbers its rules.

use std::time::Duration;

use super::Rules;
use crate::{BatchId, Choice, Core, Cut, Scope};

/// A working proposer keeps its place for this long at least, unless somebody's wait runs out.
const MIN_TENURE: Duration = Duration::from_secs(1);
/// Without a proposer, a try that has just begun gets this many round trips to win and to be heard
/// of.
const VACANCY_ROUND_TRIPS: u32 = 4;
/// An advantage that does not last this long is no cause for a takeover.
const MIN_ADVANTAGE_TIME: Duration = Duration::from_millis(100);

pub(super) struct Cooperative;

impl Rules for Cooperative {
    fn scope(&self, fill_through: Choice) -> Scope {
        Scope {
            all_origins: true,
            pipelined: true,
            open: true,
            fill_through,
        }
    }

    /// Those that a quorum holds. A proposer is not to blame for a batch that its origin is slow to
    /// spread.
    fn awaited_batches(&self, core: &Core) -> Cut {
        let held_by_quorum = |tip: BatchId| {
            let held = |id| {
                if id == core.synod.me() {
                    return Some(tip.sequence);
                }
                core.peers.get(id).map(|peer| peer.held(tip))
            };
            let sequence = core.voters().quorum_at_least(held)?;
            (sequence > 0).then(|| tip.at(sequence))
        };
        core.members_batches().filter_map(held_by_quorum).collect()
    }

    /// Rule 5, then rule 7.
    fn review(&self, core: &mut Core, waited: Duration) -> bool {
        core.review_own_try();
        waited > core.contention_timeout() || takeover_is_due(core) || core.renewal_is_due()
    }

    fn pulls_ahead(&self, _core: &Core) -> bool {
        true
    }

    fn passes_batches_on(&self) -> bool {
        true
    }
}

/// Rule 7: whether this member has been better placed than the proposer for long enough.
fn takeover_is_due(core: &mut Core) -> bool {
    let settling = if core.incumbent().is_some() {
        MIN_TENURE
    } else {
        VACANCY_ROUND_TRIPS * core.rtt
    };
    let is_settled = core.now >= core.contention.restarted_at + settling;
    if core.is_winning() || !is_settled || !core.is_better_placed() {
        core.contention.better_placed_since = None;
        return false;
    }

    let since = *core.contention.better_placed_since.get_or_insert(core.now);
    let noise = match core.incumbent() {
        None => Duration::ZERO,
        Some(_) if core.is_proposer_unhealthy() => MIN_ADVANTAGE_TIME / 2,
        Some(_) => MIN_ADVANTAGE_TIME,
    };
    // The random part keeps two equally placed members from contending together.
    core.now >= since + noise + core.backoff.pause(core.rtt) / 2
}
