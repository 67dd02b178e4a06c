//! The numbers that name things.

use std::{fmt, ops::Add};

use serde::{Deserialize, Serialize};

/// Drawn at random by an empty disk, so a wiped disk can never pass for the member it once was.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct MemberId(pub u64);

impl fmt::Display for MemberId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

/// A position in the log. The first is 1.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Choice(pub u64);

impl Add<u64> for Choice {
    type Output = Self;

    fn add(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }
}

/// A ballot. A member never uses a round twice, so a try proposes one value at most for each choice.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Try {
    pub round: u64,
    pub member: MemberId,
}

/// Names a batch. Each start of a member is a new incarnation, whose sequence begins at 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BatchId {
    pub origin: MemberId,
    pub incarnation: u64,
    pub sequence: u64,
}

/// The batches of one incarnation of one origin.
pub(crate) type Stream = (MemberId, u64);

impl BatchId {
    pub(crate) fn stream(self) -> Stream {
        (self.origin, self.incarnation)
    }

    pub(crate) fn at(self, sequence: u64) -> Self {
        Self { sequence, ..self }
    }
}

/// One poll of a majority on behalf of linearizable reads.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ReadRound {
    pub(crate) incarnation: u64,
    pub(crate) number: u64,
}

/// Stands for a sync of everything written before it was issued.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SyncId(pub(crate) u64);
