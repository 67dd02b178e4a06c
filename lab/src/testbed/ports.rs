//! Ports for servers that we are about to start.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, TcpListener},
    ops::Range,
};

use anyhow::{Context, Result};
use parking_lot::Mutex;

/// Below the ports that the kernel gives to outgoing connections, so that one stays free while its server is down.
const PORTS: Range<u16> = 20_000..32_768;

/// A port that nothing on loopback listens on, and that this process has not been given before.
pub(super) fn free_port() -> Result<u16> {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let mut candidates = (0..1000).map(|_| rand::random_range(PORTS));
    let free = candidates.find(|port| GIVEN.lock().insert(*port) && claim(*port).is_ok());
    free.with_context(|| format!("no port between {} and {} is free", PORTS.start, PORTS.end))
}

/// An error if something on loopback listens on the port.
pub(super) fn claim(port: u16) -> Result<u16> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).with_context(|| format!("cannot use port {port}"))?;
    Ok(port)
}
