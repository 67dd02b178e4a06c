//! Keeps Redis within its memory, by admitting writes before they reach the log.
//!
//! Most commands add about their own size, which is limited. A few short ones can add far more, and a pipeline of
//! them that killed Redis would do so on every member and on every replay. So these reserve the most that they could
//! add, and take turns when it does not fit.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use tokio::sync::watch;

use super::batch::Step;
use super::request::MAX_REQUEST_BYTES;
use super::resp::parse_integer;
use super::shared::Shared;
use super::table::{self, Spec};

pub(super) const OVER_QUOTA: &str =
    "OOM command not allowed when used memory > quota (--redis-quota-bytes)";
/// Redis is set to refuse longer strings.
const MAX_STRING_BYTES: u64 = 64 << 20;
/// Less than this is not worth a reservation.
const MIN_RESERVED_BYTES: u64 = 4 << 10;

/// The most that a call can add beyond its own size, if that is much. A copy is at most all that there is.
pub(super) fn amplification(spec: &Spec, words: &[Bytes], used_bytes: u64) -> Option<u64> {
    let offset = |word: &[u8]| {
        parse_integer(word)
            .unwrap_or(0)
            .clamp(0, 8 * MAX_STRING_BYTES as i64) as u64
    };
    let bytes = match spec.name {
        "setrange" => offset(&words[2]),
        "setbit" => offset(&words[2]) / 8,
        // An offset follows a type such as `u8`. After `#` it counts fields, of up to 8 bytes.
        "bitfield" => words[2..]
            .windows(2)
            .filter(|pair| matches!(pair[0][..], [b'i' | b'u' | b'I' | b'U', b'0'..=b'9', ..]))
            .map(|pair| {
                pair[1]
                    .strip_prefix(b"#")
                    .map_or(offset(&pair[1]) / 8, |fields| offset(fields) * 8)
            })
            .max()?,
        name if matches!(name, "copy" | "bitop") || name.ends_with("store") => {
            return Some(used_bytes);
        }
        _ => return None,
    };
    (bytes >= MIN_RESERVED_BYTES).then_some(bytes.min(MAX_STRING_BYTES))
}

/// The largest reply of a write that returns a value and keeps it. A pipeline of these can ask for one value any
/// number of times, and unlike reads they run on every member and on every replay.
pub(super) fn repeatable_reply_bytes(spec: &Spec) -> usize {
    match spec.name {
        "getex" => MAX_STRING_BYTES as usize,
        "lmove" | "blmove" | "rpoplpush" | "brpoplpush" => MAX_REQUEST_BYTES,
        _ => 0,
    }
}

/// The most that some calls can add. Many on one key count once, since each only sets its size.
#[derive(Default)]
pub(super) struct Growth {
    by_key: HashMap<Bytes, u64>,
    pub(super) bytes: u64,
}

impl Growth {
    pub(super) fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    pub(super) fn keys(&self) -> usize {
        self.by_key.len()
    }
}

pub(super) struct Quota {
    pub(super) limit_bytes: u64,
    shared: Arc<Shared>,
    reserved_bytes: watch::Sender<u64>,
}

impl Quota {
    pub(super) fn new(limit_bytes: u64, shared: Arc<Shared>) -> Self {
        Self {
            limit_bytes,
            shared,
            reserved_bytes: watch::Sender::new(0),
        }
    }

    /// What is left, or nothing beyond the quota.
    pub(super) fn room_bytes(&self) -> Option<u64> {
        self.limit_bytes
            .checked_sub(self.shared.used_memory_bytes.load(Relaxed))
    }

    /// Adds a step's calls to `growth`, and returns whether any of them counts.
    pub(super) fn estimate(&self, step: &Step, growth: &mut Growth) -> bool {
        let (used_bytes, mut counts) = (self.shared.used_memory_bytes.load(Relaxed), false);
        for words in step.calls.iter().map(|call| &call.words) {
            let Ok(spec) = table::look_up(words) else {
                continue;
            };
            let Some((bytes, key)) =
                amplification(spec, words, used_bytes).zip(spec.written(words).next())
            else {
                continue;
            };
            let known = growth.by_key.entry(key.clone()).or_default();
            growth.bytes += bytes.saturating_sub(*known);
            (*known, counts) = (bytes.max(*known), true);
        }
        counts
    }

    /// Waits until `bytes` fit beside the other reservations, or there is no other. Gives nothing beyond the quota.
    pub(super) async fn reserve(&self, bytes: u64) -> Option<Reservation<'_>> {
        let mut changes = self.reserved_bytes.subscribe();
        loop {
            let room_bytes = self.room_bytes()?;
            let mut fits = false;
            // Only a release wakes the others.
            self.reserved_bytes.send_if_modified(|reserved| {
                fits = *reserved == 0 || *reserved + bytes <= room_bytes;
                *reserved += if fits { bytes } else { 0 };
                false
            });
            if fits {
                return Some(Reservation { quota: self, bytes });
            }
            changes.changed().await.expect("the quota holds the sender");
        }
    }
}

/// Held until the commands are answered, by when the state machine has measured what they took.
pub(super) struct Reservation<'a> {
    quota: &'a Quota,
    bytes: u64,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.quota
            .reserved_bytes
            .send_modify(|reserved| *reserved -= self.bytes);
    }
}
