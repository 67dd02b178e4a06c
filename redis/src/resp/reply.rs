//! Reads a server's replies.

use std::io::{self, BufRead, Read, Write};

use bytes::Bytes;

use super::header::{CRLF, Header, Kind, LineTooLong, Malformed, line_length, parse_integer};

/// An error may quote its command, but nothing longer.
const MAX_LINE_BYTES: usize = 4 << 20;
/// Bounds the recursion that builds and drops a [`Value`]. Redis's own replies are far shallower.
const MAX_DEPTH: usize = 32;

/// A whole reply.
#[derive(Debug, PartialEq)]
pub enum Value {
    /// A missing value, spelled as a [`Kind::Bulk`], a [`Kind::Array`] or a [`Kind::Null`].
    Null(Kind),
    /// A [`Kind::Integer`].
    Integer(i64),
    /// A string of any kind, or the text of one of RESP3's numbers and booleans.
    String(Kind, Bytes),
    /// The items of an array or a set, or a map's keys and values in turn.
    List(Kind, Vec<Value>),
    /// The whole line, as a client would get it.
    Error(Bytes),
}

/// Finds where each reply ends in a buffer that fills bit by bit.
#[derive(Default)]
pub struct ReplyScanner {
    /// Where the next header starts. It lies beyond the buffer while a string is arriving.
    position: usize,
    /// Headers that are still to come in the current reply.
    missing: u64,
}

impl ReplyScanner {
    /// The length of the reply at the start of `buffer`, once all of it has arrived.
    ///
    /// Until then the buffer may only grow. Afterwards the caller takes that many bytes off its
    /// front.
    pub fn reply_length(&mut self, buffer: &[u8]) -> Result<Option<usize>, Malformed> {
        if self.position == 0 {
            self.missing = 1;
        }

        while self.missing > 0 {
            let Some(rest @ [first, ..]) = buffer.get(self.position..) else {
                return Ok(None);
            };
            // A server of another protocol may never end its line.
            if Kind::from_byte(*first).is_none() {
                return Err(Malformed::at(rest));
            }
            let length = match line_length(rest, MAX_LINE_BYTES) {
                Ok(Some(length)) => length,
                Ok(None) => return Ok(None),
                Err(LineTooLong) => return Err(Malformed::at(rest)),
            };

            let header = Header::parse(&rest[..length])?;
            self.position += length + header.body_bytes();
            self.missing = (self.missing - 1).saturating_add(header.children());
        }

        if self.position > buffer.len() {
            return Ok(None);
        }
        Ok(Some(std::mem::take(&mut self.position)))
    }
}

/// Reads replies from a blocking stream.
pub struct ReplyReader<R> {
    source: R,
    /// The newest header's line, with its ending.
    line: Vec<u8>,
    accepts_error: fn(&[u8]) -> bool,
}

impl<R: BufRead> ReplyReader<R> {
    /// A reader to which an error reply is a value like any other.
    pub fn new(source: R) -> Self {
        Self::with_error_filter(source, |_| true)
    }

    /// A reader that fails at any error reply, however deeply nested, whose text `accepts_error`
    /// turns down.
    pub(crate) fn with_error_filter(source: R, accepts_error: fn(&[u8]) -> bool) -> Self {
        Self {
            source,
            line: Vec::new(),
            accepts_error,
        }
    }

    pub(crate) fn source_mut(&mut self) -> &mut R {
        &mut self.source
    }

    /// Reads the next reply.
    pub fn value(&mut self) -> io::Result<Value> {
        self.nested_value(0)
    }

    fn nested_value(&mut self, depth: usize) -> io::Result<Value> {
        let header = self.header()?;
        let kind = header.kind;

        Ok(match (kind, header.length) {
            (Kind::Null | Kind::Bulk | Kind::Array, None) => Value::Null(kind),
            (Kind::Error, _) => Value::Error(Bytes::copy_from_slice(&self.line)),
            (Kind::Integer, _) => {
                let integer = parse_integer(self.text());
                Value::Integer(integer.ok_or_else(|| self.refusal())?)
            }
            (_, None) => Value::String(kind, Bytes::copy_from_slice(self.text())),
            (Kind::Bulk | Kind::Verbatim, Some(length)) => {
                let mut string = Vec::new();
                self.copy(header.body_bytes(), &mut string)?;
                string.truncate(length as usize);
                Value::String(kind, string.into())
            }
            (_, Some(_)) if depth == MAX_DEPTH => return Err(self.refusal()),
            (_, Some(_)) => {
                let items = (0..header.children()).map(|_| self.nested_value(depth + 1));
                Value::List(kind, items.collect::<io::Result<_>>()?)
            }
        })
    }

    /// Appends the next reply to `out` as it came. If it is longer than `room`, skips it and
    /// returns false.
    pub(crate) fn relay(&mut self, out: &mut Vec<u8>, room: usize) -> io::Result<bool> {
        let start = out.len();
        let mut size = 0;
        let mut missing = 1u64;

        while missing > 0 {
            let header = self.header()?;
            missing = (missing - 1).saturating_add(header.children());
            size += self.line.len() + header.body_bytes();

            if size <= room {
                out.extend_from_slice(&self.line);
                self.copy(header.body_bytes(), out)?;
            } else {
                out.truncate(start);
                self.copy(header.body_bytes(), &mut io::sink())?;
            }
        }
        Ok(size <= room)
    }

    /// Reads only the first line of the next value. After that of a collection, its items come as
    /// replies.
    pub(crate) fn header(&mut self) -> io::Result<Header> {
        self.line.clear();
        let mut limited = (&mut self.source).take(MAX_LINE_BYTES as u64);
        limited.read_until(b'\n', &mut self.line)?;
        if !self.line.ends_with(b"\n") && self.line.len() < MAX_LINE_BYTES {
            return Err(closed());
        }

        let header = Header::parse(&self.line).map_err(io::Error::other)?;
        if header.kind == Kind::Error && !(self.accepts_error)(self.text()) {
            return Err(self.refusal());
        }
        Ok(header)
    }

    /// The newest header's line, between its kind and its ending.
    fn text(&self) -> &[u8] {
        &self.line[1..self.line.len() - CRLF.len()]
    }

    fn refusal(&self) -> io::Error {
        io::Error::other(Malformed::at(&self.line))
    }

    fn copy(&mut self, mut length: usize, out: &mut impl Write) -> io::Result<()> {
        while length > 0 {
            let buffered = self.source.fill_buf()?;
            let taken = buffered.len().min(length);
            if taken == 0 {
                return Err(closed());
            }
            out.write_all(&buffered[..taken])?;
            self.source.consume(taken);
            length -= taken;
        }
        Ok(())
    }
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "it closed the connection")
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLIES: [&[u8]; 5] = [
        b":1\r\n",
        b"-ERR no\r\n",
        b"$2\r\nab\r\n",
        b"*3\r\n$4\r\na\r\nb\r\n$-1\r\n*1\r\n$0\r\n\r\n",
        b"%2\r\n+a\r\n~1\r\n,1.5\r\n=5\r\ntxt:b\r\n_\r\n",
    ];

    #[test]
    fn a_reply_is_whole_only_with_its_last_byte() {
        let mut scanner = ReplyScanner::default();
        for reply in REPLIES {
            for cut in 0..reply.len() {
                assert_eq!(scanner.reply_length(&reply[..cut]).unwrap(), None);
                assert!(ReplyReader::new(&reply[..cut]).value().is_err());
            }
            let followed = [reply, b"+OK\r\n"].concat();
            assert_eq!(scanner.reply_length(&followed).unwrap(), Some(reply.len()));
        }
    }

    #[test]
    fn a_reply_is_relayed_as_it_came_or_skipped_whole() {
        for reply in REPLIES {
            let stream = [reply, reply, b":7\r\n"].concat();
            let mut reader = ReplyReader::new(stream.as_slice());
            let mut out = Vec::new();

            assert!(reader.relay(&mut out, reply.len()).unwrap());
            assert!(!reader.relay(&mut out, reply.len() - 1).unwrap());
            assert_eq!(out, reply);
            assert_eq!(reader.value().unwrap(), Value::Integer(7));
        }
    }

    #[test]
    fn a_value_keeps_the_kinds_that_it_came_in() {
        let mut reader = ReplyReader::new(&b"%1\r\n+a\r\n*-1\r\n"[..]);
        let items = vec![
            Value::String(Kind::Simple, "a".into()),
            Value::Null(Kind::Array),
        ];
        assert_eq!(reader.value().unwrap(), Value::List(Kind::Map, items));
    }

    #[test]
    fn a_nested_error_meets_the_filter() {
        let reply = &b"*1\r\n-OOM no\r\n"[..];
        let mut reader = ReplyReader::with_error_filter(reply, |text| text.starts_with(b"ERR"));
        let error = reader.relay(&mut Vec::new(), 0).unwrap_err();
        assert_eq!(error.to_string(), "it answered \"-OOM no\"");
    }

    #[test]
    fn replies_that_are_malformed_or_beyond_a_limit_are_refused() {
        let endless = "+".repeat(MAX_LINE_BYTES);
        for reply in [
            "?\r\n",
            "$x\r\n",
            "$-2\r\n",
            "*4294967296\r\n",
            "+a\n",
            &endless,
        ] {
            let reply = reply.as_bytes();
            assert!(ReplyScanner::default().reply_length(reply).is_err());
            assert!(ReplyReader::new(reply).value().is_err());
        }

        let nested = |depth| "*1\r\n".repeat(depth) + ":1\r\n";
        let reads = |depth| ReplyReader::new(nested(depth).as_bytes()).value().is_ok();
        assert!(reads(MAX_DEPTH));
        assert!(!reads(MAX_DEPTH + 1));
    }
}
