//! A replica's life: open the disk, listen, find a cluster, serve, and drain.

use std::sync::{Arc, atomic::AtomicBool, atomic::Ordering};
use std::time::Duration;

use anyhow::{Context, ensure};
use baxos_consensus::Time;
use baxos_engine::{Applier, Directory, Disk, Event, Node, StateMachine, Stored};
use baxos_proto::admin::Phase;
use futures::future::LocalBoxFuture;
use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::{task::block_in_place, time::Instant};
use tokio_util::sync::CancellationToken;

use crate::application::{Application, ServerContext};
use crate::driver::{Inputs, drive};
use crate::http::{Routes, serve};
use crate::listener::{Port, listen};
use crate::replica::{BootstrapRequest, ClockReading, Replica};
use crate::{admin, app, bootstrap, echo, etcd, health, peers, redis, scrape, status};
use crate::{callers::Callers, handle::Handle, metrics::Metrics, options::Options, tls::Tls};

/// Parcels that the node has not taken yet. Beyond this, the peers' streams wait.
const MAX_PARCELS: usize = 64;
/// How long requests under way may take to finish once the replica stops taking new ones.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// Clients are let in after this long even if the state machine has not replayed the log, to be
/// told so.
const REPLAY_TIMEOUT: Duration = Duration::from_secs(30);

/// Serves until SIGTERM or SIGINT. The box keeps this crate's code together in the binary, on fewer
/// pages.
pub fn run(options: Options) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    Box::pin(serve_until_signal(options))
}

async fn serve_until_signal(options: Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;

    // 1. Check the flags, bind the replica's ports and open the disk.
    anyhow::ensure!(
        !options.own_batches_only || options.mode == "paper",
        "--own-batches-only needs --mode paper"
    );
    bootstrap::check_initial(&options.name, &options.initial_cluster)?;
    let application = application(&options)?;
    let peer_tls = options.peer_tls()?;
    let client_tls = options.client_tls()?;
    let disk = Arc::new(Directory::lock(&options.data_dir)?);
    let peer_port = listen("--listen-peer", options.listen_peer, peer_tls.clone())?;
    let client_port = listen("--listen-client", options.listen_client, client_tls.clone())?;
    let metrics_port = match options.listen_metrics {
        Some(address) => Some(listen("--listen-metrics", address, None)?),
        None => None,
    };
    let machine = application.machine;
    let stored = open(&disk, &*machine, &options)?;

    // 2. Serve the ports.
    let (replica, inboxes) = new_replica(&options, machine.kind(), &stored, disk, peer_tls);
    let handle = Handle::new(replica.clone(), options.request_timeout);
    spawn_peer_server(&replica, &handle, peer_port);
    if let Some(port) = metrics_port {
        spawn_metrics_server(&replica, client_tls.clone(), port);
    }

    let mut routes = Routes::traced();
    (application.serve)(ServerContext {
        handle: handle.clone(),
        routes: &mut routes,
        client_address: options.listen_client,
        tls: client_tls,
    })?;
    routes.add_service(health::service(&replica));
    health::add_pages(&mut routes, &replica);
    spawn_client_server(replica.clone(), handle.clone(), routes, client_port);

    // 3. Be a member, until a failure or a signal.
    let drain_delay = options.drain_delay;
    let member = run_member(replica.clone(), options, machine, stored, inboxes);
    tokio::select! {
        ended = tokio::spawn(member) => return ended?,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }

    drain(&replica, &handle, drain_delay).await;
    Ok(())
}

/// Turns unready, goes on serving for `delay`, and then lets the requests under way finish.
async fn drain(replica: &Replica, handle: &Handle, delay: Duration) {
    tracing::info!("stopping");
    replica.draining.store(true, Ordering::Relaxed);
    replica.tell(Event::Retire);
    tokio::time::sleep(delay).await;

    handle.stopping().cancel();
    handle.tasks().close();
    drop(tokio::time::timeout(DRAIN_TIMEOUT, handle.tasks().wait()).await);
}

/// The receiving ends of a [`Replica`]'s channels.
struct Inboxes {
    bootstrap: mpsc::Receiver<BootstrapRequest>,
    node: Inputs,
}

fn new_replica(
    options: &Options,
    machine_kind: &str,
    stored: &Stored,
    disk: Arc<Directory>,
    peer_tls: Option<Tls>,
) -> (Arc<Replica>, Inboxes) {
    let (events, event_inbox) = mpsc::unbounded_channel();
    let (parcels, parcel_inbox) = mpsc::channel(MAX_PARCELS);
    let (bootstrap_requests, bootstrap) = mpsc::channel(1);
    let node = Inputs {
        events: event_inbox,
        parcels: parcel_inbox,
    };

    let status = status::initial(&options.name, &options.mode, machine_kind, stored);
    let replica = Replica {
        id: stored.member,
        name: options.name.clone(),
        disk,
        peer_tls,
        dial_via: options.dial_via.iter().cloned().collect(),
        events,
        parcels,
        bootstrap_requests,
        status: watch::Sender::new(Arc::new(status)),
        hashes: watch::Sender::default(),
        callers: Callers::default(),
        misdirected_call: Mutex::default(),
        expelled: AtomicBool::new(false),
        replayed: AtomicBool::new(false),
        draining: AtomicBool::new(false),
        clock: Mutex::new(ClockReading {
            time: Time::at(0),
            taken_at: Instant::now(),
        }),
        answered_since: Mutex::default(),
        metrics: Metrics::new(),
    };
    (Arc::new(replica), Inboxes { bootstrap, node })
}

/// The state machine that the flags ask for, which by default is the key-value store.
fn application(options: &Options) -> anyhow::Result<Application> {
    let asked = redis::open(&options.redis)?
        .or(app::open(&options.app)?)
        .or(echo::open(&options.echo)?);
    asked.map_or_else(|| etcd::open(&options.etcd), Ok)
}

/// Reads the data directory, which must not be another member's.
fn open(
    disk: &Arc<Directory>,
    machine: &dyn StateMachine,
    options: &Options,
) -> anyhow::Result<Stored> {
    let disk: Arc<dyn Disk> = disk.clone();
    let stored = block_in_place(|| baxos_engine::open(&disk, machine.kind(), rand::random()))?;
    let members = stored
        .snapshot
        .iter()
        .flat_map(|(header, _)| header.checkpoint.schedule.everyone());
    for owner in members.filter(|member| member.id == stored.member) {
        let directory = options.data_dir.display();
        ensure!(
            owner.name == options.name,
            "{directory} belongs to member {}, not {}",
            owner.name,
            options.name
        );
    }
    Ok(stored)
}

/// Gets a cluster if the disk has none, and runs the node. Only ends with an error.
async fn run_member(
    replica: Arc<Replica>,
    options: Options,
    mut machine: Box<dyn StateMachine>,
    mut stored: Stored,
    inboxes: Inboxes,
) -> anyhow::Result<()> {
    let initial = &options.initial_cluster;
    bootstrap::run(&replica, &mut *machine, initial, inboxes.bootstrap).await;
    if stored.snapshot.is_none() {
        stored = open(&replica.disk, &*machine, &options)?;
    }

    let (node, log) = block_in_place(|| Node::start(stored, options.settings()));
    let applier = Applier::new(machine, replica.disk.clone());
    match drive(replica, node, log, applier, inboxes.node).await {
        error if error.is_data_loss() => Err(error.into()),
        error => Err(error).context("the disk failed, and nothing unsynced was acknowledged"),
    }
}

/// Peers and administrators are served to the very end, also while clients drain.
fn spawn_peer_server(replica: &Arc<Replica>, handle: &Handle, port: Port) {
    let mut routes = Routes::default();
    routes.add_service(peers::service(replica.clone()));
    admin::add_services(&mut routes, replica.clone(), handle.clone());
    tokio::spawn(serve(port, routes, CancellationToken::new()));
}

fn spawn_metrics_server(replica: &Arc<Replica>, client_tls: Option<Tls>, port: Port) {
    let mut routes = Routes::default();
    health::add_pages(&mut routes, replica);
    scrape::add_page(&mut routes, replica.clone(), client_tls);
    tokio::spawn(serve(port, routes, CancellationToken::new()));
}

fn spawn_client_server(replica: Arc<Replica>, handle: Handle, routes: Routes, port: Port) {
    handle.tasks().clone().spawn(async move {
        // A read that asks no majority should not see less than this member showed before it
        // restarted.
        let replayed = replica.await_status(REPLAY_TIMEOUT, |status| {
            status.phase() == Phase::Blank || replica.replayed.load(Ordering::Relaxed)
        });
        handle.stopping().run_until_cancelled(replayed).await;
        serve(port, routes, handle.stopping().clone()).await;
    });
}
