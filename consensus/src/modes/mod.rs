//! When a member begins a try, and what it proposes. Nothing else differs between the modes, and
//! none of it can break safety: all share one acceptor, one log and one transport.

mod cooperative;
mod multi_paxos;
mod own_batches;
mod paper;

use std::time::Duration;

use crate::{Choice, Core, Cut, MemberId, Scope};

/// How a member proposes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Any winner orders everyone's batches, and members contend only when work has waited too
    /// long.
    Cooperative,
    /// The paper's design: every member with a batch contends, and the winner orders everyone's,
    /// one choice at a time.
    Paper,
    /// As `Paper`, but a winner orders only its own batches.
    PaperOwnBatchesOnly,
    /// The paper's baseline: an elected leader, and a view timeout.
    MultiPaxos,
}

impl Mode {
    pub(crate) fn rules(self) -> &'static dyn Rules {
        match self {
            Self::Cooperative => &cooperative::Cooperative,
            Self::Paper => &paper::Paper,
            Self::PaperOwnBatchesOnly => &own_batches::OwnBatchesOnly,
            Self::MultiPaxos => &multi_paxos::MultiPaxos,
        }
    }
}

/// It keeps the longest wait to a few seconds on a WAN.
const MAX_BACKOFF_LEVEL: u32 = 4;

/// What [`Core`] asks of its mode. The defaults suit a mode in which one winner proposes for
/// everyone.
pub(crate) trait Rules {
    /// What a winner may propose. Choices up to `fill_through` are proposed even if there is
    /// nothing to order.
    fn scope(&self, fill_through: Choice) -> Scope;

    /// The batches that a working proposer should be ordering now. If they wait too long, there is
    /// none.
    fn awaited_batches(&self, core: &Core) -> Cut;

    /// Runs on every tick, and says whether to begin a try. `waited` is the age of the oldest
    /// pending work.
    fn review(&self, core: &mut Core, waited: Duration) -> bool;

    fn max_backoff_level(&self) -> u32 {
        MAX_BACKOFF_LEVEL
    }

    /// The RTT of the paper's backoff formula.
    fn backoff_unit(&self, core: &Core) -> Duration {
        core.rtt
    }

    /// Whether to reject a Prepare that the acceptor would promise. `delivered` is how far its
    /// sender has got.
    fn rejects_prepare(&self, _core: &Core, _delivered: Choice) -> bool {
        false
    }

    /// A quorum has promised our try.
    fn on_won(&self, core: &mut Core) {
        core.backoff.succeeded();
    }

    /// A choice has been delivered.
    fn on_delivered(&self, _core: &mut Core) {}

    /// Whether the end of a try that had won counts as a collision.
    fn is_ousting_a_collision(&self, _core: &Core) -> bool {
        false
    }

    /// Runs after every input, and says whether to begin a try without waiting for the next tick.
    fn contends_at_once(&self, _core: &Core) -> bool {
        false
    }

    /// Whether a tick that is due should wait.
    fn withholds_tick(&self, _core: &Core) -> bool {
        false
    }

    /// The one member to which our batches go. Otherwise they go to all.
    fn batch_recipient(&self, _core: &Core) -> Option<MemberId> {
        None
    }

    /// Whether the proposer sends every batch on to the acceptors, and not only those of an erratic
    /// origin.
    fn relays_every_batch(&self) -> bool {
        false
    }

    /// Whether to fetch batches that a peer holds and no vote needs yet, because we may be the one
    /// to order them.
    fn pulls_ahead(&self, _core: &Core) -> bool {
        false
    }

    /// Whether a peer that pulls another origin's batches is passed the next ones unasked.
    fn passes_batches_on(&self) -> bool {
        false
    }
}
