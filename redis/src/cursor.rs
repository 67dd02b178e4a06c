//! Scan cursors that survive a move to another member.
//!
//! A cursor is a place in one process's hash table, and would silently skip keys in another's. So
//! each carries a tag of the Redis that made it. Any other Redis answers it with everything in one
//! last page, which `SCAN` allows: it may repeat an element, but not miss one.

use bytes::Bytes;

use crate::argument::decimal;
use crate::resp::parse_integer;

/// Redis's own cursor is below the size of its table. With the tag above it, a cursor still fits a
/// double.
const PLACE_BITS: u32 = 30;
const TAG_BITS: u32 = 23;
/// A page size that no table reaches.
const COUNT_EVERYTHING: u64 = 1 << 40;

/// Marks the cursors of one Redis process, from one restore to the next.
#[derive(Clone, Copy)]
pub(crate) struct Tag(i64);

impl Tag {
    pub(crate) fn random() -> Self {
        Self(rand::random_range(1..1 << TAG_BITS))
    }

    /// Rewrites a scan whose cursor is at `index`.
    pub(crate) fn open(self, words: &[Bytes], index: usize) -> Result<Vec<Bytes>, String> {
        let cursor = parse_integer(&words[index]).ok_or("ERR invalid cursor")?;
        let mut words = words.to_vec();
        if cursor == 0 || cursor >> PLACE_BITS == self.0 {
            words[index] = decimal(cursor & ((1 << PLACE_BITS) - 1));
        } else {
            words[index] = decimal(0);
            words.extend(["COUNT".into(), decimal(COUNT_EVERYTHING)]);
        }
        Ok(words)
    }

    /// The cursor for a client, from Redis's.
    pub(crate) fn seal(self, place: &[u8]) -> Bytes {
        decimal(match parse_integer(place) {
            Some(0) => 0,
            Some(place) if place >> PLACE_BITS == 0 => self.0 << PLACE_BITS | place,
            // No Redis has the tag zero.
            _ => 1,
        })
    }
}
