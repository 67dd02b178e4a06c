//! `SPOP`, drawn by the log: every member picks the same ranks of the sorted set.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use sha2::{Digest, Sha256};

/// This many sets stay sorted in memory between draws.
const MAX_CACHED_SETS: usize = 16;
/// Smaller sets are cheap to fetch again.
const MIN_CACHED_MEMBERS: usize = 64;

/// Numbers that follow from a command's place in the log. Replay depends on them, so they never
/// change.
pub(crate) struct LogRng {
    position: u64,
    time_ms: u64,
    drawn: u64,
}

impl LogRng {
    pub(crate) fn new(position: u64, time_ms: u64) -> Self {
        Self {
            position,
            time_ms,
            drawn: 0,
        }
    }

    fn below(&mut self, bound: usize) -> usize {
        self.drawn += 1;
        let seed = [self.position, self.time_ms, self.drawn].map(u64::to_le_bytes);
        let hash = Sha256::digest(seed.as_flattened());
        let number = u64::from_le_bytes(*hash.first_chunk().expect("a hash has 32 bytes"));
        (number % bound as u64) as usize
    }

    /// Takes `count` of the members, or all that there are, by Floyd's sampling.
    pub(crate) fn draw(&mut self, members: &mut Vec<Bytes>, count: usize) -> Vec<Bytes> {
        if count >= members.len() {
            return std::mem::take(members);
        }
        let mut ranks = BTreeSet::new();
        for top in members.len() - count..members.len() {
            if !ranks.insert(self.below(top + 1)) {
                ranks.insert(top);
            }
        }
        if count == 1 {
            return ranks.into_iter().map(|rank| members.remove(rank)).collect();
        }
        let mut all = 0..;
        members
            .extract_if(.., |_| all.next().is_some_and(|rank| ranks.contains(&rank)))
            .collect()
    }
}

/// The sorted members of the large sets that were drawn from last. A draw is the same without it,
/// only slower.
#[derive(Default)]
pub(crate) struct SetCache(VecDeque<CachedSet>);

struct CachedSet {
    key: Bytes,
    members: Vec<Bytes>,
}

impl SetCache {
    pub(crate) fn take(&mut self, key: &[u8]) -> Option<Vec<Bytes>> {
        let index = self.0.iter().position(|set| set.key == key)?;
        self.0.remove(index).map(|set| set.members)
    }

    pub(crate) fn keep(&mut self, key: &[u8], members: Vec<Bytes>) {
        if members.len() >= MIN_CACHED_MEMBERS {
            self.0.truncate(MAX_CACHED_SETS - 1);
            let key = Bytes::copy_from_slice(key);
            self.0.push_front(CachedSet { key, members });
        }
    }

    /// Follows a short `SADD` or `SREM` on `key`, and forgets the set on any other write.
    pub(crate) fn follow(&mut self, key: &[u8], name: &str, words: &[Bytes]) {
        let Some(mut members) = self.take(key) else {
            return;
        };
        if !matches!(name, "sadd" | "srem") || words.len() > MIN_CACHED_MEMBERS {
            return;
        }
        for member in &words[2..] {
            match (name, members.binary_search(member)) {
                ("sadd", Err(rank)) => members.insert(rank, Bytes::copy_from_slice(member)),
                ("srem", Ok(rank)) => drop(members.remove(rank)),
                _ => {}
            }
        }
        self.keep(key, members);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digits() -> Vec<Bytes> {
        (0..10).map(|digit| digit.to_string().into()).collect()
    }

    #[test]
    fn draws_are_the_same_in_every_release() {
        let mut rng = LogRng::new(7, 1_800_000_000_000);
        let mut members = digits();
        assert_eq!(rng.draw(&mut members, 1).concat(), b"9");
        assert_eq!(rng.draw(&mut members, 4).concat(), b"0146");
        assert_eq!(rng.draw(&mut members, 9).concat(), b"23578");
    }

    #[test]
    fn every_member_is_as_likely_as_another() {
        let mut counts = [0; 10];
        for position in 0..5000 {
            for member in LogRng::new(position, 0).draw(&mut digits(), 2) {
                counts[usize::from(member[0] - b'0')] += 1;
            }
        }
        assert!(
            counts.iter().all(|count| (900..1100).contains(count)),
            "{counts:?}"
        );
    }
}
