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

/// A ballot. A member never uses a round twice, so a try proposes one value at most for each
/// choice.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Try {
    /// Compared first. A contender goes one above the highest that it has seen.
    pub round: u64,
    /// Breaks ties, so that no two members have the same try.
    pub member: MemberId,
}

/// Names a batch. Each start of a member is a new incarnation, whose sequence begins at 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BatchId {
    /// The member that sealed it.
    pub origin: MemberId,
    /// Which start of the origin that was.
    pub incarnation: u64,
    /// Counts that start's batches, without gaps.
    pub sequence: u64,
}

/// The batches of one incarnation of one origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Stream {
    pub(crate) origin: MemberId,
    pub(crate) incarnation: u64,
}

impl Stream {
    pub(crate) fn batch(self, sequence: u64) -> BatchId {
        BatchId {
            origin: self.origin,
            incarnation: self.incarnation,
            sequence,
        }
    }
}

impl BatchId {
    pub(crate) fn stream(self) -> Stream {
        Stream {
            origin: self.origin,
            incarnation: self.incarnation,
        }
    }

    /// Another batch of the same stream.
    pub(crate) fn at(self, sequence: u64) -> Self {
        Self { sequence, ..self }
    }
}

/// One poll of a quorum on behalf of linearizable reads.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ReadRound {
    pub(crate) incarnation: u64,
    pub(crate) number: u64,
}

/// Stands for an fsync of everything written before it was issued. The driver hands it back when
/// that has ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SyncId(pub(crate) u64);
