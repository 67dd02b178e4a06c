//! A number for each of some keys, with the lowest at hand.

use std::collections::{BTreeSet, HashMap};

use bytes::Bytes;

#[derive(Default)]
pub(crate) struct KeyIndex {
    numbers: HashMap<Bytes, u64>,
    ordered: BTreeSet<(u64, Bytes)>,
    key_bytes: usize,
}

impl KeyIndex {
    pub(crate) fn get(&self, key: &[u8]) -> Option<u64> {
        self.numbers.get(key).copied()
    }

    pub(crate) fn insert(&mut self, key: &[u8], number: u64) {
        self.remove(key);
        // The copy lets go of the large buffer that the key came in.
        let key = Bytes::copy_from_slice(key);
        self.key_bytes += key.len();
        self.numbers.insert(key.clone(), number);
        self.ordered.insert((number, key));
    }

    pub(crate) fn remove(&mut self, key: &[u8]) {
        if let Some((key, number)) = self.numbers.remove_entry(key) {
            self.key_bytes -= key.len();
            self.ordered.remove(&(number, key));
        }
    }

    /// By rising number, then by key.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, &Bytes)> {
        self.ordered.iter().map(|(number, key)| (*number, key))
    }

    /// The keys whose number is at most `limit`.
    pub(crate) fn up_to(&self, limit: u64) -> impl Iterator<Item = &Bytes> {
        self.iter()
            .take_while(move |&(number, _)| number <= limit)
            .map(|(_, key)| key)
    }

    /// Drops the lowest until both limits hold.
    pub(crate) fn trim(&mut self, max_keys: usize, max_key_bytes: usize) {
        while self.numbers.len() > max_keys || self.key_bytes > max_key_bytes {
            let (_, key) = self
                .ordered
                .first()
                .expect("an empty index is within any limit")
                .clone();
            self.remove(&key);
        }
    }
}
