//! Finding the watches that want a change, on the store's thread.

use std::{collections::BTreeMap, mem, sync::Arc};

use super::target::{Target, weight};
use crate::{View, history::Change, key::Key};

/// A stream that has this much waiting is cut off, and catches up from the history. It holds the largest put with
/// its previous value.
const INBOX_BYTES: u64 = 4 << 20;

pub(super) type Wake = Box<dyn Fn() + Send>;

/// A stream, and a watch on it.
pub(super) type Address = (u64, i64);

/// Each watch with the first revision that it wants.
type Subscribers = BTreeMap<Address, (Arc<Target>, i64)>;

#[derive(Default)]
pub(crate) struct Hub {
    /// The watches that are fed, by the length of their range's stem and then by that stem. So a change costs one
    /// lookup for each length in use, however many watches there are.
    stems: BTreeMap<usize, BTreeMap<Key, Subscribers>>,
    inboxes: BTreeMap<u64, (Inbox, Wake)>,
    streams_opened: u64,
}

#[derive(Default)]
pub(super) struct Inbox {
    /// Whole revisions, by watch.
    pub(super) changes: BTreeMap<i64, Vec<Change>>,
    /// The first revision that was not delivered.
    pub(super) cut_off_at: Option<i64>,
    bytes: u64,
}

impl Inbox {
    fn add(&mut self, watch_id: i64, change: Change) {
        let revision = change.revision();
        self.bytes += weight(&change);
        self.changes.entry(watch_id).or_default().push(change);
        if self.bytes > INBOX_BYTES {
            self.cut_off_at = Some(revision);
            for changes in self.changes.values_mut() {
                changes.truncate(changes.partition_point(|change| change.revision() < revision));
            }
        }
    }
}

impl Hub {
    /// Delivers the changes from this revision on.
    pub(crate) fn feed(&mut self, view: &View, from: i64) {
        if self.stems.is_empty() {
            return;
        }
        for change in view.history.changes_from(from) {
            let key = &*change.version.key;
            let nearby = self
                .stems
                .range(..=key.len())
                .filter_map(|(length, stems)| stems.get(&key[..*length]));
            for ((stream, watch_id), (target, first)) in nearby.flatten() {
                if change.revision() < *first || !target.wants(&change.version) {
                    continue;
                }
                let (inbox, wake) = self
                    .inboxes
                    .get_mut(stream)
                    .expect("a stream outlives its watches");
                if inbox.bytes == 0 {
                    wake();
                }
                if inbox.cut_off_at.is_none() {
                    inbox.add(*watch_id, target.select(change));
                }
            }
        }
    }

    /// The state was replaced, so every watch must find this revision in the new history.
    pub(crate) fn cut_off_all(&mut self, _view: &View, from: i64) {
        for (inbox, wake) in self.inboxes.values_mut() {
            inbox.cut_off_at.get_or_insert(from);
            wake();
        }
    }

    pub(super) fn open(&mut self, wake: Wake) -> u64 {
        self.streams_opened += 1;
        self.inboxes
            .insert(self.streams_opened, (Inbox::default(), wake));
        self.streams_opened
    }

    /// The stream must have no subscriptions left.
    pub(super) fn close(&mut self, stream: u64) {
        self.inboxes.remove(&stream);
    }

    pub(super) fn take_inbox(&mut self, stream: u64) -> Inbox {
        self.inboxes
            .get_mut(&stream)
            .map(|(inbox, _)| mem::take(inbox))
            .unwrap_or_default()
    }

    pub(super) fn subscribe(&mut self, address: Address, target: &Arc<Target>, first: i64) {
        let stem = target.span().stem();
        let subscribers = self
            .stems
            .entry(stem.len())
            .or_default()
            .entry(Key::new(stem))
            .or_default();
        subscribers.insert(address, (target.clone(), first));
    }

    /// Returns whether the watch was fed.
    pub(super) fn unsubscribe(&mut self, address: Address, target: &Target) -> bool {
        let stem = target.span().stem();
        let Some(stems) = self.stems.get_mut(&stem.len()) else {
            return false;
        };
        let Some(subscribers) = stems.get_mut(stem) else {
            return false;
        };
        let was_fed = subscribers.remove(&address).is_some();
        if subscribers.is_empty() {
            stems.remove(stem);
        }
        if stems.is_empty() {
            self.stems.remove(&stem.len());
        }
        was_fed
    }
}
