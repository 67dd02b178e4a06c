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
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;

use crate::application::{Application, Frontage};
use crate::driver::{Inputs, drive};
use crate::http::{Routes, serve};
use crate::listener::{Connection, listen};
use crate::{Options, admin, app, birth, echo, etcd, health, metrics, peers, redis, status};
use crate::{handle::Handle, metrics::Metrics, replica::Replica};

/// Parcels that the node has not taken yet. Beyond this, the peers' streams wait.
const MAX_PARCELS: usize = 64;
/// How long requests under way may take to finish once the replica stops taking new ones.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// Clients are let in after this long even if the state machine has not replayed the log, to be told so.
const REPLAY_PATIENCE: Duration = Duration::from_secs(30);

/// Serves until SIGTERM or SIGINT. The box keeps this crate's code together in the binary, on fewer pages.
pub fn run(options: Options) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    Box::pin(serve_until_signal(options))
}

async fn serve_until_signal(options: Options) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    birth::check_initial(&options.name, &options.initial_cluster)?;
    let Application {
        machine,
        serve: serve_clients,
    } = application(&options)?;
    let (peer_tls, client_tls) = (options.peer_tls()?, options.client_tls()?);
    let disk = Arc::new(Directory::lock(&options.data_dir)?);
    let peer_port = listen("--listen-peer", options.listen_peer, peer_tls.clone())?;
    let client_port = listen("--listen-client", options.listen_client, client_tls.clone())?;
    let metrics_port = options
        .listen_metrics
        .map(|address| listen("--listen-metrics", address, None))
        .transpose()?;
    let stored = open(&disk, &*machine, &options)?;

    let ((events, event_inbox), (parcels, parcel_inbox)) =
        (mpsc::unbounded_channel(), mpsc::channel(MAX_PARCELS));
    let (births, birth_inbox) = mpsc::channel(1);
    let replica = Arc::new(Replica {
        id: stored.member,
        name: options.name.clone(),
        disk,
        peer_tls,
        dial_via: options.dial_via.iter().cloned().collect(),
        events,
        parcels,
        births,
        status: watch::Sender::new(Arc::new(status::initial(
            &options.name,
            &options.mode,
            machine.kind(),
            &stored,
        ))),
        hashes: watch::Sender::default(),
        callers: peers::Callers::default(),
        missed_by: None.into(),
        expelled: AtomicBool::new(false),
        replayed: AtomicBool::new(false),
        draining: AtomicBool::new(false),
        time: (Time::at(0), Instant::now()).into(),
        answered_since: Mutex::default(),
        metrics: Metrics::new(),
    });
    let handle = Handle::new(replica.clone(), options.request_timeout);

    let mut routes = Routes::default();
    admin::add_services(
        routes.add_service(peers::service(replica.clone())),
        replica.clone(),
        handle.clone(),
    );
    tokio::spawn(serve(peer_port, routes, CancellationToken::new()));
    if let Some(port) = metrics_port {
        let mut routes = Routes::default();
        health::add_pages(&mut routes, &replica);
        metrics::add_page(&mut routes, replica.clone(), client_tls.clone());
        tokio::spawn(serve(port, routes, CancellationToken::new()));
    }
    let mut routes = Routes::traced();
    let client_address = options.listen_client;
    serve_clients(Frontage {
        handle: handle.clone(),
        routes: &mut routes,
        client_address,
        tls: client_tls,
    })?;
    health::add_pages(routes.add_service(health::service(&replica)), &replica);
    spawn_client_server(replica.clone(), handle.clone(), routes, client_port);

    let (inputs, drain_delay) = (
        Inputs {
            events: event_inbox,
            parcels: parcel_inbox,
        },
        options.drain_delay,
    );
    let mut member = tokio::spawn(live(
        replica.clone(),
        options,
        machine,
        stored,
        birth_inbox,
        inputs,
    ));
    tokio::select! {
        ended = &mut member => return ended?,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    replica.draining.store(true, Ordering::Relaxed);
    replica.tell(Event::Retire);
    tokio::time::sleep(drain_delay).await;
    handle.stopping().cancel();
    handle.tasks().close();
    drop(tokio::time::timeout(DRAIN_TIMEOUT, handle.tasks().wait()).await);
    Ok(())
}

fn application(options: &Options) -> anyhow::Result<Application> {
    let asked = redis::open(&options.redis)?
        .or(app::open(&options.app)?)
        .or(echo::open(&options.echo)?);
    asked.map_or_else(|| etcd::open(&options.etcd), Ok)
}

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

/// Only ends with an error.
async fn live(
    replica: Arc<Replica>,
    options: Options,
    mut machine: Box<dyn StateMachine>,
    mut stored: Stored,
    births: mpsc::Receiver<birth::Birth>,
    inputs: Inputs,
) -> anyhow::Result<()> {
    birth::wait(&replica, &mut *machine, &options.initial_cluster, births).await;
    if stored.snapshot.is_none() {
        stored = open(&replica.disk, &*machine, &options)?;
    }
    let node = block_in_place(|| Node::start(stored, options.settings()));
    let applier = Applier::new(machine, replica.disk.clone());
    match drive(replica, node, applier, inputs).await {
        error if error.is_data_loss() => Err(error.into()),
        error => Err(error).context("the disk failed, and nothing unsynced was acknowledged"),
    }
}

fn spawn_client_server(
    replica: Arc<Replica>,
    handle: Handle,
    routes: Routes,
    port: ReceiverStream<Connection>,
) {
    handle.tasks().clone().spawn(async move {
        // A read that asks no majority should not see less than this member showed before it restarted.
        let replayed = replica.await_status(REPLAY_PATIENCE, |status| {
            status.phase() == Phase::Blank || replica.replayed.load(Ordering::Relaxed)
        });
        handle.stopping().run_until_cancelled(replayed).await;
        serve(port, routes, handle.stopping().clone()).await;
    });
}
