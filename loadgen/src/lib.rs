//! The load generator, and `baxos bench`.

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
pub use options::Options;
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::Instant};

use self::{client::Dialer, ledger::Ledger};
use crate::console::Live;

/// Clients at work on a thread of their own, where nothing else holds up their timers. Dropping it stops them.
pub struct Generator {
    /// When measuring starts.
    pub start: Instant,
    pub meter: Meter,
    run: Run,
    finished: oneshot::Receiver<()>,
}

/// A view of the clients while they run.
#[derive(Clone)]
pub struct Meter(Vec<Arc<Mutex<Ledger>>>);

/// What one client has seen since the last reading.
pub struct Reading {
    pub name: String,
    pub replica: String,
    pub recent: Summary,
    pub waiting: u64,
}

impl Meter {
    pub fn read(&self, span: Duration) -> Vec<Reading> {
        let read = |ledger: &mut Ledger| Reading {
            name: ledger.result.name.clone(),
            replica: ledger.result.replica.clone(),
            recent: Summary {
                total: std::mem::take(&mut ledger.recent),
                span,
            },
            waiting: ledger.waiting(),
        };
        self.0
            .iter()
            .map(|ledger| read(&mut ledger.lock()))
            .collect()
    }
}

impl Generator {
    /// Returns once every client has been answered once. The first client's flags give the timeline of all.
    pub async fn start(clients: Vec<Options>) -> Result<Self> {
        let (ready, started) = oneshot::channel();
        let runtime = || {
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
        };
        thread::Builder::new()
            .name("load".to_owned())
            .spawn(move || match runtime() {
                Ok(runtime) => runtime.block_on(generate(clients, ready)),
                Err(cause) => drop(ready.send(Err(cause.into()))),
            })?;
        started.await.context("the load generator has stopped")?
    }

    /// Waits until every request is answered or has failed.
    pub async fn finish(mut self) -> Result<Run> {
        self.finished
            .await
            .context("the load generator has stopped")?;
        self.run.clients = self
            .meter
            .0
            .iter()
            .map(|ledger| ledger.lock().result.clone())
            .collect();
        self.run.notes.extend(lateness(&self.run));
        Ok(self.run)
    }
}

async fn generate(clients: Vec<Options>, ready: oneshot::Sender<Result<Generator>>) {
    let (mut done, finished) = oneshot::channel();
    let prepare = async {
        let dialers = clients
            .iter()
            .cloned()
            .map(Dialer::new)
            .collect::<Result<Vec<_>>>()?;
        // The clients share their keys, so one writes them for all.
        let lines = try_join_all(
            dialers
                .iter()
                .enumerate()
                .map(|(index, it)| it.prepare(index == 0)),
        )
        .await?;
        anyhow::Ok((
            dialers,
            lines,
            Timeline::new(clients.first().context("there is no client")?)?,
        ))
    };
    let (
        dialers,
        lines,
        Timeline {
            first_send,
            start,
            run,
        },
    ) = match prepare.await {
        Ok(prepared) => prepared,
        Err(cause) => return drop(ready.send(Err(cause))),
    };
    let Options {
        duration, timeout, ..
    } = clients[0];
    let ledger = |options: &Options| {
        let mut ledger = Ledger::new(start, duration, timeout);
        ledger.result.name = options.name.clone();
        ledger.result.replica = options.replica.clone().unwrap_or_default();
        Arc::new(Mutex::new(ledger))
    };
    let meter = Meter(clients.iter().map(ledger).collect());
    drop(ready.send(Ok(Generator {
        start,
        meter: meter.clone(),
        run,
        finished,
    })));

    let drivers = dialers.iter().zip(lines).zip(&meter.0);
    let drivers = drivers.map(|((dialer, line), ledger)| {
        client::drive(dialer, line, first_send..start + duration, ledger)
    });
    tokio::select! {
        _ = join_all(drivers) => done.send(()).unwrap_or(()),
        () = done.closed() => {}
    }
}

struct Timeline {
    first_send: Instant,
    start: Instant,
    run: Run,
}

impl Timeline {
    fn new(options: &Options) -> Result<Self> {
        let (now, wall) = (Instant::now(), SystemTime::now());
        let start_wall = options
            .start_at
            .map_or(wall + options.warmup, SystemTime::from);
        let started_unix_ms = start_wall
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_millis() as u64;
        let mut run = Run {
            workload: options.describe(),
            started_unix_ms,
            ..Run::default()
        };
        match start_wall.duration_since(wall) {
            Ok(wait) => Ok(Self {
                first_send: now + wait.saturating_sub(options.warmup),
                start: now + wait,
                run,
            }),
            Err(behind) => {
                let behind = behind.duration();
                ensure!(
                    behind < options.duration,
                    "by --start-at and --duration, the run is already over"
                );
                run.notes.push(format!(
                    "{} was not ready until {behind:.1?} after the start.",
                    options.name
                ));
                Ok(Self {
                    first_send: now,
                    start: now - behind,
                    run,
                })
            }
        }
    }
}

/// A note if the generator was late often enough to move the 99th percentile.
fn lateness(run: &Run) -> Option<String> {
    let (requests, late) = (
        run.summary(Scope::All).requests(),
        run.clients.iter().map(|it| it.sent_late).sum::<u64>(),
    );
    let worst_ms = run.clients.iter().map(|client| client.worst_lag_ms).max()?;
    (late * 100 > requests).then(|| {
        format!(
            "The generator fell behind: it sent {late} of {requests} requests over {} ms late, by {worst_ms} ms at \
             worst. Their latency includes that wait.",
            ledger::LATE.as_millis()
        )
    })
}

/// Runs `baxos bench`.
pub async fn run(options: Options) -> Result<()> {
    options.check()?;
    let (json, name) = (options.json, options.name.clone());
    let generator = Generator::start(vec![options.clone()]).await?;
    let live = Live::new(false);
    let watch = live.watch(
        "bench".to_owned(),
        (generator.start, options.duration),
        generator.meter.clone(),
        str::to_owned,
    );
    let run = Run {
        name,
        system: options.endpoints[0].to_string(),
        ..generator.finish().await?
    };
    drop(watch);
    if json {
        // A container's log would mix these into the JSON, which has them too.
        run.notes
            .iter()
            .filter(|_| io::stderr().is_terminal())
            .for_each(|note| live.say(note));
        console::print(&run.to_json())
    } else {
        console::print(&console::outcome(&run))
    }
}
