//! The words of the Redis protocol: how values are written, and how Redis reads arguments.

use std::fmt::Display;

use bytes::{BufMut, Bytes};

pub(super) const OK: Bytes = Bytes::from_static(b"+OK\r\n");
pub(super) const SYNTAX_ERROR: &str = "ERR syntax error";
pub(super) const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";
pub(super) const NO_SUCH_DATABASE: &str =
    "ERR DB index is out of range: Baxos replicates database 0 only";

/// The first line of a string or a collection.
pub(super) fn put_header(out: &mut Vec<u8>, kind: u8, length: usize) {
    out.put_u8(kind);
    let start = out.len();
    let mut rest = length;
    while rest > 0 || out.len() == start {
        out.put_u8(b'0' + (rest % 10) as u8);
        rest /= 10;
    }
    out[start..].reverse();
    out.put_slice(b"\r\n");
}

pub(super) fn put_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    put_header(out, b'$', bytes.len());
    out.put_slice(bytes);
    out.put_slice(b"\r\n");
}

/// An array (`*`) or a set (`~`) of strings.
pub(super) fn put_strings(out: &mut Vec<u8>, kind: u8, strings: &[impl AsRef<[u8]>]) {
    put_header(out, kind, strings.len());
    strings
        .iter()
        .for_each(|string| put_bulk(out, string.as_ref()));
}

pub(super) fn bulk(bytes: &[u8]) -> Bytes {
    let mut out = Vec::new();
    put_bulk(&mut out, bytes);
    out.into()
}

pub(super) fn integer(value: impl Display) -> Bytes {
    format!(":{value}\r\n").into()
}

/// The text may quote a client, so it is kept from ending the line.
pub(super) fn error(text: impl Display) -> Bytes {
    format!("-{}\r\n", text.to_string().replace(['\r', '\n'], " ")).into()
}

pub(super) fn null(resp3: bool) -> Bytes {
    Bytes::from_static(if resp3 { b"_\r\n" } else { b"$-1\r\n" })
}

pub(super) fn null_array(resp3: bool) -> Bytes {
    Bytes::from_static(if resp3 { b"_\r\n" } else { b"*-1\r\n" })
}

/// A number as an argument.
pub(super) fn decimal(value: impl Display) -> Bytes {
    value.to_string().into()
}

/// Reads an integer as strictly as Redis does: no plus sign, no leading zero.
pub(super) fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

pub(super) fn parse_float(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Whether Redis would take an argument for this option. It compares C strings, which end at a zero byte.
pub(super) fn is(argument: &[u8], option: &str) -> bool {
    argument
        .split(|&byte| byte == 0)
        .next()
        .is_some_and(|word| word.eq_ignore_ascii_case(option.as_bytes()))
}

/// The start of an argument, for an error.
pub(super) fn quote(argument: &[u8]) -> String {
    String::from_utf8_lossy(&argument[..argument.len().min(128)]).into_owned()
}
