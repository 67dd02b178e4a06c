//! A blocking connection to the member's own Redis.
//!
//! It never reconnects. A Redis that restarts breaks it, so an unbroken connection has the same process at its end.

use std::io::{self, BufRead, BufReader, Write};
use std::net::ToSocketAddrs;
use std::time::Duration;

use bytes::Bytes;
use socket2::{SockAddr, Socket, Type};

use super::resp::{self, parse_integer};

/// A Redis that is silent for this long is restored. It is generous, because a slow command is as slow on replay.
const TIMEOUT: Duration = Duration::from_secs(60);
/// An error may quote its command, but nothing longer.
const MAX_LINE_BYTES: u64 = 4 << 20;
/// Lies in database 1, out of clients' reach, from a restore on. A Redis without it was emptied behind our back.
const MARKER: &[u8] = b"baxos";

/// A reply to a command of our own.
#[derive(Debug)]
pub(super) enum Value {
    Null,
    Integer(i64),
    String(Bytes),
    List(Vec<Value>),
    /// The whole line, as a client would get it.
    Error(Bytes),
}

impl Value {
    pub(super) fn integer(self) -> io::Result<i64> {
        if let Self::Integer(integer) = self {
            Ok(integer)
        } else {
            Err(self.unexpected())
        }
    }

    pub(super) fn string(self) -> io::Result<Bytes> {
        if let Self::String(string) = self {
            Ok(string)
        } else {
            Err(self.unexpected())
        }
    }

    pub(super) fn strings(self) -> io::Result<Vec<Bytes>> {
        if let Self::List(items) = self {
            items.into_iter().map(Self::string).collect()
        } else {
            Err(self.unexpected())
        }
    }

    /// The cursor and the items of a scan's reply.
    pub(super) fn page(self) -> io::Result<(Bytes, Vec<Bytes>)> {
        let Self::List(parts) = self else {
            return Err(self.unexpected());
        };
        let [cursor, items] = parts
            .try_into()
            .map_err(|parts| Self::List(parts).unexpected())?;
        Ok((cursor.string()?, items.strings()?))
    }

    pub(super) fn succeeded(self) -> io::Result<()> {
        if let Self::Error(_) = self {
            Err(self.unexpected())
        } else {
            Ok(())
        }
    }

    fn unexpected(self) -> io::Error {
        match self {
            Self::Error(line) => refusal(&line),
            other => io::Error::other(format!("unexpected reply {:.200}", format!("{other:?}"))),
        }
    }
}

pub(super) struct Backend {
    socket: BufReader<Socket>,
    unsent: Vec<u8>,
    line: Vec<u8>,
}

impl Backend {
    /// `address` is `HOST:PORT` or the path of a Unix socket.
    pub(super) fn connect(address: &str) -> io::Result<Self> {
        let candidates = if address.contains('/') || !address.contains(':') {
            vec![SockAddr::unix(address)?]
        } else {
            address.to_socket_addrs()?.map(SockAddr::from).collect()
        };
        let mut socket = Err(io::Error::other("the name has no address"));
        for candidate in &candidates {
            socket = socket.or_else(|_| open(candidate));
        }
        Ok(Self {
            socket: BufReader::with_capacity(64 << 10, socket?),
            unsent: Vec::new(),
            line: Vec::new(),
        })
    }

    /// Queues a command. It leaves with the next read; Redis takes all input before its replies are read.
    pub(super) fn send(&mut self, words: &[impl AsRef<[u8]>]) {
        resp::put_strings(&mut self.unsent, b'*', words);
    }

    pub(super) fn unsent_bytes(&self) -> usize {
        self.unsent.len()
    }

    /// Runs one command. No other reply may be outstanding.
    pub(super) fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        self.send(words);
        self.value()
    }

    pub(super) fn place_marker(&mut self) -> io::Result<()> {
        self.send_aside(&[b"SET", MARKER, b""]);
        (0..3).try_for_each(|_| self.value()?.succeeded())
    }

    /// Queues a question for [`Self::expect_marker`].
    pub(super) fn seek_marker(&mut self) {
        self.send_aside(&[b"EXISTS", MARKER]);
    }

    pub(super) fn expect_marker(&mut self) -> io::Result<()> {
        self.value()?.succeeded()?;
        if self.value()?.integer()? == 0 {
            return Err(io::Error::other("something else has emptied it"));
        }
        self.value()?.succeeded()
    }

    fn send_aside(&mut self, words: &[&[u8]]) {
        self.send(&["SELECT", "1"]);
        self.send(words);
        self.send(&["SELECT", "0"]);
    }

    /// Reads the next reply, which must have only the types of RESP2.
    pub(super) fn value(&mut self) -> io::Result<Value> {
        Ok(match self.header()? {
            (b'$' | b'*', Some(-1)) => Value::Null,
            (b':', Some(integer)) => Value::Integer(integer),
            (b'+', _) => Value::String(Bytes::copy_from_slice(&self.line[1..self.line.len() - 2])),
            (b'-', _) => Value::Error(Bytes::copy_from_slice(&self.line)),
            (b'$', Some(length @ 0..)) => {
                let mut string = Vec::new();
                self.copy(length as u64 + 2, &mut string)?;
                string.truncate(length as usize);
                Value::String(string.into())
            }
            (b'*', Some(length)) => Value::List(
                (0..length)
                    .map(|_| self.value())
                    .collect::<io::Result<_>>()?,
            ),
            _ => return Err(refusal(&self.line)),
        })
    }

    /// Appends the next reply to `out` as it came. If it is longer than `room`, skips it and returns false.
    pub(super) fn relay(&mut self, out: &mut Vec<u8>, room: usize) -> io::Result<bool> {
        let (start, mut size, mut missing) = (out.len(), 0, 1);
        while missing > 0 {
            let (body, children) = match self.header()? {
                (b'$' | b'=', Some(length @ 0..)) => (length as u64 + 2, 0),
                (b'*' | b'~', Some(length @ 0..)) => (0, length),
                (b'%', Some(length @ 0..)) => (0, 2 * length),
                (b'$' | b'*' | b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(', _) => (0, 0),
                _ => return Err(refusal(&self.line)),
            };
            missing += children - 1;
            size += self.line.len() + body as usize;
            if size <= room {
                out.extend_from_slice(&self.line);
                self.copy(body, out)?;
            } else {
                out.truncate(start);
                self.copy(body, &mut io::sink())?;
            }
        }
        Ok(size <= room)
    }

    /// Reads a line, and returns its type and the number on it.
    pub(super) fn header(&mut self) -> io::Result<(u8, Option<i64>)> {
        if !self.unsent.is_empty() {
            self.socket
                .get_mut()
                .write_all(&self.unsent)
                .map_err(explain)?;
            self.unsent.clear();
        }
        self.line.clear();
        io::Read::take(&mut self.socket, MAX_LINE_BYTES)
            .read_until(b'\n', &mut self.line)
            .map_err(explain)?;
        let [kind, text @ .., b'\r', b'\n'] = self.line.as_slice() else {
            return Err(closed());
        };
        // Every member gives a wrong command the same error. Any other, such as OOM or READONLY, is this Redis's
        // own, and means that it skipped what the others ran.
        let shared = || {
            text.starts_with(b"WRONGTYPE")
                || text.starts_with(b"ERR") && !text.starts_with(b"ERR unknown c")
        };
        if *kind == b'-' && !shared() {
            return Err(refusal(&self.line));
        }
        Ok((*kind, parse_integer(text)))
    }

    fn copy(&mut self, mut length: u64, out: &mut impl Write) -> io::Result<()> {
        while length > 0 {
            let buffered = self.socket.fill_buf().map_err(explain)?;
            let taken = buffered.len().min(length as usize);
            if taken == 0 {
                return Err(closed());
            }
            out.write_all(&buffered[..taken])?;
            self.socket.consume(taken);
            length -= taken as u64;
        }
        Ok(())
    }
}

fn open(address: &SockAddr) -> io::Result<Socket> {
    let socket = Socket::new(address.domain(), Type::STREAM, None)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    socket.connect(address)?;
    if !address.is_unix() {
        socket.set_tcp_nodelay(true)?;
    }
    Ok(socket)
}

fn refusal(line: &[u8]) -> io::Error {
    io::Error::other(format!(
        "it answered {:?}",
        resp::quote(line.trim_ascii_end())
    ))
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "it closed the connection")
}

fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::WouldBlock => io::Error::new(
            io::ErrorKind::TimedOut,
            format!("no answer within {TIMEOUT:?}"),
        ),
        _ => error,
    }
}
