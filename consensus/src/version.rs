//! The cluster version: which entries, records and verdicts the members have agreed to use.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Rises through the log once every member knows the next one, and never falls. Replay follows the
/// version that the log had at each choice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version(pub u32);

impl Version {
    /// Time in the log is the date, and a batch runs however late it is ordered.
    pub const V1: Self = Self(1);
    /// Time in the log is measured, batches expire, peers remember each other's starts, and a
    /// member can move.
    pub const V2: Self = Self(2);
    /// The newest that this release knows.
    pub const NEWEST: Self = Self::V2;
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
