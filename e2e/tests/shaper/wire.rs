//! Two network namespaces joined by a veth pair: a pod with the real shaper, and the rest of the
//! world.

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
/// Holds every packet of the longest ping, so that only the shaper can lose one.
const RECEIVE_BUFFER_BYTES: usize = 32 << 20;
/// How many packets [`expect_round_trip`] takes its median from.
const SAMPLES: usize = 9;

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
    let mut input = child.stdin.take().expect("it is piped");
    input.write_all(commands.as_bytes())?;
    drop(input);

    ensure!(child.wait()?.success(), "ip failed: {commands}");
    Ok(())
}

fn roomy_socket(address: &str, port: u16) -> Result<UdpSocket> {
    let socket = UdpSocket::bind((address, port))?;
    setsockopt(&socket, RcvBufForce, &RECEIVE_BUFFER_BYTES)?;
    Ok(socket)
}

/// Sends each UDP packet back, on a thread that lasts as long as the process.
fn start_echo(address: &str) -> Result<()> {
    let socket = roomy_socket(address, ECHO_PORT)?;
    thread::spawn(move || {
        let mut buffer = [0; 64];
        while let Ok((length, from)) = socket.recv_from(&mut buffer) {
            socket.send_to(&buffer[..length], from).ok();
        }
    });
    Ok(())
}

impl Wire {
    pub(crate) fn new() -> Result<Self> {
        let pod = new_namespace()?;
        let world = new_namespace()?;
        let files = TempDir::new()?;
        let credentials = issue(files.path(), "authority", &[POD, PEER])?;
        let wire = Self {
            pod,
            world,
            files,
            credentials,
        };

        let pod_namespace = format!("/proc/{}/fd/{}", process::id(), wire.pod.as_raw_fd());
        ip(&format!(
            "link add eth0 up type veth peer name eth0 netns {pod_namespace}\n\
             link set lo up\n\
             address add 192.0.2.9/24 dev eth0\n\
             address add {PEER}/24 dev eth0\n\
             address add {OTHER}/24 dev eth0\n\
             address add {PEER_V6}/64 dev eth0 nodad\n"
        ))?;
        wire.in_pod(|| {
            ip(&format!(
                "link set eth0 up\n\
                 address add {POD}/24 dev eth0\n\
                 address add {POD_V6}/64 dev eth0 nodad\n"
            ))?;
            start_echo(POD)?;
            start_echo(POD_V6)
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

    /// Starts the pod's shaper, and gives it a first plan. Fails unless it chose the back end under
    /// test.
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

    /// Gives the pod's shaper a new plan.
    pub(crate) async fn apply(&self, rules: &[Rule]) -> Result<Report> {
        send(POD, Some(&self.credentials), plan(rules)).await
    }
}

/// A plan that does not hold the replica back.
pub(crate) fn plan(rules: &[Rule]) -> Plan {
    Plan {
        rules: rules.to_vec(),
        hold_micros: 0,
    }
}

pub(crate) async fn send(shaper: &str, credentials: Option<&Pem>, plan: Plan) -> Result<Report> {
    let tls = credentials.map(Pem::client).transpose()?;
    let channel = channel(&format!("{shaper}:{SHAPER_PORT}"), tls)?;
    Ok(ShaperClient::new(channel).apply(plan).await?.into_inner())
}

/// Sends `count` packets from `source` to the pod, one each `gap`. Gives the round trips of those
/// that came back before `timeout` had passed in silence, shortest first.
pub(crate) fn ping(
    source: &str,
    count: u32,
    gap: Duration,
    timeout: Duration,
) -> Result<Vec<Duration>> {
    let socket = roomy_socket(source, 0)?;
    let pod: IpAddr = if source.contains(':') { POD_V6 } else { POD }.parse()?;
    socket.connect(SocketAddr::new(pod, ECHO_PORT))?;
    socket.set_read_timeout(Some(timeout))?;

    let start = Instant::now();
    let mut round_trips = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            for index in 0..count {
                thread::sleep((gap * index).saturating_sub(start.elapsed()));
                let sent_nanos = start.elapsed().as_nanos() as u64;
                socket.send(&sent_nanos.to_le_bytes()).ok();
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

/// Waits until the median round trip from `source` is within 5% or 2 ms of `millis`. It tries more
/// than once, because a busy machine adds delays of its own.
pub(crate) async fn expect_round_trip(source: &str, millis: u64) -> Result<()> {
    let asked = Duration::from_millis(millis);
    let tolerance = (asked / 20).max(Duration::from_millis(2));
    let gap = Duration::from_millis(5);
    let timeout = asked + Duration::from_secs(1);

    let what = format!("a round trip of {asked:?} from {source}");
    eventually_within(Duration::from_secs(60), &what, async || {
        let round_trips = ping(source, SAMPLES as u32, gap, timeout)?;
        let count = round_trips.len();
        ensure!(
            count == SAMPLES,
            "only {count} of {SAMPLES} packets came back"
        );

        let median = round_trips[SAMPLES / 2];
        ensure!(median.abs_diff(asked) <= tolerance, "it is {median:?}");
        println!("asked for {asked:?} from {source}, measured {median:?}");
        Ok(())
    })
    .await
}
