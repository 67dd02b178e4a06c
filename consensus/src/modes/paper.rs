//! Baxos as Tennage et al. describe it. A member that has a batch begins a try. Whoever wins
//! proposes every batch that it holds, one choice at a time. After a collision a member waits for
//! `k · 2^l · 2 · RTT` ("REB in Baxos").
//!
//! | In the paper | Here |
//! |---|---|
//! | A replica with a command becomes a proposer | `contends_at_once` |
//! | `k`, uniform in (0, 1), and `l`, the number of retries | `pacing/backoff.rs` |
//! | `l` falls after a success | `on_delivered` |
//! | RTT is the network's diameter | `backoff_unit` |
//! | A repeated winner needs one round trip | Its try lasts until it is outbid |
//! | A Prepare is for one choice, and the next rides on each Propose | `rejects_prepare` |
//!
//! `review` handles what the paper leaves out: lost messages, and a proposer that dies in
//! mid-choice. `own_batches.rs` has the other way to read what a winner proposes.

use std::time::Duration;

use super::Rules;
use crate::{Choice, Core, Cut, Scope};

/// The paper sets no cap. This one allows a wait of hours.
const MAX_BACKOFF_LEVEL: u32 = 16;
/// A try needs two round trips. One that has heard nothing for this many has lost its messages, and
/// is given up.
const SILENT_ROUND_TRIPS: u32 = 3;
/// A working winner has a choice decided every round trip. After this many without, it is stuck.
const WORKING_ROUND_TRIPS: u32 = 2;

pub(super) struct Paper;

impl Rules for Paper {
    fn scope(&self, fill_through: Choice) -> Scope {
        Scope {
            all_origins: true,
            pipelined: false,
            open: false,
            fill_through,
        }
    }

    fn awaited_batches(&self, core: &Core) -> Cut {
        core.members_batches().collect()
    }

    /// A member without batches of its own contends only for work that another has left.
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

    /// In the paper a Prepare is for one choice. If we have voted on that one, it cannot take the
    /// next from the winner, whose Prepare for that came with its Propose. Here a promise covers
    /// all later choices, so the same takes a rejection. That holds only while the winner works:
    /// otherwise someone must finish its choice.
    fn rejects_prepare(&self, core: &Core, delivered: Choice) -> bool {
        let works_until = core.contention.delivered_at + WORKING_ROUND_TRIPS * core.rtt;
        let has_voted = core.synod.highest() > delivered;
        delivered < core.synod.delivered() || (has_voted && core.now < works_until)
    }

    /// Only a decided choice is a success.
    fn on_won(&self, _core: &mut Core) {}

    /// A member has also succeeded when another winner orders a batch of its. Otherwise `l` would
    /// rise without end beside a working winner, and nobody would take over from a dead one.
    fn on_delivered(&self, core: &mut Core) {
        let delivered = core.synod.frontier().sequence_in(core.synod.last_sealed());
        let is_ordered = delivered > core.contention.own_batches_delivered;
        core.contention.own_batches_delivered = delivered;

        if is_ordered || core.is_winning() {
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

    /// An origin sends a batch once, and cannot take over from a working winner that missed it.
    fn pulls_ahead(&self, core: &Core) -> bool {
        core.is_winning()
    }
}
