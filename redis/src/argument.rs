//! How Redis reads a command's arguments, and its errors for wrong ones.

use std::fmt::Display;

use bytes::Bytes;

pub(crate) const SYNTAX_ERROR: &str = "ERR syntax error";
pub(crate) const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";
pub(crate) const NO_SUCH_DATABASE: &str =
    "ERR DB index is out of range: Baxos replicates database 0 only";

/// Redis quotes this much of an argument in its own errors.
const MAX_QUOTED_BYTES: usize = 128;

/// A number as an argument.
pub(crate) fn decimal(value: impl Display) -> Bytes {
    value.to_string().into()
}

pub(crate) fn parse_float(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Whether Redis would take an argument for this option. It compares C strings, which end at a zero
/// byte.
pub(crate) fn is_option(argument: &[u8], option: &str) -> bool {
    let word = argument.split(|&byte| byte == 0).next();
    word.is_some_and(|word| word.eq_ignore_ascii_case(option.as_bytes()))
}

/// The start of an argument, for an error.
pub(crate) fn quote(argument: &[u8]) -> String {
    let start = &argument[..argument.len().min(MAX_QUOTED_BYTES)];
    String::from_utf8_lossy(start).into_owned()
}
