//! What is ordered (batches), and what is agreed on (cuts).

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{BatchId, Change, MemberId, Stamp, Version};

/// An estimate for a batch's header, its `Arc`, and the map entries that point to it.
const BATCH_OVERHEAD_BYTES: usize = 4 * size_of::<Batch>();

/// One item in the log. This is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Entry {
    /// For the state machine.
    Command(Bytes),
    /// For the membership schedule.
    Change(Box<Change>),
    /// Every member hashes its state here, and keeps the hash under this number.
    Marker(u64),
    /// The cluster has this version from the next choice on.
    Upgrade(Version),
    /// The last entry of each batch since version 2.
    Stamp(Box<Stamp>),
}

impl Entry {
    /// The oldest version whose members can read it.
    pub fn version(&self) -> Version {
        match self {
            Self::Command(_) | Self::Marker(_) => Version::V1,
            Self::Change(change) if !matches!(**change, Change::Update { .. }) => Version::V1,
            Self::Change(_) | Self::Stamp(_) => Version::V2,
            Self::Upgrade(version) => *version,
        }
    }

    /// Roughly what it takes in memory.
    pub fn weight(&self) -> usize {
        match self {
            Self::Command(bytes) => size_of::<Self>() + bytes.len(),
            _ => size_of::<Self>(),
        }
    }
}

/// Entries that one member's clients submitted, in order. This is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Batch {
    /// Never used for another batch, even after a crash.
    pub id: BatchId,
    /// The uptime if the batch has a stamp, and otherwise milliseconds since the Unix epoch.
    pub sealed_ms: u64,
    /// They run in this order, and all expire together.
    pub entries: Vec<Entry>,
}

impl Batch {
    pub(crate) fn stamp(&self) -> Option<&Stamp> {
        if let Some(Entry::Stamp(stamp)) = self.entries.last() {
            Some(stamp)
        } else {
            None
        }
    }

    /// It only moves time in the log.
    pub(crate) fn is_tick(&self) -> bool {
        matches!(self.entries[..], [Entry::Stamp(_)])
    }

    /// Roughly what it takes in memory, with its place in the indexes.
    pub fn weight(&self) -> usize {
        let entries: usize = self.entries.iter().map(Entry::weight).sum();
        BATCH_OVERHEAD_BYTES + entries
    }
}

/// The highest batch of each of some origins. As a choice's value it orders every batch up to those
/// that no earlier choice has, and an empty cut orders nothing.
///
/// A later incarnation is higher than all of an earlier one: once it is ordered, what remains of
/// the earlier one never is. Those batches' clients went with the process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Cut(Vec<BatchId>);

impl Cut {
    /// The highest batch of each origin, in the order of the origins' ids.
    pub fn tips(&self) -> impl Iterator<Item = BatchId> + '_ {
        self.0.iter().copied()
    }

    /// An empty cut is a no-op, which fills a choice without ordering anything.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn tip(&self, origin: MemberId) -> Option<BatchId> {
        self.tips().find(|tip| tip.origin == origin)
    }

    /// Whether the batch is at or below its origin's tip.
    pub fn covers(&self, id: BatchId) -> bool {
        self.tip(id.origin).is_some_and(|tip| tip >= id)
    }

    /// The highest sequence that this cut covers in the stream of `id`, which it must not have left
    /// behind.
    pub(crate) fn sequence_in(&self, id: BatchId) -> u64 {
        self.tip(id.origin)
            .filter(|tip| tip.incarnation == id.incarnation)
            .map_or(0, |tip| tip.sequence)
    }

    /// Makes the cut cover this batch too.
    pub(crate) fn raise(&mut self, id: BatchId) {
        match self.0.binary_search_by_key(&id.origin, |tip| tip.origin) {
            Ok(index) => self.0[index] = self.0[index].max(id),
            Err(index) => self.0.insert(index, id),
        }
    }
}

impl FromIterator<BatchId> for Cut {
    fn from_iter<I: IntoIterator<Item = BatchId>>(ids: I) -> Self {
        let mut cut = Self::default();
        for id in ids {
            cut.raise(id);
        }
        cut
    }
}
