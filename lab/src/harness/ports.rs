//! Ports for servers that we are about to start.

use std::{
    collections::VecDeque,
    net::{Ipv4Addr, UdpSocket},
    ops::Range,
    sync::LazyLock,
};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use tokio::net::TcpSocket;

/// Below the ports that the kernel gives to outgoing connections, so that one stays free while its
/// server is down.
const PORTS: Range<u16> = 30_000..32_768;
/// Each takes a file descriptor. Five clusters of nine replicas need this many.
const MAX_RESERVATIONS: usize = 180;

static ALLOCATOR: LazyLock<Mutex<Allocator>> = LazyLock::new(|| {
    Mutex::new(Allocator {
        next: rand::random_range(PORTS),
        reservations: VecDeque::new(),
    })
});

/// Goes round [`PORTS`] in order, so that this process gives out no port twice before it has tried
/// all others.
struct Allocator {
    next: u16,
    /// The UDP twins of the latest ports, newest first. They keep other processes' allocators away.
    reservations: VecDeque<UdpSocket>,
}

impl Allocator {
    fn advance(&mut self) -> u16 {
        let port = self.next;
        self.next += 1;
        if self.next == PORTS.end {
            self.next = PORTS.start;
        }
        port
    }
}

/// A TCP port that nothing on loopback listens on.
///
/// The UDP port of the same number is held meanwhile, so that no other `baxos local` takes it
/// before its server does.
pub fn free_port() -> Result<u16> {
    let mut allocator = ALLOCATOR.lock();
    for _ in PORTS {
        let port = allocator.advance();
        let Ok(reservation) = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)) else {
            continue;
        };
        if claim(port).is_err() {
            continue;
        }

        allocator.reservations.push_front(reservation);
        allocator.reservations.truncate(MAX_RESERVATIONS);
        return Ok(port);
    }
    bail!("no port from {} to {} is free", PORTS.start, PORTS.end)
}

/// An error if something on loopback listens on the port.
pub(crate) fn claim(port: u16) -> Result<u16> {
    // A child that another thread is starting would keep a listening socket alive for a moment, so
    // this one only binds.
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket
        .bind((Ipv4Addr::LOCALHOST, port).into())
        .with_context(|| format!("cannot use port {port}"))?;
    Ok(port)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_port_is_not_given_out_again_when_its_reservation_lapses() {
        let count = 3 * MAX_RESERVATIONS;
        let ports: BTreeSet<_> = (0..count).map(|_| free_port().unwrap()).collect();

        assert_eq!(ports.len(), count);
        assert!(ports.iter().all(|port| PORTS.contains(port)));
    }
}
