//! A replica's life: open the disk, listen, find a cluster, serve, and drain.

use std::sync::{Arc, atomic::AtomicBool, atomic::Ordering};
use std::{collections::HashMap, convert::Infallible, time::Duration};

use anyhow::{Context, ensure};
use baxos_engine::{Applier, Directory, Disk, Event, Node, StateMachine, Stored};
use baxos_proto::admin::Phase;
use futures::StreamExt;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::task::block_in_place;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::{Routes, RoutesBuilder};
use tonic::transport::Server;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::application::{Application, Frontage};
use crate::driver::{Inputs, drive};
use crate::listener::{Connection, listen};
use crate::{Options, admin, app, birth, echo, etcd, health, metrics, peers, redis, status};
use crate::{handle::Handle, metrics::Metrics, replica::Replica};

/// Parcels that the node has not taken yet. Beyond this, the peers' streams wait.
const MAX_PARCELS: usize = 64;
/// Fills a gigabit link at a round trip of 130 ms.
const WINDOW_BYTES: u32 = 16 << 20;
/// How long requests under way may take to finish once the replica stops taking new ones.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// Clients are let in after this long even if the state machine has not replayed the log, to be told so.
const REPLAY_PATIENCE: Duration = Duration::from_secs(30);

/// Serves until SIGTERM or SIGINT.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    birth::check_initial(&options.name, &options.initial_cluster)?;
    let Application { machine, serve: serve_clients } = application(&options)?;
    let (peer_tls, client_tls) = (options.peer_tls()?, options.client_tls()?);
    let disk = Arc::new(Directory::lock(&options.data_dir)?);
    let peer_port = listen("--listen-peer", options.listen_peer, peer_tls.clone())?;
    let client_port = listen("--listen-client", options.listen_client, client_tls.clone())?;
    let metrics_port = options.listen_metrics.map(|address| listen("--listen-metrics", address, None)).transpose()?;
    let stored = open(&disk, &*machine, &options)?;

    let ((events, event_inbox), (parcels, parcel_inbox)) = (mpsc::unbounded_channel(), mpsc::channel(MAX_PARCELS));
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
        status: watch::Sender::new(Arc::new(status::initial(&options.name, &options.mode, machine.kind(), &stored))),
        hashes: watch::Sender::default(),
        callers: peers::Callers::default(),
        missed_by: None.into(),
        expelled: AtomicBool::new(false),
        replayed: AtomicBool::new(false),
        draining: AtomicBool::new(false),
        clock_correction_ms: 0.into(),
        metrics: Metrics::new(),
    });
    let handle = Handle::new(replica.clone(), options.request_timeout);

    let peer_routes =
        Routes::new(peers::service(replica.clone())).add_service(admin::service(replica.clone(), handle.clone()));
    tokio::spawn(server().serve_with_incoming(peer_routes.prepare(), peer_port.map(Ok::<_, Infallible>)));
    if let Some(port) = metrics_port {
        let routes = health::routes(replica.clone()).merge(metrics::routes(replica.clone(), client_tls.clone()));
        tokio::spawn(server().serve_with_incoming(Routes::from(routes), port.map(Ok::<_, Infallible>)));
    }
    let mut routes = RoutesBuilder::default();
    routes.add_service(health::service(&replica));
    let client_address = options.listen_client;
    serve_clients(Frontage { handle: handle.clone(), routes: &mut routes, client_address, tls: client_tls })?;
    spawn_client_server(replica.clone(), handle.clone(), routes.routes(), client_port);

    let (inputs, drain_delay) = (Inputs { events: event_inbox, parcels: parcel_inbox }, options.drain_delay);
    let mut member = tokio::spawn(live(replica.clone(), options, machine, stored, birth_inbox, inputs));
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
    let asked = redis::open(&options.redis)?.or(app::open(&options.app)?).or(echo::open(&options.echo)?);
    asked.map_or_else(|| etcd::open(&options.etcd), Ok)
}

fn open(disk: &Arc<Directory>, machine: &dyn StateMachine, options: &Options) -> anyhow::Result<Stored> {
    let disk: Arc<dyn Disk> = disk.clone();
    let stored = block_in_place(|| baxos_engine::open(&disk, machine.kind(), rand::random()))?;
    let members = stored.snapshot.iter().flat_map(|(header, _)| header.checkpoint.roster.everyone());
    for owner in members.filter(|member| member.id == stored.member) {
        let directory = options.data_dir.display();
        ensure!(owner.name == options.name, "{directory} belongs to member {}, not {}", owner.name, options.name);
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
    Err(drive(replica, node, applier, inputs).await).context("the disk failed, and nothing unsynced was acknowledged")
}

fn server() -> Server {
    Server::builder()
        .accept_http1(true)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
}

fn spawn_client_server(replica: Arc<Replica>, handle: Handle, routes: Routes, port: ReceiverStream<Connection>) {
    let routes = Routes::from(routes.into_axum_router().merge(health::routes(replica.clone()))).prepare();
    handle.tasks().clone().spawn(async move {
        // A read that asks no majority should not see less than this member showed before it restarted.
        let replayed = replica.await_status(REPLAY_PATIENCE, |status| {
            status.phase() == Phase::Blank || replica.replayed.load(Ordering::Relaxed)
        });
        handle.stopping().run_until_cancelled(replayed).await;
        let (port, stopping) = (port.map(Ok::<_, Infallible>), handle.stopping().cancelled());
        if let Err(error) = server().trace_fn(request_span).serve_with_incoming_shutdown(routes, port, stopping).await {
            tracing::error!(%error, "the client port failed");
        }
    });
}

/// Continues the caller's trace. The span is disabled, and costs nothing, unless traces are exported.
fn request_span(request: &axum::http::Request<()>) -> tracing::Span {
    let span = tracing::debug_span!("request", otel.name = request.uri().path(), otel.kind = "server");
    if !span.is_disabled() {
        let header = |name: &str| Some((name.to_owned(), request.headers().get(name)?.to_str().ok()?.to_owned()));
        let headers: HashMap<_, _> = ["traceparent", "tracestate"].into_iter().filter_map(header).collect();
        drop(span.set_parent(TraceContextPropagator::new().extract(&headers)));
    }
    span
}
