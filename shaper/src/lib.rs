//! The sidecar that delays and drops the packets that its pod sends to chosen addresses.
//!
//! It is told a plan, and carries it out alone: every fault has a deadline, and the plan survives a
//! restart. It knows nothing of Kubernetes, of consensus, or of why an address was chosen.

mod backend;
mod control;
mod delay_line;
mod netem;
mod plan;
mod probe;
mod tc;
mod userspace;

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use anyhow::Context;
use baxos_proto::shaper::Report;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::mpsc,
    time::{Instant, sleep_until},
};

// For this project's benchmarks. Not a stable interface.
#[doc(hidden)]
pub use crate::backend::Backend;
use crate::{control::PlanRequest, plan::Plan, probe::Prober};

/// How long a new pod's replica is kept waiting for a first plan, which may say that it has
/// crashed.
const FIRST_PLAN_TIMEOUT: Duration = Duration::from_secs(10);

/// Runs the shaper of one pod.
#[derive(clap::Args)]
pub struct Options {
    /// The pod's own address
    #[arg(long, value_name = "IP")]
    address: IpAddr,
    /// The network device whose outgoing packets are shaped
    #[arg(long, value_name = "NAME", default_value = "eth0", value_parser = tc::device_name)]
    interface: String,
    /// Where the plan is kept, so that a restart resumes it
    #[arg(long, value_name = "DIR")]
    state_dir: PathBuf,
    /// The certificate of the control port
    #[arg(long, value_name = "FILE")]
    cert: PathBuf,
    /// The key of --cert
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Only callers with a certificate from this authority are served
    #[arg(long, value_name = "FILE")]
    ca: PathBuf,
}

/// Shapes until SIGTERM or SIGINT, and leaves the device as it was found.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;

    // First of all: a predecessor that was killed has left filters that may swallow packets.
    Backend::clear(&options.interface).await?;
    let outcome = tokio::select! {
        outcome = shape(&options) => outcome,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };

    let cleared = Backend::clear(&options.interface).await;
    outcome.and(cleared)
}

/// Any failure ends the process: the next one starts from a clean device and the last plan that
/// worked.
async fn shape(options: &Options) -> anyhow::Result<()> {
    let control = SocketAddr::new(options.address, baxos_proto::SHAPER_PORT);
    let backend = Backend::start(&options.interface).await?;
    tracing::info!(
        backend = backend.name(),
        interface = options.interface,
        "shaping"
    );
    let mut shaper = Shaper {
        backend,
        prober: Prober::start(control).await?,
        plan: Plan::default(),
    };

    // When the pod's other containers may start. `None` once they have been let go.
    let mut gate_opens_at = Some(Instant::now() + FIRST_PLAN_TIMEOUT);
    if let Some(plan) = Plan::load(&options.state_dir) {
        gate_opens_at = Some(plan.hold_until());
        shaper.plan = plan;
        shaper.enforce().await?;
    }

    let (sender, mut requests) = mpsc::channel(1);
    let mut server = tokio::spawn(control::serve(control, options.into(), sender));
    loop {
        tokio::select! {
            ended = &mut server => return ended?,
            Some(PlanRequest { plan, reply }) = requests.recv() => {
                if gate_opens_at.is_some() {
                    gate_opens_at = Some(plan.hold_until());
                }
                shaper.plan = plan;
                shaper.enforce().await?;
                shaper.plan.save(&options.state_dir)?;
                reply.send(shaper.report()).ok();
            }
            () = until(shaper.plan.next_deadline()) => shaper.enforce().await?,
            () = until(gate_opens_at) => {
                gate_opens_at = None;
                open_gate(options.address).await?;
            }
        }
    }
}

struct Shaper {
    backend: Backend,
    prober: Prober,
    plan: Plan,
}

impl Shaper {
    /// Makes the device and the probes follow the plan as it stands now.
    async fn enforce(&mut self) -> anyhow::Result<()> {
        self.plan.expire(Instant::now());

        // A probe that is sent while the kernel changes over would be counted for the wrong plan.
        self.prober.pause();
        self.backend.set(self.plan.effects()).await?;
        self.prober.follow(&self.plan);
        Ok(())
    }

    fn report(&self) -> Report {
        Report {
            backend: self.backend.name().to_owned(),
            measurements: self.prober.measurements(),
        }
    }
}

/// Never ends if there is no deadline.
async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

/// The kubelet starts the pod's other containers once this port accepts connections. Nothing is
/// ever read from it.
async fn open_gate(address: IpAddr) -> anyhow::Result<()> {
    let address = SocketAddr::new(address, baxos_proto::SHAPER_GATE_PORT);
    let gate = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}"))?;
    tokio::spawn(async move {
        loop {
            if gate.accept().await.is_err() {
                tokio::time::sleep(control::ACCEPT_RETRY).await;
            }
        }
    });
    Ok(())
}
