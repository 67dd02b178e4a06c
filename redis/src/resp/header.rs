//! The line with which every value starts.

use crate::argument::quote;

/// Ends every line, and follows every string.
pub(super) const CRLF: &[u8] = b"\r\n";

/// The type of a value. Its number is the byte that starts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// A line of text, such as `OK`.
    Simple = b'+',
    /// A line of text that starts with an error code.
    Error = b'-',
    /// A signed 64-bit number.
    Integer = b':',
    /// Any bytes, after their length.
    Bulk = b'$',
    /// Values, after their count.
    Array = b'*',
    /// RESP3's only null. RESP2 has a string or an array of length -1.
    Null = b'_',
    /// RESP3: a floating-point number.
    Double = b',',
    /// RESP3: `t` or `f`.
    Boolean = b'#',
    /// RESP3: an integer of any size.
    BigNumber = b'(',
    /// RESP3: a bulk string that starts with the name of its format.
    Verbatim = b'=',
    /// RESP3: an array whose order means nothing.
    Set = b'~',
    /// RESP3: keys and values in turn, after the count of pairs.
    Map = b'%',
}

impl Kind {
    pub(super) fn from_byte(byte: u8) -> Option<Self> {
        Some(match byte {
            b'+' => Self::Simple,
            b'-' => Self::Error,
            b':' => Self::Integer,
            b'$' => Self::Bulk,
            b'*' => Self::Array,
            b'_' => Self::Null,
            b',' => Self::Double,
            b'#' => Self::Boolean,
            b'(' => Self::BigNumber,
            b'=' => Self::Verbatim,
            b'~' => Self::Set,
            b'%' => Self::Map,
            _ => return None,
        })
    }

    /// The rest of a line, if it starts a value of this kind.
    pub(super) fn strip(self, line: &[u8]) -> Option<&[u8]> {
        line.strip_prefix(&[self as u8])
    }
}

/// A reply that is not RESP, is beyond a limit, or is an error where none may be. It quotes the
/// line at fault.
#[derive(Debug, thiserror::Error)]
#[error("it answered {0:?}")]
pub struct Malformed(String);

impl Malformed {
    pub(crate) fn at(line: &[u8]) -> Self {
        Self(quote(line.trim_ascii_end()))
    }
}

/// What the first line of a value says about the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// From the line's first byte.
    pub kind: Kind,
    /// The size of a string or a collection. A null has none, nor has a value that is all on its
    /// line.
    pub length: Option<u32>,
}

impl Header {
    /// Reads a whole line, with its ending.
    pub(super) fn parse(line: &[u8]) -> Result<Self, Malformed> {
        let malformed = || Malformed::at(line);
        let [first, text @ .., b'\r', b'\n'] = line else {
            return Err(malformed());
        };
        let kind = Kind::from_byte(*first).ok_or_else(malformed)?;

        let length = match kind {
            Kind::Bulk | Kind::Array if text == b"-1" => None,
            Kind::Bulk | Kind::Verbatim | Kind::Array | Kind::Set | Kind::Map => {
                let length = parse_integer(text).ok_or_else(malformed)?;
                Some(u32::try_from(length).map_err(|_| malformed())?)
            }
            _ => None,
        };
        Ok(Self { kind, length })
    }

    /// How many bytes of a string follow the line, with their own line ending.
    pub(super) fn body_bytes(self) -> usize {
        match (self.kind, self.length) {
            (Kind::Bulk | Kind::Verbatim, Some(length)) => length as usize + CRLF.len(),
            _ => 0,
        }
    }

    /// How many values of a collection follow the line.
    pub(super) fn children(self) -> u64 {
        match (self.kind, self.length) {
            (Kind::Array | Kind::Set, Some(length)) => u64::from(length),
            (Kind::Map, Some(pairs)) => 2 * u64::from(pairs),
            _ => 0,
        }
    }
}

/// No line ends within the limit.
pub(super) struct LineTooLong;

/// The length of the first line with its ending, once that has arrived.
pub(super) fn line_length(input: &[u8], max_bytes: usize) -> Result<Option<usize>, LineTooLong> {
    match input.iter().take(max_bytes).position(|&byte| byte == b'\n') {
        Some(end) => Ok(Some(end + 1)),
        None if input.len() < max_bytes => Ok(None),
        None => Err(LineTooLong),
    }
}

/// Reads an integer as strictly as Redis does: no plus sign, no leading zero.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let is_canonical = matches!(text, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    if !is_canonical {
        return None;
    }
    str::from_utf8(text).ok()?.parse().ok()
}
