//! Blocking sockets to the member's own Redis.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::ToSocketAddrs;
use std::time::Duration;

use baxos_redis::{Dialer, Stream};
use socket2::{SockAddr, Socket, Type};

/// A Redis that is silent for this long is restored. It is generous, because a slow command is as
/// slow on replay.
const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct SocketDialer {
    /// `HOST:PORT`, or the path of a Unix socket.
    address: String,
}

impl SocketDialer {
    pub(super) fn new(address: &str) -> Self {
        let address = address.to_owned();
        Self { address }
    }

    fn resolve(&self) -> io::Result<Vec<SockAddr>> {
        let address = &self.address;
        if address.contains('/') || !address.contains(':') {
            return Ok(vec![SockAddr::unix(address)?]);
        }
        Ok(address.to_socket_addrs()?.map(SockAddr::from).collect())
    }
}

impl Dialer for SocketDialer {
    fn dial(&self) -> io::Result<Box<dyn Stream>> {
        let mut last_error = io::Error::other("the name has no address");
        for address in self.resolve()? {
            match TimedSocket::connect(&address) {
                Ok(socket) => return Ok(Box::new(socket)),
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }
}

impl fmt::Display for SocketDialer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.address)
    }
}

/// A socket whose reads and writes give up after [`TIMEOUT`], and say so.
struct TimedSocket(Socket);

impl TimedSocket {
    fn connect(address: &SockAddr) -> io::Result<Self> {
        let socket = Socket::new(address.domain(), Type::STREAM, None)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        socket.connect(address)?;
        if !address.is_unix() {
            socket.set_tcp_nodelay(true)?;
        }
        Ok(Self(socket))
    }
}

impl Read for TimedSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(explain_timeout)
    }
}

impl Write for TimedSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).map_err(explain_timeout)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// The system reports a timeout as "resource temporarily unavailable".
fn explain_timeout(error: io::Error) -> io::Error {
    if error.kind() != io::ErrorKind::WouldBlock {
        return error;
    }
    let problem = format!("no answer within {TIMEOUT:?}");
    io::Error::new(io::ErrorKind::TimedOut, problem)
}
