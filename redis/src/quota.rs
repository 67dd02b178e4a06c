//! Keeps Redis within its memory, by admitting writes before they reach the log.
//!
//! Most commands add about their own size, which is limited. A few short ones can add far more, and
//! a pipeline of them that killed Redis would do so on every member and on every replay. So these
//! reserve the most that they could add, and take turns when it does not fit.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::batch::Step;
use crate::resp::{MAX_REQUEST_BYTES, parse_integer};
use crate::shared::Shared;
use crate::table::{self, Spec};

/// The error for a command that the quota refuses.
pub const OVER_QUOTA: &str =
    "OOM command not allowed when used memory > quota (--redis-quota-bytes)";
/// Redis is set to refuse longer strings.
const MAX_STRING_BYTES: u64 = 64 << 20;
/// Less than this is not worth a reservation.
const MIN_RESERVED_BYTES: u64 = 4 << 10;
/// The widest field of `BITFIELD` is an `i64`.
const MAX_FIELD_BYTES: u64 = 8;
const BITS_PER_BYTE: u64 = 8;

/// The most that a call can add beyond its own size, if that is much. A copy is at most all that
/// there is.
pub(crate) fn amplification(spec: &Spec, words: &[Bytes], used_bytes: u64) -> Option<u64> {
    let bytes = match spec.name {
        "setrange" => offset(&words[2]),
        "setbit" => offset(&words[2]) / BITS_PER_BYTE,
        "bitfield" => words[2..].windows(2).filter_map(bitfield_reach).max()?,
        "copy" | "bitop" => return Some(used_bytes),
        name if name.ends_with("store") => return Some(used_bytes),
        _ => return None,
    };
    (bytes >= MIN_RESERVED_BYTES).then_some(bytes.min(MAX_STRING_BYTES))
}

/// An offset in bytes or bits, cut down to what Redis could accept.
fn offset(word: &[u8]) -> u64 {
    let max_bits = (BITS_PER_BYTE * MAX_STRING_BYTES) as i64;
    parse_integer(word).unwrap_or(0).clamp(0, max_bits) as u64
}

/// The byte that two arguments of `BITFIELD` point to, if they are a type such as `u8` and its
/// offset.
fn bitfield_reach(pair: &[Bytes]) -> Option<u64> {
    let [b'i' | b'u' | b'I' | b'U', b'0'..=b'9', ..] = pair[0][..] else {
        return None;
    };
    Some(match pair[1].strip_prefix(b"#") {
        Some(fields) => offset(fields) * MAX_FIELD_BYTES,
        None => offset(&pair[1]) / BITS_PER_BYTE,
    })
}

/// The largest reply of a write that returns a value and keeps it. A pipeline of these can ask for
/// one value any number of times, and unlike reads they run on every member and on every replay.
pub(crate) fn repeatable_reply_bytes(spec: &Spec) -> usize {
    match spec.name {
        "getex" => MAX_STRING_BYTES as usize,
        "lmove" | "blmove" | "rpoplpush" | "brpoplpush" => MAX_REQUEST_BYTES,
        _ => 0,
    }
}

/// The most that some calls can add. Many on one key count once, since each only sets its size.
#[derive(Default)]
pub struct Growth {
    by_key: HashMap<Bytes, u64>,
    bytes: u64,
}

impl Growth {
    /// Whether no call needs a reservation.
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    /// What the calls must reserve together.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn keys(&self) -> usize {
        self.by_key.len()
    }

    fn add(&mut self, key: &Bytes, bytes: u64) {
        let known = self.by_key.entry(key.clone()).or_default();
        self.bytes += bytes.saturating_sub(*known);
        *known = bytes.max(*known);
    }
}

/// A limit on the memory of the member's own Redis. The caller keeps the reservations, since it
/// does the waiting.
pub struct Quota {
    pub(crate) limit_bytes: u64,
    shared: Arc<Shared>,
}

impl Quota {
    /// `shared` is that of the state machine, which measures the memory in use.
    pub fn new(limit_bytes: u64, shared: Arc<Shared>) -> Self {
        Self {
            limit_bytes,
            shared,
        }
    }

    /// What is left, or nothing beyond the quota.
    pub fn room_bytes(&self) -> Option<u64> {
        self.limit_bytes.checked_sub(self.used_bytes())
    }

    /// Adds a step's calls to `growth`, and returns whether any of them counts.
    pub fn estimate(&self, step: &Step, growth: &mut Growth) -> bool {
        let used_bytes = self.used_bytes();
        let mut counts = false;
        for call in &step.calls {
            if let Ok(spec) = table::look_up(&call.words)
                && let Some(bytes) = amplification(spec, &call.words, used_bytes)
                && let Some(key) = spec.written(&call.words).next()
            {
                growth.add(key, bytes);
                counts = true;
            }
        }
        counts
    }

    fn used_bytes(&self) -> u64 {
        self.shared.used_memory_bytes.load(Relaxed)
    }
}
