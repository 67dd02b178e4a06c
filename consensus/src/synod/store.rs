//! The batches that a member holds. A cut names batches without carrying them, so votes and
//! deliveries wait on this store.

use std::{collections::BTreeMap, sync::Arc};

use crate::{Batch, BatchId, Cut, MemberId, ids::Stream};

/// Undelivered batches of one stream: twice what an origin may have in flight.
pub(crate) const MAX_WAITING_BYTES: usize = 64 << 20;
/// Those beyond a gap get less room, so that they cannot crowd out the ones that would close it.
const MAX_WAITING_BYTES_BEYOND_GAP: usize = 16 << 20;

const _: () = assert!(MAX_WAITING_BYTES_BEYOND_GAP < MAX_WAITING_BYTES);

/// The undelivered batches of one stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Waiting {
    /// Every batch up to this sequence is delivered or here.
    held: u64,
    batches: BTreeMap<u64, Arc<Batch>>,
    /// The weight of `batches`.
    bytes: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Store {
    /// The highest delivered batch of each origin.
    frontier: Cut,
    waiting: BTreeMap<Stream, Waiting>,
    /// Delivered, and kept for peers that lag.
    kept: BTreeMap<BatchId, Arc<Batch>>,
}

impl Store {
    pub(crate) fn frontier(&self) -> &Cut {
        &self.frontier
    }

    /// The sequence up to which every batch in the stream of `id` is delivered or held.
    pub(crate) fn held(&self, id: BatchId) -> u64 {
        self.waiting
            .get(&id.stream())
            .map_or_else(|| self.frontier.sequence_in(id), |waiting| waiting.held)
    }

    /// Whether a cut with this tip could be delivered.
    pub(crate) fn holds(&self, tip: BatchId) -> bool {
        self.frontier.covers(tip) || self.held(tip) >= tip.sequence
    }

    /// The highest batch of each stream that has no gap below it.
    pub(crate) fn tips(&self) -> impl Iterator<Item = BatchId> + '_ {
        let streams = self.waiting.iter().filter(|(_, waiting)| waiting.held > 0);
        streams.map(|(stream, waiting)| stream.batch(waiting.held))
    }

    pub(crate) fn get(&self, id: BatchId) -> Option<&Arc<Batch>> {
        self.waiting
            .get(&id.stream())
            .and_then(|waiting| waiting.batches.get(&id.sequence))
            .or(self.kept.get(&id))
    }

    pub(crate) fn undelivered(&self) -> impl Iterator<Item = &Arc<Batch>> {
        self.waiting
            .values()
            .flat_map(|waiting| waiting.batches.values())
    }

    pub(crate) fn waiting_bytes(&self, stream: Stream) -> usize {
        self.waiting.get(&stream).map_or(0, |waiting| waiting.bytes)
    }

    pub(super) fn undelivered_bytes(&self) -> usize {
        self.waiting.values().map(|waiting| waiting.bytes).sum()
    }

    pub(super) fn has_room_for(&self, id: BatchId) -> bool {
        let is_next_in_line = id.sequence == self.held(id) + 1;
        let limit = if is_next_in_line {
            MAX_WAITING_BYTES
        } else {
            MAX_WAITING_BYTES_BEYOND_GAP
        };
        self.waiting_bytes(id.stream()) < limit
    }

    /// Says whether the batch is new.
    pub(super) fn insert(&mut self, batch: &Arc<Batch>) -> bool {
        if self.holds(batch.id) || self.get(batch.id).is_some() {
            return false;
        }

        let held = self.held(batch.id);
        let waiting = self.waiting.entry(batch.id.stream()).or_default();
        waiting.held = held;
        waiting.bytes += batch.weight();
        waiting.batches.insert(batch.id.sequence, batch.clone());
        waiting.close_gaps();
        true
    }

    /// Moves the frontier to a tip that is held, and returns the batches that it passes.
    pub(super) fn deliver(&mut self, tip: BatchId) -> Vec<Arc<Batch>> {
        if self.frontier.covers(tip) {
            return Vec::new();
        }
        let sequences = self.frontier.sequence_in(tip) + 1..=tip.sequence;
        let batches: Vec<_> = sequences
            .map(|sequence| self.get(tip.at(sequence)).expect("the tip is held").clone())
            .collect();
        self.kept
            .extend(batches.iter().map(|batch| (batch.id, batch.clone())));
        self.skip_to(tip);
        batches
    }

    /// Moves the frontier, and drops what it passes.
    pub(super) fn skip_to(&mut self, tip: BatchId) {
        self.frontier.raise(tip);
        let is_left_behind =
            |stream: &Stream| stream.origin == tip.origin && stream.incarnation < tip.incarnation;
        self.waiting.retain(|stream, _| !is_left_behind(stream));

        let waiting = self.waiting.entry(tip.stream()).or_default();
        while let Some(first) = waiting.batches.first_entry()
            && *first.key() <= tip.sequence
        {
            waiting.bytes -= first.remove().weight();
        }
        assert_eq!(
            waiting.batches.is_empty(),
            waiting.bytes == 0,
            "the waiting batches are miscounted"
        );

        waiting.held = waiting.held.max(tip.sequence);
        waiting.close_gaps();
    }

    pub(super) fn forget(&mut self, delivered: BatchId) {
        self.kept.remove(&delivered);
    }

    pub(super) fn drop_origins(&mut self, removed: &[MemberId]) {
        self.waiting
            .retain(|stream, _| !removed.contains(&stream.origin));
    }
}

impl Waiting {
    fn close_gaps(&mut self) {
        while self.batches.contains_key(&(self.held + 1)) {
            self.held += 1;
        }
    }
}
