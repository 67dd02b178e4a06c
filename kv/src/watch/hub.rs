//! Finding the watches that want a change, on the store's thread.

use std::{collections::BTreeMap, mem, sync::Arc};

use parking_lot::{Mutex, RwLock};

use super::target::{Target, weight};
use crate::{View, history::Change, key::Key};

/// A stream that has this much waiting is cut off, and catches up from the history. It holds the
/// largest put with its previous value.
const MAX_INBOX_BYTES: u64 = 4 << 20;

pub(super) type Wake = Box<dyn Fn() + Send>;

/// What the store's thread shares with readers.
pub(crate) struct Published {
    pub(crate) view: RwLock<Arc<View>>,
    /// The view changes only under this lock, so whoever holds it finds the watches fed up to the
    /// view's revision.
    pub(crate) hub: Mutex<Hub>,
}

impl Published {
    pub(crate) fn view(&self) -> Arc<View> {
        self.view.read().clone()
    }
}

/// Names a watch among those of all streams.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address {
    stream: u64,
    watch_id: i64,
}

impl Address {
    pub(super) fn new(stream: u64, watch_id: i64) -> Self {
        Self { stream, watch_id }
    }
}

struct Subscription {
    target: Arc<Target>,
    /// It wants no change before this.
    first_revision: i64,
}

type Subscribers = BTreeMap<Address, Subscription>;

/// The hub's end of one stream.
struct Outlet {
    inbox: Inbox,
    /// Called when the inbox stops being empty.
    wake: Wake,
}

#[derive(Default)]
pub(crate) struct Hub {
    /// The watches that are fed, by the length of their range's prefix and then by that prefix. So
    /// a change costs one lookup for each length in use, however many watches there are.
    prefixes: BTreeMap<usize, BTreeMap<Key, Subscribers>>,
    outlets: BTreeMap<u64, Outlet>,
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
        if self.bytes > MAX_INBOX_BYTES {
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
        if self.prefixes.is_empty() {
            return;
        }
        for change in view.history.changes_from(from) {
            let key = &*change.version.key;
            let nearby = self
                .prefixes
                .range(..=key.len())
                .filter_map(|(length, prefixes)| prefixes.get(&key[..*length]));
            for (address, subscription) in nearby.flatten() {
                let target = &subscription.target;
                if change.revision() < subscription.first_revision || !target.wants(&change.version)
                {
                    continue;
                }

                let outlet = self.outlets.get_mut(&address.stream);
                let Outlet { inbox, wake } = outlet.expect("a stream outlives its watches");
                if inbox.bytes == 0 {
                    wake();
                }
                if inbox.cut_off_at.is_none() {
                    inbox.add(address.watch_id, target.select(change));
                }
            }
        }
    }

    /// The state was replaced, so every watch must find this revision in the new history.
    pub(crate) fn cut_off_all(&mut self, _view: &View, from: i64) {
        for Outlet { inbox, wake } in self.outlets.values_mut() {
            inbox.cut_off_at.get_or_insert(from);
            wake();
        }
    }

    /// Adds a stream, and returns its id.
    pub(super) fn open(&mut self, wake: Wake) -> u64 {
        self.streams_opened += 1;
        let outlet = Outlet {
            inbox: Inbox::default(),
            wake,
        };
        self.outlets.insert(self.streams_opened, outlet);
        self.streams_opened
    }

    /// The stream must have no subscriptions left.
    pub(super) fn close(&mut self, stream: u64) {
        self.outlets.remove(&stream);
    }

    pub(super) fn take_inbox(&mut self, stream: u64) -> Inbox {
        match self.outlets.get_mut(&stream) {
            Some(outlet) => mem::take(&mut outlet.inbox),
            None => Inbox::default(),
        }
    }

    pub(super) fn subscribe(&mut self, address: Address, target: &Arc<Target>, first: i64) {
        let prefix = target.span().common_prefix();
        let of_length = self.prefixes.entry(prefix.len()).or_default();
        let subscribers = of_length.entry(Key::new(prefix)).or_default();
        let subscription = Subscription {
            target: target.clone(),
            first_revision: first,
        };
        subscribers.insert(address, subscription);
    }

    /// Returns whether the watch was fed.
    pub(super) fn unsubscribe(&mut self, address: Address, target: &Target) -> bool {
        let prefix = target.span().common_prefix();
        let Some(prefixes) = self.prefixes.get_mut(&prefix.len()) else {
            return false;
        };
        let Some(subscribers) = prefixes.get_mut(prefix) else {
            return false;
        };
        let was_fed = subscribers.remove(&address).is_some();
        if subscribers.is_empty() {
            prefixes.remove(prefix);
        }
        if prefixes.is_empty() {
            self.prefixes.remove(&prefix.len());
        }
        was_fed
    }
}
