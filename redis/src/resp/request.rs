//! Reads clients' commands from a byte stream, as arrays of strings or as inline text.

use bytes::{Buf, Bytes, BytesMut};

use super::header::{CRLF, Kind, LineTooLong, line_length, parse_integer};

/// The log must take a command of this size.
pub const MAX_BATCH_BYTES: usize = 2 << 20;
/// More than a batch and a step add to the calls in them.
const ENVELOPE_BYTES: usize = 1024;
/// The largest command or transaction, with each argument counted as it lies in the log.
pub const MAX_REQUEST_BYTES: usize = MAX_BATCH_BYTES - ENVELOPE_BYTES;
/// As in Redis.
const MAX_LINE_BYTES: usize = 64 << 10;
/// As in Redis.
const MAX_BULK_BYTES: usize = 512 << 20;
/// At least what an argument adds to its own bytes in the log, its share of a command's framing
/// included.
const FRAMING_BYTES: usize = 16;

/// An upper bound on what these arguments take in the log.
pub(crate) fn weight(arguments: &[Bytes]) -> usize {
    arguments
        .iter()
        .map(|argument| argument.len() + FRAMING_BYTES)
        .sum()
}

/// What a client sent.
#[derive(Debug, PartialEq)]
pub enum Request {
    /// A name and its arguments.
    Command(Vec<Bytes>),
    /// A command that was read to its end and thrown away, so that the connection can go on.
    TooLarge,
}

/// The connection cannot go on.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("ERR Protocol error: {0}")]
pub struct ProtocolError(&'static str);

/// Holds the part of a command that has arrived.
#[derive(Default)]
pub struct RequestParser {
    arguments: Vec<Bytes>,
    /// Arguments that are still to come. Zero between commands.
    missing: usize,
    /// What is still to come of the current argument, with its line ending.
    bulk_bytes: Option<usize>,
    weight: usize,
}

impl RequestParser {
    /// Takes the next request off `input`, or as much of it as is there.
    pub fn parse(&mut self, input: &mut BytesMut) -> Result<Option<Request>, ProtocolError> {
        while self.missing == 0 {
            let Some(line) = take_line(input)? else {
                return Ok(None);
            };
            if let Some(count) = Kind::Array.strip(&line) {
                self.missing = argument_count(count)?;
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

        let finished = std::mem::take(self);
        if finished.weight > MAX_REQUEST_BYTES {
            return Ok(Some(Request::TooLarge));
        }
        Ok(Some(Request::Command(finished.arguments)))
    }

    /// The size of the command that is arriving, as far as it is known.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Returns whether the current argument has now arrived to its end.
    fn take_argument(&mut self, input: &mut BytesMut) -> Result<bool, ProtocolError> {
        let wanted = match self.bulk_bytes {
            Some(wanted) => wanted,
            None => {
                let Some(line) = take_line(input)? else {
                    return Ok(false);
                };
                let length = argument_length(&line)?;
                self.weight = self.weight.saturating_add(length + FRAMING_BYTES);
                length + CRLF.len()
            }
        };

        let mut left = wanted;
        if self.weight > MAX_REQUEST_BYTES {
            // The command will be refused, so its bytes are dropped as they come.
            left = wanted.saturating_sub(input.len());
            input.advance(wanted - left);
        } else if input.len() >= wanted {
            let argument = input.split_to(wanted - CRLF.len());
            self.arguments.push(argument.freeze());
            input.advance(CRLF.len());
            left = 0;
        }

        self.bulk_bytes = (left > 0).then_some(left);
        Ok(left == 0)
    }
}

/// Like Redis, this takes a negative count for an empty command.
fn argument_count(text: &[u8]) -> Result<usize, ProtocolError> {
    match parse_integer(text) {
        Some(count) if count <= i32::MAX.into() => Ok(count.max(0) as usize),
        _ => Err(ProtocolError("invalid multibulk length")),
    }
}

fn argument_length(line: &[u8]) -> Result<usize, ProtocolError> {
    let Some(text) = Kind::Bulk.strip(line) else {
        return Err(ProtocolError("expected '$'"));
    };
    match parse_integer(text).map(usize::try_from) {
        Some(Ok(length)) if length <= MAX_BULK_BYTES => Ok(length),
        _ => Err(ProtocolError("invalid bulk length")),
    }
}

/// Takes a line without its ending, which in a request may be a bare line feed.
fn take_line(input: &mut BytesMut) -> Result<Option<BytesMut>, ProtocolError> {
    let length = match line_length(input, MAX_LINE_BYTES) {
        Ok(Some(length)) => length,
        Ok(None) => return Ok(None),
        Err(LineTooLong) => return Err(ProtocolError("too big inline request")),
    };

    let mut line = input.split_to(length);
    let ending_bytes = if line.ends_with(CRLF) { CRLF.len() } else { 1 };
    line.truncate(length - ending_bytes);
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
        let mut word = Vec::new();
        let mut quote = None;
        loop {
            let (byte, taken) = match (quote, line) {
                (Some(_), []) => return None,
                (None, [] | [b' ' | b'\t' | b'\r' | b'\x0c', ..]) => break,
                (None, [mark @ (b'"' | b'\''), rest @ ..]) => {
                    quote = Some(*mark);
                    line = rest;
                    continue;
                }
                (Some(mark), [byte, rest @ ..]) if *byte == mark => {
                    // A closing quote must end its word.
                    if rest.first().is_some_and(|next| !next.is_ascii_whitespace()) {
                        return None;
                    }
                    line = rest;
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
        let mut parser = RequestParser::default();
        let mut input = BytesMut::new();
        let mut requests = Vec::new();
        for piece in stream.chunks(piece_bytes) {
            input.extend_from_slice(piece);
            while let Some(request) = parser.parse(&mut input)? {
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
