//! Reads clients' commands from a byte stream, as arrays of strings or as inline text.

use bytes::{Buf, Bytes, BytesMut};

use super::resp::parse_integer;
use crate::handle::MAX_COMMAND_BYTES;

/// The largest command or transaction, by [`weight`]. It leaves room for the envelope in the log.
pub(super) const MAX_REQUEST_BYTES: usize = MAX_COMMAND_BYTES - 1024;
/// As in Redis.
const MAX_LINE_BYTES: usize = 64 << 10;
const MAX_BULK_BYTES: usize = 512 << 20;
/// At least what an argument adds to its own bytes in the log, its share of a command's framing included.
const FRAMING_BYTES: usize = 16;

/// An upper bound on what these arguments take in the log.
pub(super) fn weight(arguments: &[Bytes]) -> usize {
    arguments
        .iter()
        .map(|argument| argument.len() + FRAMING_BYTES)
        .sum()
}

#[derive(Debug, PartialEq)]
pub(super) enum Request {
    /// A name and its arguments.
    Command(Vec<Bytes>),
    /// A command that was read to its end and thrown away, so that the connection can go on.
    TooLarge,
}

/// The connection cannot go on.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("ERR Protocol error: {0}")]
pub(super) struct ProtocolError(&'static str);

/// Holds the part of a command that has arrived.
#[derive(Default)]
pub(super) struct Parser {
    arguments: Vec<Bytes>,
    missing: usize,
    /// What is still to come of the current argument, with its line ending.
    bulk_bytes: Option<usize>,
    weight: usize,
}

impl Parser {
    /// Takes the next request off `input`, or as much of it as is there.
    pub(super) fn next(&mut self, input: &mut BytesMut) -> Result<Option<Request>, ProtocolError> {
        while self.missing == 0 {
            let Some(line) = take_line(input)? else {
                return Ok(None);
            };
            if let Some(count) = line.strip_prefix(b"*") {
                let count = parse_integer(count).filter(|&count| count <= i32::MAX.into());
                self.missing = count
                    .ok_or(ProtocolError("invalid multibulk length"))?
                    .max(0) as usize;
                continue;
            }
            let words = split_inline(&line).ok_or(ProtocolError("unbalanced quotes in request"))?;
            if !words.is_empty() {
                return Ok(Some(Request::Command(words)));
            }
        }
        while self.missing > 0 {
            if !self.take_argument(input)? {
                return Ok(None);
            }
            self.missing -= 1;
        }
        let Self {
            arguments, weight, ..
        } = std::mem::take(self);
        Ok(Some(if weight > MAX_REQUEST_BYTES {
            Request::TooLarge
        } else {
            Request::Command(arguments)
        }))
    }

    /// The size of the command that is arriving, as far as it is known.
    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    fn take_argument(&mut self, input: &mut BytesMut) -> Result<bool, ProtocolError> {
        let wanted = match self.bulk_bytes {
            Some(wanted) => wanted,
            None => {
                let Some(line) = take_line(input)? else {
                    return Ok(false);
                };
                let length = parse_integer(
                    line.strip_prefix(b"$")
                        .ok_or(ProtocolError("expected '$'"))?,
                );
                let length = length.and_then(|length| usize::try_from(length).ok());
                let length = length.filter(|&length| length <= MAX_BULK_BYTES);
                let length = length.ok_or(ProtocolError("invalid bulk length"))?;
                self.weight = self.weight.saturating_add(length + FRAMING_BYTES);
                length + 2
            }
        };
        let mut left = wanted;
        if self.weight > MAX_REQUEST_BYTES {
            left = wanted.saturating_sub(input.len());
            input.advance(wanted - left);
        } else if input.len() >= wanted {
            self.arguments.push(input.split_to(wanted - 2).freeze());
            input.advance(2);
            left = 0;
        }
        self.bulk_bytes = (left > 0).then_some(left);
        Ok(left == 0)
    }
}

fn take_line(input: &mut BytesMut) -> Result<Option<BytesMut>, ProtocolError> {
    let Some(end) = input
        .iter()
        .take(MAX_LINE_BYTES)
        .position(|&byte| byte == b'\n')
    else {
        return if input.len() < MAX_LINE_BYTES {
            Ok(None)
        } else {
            Err(ProtocolError("too big inline request"))
        };
    };
    let mut line = input.split_to(end + 1);
    line.truncate(if line.ends_with(b"\r\n") {
        end - 1
    } else {
        end
    });
    Ok(Some(line))
}

/// Splits at spaces, with the quotes and escapes of `redis-cli`.
fn split_inline(mut line: &[u8]) -> Option<Vec<Bytes>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let (mut word, mut quote) = (Vec::new(), None);
        loop {
            let (byte, taken) = match (quote, line) {
                (Some(_), []) => return None,
                (None, [] | [b' ' | b'\t' | b'\r' | b'\x0c', ..]) => break,
                (None, [mark @ (b'"' | b'\''), rest @ ..]) => {
                    (quote, line) = (Some(*mark), rest);
                    continue;
                }
                (Some(mark), [byte, rest @ ..]) if *byte == mark => {
                    line = rest;
                    rest.first()
                        .is_none_or(u8::is_ascii_whitespace)
                        .then_some(())?;
                    break;
                }
                (Some(b'"'), [b'\\', escape, rest @ ..]) => unescape(*escape, rest),
                (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
                (_, [byte, ..]) => (*byte, 1),
            };
            word.push(byte);
            line = &line[taken..];
        }
        words.push(word.into());
    }
}

/// The byte that a backslash and `escape` stand for, and the length of the whole sequence.
fn unescape(escape: u8, rest: &[u8]) -> (u8, usize) {
    let digit = |index: usize| char::from(*rest.get(index)?).to_digit(16);
    match (escape, digit(0), digit(1)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, 4),
        (b'n', ..) => (b'\n', 2),
        (b'r', ..) => (b'\r', 2),
        (b't', ..) => (b'\t', 2),
        (b'b', ..) => (0x08, 2),
        (b'a', ..) => (0x07, 2),
        (other, ..) => (other, 2),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(stream: &[u8], piece_bytes: usize) -> Result<Vec<Request>, ProtocolError> {
        let (mut parser, mut input, mut requests) =
            (Parser::default(), BytesMut::new(), Vec::new());
        for piece in stream.chunks(piece_bytes) {
            input.extend_from_slice(piece);
            while let Some(request) = parser.next(&mut input)? {
                requests.push(request);
            }
        }
        Ok(requests)
    }

    fn command(words: &[&'static str]) -> Request {
        Request::Command(words.iter().map(|&word| word.into()).collect())
    }

    #[test]
    fn commands_may_arrive_cut_at_any_byte() {
        let stream =
            b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$2\r\n\r\n\r\n*0\r\n\r\nPING\nset \"a\\x41\\n b\"  'it\\'s' \"\"\r\n";
        let expected = [
            command(&["SET", "", "\r\n"]),
            command(&["PING"]),
            command(&["set", "aA\n b", "it's", ""]),
        ];
        for piece_bytes in 1..=stream.len() {
            assert_eq!(parse(stream, piece_bytes).unwrap(), expected);
        }
    }

    #[test]
    fn a_large_command_is_skipped_and_the_next_is_read() {
        let stream = format!(
            "*3\r\n$3\r\nSET\r\n$3000000\r\n{}\r\n$1\r\nv\r\nPING\r\n",
            "k".repeat(3_000_000)
        );
        assert_eq!(
            parse(stream.as_bytes(), 4096).unwrap(),
            [Request::TooLarge, command(&["PING"])]
        );
    }

    #[test]
    fn broken_framing_is_an_error() {
        let endless = "x".repeat(MAX_LINE_BYTES);
        for stream in [
            "*x\r\n",
            "*1\r\n:1\r\n",
            "*1\r\n$-1\r\n",
            "*1\r\n$999999999999\r\n",
            "a \"b\n",
            "'a'b\n",
            &endless,
        ] {
            assert!(parse(stream.as_bytes(), 4096).is_err(), "{stream:.20}");
        }
    }
}
