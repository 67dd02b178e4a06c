//! Two network namespaces joined by a veth pair: a pod with the real shaper, and the rest of the world.

use std::{
    fs::{self, File},
    io::Write,
    net::{IpAddr, SocketAddr, UdpSocket},
    os::fd::AsRawFd,
    process::{self, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Process, baxos, eventually, eventually_within, issue};
use baxos_proto::{
    Pem, SHAPER_PORT, channel,
    shaper::{Plan, Report, Rule, shaper_client::ShaperClient},
};
use nix::{
    sched::{CloneFlags, setns, unshare},
    sys::socket::{setsockopt, sockopt::RcvBufForce},
};
use tempfile::TempDir;

pub(crate) const POD: &str = "192.0.2.1";
const POD_V6: &str = "2001:db8::1";
/// The world's addresses. Control calls come from yet another.
pub(crate) const PEER: &str = "192.0.2.2";
pub(crate) const OTHER: &str = "192.0.2.3";
pub(crate) const PEER_V6: &str = "2001:db8::2";
const ECHO_PORT: u16 = 7;

/// Moves the calling thread into the world's namespace, so tests must use a runtime of one thread.
pub(crate) struct Wire {
    pod: File,
    world: File,
    files: TempDir,
    pub(crate) credentials: Pem,
}

fn new_namespace() -> Result<File> {
    unshare(CloneFlags::CLONE_NEWNET).context("making a network namespace takes root")?;
    Ok(File::open("/proc/thread-self/ns/net")?)
}

fn ip(commands: &str) -> Result<()> {
    let mut child = Command::new("ip")
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .context("no iproute2")?;
    child
        .stdin
        .take()
        .expect("it is piped")
        .write_all(commands.as_bytes())?;
    ensure!(child.wait()?.success(), "ip failed: {commands}");
    Ok(())
}

fn roomy_socket(address: &str, port: u16) -> Result<UdpSocket> {
    let socket = UdpSocket::bind((address, port))?;
    setsockopt(&socket, RcvBufForce, &(32 << 20))?;
    Ok(socket)
}

impl Wire {
    pub(crate) fn new() -> Result<Self> {
        let (pod, world) = (new_namespace()?, new_namespace()?);
        let files = TempDir::new()?;
        let credentials = issue(files.path(), "authority", &[POD, PEER])?;
        let wire = Self {
            pod,
            world,
            files,
            credentials,
        };
        ip(&format!(
            "link add eth0 up type veth peer name eth0 netns /proc/{}/fd/{}\nlink set lo up
            address add 192.0.2.9/24 dev eth0\naddress add {PEER}/24 dev eth0\naddress add {OTHER}/24 dev eth0
            address add {PEER_V6}/64 dev eth0 nodad\n",
            process::id(),
            wire.pod.as_raw_fd()
        ))?;
        wire.in_pod(|| {
            ip(&format!("link set eth0 up\naddress add {POD}/24 dev eth0\naddress add {POD_V6}/64 dev eth0 nodad\n"))?;
            for address in [POD, POD_V6] {
                let (socket, mut buffer) = (roomy_socket(address, ECHO_PORT)?, [0; 64]);
                thread::spawn(move || {
                    while let Ok((length, from)) = socket.recv_from(&mut buffer) {
                        socket.send_to(&buffer[..length], from).ok();
                    }
                });
            }
            Ok(())
        })?;
        Ok(wire)
    }

    /// Sockets and processes that `action` makes stay in the pod.
    pub(crate) fn in_pod<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<T> {
        setns(&self.pod, CloneFlags::CLONE_NEWNET)?;
        let outcome = action();
        setns(&self.world, CloneFlags::CLONE_NEWNET)?;
        outcome
    }

    /// Starts a shaper in the current namespace.
    pub(crate) fn spawn_shaper(&self, address: &str) -> Result<Process> {
        fs::create_dir_all(self.files.path().join(address))?;
        let flags = format!(
            "shaper --address {address} --state-dir {address} --ca ca --cert cert --key key"
        );
        baxos(&flags).dir(self.files.path()).spawn()
    }

    /// Starts the pod's shaper, and gives it a first plan. Fails unless it chose the back end under test.
    pub(crate) async fn start(&self, rules: &[Rule]) -> Result<Process> {
        let shaper = self.in_pod(|| self.spawn_shaper(POD))?;
        let report = eventually("the shaper", async || self.apply(rules).await).await?;
        let expected = std::env::var("BAXOS_SHAPER_BACKEND")
            .context("run this suite with e2e/env/both-shapers")?;
        ensure!(
            report.backend == expected,
            "the back end is {}, not {expected}",
            report.backend
        );
        Ok(shaper)
    }

    pub(crate) async fn apply(&self, rules: &[Rule]) -> Result<Report> {
        send(
            POD,
            Some(&self.credentials),
            Plan {
                rules: rules.to_vec(),
                hold_micros: 0,
            },
        )
        .await
    }
}

pub(crate) async fn send(shaper: &str, credentials: Option<&Pem>, plan: Plan) -> Result<Report> {
    let channel = channel(
        &format!("{shaper}:{SHAPER_PORT}"),
        credentials.map(Pem::client).transpose()?,
    )?;
    Ok(ShaperClient::new(channel).apply(plan).await?.into_inner())
}

/// Sends `count` packets from `source` to the pod, one each `gap`. Gives the round trips of those that came back
/// before `patience` had passed in silence, shortest first.
pub(crate) fn ping(
    source: &str,
    count: u32,
    gap: Duration,
    patience: Duration,
) -> Result<Vec<Duration>> {
    let socket = roomy_socket(source, 0)?;
    let pod: IpAddr = if source.contains(':') { POD_V6 } else { POD }.parse()?;
    socket.connect(SocketAddr::new(pod, ECHO_PORT))?;
    socket.set_read_timeout(Some(patience))?;
    let start = Instant::now();
    let mut round_trips = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            for index in 0..count {
                thread::sleep((gap * index).saturating_sub(start.elapsed()));
                socket
                    .send(&(start.elapsed().as_nanos() as u64).to_le_bytes())
                    .ok();
            }
        });
        let mut sent = [0; 8];
        while round_trips.len() < count as usize && socket.recv(&mut sent).is_ok() {
            round_trips.push(start.elapsed() - Duration::from_nanos(u64::from_le_bytes(sent)));
        }
    });
    round_trips.sort();
    Ok(round_trips)
}

/// Waits until the median round trip from `source` is within 5% or 2 ms of `millis`. It tries more than once, because
/// a busy machine adds delays of its own.
pub(crate) async fn expect_round_trip(source: &str, millis: u64) -> Result<()> {
    let asked = Duration::from_millis(millis);
    eventually_within(
        Duration::from_secs(60),
        &format!("a round trip of {asked:?} from {source}"),
        async || {
            let round_trips = ping(
                source,
                9,
                Duration::from_millis(5),
                asked + Duration::from_secs(1),
            )?;
            ensure!(
                round_trips.len() == 9,
                "only {} of 9 packets came back",
                round_trips.len()
            );
            let (median, tolerance) = (round_trips[4], (asked / 20).max(Duration::from_millis(2)));
            ensure!(median.abs_diff(asked) <= tolerance, "it is {median:?}");
            println!("asked for {asked:?} from {source}, measured {median:?}");
            Ok(())
        },
    )
    .await
}
