//! Shaping without netem. Filters redirect the chosen packets into a veth pair; a thread reads them from its far
//! end, holds them, and puts them on the real device past the filters.

use std::{
    io::{ErrorKind, Read},
    os::fd::{AsFd, AsRawFd},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use nix::{
    ifaddrs::getifaddrs,
    libc,
    poll::{PollFd, PollFlags, ppoll},
    sys::socket::{bind, setsockopt, sockopt},
};
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

use crate::{
    delay_line::{DelayLine, destination},
    plan::Effects,
    tc::{self, Slots},
};

const INLET: &str = "baxos-in";
const OUTLET: &str = "baxos-out";
/// Covers the moments in which the thread is not scheduled.
const SOCKET_BUFFER_BYTES: usize = 16 << 20;
/// Above the largest packet that segmentation offload hands over.
const LARGEST_FRAME_BYTES: usize = 512 << 10;
/// How many packets are read before those that are due get their turn.
const READ_BURST: usize = 64;
const IDLE_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Userspace {
    interface: String,
    slots: Slots,
    effects: Arc<Mutex<Effects>>,
    forwarder: JoinHandle<()>,
}

impl Userspace {
    pub(crate) async fn start(interface: &str) -> anyhow::Result<Self> {
        tc::run(
            "ip",
            &[format!(
                "link add {INLET} mtu 65535 type veth peer name {OUTLET} mtu 65535"
            )],
        )
        .await?;
        // Fails where IPv6 is off, and then the pair is silent anyway.
        tc::attempt(
            "ip",
            &[INLET, OUTLET].map(|end| format!("link set {end} addrgenmode none")),
        )
        .await?;
        tc::run(
            "ip",
            &[INLET, OUTLET].map(|end| format!("link set {end} arp off up")),
        )
        .await?;
        // The network plugin may have added this qdisc already.
        tc::attempt("tc", &[format!("qdisc add dev {interface} clsact")]).await?;
        // The second filter is a rehearsal, so that a missing module shows now and not in an attack.
        let filters = [
            format!(
                "filter add dev {interface} egress {} flowid 1:1",
                tc::neighbour_discovery()
            ),
            redirect(interface, tc::LAST_SLOT, [0; 4].into()),
            remove(interface, tc::LAST_SLOT),
        ];
        tc::run("tc", &filters).await?;

        let (source, sink) = (
            packet_socket(OUTLET, libc::ETH_P_ALL)?,
            packet_socket(interface, 0)?,
        );
        let effects = Arc::<Mutex<Effects>>::default();
        let shared = effects.clone();
        let forwarder = thread::Builder::new()
            .name("forwarder".into())
            .spawn(move || forward(&source, &sink, &shared))?;
        Ok(Self {
            interface: interface.to_owned(),
            slots: Slots::default(),
            effects,
            forwarder,
        })
    }

    pub(crate) async fn clear(interface: &str) -> anyhow::Result<()> {
        tc::attempt(
            "tc",
            &Vec::from_iter((tc::FIRST_SLOT..=tc::LAST_SLOT).map(|slot| remove(interface, slot))),
        )
        .await?;
        tc::attempt("ip", &[format!("link del {INLET}")]).await
    }

    /// Only addresses with an effect take the detour.
    pub(crate) async fn set(&mut self, mut effects: Effects) -> anyhow::Result<()> {
        if self.forwarder.is_finished() {
            bail!("the thread that forwards packets has stopped");
        }
        effects.retain(|_, effect| !effect.is_none());
        let released = self.slots.release(|address| effects.contains_key(address));
        let mut commands: Vec<_> = released
            .into_iter()
            .map(|slot| remove(&self.interface, slot))
            .collect();
        for address in effects.keys() {
            if self.slots.get(address).is_none() {
                commands.push(redirect(
                    &self.interface,
                    self.slots.take(*address),
                    *address,
                ));
            }
        }
        *self.effects.lock() = effects;
        tc::run("tc", &commands).await
    }
}

fn redirect(interface: &str, slot: u16, address: std::net::IpAddr) -> String {
    let filter = tc::destination(slot, address);
    format!("filter add dev {interface} egress {filter} action mirred egress redirect dev {INLET}")
}

fn remove(interface: &str, slot: u16) -> String {
    format!("filter del dev {interface} egress pref {slot}")
}

mod option {
    use nix::{libc, setsockopt_impl, sys::socket::sockopt::SetBool};

    /// From `linux/if_packet.h`.
    const PACKET_VNET_HDR: libc::c_int = 15;
    const PACKET_QDISC_BYPASS: libc::c_int = 20;

    /// Frames carry a header that says which checksums and segments are still owed, so offloading keeps working.
    #[derive(Clone)]
    pub(super) struct OffloadHeader;
    setsockopt_impl!(
        OffloadHeader,
        libc::SOL_PACKET,
        PACKET_VNET_HDR,
        bool,
        SetBool
    );

    /// Frames go straight to the driver, and so do not meet our filters again.
    #[derive(Clone)]
    pub(super) struct BypassFilters;
    setsockopt_impl!(
        BypassFilters,
        libc::SOL_PACKET,
        PACKET_QDISC_BYPASS,
        bool,
        SetBool
    );
}

/// A socket on `device` that receives frames of this EtherType, or none for zero.
fn packet_socket(device: &str, ether_type: libc::c_int) -> anyhow::Result<Socket> {
    let protocol = i32::from((ether_type as u16).to_be());
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(protocol.into()))
        .context("cannot open a packet socket")?;
    setsockopt(&socket, option::OffloadHeader, &true)?;
    setsockopt(&socket, option::BypassFilters, &true)?;
    // In a user namespace the system's limit cannot be overruled.
    if setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER_BYTES).is_err() {
        socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    }
    let mut addresses = getifaddrs()?
        .filter(|entry| entry.interface_name == device)
        .filter_map(|entry| entry.address);
    let link = addresses.find_map(|address| address.as_link_addr().copied());
    let link = link.filter(|link| link.hatype() == libc::ARPHRD_ETHER);
    bind(
        socket.as_raw_fd(),
        &link.with_context(|| format!("{device} is not an Ethernet device"))?,
    )?;
    socket.set_nonblocking(true)?;
    // Until it was bound, it heard every device.
    while (&socket).read(&mut [0; 64]).is_ok() {}
    Ok(socket)
}

/// Runs until the shaper drops its end of `effects`.
fn forward(mut source: &Socket, sink: &Socket, effects: &Arc<Mutex<Effects>>) {
    let mut line = DelayLine::default();
    let mut buffer = vec![0; LARGEST_FRAME_BYTES];
    let (mut dropped, mut complained) = (0u64, None::<Instant>);
    while Arc::strong_count(effects) > 1 {
        while let Some(frame) = line.pop_due(Instant::now()) {
            dropped += u64::from(sink.send(&frame).is_err());
        }
        let wait = line.next_due().map_or(IDLE_WAIT, |due| {
            due.saturating_duration_since(Instant::now())
        });
        // An interrupted wait only makes for an early turn.
        ppoll(
            &mut [PollFd::new(source.as_fd(), PollFlags::POLLIN)],
            Some(wait.into()),
            None,
        )
        .ok();
        for _ in 0..READ_BURST {
            let frame = match source.read(&mut buffer) {
                Ok(length) => &buffer[..length],
                Err(error) => {
                    dropped += u64::from(error.kind() != ErrorKind::WouldBlock);
                    break;
                }
            };
            let Some(address) = destination(frame) else {
                continue;
            };
            let effect = effects.lock().get(&address).copied().unwrap_or_default();
            if !rand::random_bool(effect.loss) {
                dropped +=
                    u64::from(!line.push(Instant::now() + effect.delay_for(rand::random()), frame));
            }
        }
        if dropped > 0 && complained.is_none_or(|last| last.elapsed() >= IDLE_WAIT) {
            tracing::warn!(
                dropped,
                "packets were dropped unasked: the queue is full, or the device refused them"
            );
            (dropped, complained) = (0, Some(Instant::now()));
        }
    }
}
