//! What the learner hands out: each delivered choice, and the state that a snapshot must keep.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Batch, BatchId, Choice, Cut, LogClock, MembershipSchedule, Refusal, Time, Version};

/// An estimate for a decision's fields, its `Arc` and its cut.
const DECISION_OVERHEAD_BYTES: usize = 2 * size_of::<Decision>();

/// All that the protocol needs to go on from a choice without the log before it. This is a stored
/// format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The last choice that it covers.
    pub choice: Choice,
    /// The highest delivered batch of each origin.
    pub frontier: Cut,
    /// Who votes on the choices after it.
    pub schedule: MembershipSchedule,
    /// How many commands have been delivered.
    pub position: u64,
    /// Time in the log at that choice.
    pub clock: LogClock,
    /// The cluster version for the next choice.
    pub version: Version,
}

impl Checkpoint {
    /// That of a new cluster.
    pub fn first(schedule: MembershipSchedule, version: Version) -> Self {
        Self {
            choice: Choice(0),
            frontier: Cut::default(),
            schedule,
            position: 0,
            clock: LogClock::default(),
            version,
        }
    }
}

/// A delivered choice. It is the same on every member, and on replay.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Decision {
    /// Its position in the log.
    pub choice: Choice,
    /// The value that was decided.
    pub cut: Cut,
    /// What it orders, in order.
    pub batches: Vec<Arc<Batch>>,
    /// Those of the batches that came too late. None of their entries counts.
    pub expired: Vec<BatchId>,
    /// How many commands came before it.
    pub position: u64,
    /// Time in the log, with all of the batches taken in.
    pub time: Time,
    /// What became of each membership change in the batches that count.
    pub changes: Vec<Result<(), Refusal>>,
}

impl Decision {
    /// Roughly what it takes in memory.
    pub fn weight(&self) -> usize {
        let batches: usize = self.batches.iter().map(|batch| batch.weight()).sum();
        DECISION_OVERHEAD_BYTES + batches
    }
}
