//! Every version of every key since the compaction point.
//!
//! Two persistent collections share the versions. `newest` finds a key's last version. `changes`
//! lists all versions in the order in which they were written, each with the one that it replaced.
//! So a watch reads `changes` forwards, a read at an old revision follows the replaced versions
//! backwards, and compaction drops the front of `changes`.

use std::{ops::Bound, sync::Arc};

use baxos_proto::etcd::KeyValue;
use bytes::Bytes;
use imbl::{OrdMap, Vector};

use crate::{
    Error,
    check::require,
    key::{Key, Span},
};

/// What the quota charges for a version or a lease beyond its key and value: about what it takes in
/// memory.
pub(crate) const OVERHEAD_BYTES: u64 = 128;

/// The compaction point of a store that has never been compacted, as etcd reports it.
pub(crate) const NEVER_COMPACTED: i64 = -1;

/// Leaves room to go on counting.
pub(crate) const MAX_REVISION: i64 = i64::MAX / 2;

/// More than a store that is being replaced could plausibly write unnoticed.
const SKIPPED_REVISIONS: i64 = 1_000_000_000;

/// What a put or a delete left behind.
#[derive(Debug)]
pub(crate) struct Version {
    pub(crate) key: Key,
    pub(crate) value: Box<[u8]>,
    pub(crate) create_revision: i64,
    pub(crate) mod_revision: i64,
    /// Puts since the key was created; zero marks a delete.
    pub(crate) count: i64,
    pub(crate) lease: i64,
    /// Where `changes` has it, counting the changes that were dropped. Local to this process.
    index: usize,
}

impl Version {
    /// A delete, which is also what a comparison sees of a key that is absent.
    pub(crate) fn tombstone(key: Key, mod_revision: i64) -> Self {
        Self {
            key,
            value: Box::default(),
            create_revision: 0,
            mod_revision,
            count: 0,
            lease: 0,
            index: 0,
        }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.count != 0
    }

    pub(crate) fn bytes(&self) -> u64 {
        OVERHEAD_BYTES + (self.key.len() + self.value.len()) as u64
    }

    fn live_bytes(&self) -> u64 {
        if self.is_live() { self.bytes() } else { 0 }
    }

    pub(crate) fn without_value(&self) -> KeyValue {
        KeyValue {
            key: Bytes::copy_from_slice(&self.key),
            create_revision: self.create_revision,
            mod_revision: self.mod_revision,
            version: self.count,
            value: Bytes::new(),
            lease: self.lease,
        }
    }

    /// Shares the value with the store.
    pub(crate) fn key_value(self: &Arc<Self>) -> KeyValue {
        struct Value(Arc<Version>);
        impl AsRef<[u8]> for Value {
            fn as_ref(&self) -> &[u8] {
                &self.0.value
            }
        }
        KeyValue {
            value: Bytes::from_owner(Value(self.clone())),
            ..self.without_value()
        }
    }
}

/// A version, as an event of the history.
#[derive(Clone)]
pub(crate) struct Change {
    pub(crate) version: Arc<Version>,
    /// The key's last version from an earlier revision, unless that is compacted.
    pub(crate) replaced: Option<Arc<Version>>,
}

impl Change {
    pub(crate) fn revision(&self) -> i64 {
        self.version.mod_revision
    }

    /// What compacting this change frees.
    fn retained_bytes(&self) -> u64 {
        let tombstone = self.version.bytes() - self.version.live_bytes();
        let replaced = self.replaced.as_deref().map_or(0, Version::live_bytes);
        tombstone + replaced
    }
}

#[derive(Clone)]
pub(crate) struct History {
    newest: OrdMap<Key, Arc<Version>>,
    /// From the compaction point on, that revision included.
    changes: Vector<Change>,
    /// How many changes compaction has taken off the front of `changes`.
    dropped: usize,
    revision: i64,
    compacted: i64,
    /// What all versions count against the quota.
    bytes: u64,
}

impl History {
    /// An empty store.
    pub(crate) fn new(revision: i64, compacted: i64) -> Self {
        Self {
            newest: OrdMap::new(),
            changes: Vector::new(),
            dropped: 0,
            revision,
            compacted,
            bytes: 0,
        }
    }

    pub(crate) fn revision(&self) -> i64 {
        self.revision
    }

    pub(crate) fn compacted(&self) -> i64 {
        self.compacted
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The revision that a request means, if it can be read.
    pub(crate) fn readable(&self, revision: i64) -> Result<i64, Error> {
        match revision {
            ..=0 => Ok(self.revision),
            _ if revision > self.revision => Err(Error::FutureRevision),
            _ if revision < self.compacted => Err(Error::Compacted),
            _ => Ok(revision),
        }
    }

    /// The key's value now.
    pub(crate) fn get(&self, key: &[u8]) -> Option<&Arc<Version>> {
        self.newest.get(key).filter(|version| version.is_live())
    }

    /// The keys that existed at a readable revision, in order.
    pub(crate) fn scan<'a>(
        &'a self,
        span: Span<'a>,
        revision: i64,
    ) -> impl Iterator<Item = &'a Arc<Version>> {
        // A plain lookup spares the commonest read the set-up of a cursor.
        let mut one = None;
        let mut many = None;
        if span.end.is_empty() {
            one = self.newest.get(span.start);
        } else {
            let from_start = (Bound::Included(span.start), Bound::Unbounded);
            many = Some(self.newest.range::<_, [u8]>(from_start));
        }

        let many = many
            .into_iter()
            .flatten()
            .take_while(move |(key, _)| span.contains(key))
            .map(|(_, newest)| newest);
        one.into_iter()
            .chain(many)
            .filter_map(move |newest| self.rewind(newest, revision))
    }

    /// What a key was at a revision, given a later version of it.
    fn rewind<'a>(
        &'a self,
        mut version: &'a Arc<Version>,
        revision: i64,
    ) -> Option<&'a Arc<Version>> {
        while version.mod_revision > revision {
            let change = &self.changes[version.index - self.dropped];
            version = change.replaced.as_ref()?;
        }
        version.is_live().then_some(version)
    }

    /// The changes of this revision and of all later ones, in order.
    pub(crate) fn changes_from(&self, revision: i64) -> impl Iterator<Item = &Change> {
        let first = partition_point(&self.changes, |change| change.revision() < revision);
        (first..self.changes.len()).map(|index| &self.changes[index])
    }

    /// The versions from before the compaction point that were still current at it, by key.
    pub(crate) fn survivors(&self) -> impl Iterator<Item = &Arc<Version>> {
        let any = (self.compacted > 0).then(|| self.scan(Span::EVERYTHING, self.compacted));
        any.into_iter()
            .flatten()
            .filter(|version| version.mod_revision < self.compacted)
    }

    /// Adds a version at the current revision or a later one, which then is current.
    pub(crate) fn record(&mut self, mut version: Version) {
        version.index = self.dropped + self.changes.len();
        let version = Arc::new(version);
        self.revision = self.revision.max(version.mod_revision);
        self.bytes += version.live_bytes();

        let mut replaced = self.newest.insert(version.key.clone(), version.clone());
        if let Some(last) = &replaced {
            self.bytes -= last.live_bytes();
            // A transaction can change a key twice. No reader outside it ever sees the first
            // change.
            if last.mod_revision == version.mod_revision {
                replaced = self.changes[last.index - self.dropped].replaced.clone();
            }
        }

        let change = Change { version, replaced };
        self.bytes += change.retained_bytes();
        self.changes.push_back(change);
    }

    /// Adds one of [`Self::survivors`] while an image is loaded.
    pub(crate) fn adopt(&mut self, version: Version) {
        self.bytes += version.bytes();
        self.newest.insert(version.key.clone(), Arc::new(version));
    }

    /// Forgets what only a read before this revision would see.
    pub(crate) fn compact(&mut self, revision: i64) -> Result<(), Error> {
        if revision <= self.compacted {
            return Err(Error::Compacted);
        }
        if revision > self.revision {
            return Err(Error::FutureRevision);
        }
        self.compacted = revision;

        while let Some(oldest) = self.changes.front()
            && oldest.revision() < revision
        {
            self.drop_oldest_change();
        }

        // A watch may still start at this revision, but what its changes replaced is gone.
        for index in 0..partition_point(&self.changes, |change| change.revision() == revision) {
            if let Some(replaced) = self.changes[index].replaced.take() {
                self.bytes -= replaced.live_bytes();
            }
        }
        Ok(())
    }

    fn drop_oldest_change(&mut self) {
        let change = self.changes.pop_front().expect("there is a change");
        self.dropped += 1;
        self.bytes -= change.retained_bytes();

        // A key that was deleted and never put again leaves no trace.
        let version = &change.version;
        if !version.is_live()
            && let Some(newest) = self.newest.get(&version.key)
            && Arc::ptr_eq(newest, version)
        {
            self.newest.remove(&version.key);
        }
    }

    /// Takes the place of another store, with no history: jumps to well past the last revision that
    /// it is known to have used, since it may have gone on a little.
    pub(crate) fn skip_past(&mut self, last_known: i64) -> Result<(), Error> {
        let revision = last_known
            .max(self.revision)
            .saturating_add(SKIPPED_REVISIONS);
        require(revision < MAX_REVISION / 2, Error::RevisionTooLarge)?;
        self.revision = revision;
        self.compact(revision)
    }
}

/// How many items lead for which `before` holds, given that it holds for no later one.
pub(crate) fn partition_point<T: Clone>(items: &Vector<T>, before: impl Fn(&T) -> bool) -> usize {
    use std::cmp::Ordering::{Greater, Less};
    items
        .binary_search_by(|item| if before(item) { Less } else { Greater })
        .unwrap_or_else(|index| index)
}
