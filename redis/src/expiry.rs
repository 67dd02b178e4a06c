//! Expiry by the log's elapsed time. A date that a client names is turned into that when its
//! command runs.
//!
//! Redis holds each deadline moved 35,000 years ahead. It still keeps, clears, moves and compares
//! deadlines as usual, but never reaches one. The state machine mirrors them, and deletes a key
//! before the first command whose time is at or past its deadline.

use bytes::Bytes;

use crate::argument::{NOT_AN_INTEGER, SYNTAX_ERROR, decimal, is_option};
use crate::resp::{self, parse_integer};
use crate::table::{AT_MILLISECONDS, AT_SECONDS, IN_MILLISECONDS, IN_SECONDS, TimeFormat};

/// The 35,000 years.
const SHIFT_MS: i64 = 1 << 50;
/// In place of a wrong time Redis gets one that is surely wrong in the same way, and so gives its
/// own error, after the checks that come first.
const NO_INTEGER: Bytes = Bytes::from_static(b"x");

/// When a command runs.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    pub(crate) elapsed_ms: u64,
    /// The date less the elapsed time.
    date_offset_ms: i64,
}

impl Now {
    pub(crate) fn of(time: baxos_consensus::Time) -> Self {
        Self {
            elapsed_ms: time.elapsed_ms,
            date_offset_ms: time.date_ms.wrapping_sub(time.elapsed_ms).cast_signed(),
        }
    }
}

/// A deadline as Redis holds it.
pub(crate) fn shifted(deadline_ms: u64) -> Bytes {
    decimal(SHIFT_MS.saturating_add_unsigned(deadline_ms))
}

/// The deadline in a reply to `PEXPIRETIME`.
pub(crate) fn deadline(reply: i64) -> Option<u64> {
    (reply >= 0).then(|| (reply - SHIFT_MS).max(0) as u64)
}

/// The reply of the `TTL` family, from that of `PEXPIRETIME`.
pub(crate) fn time_to_live(reply: i64, time: TimeFormat, now: Now) -> Bytes {
    let Some(deadline_ms) = deadline(reply) else {
        return resp::integer(reply);
    };
    let stated_ms = match time.relative {
        true => deadline_ms.saturating_sub(now.elapsed_ms),
        false => deadline_ms.saturating_add_signed(now.date_offset_ms),
    };
    let unit_ms = time.unit_ms as u64;
    resp::integer((stated_ms + unit_ms / 2) / unit_ms)
}

/// The argument for `PXAT` or `PEXPIREAT`, unless it overflows. A time that is up becomes one that
/// is up by any clock, so that Redis drops the key at once.
fn translate(amount: i64, time: TimeFormat, now: Now) -> Option<Bytes> {
    let stated_ms = amount.checked_mul(time.unit_ms)?;
    let deadline_ms = match time.relative {
        true => stated_ms.checked_add_unsigned(now.elapsed_ms)?,
        false => stated_ms.saturating_sub(now.date_offset_ms),
    };
    if deadline_ms <= now.elapsed_ms as i64 {
        return Some(decimal(1));
    }
    Some(shifted(deadline_ms as u64))
}

/// Rewrites one of the `EXPIRE` family.
pub(crate) fn expire(words: &[Bytes], time: TimeFormat, now: Now) -> Vec<Bytes> {
    let mut words = words.to_vec();
    match parse_integer(&words[2]).map(|amount| translate(amount, time, now)) {
        None => words[2] = NO_INTEGER,
        Some(None) => words[2] = decimal(i64::MAX),
        Some(Some(deadline)) => {
            words[0] = "PEXPIREAT".into();
            words[2] = deadline;
        }
    }
    words
}

/// Rewrites `SETEX` or `PSETEX`.
pub(crate) fn set_expiring(
    name: &str,
    words: &[Bytes],
    time: TimeFormat,
    now: Now,
) -> Result<Vec<Bytes>, String> {
    let amount = parse_integer(&words[2]).ok_or(NOT_AN_INTEGER)?;
    let deadline = translate(amount, time, now).filter(|_| amount > 0);
    let deadline =
        deadline.ok_or_else(|| format!("ERR invalid expire time in '{name}' command"))?;
    Ok(vec![
        "SET".into(),
        words[1].clone(),
        words[3].clone(),
        "PXAT".into(),
        deadline,
    ])
}

/// Rewrites `SET` or `GETEX`, whose options start at `first`, if it states a time.
pub(crate) fn with_option(
    words: &[Bytes],
    first: usize,
    now: Now,
) -> Result<Option<Vec<Bytes>>, String> {
    const TIMES: [(&str, TimeFormat); 4] = [
        ("ex", IN_SECONDS),
        ("px", IN_MILLISECONDS),
        ("exat", AT_SECONDS),
        ("pxat", AT_MILLISECONDS),
    ];
    const FLAGS: [&str; 5] = ["nx", "xx", "get", "keepttl", "persist"];

    let mut options = words[first..].iter();
    let mut flags = Vec::new();
    let mut stated = None;
    while let Some(option) = options.next() {
        if FLAGS.iter().any(|flag| is_option(option, flag)) {
            flags.push(option.clone());
            continue;
        }
        let Some(&(_, time)) = TIMES.iter().find(|(name, _)| is_option(option, name)) else {
            return Err(SYNTAX_ERROR.into());
        };
        if stated.is_some_and(|(earlier, _)| earlier != time) {
            return Err(SYNTAX_ERROR.into());
        }
        stated = Some((time, options.next().ok_or(SYNTAX_ERROR)?));
    }
    let Some((time, amount)) = stated else {
        return Ok(None);
    };
    let deadline = match parse_integer(amount) {
        None => NO_INTEGER,
        Some(amount) => translate(amount, time, now)
            .filter(|_| amount > 0)
            .unwrap_or_else(|| decimal(0)),
    };
    let rewritten = [&words[..first], &flags, &["PXAT".into(), deadline]].concat();
    Ok(Some(rewritten))
}
