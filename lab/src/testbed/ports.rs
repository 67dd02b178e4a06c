//! Ports for servers that we are about to start.

use std::{
    collections::VecDeque,
    net::{Ipv4Addr, UdpSocket},
    ops::Range,
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::net::TcpSocket;

/// Below the ports that the kernel gives to outgoing connections, so that one stays free while its server is down.
const PORTS: Range<u16> = 30_000..32_768;
/// Each takes a file descriptor. Five clusters of nine replicas need this many.
const MOST_RESERVATIONS: usize = 180;

/// A TCP port that nothing on loopback listens on.
///
/// The UDP port of the same number is held meanwhile, so that no other `baxos local` takes it before its server does.
pub(super) fn free_port() -> Result<u16> {
    static RESERVATIONS: Mutex<VecDeque<UdpSocket>> = Mutex::new(VecDeque::new());
    let reserve = |port| {
        Some((
            UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?,
            claim(port).ok()?,
        ))
    };
    let found = (0..1000).find_map(|_| reserve(rand::random_range(PORTS)));
    let (reservation, port) =
        found.with_context(|| format!("no port from {} to {} is free", PORTS.start, PORTS.end))?;
    let mut reservations = RESERVATIONS.lock();
    reservations.push_front(reservation);
    reservations.truncate(MOST_RESERVATIONS);
    Ok(port)
}

/// An error if something on loopback listens on the port.
pub(super) fn claim(port: u16) -> Result<u16> {
    // A child that another thread is starting would keep a listening socket alive for a moment, so this one only binds.
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket
        .bind((Ipv4Addr::LOCALHOST, port).into())
        .with_context(|| format!("cannot use port {port}"))?;
    Ok(port)
}
