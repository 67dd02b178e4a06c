//! The load generator, and `baxos bench`.
//!
//! It knows a server only by its address and its protocol, so the same code measures Baxos, etcd
//! and Redis. It must not know Kubernetes, manifests or attacks.

mod client;
pub mod console;
mod grpc;
mod ledger;
mod mix;
mod options;
mod redis;
mod session;

use std::{
    io::{self, IsTerminal},
    sync::Arc,
    thread,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, ensure};
use baxos_results::{Run, Scope, Summary};
use futures::future::{join_all, try_join_all};
pub use options::{MAX_PAYLOAD_BYTES, Options};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::Instant};

use self::{
    client::{Connection, Dialer},
    ledger::Ledger,
};
use crate::console::Live;

/// Clients at work on a thread of their own, where nothing else holds up their timers. Dropping it
/// stops them.
pub struct Generator {
    /// When measuring starts.
    pub start: Instant,
    duration: Duration,
    meter: Meter,
    run: Run,
    finished: oneshot::Receiver<()>,
}

/// A view of the clients while they run.
#[derive(Clone)]
struct Meter {
    ledgers: Vec<Arc<Mutex<Ledger>>>,
}

/// What one client has seen since the last reading.
struct Reading {
    name: String,
    replica: String,
    recent: Summary,
    /// Requests that have neither been answered nor failed.
    waiting: u64,
}

impl Meter {
    /// `span` is the time since the last reading.
    fn read(&self, span: Duration) -> Vec<Reading> {
        let mut readings = Vec::new();
        for ledger in &self.ledgers {
            let mut ledger = ledger.lock();
            let total = std::mem::take(&mut ledger.recent);
            readings.push(Reading {
                name: ledger.result.name.clone(),
                replica: ledger.result.replica.clone(),
                recent: Summary { total, span },
                waiting: ledger.waiting(),
            });
        }
        readings
    }
}

impl Generator {
    /// Returns once every client has been answered once. The first client's flags give the timeline
    /// of all.
    pub async fn start(clients: Vec<Options>) -> Result<Self> {
        let (ready, started) = oneshot::channel();
        let work = move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            match builder.enable_all().build() {
                Ok(runtime) => runtime.block_on(generate(clients, ready)),
                Err(cause) => drop(ready.send(Err(cause.into()))),
            }
        };
        thread::Builder::new().name("load".to_owned()).spawn(work)?;
        started.await.context("the load generator has stopped")?
    }

    /// Waits until every request is answered or has failed.
    pub async fn finish(self) -> Result<Run> {
        let finished = self.finished.await;
        finished.context("the load generator has stopped")?;

        let mut run = self.run;
        for ledger in &self.meter.ledgers {
            run.clients.push(ledger.lock().result.clone());
        }
        run.notes.extend(lateness(&run));
        Ok(run)
    }
}

/// Clients that have each been answered once, and when they are to send.
struct Prepared {
    dialers: Vec<Dialer>,
    /// One for each dialer.
    connections: Vec<Connection>,
    timeline: Timeline,
}

async fn prepare(clients: &[Options]) -> Result<Prepared> {
    let first = clients.first().context("there is no client")?;
    let dialers = clients.iter().cloned().map(Dialer::new);
    let dialers = dialers.collect::<Result<Vec<_>>>()?;

    // The clients share their keys, so the first writes them for all.
    let attempts = dialers.iter().enumerate().map(|(index, dialer)| {
        let keys = if index == 0 { first.keys_to_fill() } else { 0 };
        dialer.prepare(keys)
    });
    let connections = try_join_all(attempts).await?;
    Ok(Prepared {
        dialers,
        connections,
        timeline: Timeline::new(first)?,
    })
}

/// The generator's thread. It hands the [`Generator`] to `ready`, and sends until the run ends or
/// that is dropped.
async fn generate(clients: Vec<Options>, ready: oneshot::Sender<Result<Generator>>) {
    let prepared = match prepare(&clients).await {
        Ok(prepared) => prepared,
        Err(cause) => return drop(ready.send(Err(cause))),
    };
    let timeline = prepared.timeline;
    let duration = clients[0].duration;

    let mut ledgers = Vec::new();
    for options in &clients {
        let mut ledger = Ledger::new(timeline.start, duration, clients[0].timeout);
        ledger.result.name = options.name.clone();
        ledger.result.replica = options.replica.clone().unwrap_or_default();
        ledgers.push(Arc::new(Mutex::new(ledger)));
    }

    let (mut done, finished) = oneshot::channel();
    let generator = Generator {
        start: timeline.start,
        duration,
        meter: Meter {
            ledgers: ledgers.clone(),
        },
        run: timeline.run,
        finished,
    };
    drop(ready.send(Ok(generator)));

    let mut drivers = Vec::new();
    for (index, connection) in prepared.connections.into_iter().enumerate() {
        let dialer = &prepared.dialers[index];
        let sending = timeline.first_send..timeline.start + duration;
        drivers.push(client::drive(dialer, connection, sending, &ledgers[index]));
    }
    tokio::select! {
        _ = join_all(drivers) => done.send(()).unwrap_or(()),
        () = done.closed() => {}
    }
}

/// The flags' times on this process's clock.
struct Timeline {
    /// When the warm-up starts.
    first_send: Instant,
    /// When measuring starts.
    start: Instant,
    /// The result, but for its clients.
    run: Run,
}

impl Timeline {
    fn new(options: &Options) -> Result<Self> {
        let now = Instant::now();
        let wall = SystemTime::now();
        let start_wall = match options.start_at {
            Some(start) => SystemTime::from(start),
            None => wall + options.warmup,
        };
        let since_epoch = start_wall.duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut run = Run {
            workload: options.describe(),
            started_unix_ms: since_epoch.as_millis() as u64,
            ..Run::default()
        };

        let behind = match start_wall.duration_since(wall) {
            Ok(wait) => {
                return Ok(Self {
                    first_send: now + wait.saturating_sub(options.warmup),
                    start: now + wait,
                    run,
                });
            }
            Err(behind) => behind.duration(),
        };
        ensure!(
            behind < options.duration,
            "by --start-at and --duration, the run is already over"
        );
        let name = &options.name;
        let note = format!("{name} was not ready until {behind:.1?} after the start.");
        run.notes.push(note);
        Ok(Self {
            first_send: now,
            start: now - behind,
            run,
        })
    }
}

/// A note if the generator was late often enough to move the 99th percentile.
fn lateness(run: &Run) -> Option<String> {
    let requests = run.summary(Scope::All).requests();
    let late: u64 = run.clients.iter().map(|client| client.sent_late).sum();
    if late * 100 <= requests {
        return None;
    }

    let worst_ms = run.clients.iter().map(|client| client.worst_lag_ms).max()?;
    Some(format!(
        "The generator fell behind: it sent {late} of {requests} requests over {} ms late, \
         by {worst_ms} ms at worst. Their latency includes that wait.",
        ledger::LATE.as_millis()
    ))
}

/// Runs `baxos bench`.
pub async fn run(options: Options) -> Result<()> {
    options.check()?;
    let generator = Generator::start(vec![options.clone()]).await?;

    let live = Live::quiet();
    let progress = live.watch("bench".to_owned(), &generator, str::to_owned);
    let mut run = generator.finish().await?;
    drop(progress);

    run.name = options.name;
    run.system = options.endpoints[0].to_string();
    if !options.json {
        return console::print(&console::outcome(&run));
    }
    // A container's log would mix the notes into the JSON, which has them too.
    if io::stderr().is_terminal() {
        for note in &run.notes {
            live.say(note);
        }
    }
    console::print(&run.to_json())
}
