//! A blocking connection to the member's own Redis.
//!
//! It never reconnects. A Redis that restarts breaks it, so an unbroken connection has the same
//! process at its end.

use std::fmt::Display;
use std::io::{self, BufReader, Read, Write};

use bytes::Bytes;

use crate::resp::{self, Header, Kind, Malformed, ReplyReader, Value};

/// Holds the replies to a whole pipeline of small commands, so that they take one system call.
const READ_BUFFER_BYTES: usize = 64 << 10;
/// Lies in database 1, out of clients' reach, from a restore on. A Redis without it was emptied
/// behind our back.
const MARKER: &[u8] = b"baxos";

/// An open, blocking connection. A read or write must fail if Redis stays silent for too long.
pub trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

/// The way to the member's own Redis. It displays as the address, for errors.
pub trait Dialer: Display + Send {
    /// Opens a new connection. The state machine takes one at each restore, and one for each
    /// snapshot or digest.
    fn dial(&self) -> io::Result<Box<dyn Stream>>;
}

/// One reply of a scan.
pub(crate) struct Page {
    /// Where the scan goes on, or `0` at its end.
    pub(crate) cursor: Bytes,
    pub(crate) items: Vec<Bytes>,
}

/// The replies to our own commands, each of which has a known shape.
impl Value {
    pub(crate) fn integer(self) -> io::Result<i64> {
        match self {
            Self::Integer(integer) => Ok(integer),
            other => Err(other.unexpected()),
        }
    }

    pub(crate) fn string(self) -> io::Result<Bytes> {
        match self {
            Self::String(_, string) => Ok(string),
            other => Err(other.unexpected()),
        }
    }

    pub(crate) fn strings(self) -> io::Result<Vec<Bytes>> {
        match self {
            Self::List(_, items) => items.into_iter().map(Self::string).collect(),
            other => Err(other.unexpected()),
        }
    }

    pub(crate) fn page(self) -> io::Result<Page> {
        let Self::List(kind, parts) = self else {
            return Err(self.unexpected());
        };
        match <[Value; 2]>::try_from(parts) {
            Ok([cursor, items]) => Ok(Page {
                cursor: cursor.string()?,
                items: items.strings()?,
            }),
            Err(parts) => Err(Self::List(kind, parts).unexpected()),
        }
    }

    pub(crate) fn succeeded(self) -> io::Result<()> {
        if let Self::Error(_) = self {
            Err(self.unexpected())
        } else {
            Ok(())
        }
    }

    fn unexpected(self) -> io::Error {
        match self {
            Self::Error(line) => io::Error::other(Malformed::at(&line)),
            other => io::Error::other(format!("unexpected reply {:.200}", format!("{other:?}"))),
        }
    }
}

pub(crate) struct Backend {
    replies: ReplyReader<BufReader<Box<dyn Stream>>>,
    unsent: Vec<u8>,
}

impl Backend {
    pub(crate) fn connect(dialer: &dyn Dialer) -> io::Result<Self> {
        let stream = BufReader::with_capacity(READ_BUFFER_BYTES, dialer.dial()?);
        Ok(Self {
            replies: ReplyReader::with_error_filter(stream, is_deterministic_error),
            unsent: Vec::new(),
        })
    }

    /// Queues a command. It leaves with the next read; Redis takes all input before its replies are
    /// read.
    pub(crate) fn send(&mut self, words: &[impl AsRef<[u8]>]) {
        resp::put_strings(&mut self.unsent, Kind::Array, words);
    }

    pub(crate) fn unsent_bytes(&self) -> usize {
        self.unsent.len()
    }

    /// Runs one command. No other reply may be outstanding.
    pub(crate) fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        self.send(words);
        self.value()
    }

    pub(crate) fn place_marker(&mut self) -> io::Result<()> {
        self.send_to_database_1(&[b"SET", MARKER, b""]);
        // Each `SELECT` has a reply too.
        self.expect_successes(3)
    }

    /// Reads this many replies, none of which may be an error.
    pub(crate) fn expect_successes(&mut self, count: usize) -> io::Result<()> {
        (0..count).try_for_each(|_| self.value()?.succeeded())
    }

    /// Queues a question for [`Self::expect_marker`].
    pub(crate) fn seek_marker(&mut self) {
        self.send_to_database_1(&[b"EXISTS", MARKER]);
    }

    pub(crate) fn expect_marker(&mut self) -> io::Result<()> {
        self.value()?.succeeded()?;
        if self.value()?.integer()? == 0 {
            return Err(io::Error::other("something else has emptied it"));
        }
        self.value()?.succeeded()
    }

    fn send_to_database_1(&mut self, words: &[&[u8]]) {
        self.send(&["SELECT", "1"]);
        self.send(words);
        self.send(&["SELECT", "0"]);
    }

    /// Reads the next reply.
    pub(crate) fn value(&mut self) -> io::Result<Value> {
        self.flush()?;
        self.replies.value()
    }

    /// See [`ReplyReader::relay`].
    pub(crate) fn relay(&mut self, out: &mut Vec<u8>, room: usize) -> io::Result<bool> {
        self.flush()?;
        self.replies.relay(out, room)
    }

    /// See [`ReplyReader::header`].
    pub(crate) fn header(&mut self) -> io::Result<Header> {
        self.flush()?;
        self.replies.header()
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.unsent.is_empty() {
            let stream = self.replies.source_mut().get_mut();
            stream.write_all(&self.unsent)?;
            self.unsent.clear();
        }
        Ok(())
    }
}

/// Every member gives a wrong command the same error. Any other, such as OOM or READONLY, is this
/// Redis's own, and means that it skipped what the others ran.
fn is_deterministic_error(text: &[u8]) -> bool {
    let is_unknown_command = text.starts_with(b"ERR unknown c");
    text.starts_with(b"WRONGTYPE") || (text.starts_with(b"ERR") && !is_unknown_command)
}
