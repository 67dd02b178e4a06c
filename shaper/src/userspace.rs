//! Shaping without netem. Filters redirect the chosen packets into a veth pair; a thread reads them
//! from its far end, holds them, and puts them on the real device past the filters.

use std::{
    io::{ErrorKind, Read},
    net::{IpAddr, Ipv4Addr},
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

/// The ends of the veth pair: filters redirect into the first, and the forwarder reads from the
/// second.
const INLET: &str = "baxos-in";
const OUTLET: &str = "baxos-out";
/// Covers the moments in which the thread is not scheduled.
const SOCKET_BUFFER_BYTES: usize = 16 << 20;
/// Above the largest packet that segmentation offload hands over.
const MAX_FRAME_BYTES: usize = 512 << 10;
/// How many packets are read before those that are due get their turn.
const READ_BURST: usize = 64;
/// An idle forwarder looks this often whether it should end.
const IDLE_WAIT: Duration = Duration::from_secs(1);
/// Dropped packets are logged at most this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// The EtherType with which a packet socket receives nothing.
const NO_FRAMES: libc::c_int = 0;

/// Our filters on one device, and the thread that holds what they redirect.
pub(crate) struct Userspace {
    interface: String,
    slots: Slots,
    effects: Arc<Mutex<Effects>>,
    forwarder: JoinHandle<()>,
}

impl Userspace {
    pub(crate) async fn start(interface: &str) -> anyhow::Result<Self> {
        add_veth_pair().await?;

        // The network plugin may have added this qdisc already.
        tc::run_ignoring_failures("tc", &[format!("qdisc add dev {interface} clsact")]).await?;
        // The second filter is a rehearsal, so that a missing module shows now and not in an
        // attack.
        let exempt = tc::neighbour_discovery();
        let filters = [
            format!("filter add dev {interface} egress {exempt} flowid 1:1"),
            redirect(interface, tc::LAST_SLOT, Ipv4Addr::UNSPECIFIED.into()),
            remove(interface, tc::LAST_SLOT),
        ];
        tc::run("tc", &filters).await?;

        let source = packet_socket(OUTLET, libc::ETH_P_ALL)?;
        let sink = packet_socket(interface, NO_FRAMES)?;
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

    /// Removes any of our filters that are there, and the veth pair.
    pub(crate) async fn clear(interface: &str) -> anyhow::Result<()> {
        let slots = tc::FIRST_SLOT..=tc::LAST_SLOT;
        let removals: Vec<_> = slots.map(|slot| remove(interface, slot)).collect();
        tc::run_ignoring_failures("tc", &removals).await?;
        tc::run_ignoring_failures("ip", &[format!("link del {INLET}")]).await
    }

    /// Only addresses with an effect take the detour.
    pub(crate) async fn set(&mut self, mut effects: Effects) -> anyhow::Result<()> {
        if self.forwarder.is_finished() {
            bail!("the thread that forwards packets has stopped");
        }
        effects.retain(|_, effect| !effect.is_none());

        let mut commands = Vec::new();
        for slot in self.slots.release(|address| effects.contains_key(address)) {
            commands.push(remove(&self.interface, slot));
        }
        for &address in effects.keys() {
            if self.slots.get(&address).is_none() {
                let slot = self.slots.take(address);
                commands.push(redirect(&self.interface, slot, address));
            }
        }

        *self.effects.lock() = effects;
        tc::run("tc", &commands).await
    }
}

async fn add_veth_pair() -> anyhow::Result<()> {
    let add = format!("link add {INLET} mtu 65535 type veth peer name {OUTLET} mtu 65535");
    tc::run("ip", &[add]).await?;

    let on_both_ends = |setting| [INLET, OUTLET].map(|end| format!("link set {end} {setting}"));
    // Fails where IPv6 is off, and then the pair is silent anyway.
    tc::run_ignoring_failures("ip", &on_both_ends("addrgenmode none")).await?;
    tc::run("ip", &on_both_ends("arp off up")).await
}

fn redirect(interface: &str, slot: u16, address: IpAddr) -> String {
    let filter = tc::destination(slot, address);
    format!("filter add dev {interface} egress {filter} action mirred egress redirect dev {INLET}")
}

fn remove(interface: &str, slot: u16) -> String {
    format!("filter del dev {interface} egress pref {slot}")
}

/// Socket options that nix lacks.
mod option {
    use nix::{libc, setsockopt_impl, sys::socket::sockopt::SetBool};

    /// From `linux/if_packet.h`.
    const PACKET_VNET_HDR: libc::c_int = 15;
    const PACKET_QDISC_BYPASS: libc::c_int = 20;

    /// Frames carry a header that says which checksums and segments are still owed, so offloading
    /// keeps working.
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

/// A socket on `device` that receives frames of this EtherType.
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

    let link = getifaddrs()?
        .filter(|entry| entry.interface_name == device)
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .filter(|link| link.hatype() == libc::ARPHRD_ETHER)
        .with_context(|| format!("{device} is not an Ethernet device"))?;
    bind(socket.as_raw_fd(), &link)?;

    socket.set_nonblocking(true)?;
    // Until it was bound, it heard every device.
    while (&socket).read(&mut [0; 64]).is_ok() {}
    Ok(socket)
}

/// Runs until the shaper drops its end of `effects`.
fn forward(mut source: &Socket, sink: &Socket, effects: &Arc<Mutex<Effects>>) {
    let mut line = DelayLine::default();
    let mut buffer = vec![0; MAX_FRAME_BYTES];
    let mut dropped = 0u64;
    let mut last_warning: Option<Instant> = None;

    while Arc::strong_count(effects) > 1 {
        while let Some(frame) = line.pop_due(Instant::now()) {
            if sink.send(&frame).is_err() {
                dropped += 1;
            }
        }

        wait_readable(source, line.next_due());
        for _ in 0..READ_BURST {
            let frame = match source.read(&mut buffer) {
                Ok(length) => &buffer[..length],
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(_) => {
                    dropped += 1;
                    break;
                }
            };
            let Some(address) = destination(frame) else {
                continue;
            };

            let effect = effects.lock().get(&address).copied().unwrap_or_default();
            if rand::random_bool(effect.loss) {
                continue;
            }
            let due = Instant::now() + effect.delay_for(rand::random());
            if !line.push(due, frame) {
                dropped += 1;
            }
        }

        if dropped > 0 && last_warning.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            tracing::warn!(
                dropped,
                "packets were dropped unasked: the queue is full, or the device refused them"
            );
            dropped = 0;
            last_warning = Some(Instant::now());
        }
    }
}

/// Waits until `socket` has a frame, or the next held one is due.
fn wait_readable(socket: &Socket, next_due: Option<Instant>) {
    let wait = match next_due {
        Some(due) => due.saturating_duration_since(Instant::now()),
        None => IDLE_WAIT,
    };
    let mut sockets = [PollFd::new(socket.as_fd(), PollFlags::POLLIN)];
    // An interrupted wait only makes for an early turn.
    ppoll(&mut sockets, Some(wait.into()), None).ok();
}
