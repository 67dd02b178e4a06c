//! Writes values.

use std::fmt::Display;

use bytes::{BufMut, Bytes};

use super::header::{CRLF, Kind};

/// The reply of a command that has nothing more to say.
pub const OK: Bytes = Bytes::from_static(b"+OK\r\n");

/// The first line of a string or a collection.
pub fn put_header(out: &mut Vec<u8>, kind: Kind, length: usize) {
    out.put_u8(kind as u8);

    // This runs for every argument of every command, and `write!` would cost more than the rest.
    let start = out.len();
    let mut rest = length;
    while rest > 0 || out.len() == start {
        out.put_u8(b'0' + (rest % 10) as u8);
        rest /= 10;
    }
    out[start..].reverse();

    out.put_slice(CRLF);
}

/// Appends a string, which may hold any bytes.
pub fn put_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    put_header(out, Kind::Bulk, bytes.len());
    out.put_slice(bytes);
    out.put_slice(CRLF);
}

/// Appends an array or a set of strings. A command is such an array.
pub fn put_strings(out: &mut Vec<u8>, kind: Kind, strings: &[impl AsRef<[u8]>]) {
    put_header(out, kind, strings.len());
    for string in strings {
        put_bulk(out, string.as_ref());
    }
}

/// A string as a whole reply.
pub fn bulk(bytes: &[u8]) -> Bytes {
    let mut out = Vec::new();
    put_bulk(&mut out, bytes);
    out.into()
}

/// A number as a whole reply.
pub fn integer(value: impl Display) -> Bytes {
    format!(":{value}\r\n").into()
}

/// The text may quote a client, so it is kept from ending the line.
pub fn error(text: impl Display) -> Bytes {
    format!("-{}\r\n", text.to_string().replace(['\r', '\n'], " ")).into()
}

/// The reply in place of a string that is missing.
pub fn null(resp3: bool) -> Bytes {
    Bytes::from_static(if resp3 { b"_\r\n" } else { b"$-1\r\n" })
}

/// The reply in place of an array that is missing, which only RESP2 tells from [`null`].
pub fn null_array(resp3: bool) -> Bytes {
    Bytes::from_static(if resp3 { b"_\r\n" } else { b"*-1\r\n" })
}
