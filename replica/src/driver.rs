//! Runs the engine: the node as a task, and the log and the state machine on a thread each.

use std::sync::{Arc, atomic::Ordering, mpsc as blocking};
use std::time::{Duration, SystemTime};
use std::{collections::HashMap, iter, thread};

use baxos_engine::{Action, Applier, DiskJob, Event, Log, Node, Source, StorageError, Task};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use crate::peers::{self, Links, Route};
use crate::replica::{ClockReading, Parcel, Replica};
use crate::status;

/// How many inputs of each kind the node takes before it acts on them.
const INPUTS_PER_TURN: usize = 4096;
/// How often the node's state is published for the other tasks. Doing so at each turn would cost
/// more than the turn.
const STATUS_INTERVAL: Duration = Duration::from_millis(50);

/// The node's ends of [`Replica::events`] and [`Replica::parcels`].
pub(crate) struct Inputs {
    pub(crate) events: mpsc::UnboundedReceiver<Event>,
    pub(crate) parcels: mpsc::Receiver<Parcel>,
}

/// The system's clock, in milliseconds since the Unix epoch.
pub(crate) fn wall_ms() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// Runs until the disk fails.
pub(crate) async fn drive(
    replica: Arc<Replica>,
    mut node: Node,
    log: Log,
    applier: Applier,
    mut inputs: Inputs,
) -> StorageError {
    let (failed, mut disk_failure) = oneshot::channel();
    let mut outputs = Outputs {
        disk_jobs: spawn_log(replica.clone(), log, failed),
        apply_tasks: spawn_applier(replica.clone(), applier),
        links: Links::new(replica.clone()),
        replica: replica.clone(),
    };
    let mut events = Vec::new();
    let mut parcels = Vec::new();
    let mut actions = Vec::new();

    let recovered = node.core().synod().delivered();
    let started_at = Instant::now();
    let mut publish_at = started_at;
    let timer = sleep_until(started_at);
    tokio::pin!(timer);

    loop {
        // 1. Wait for an input, or for the node's deadline.
        tokio::select! {
            _ = inputs.events.recv_many(&mut events, INPUTS_PER_TURN) => {}
            _ = inputs.parcels.recv_many(&mut parcels, INPUTS_PER_TURN) => {}
            () = &mut timer => {}
            failure = &mut disk_failure => {
                return failure.expect("the log's thread only ends with an error");
            }
        }

        // 2. Give the node the time, and all that has arrived.
        let now = Instant::now();
        node.advance(now - started_at, wall_ms());
        parcels.extend(iter::from_fn(|| inputs.parcels.try_recv().ok()).take(INPUTS_PER_TURN));
        events.extend(iter::from_fn(|| inputs.events.try_recv().ok()).take(INPUTS_PER_TURN));
        for Parcel { from, frames } in parcels.drain(..) {
            for frame in frames {
                node.handle(Event::Frame(from, frame));
            }
        }
        for event in events.drain(..) {
            node.handle(event);
        }
        actions.extend(node.poll());

        // 3. Tell the other tasks where it stands.
        if now >= publish_at {
            publish_at = now + STATUS_INTERVAL;
            let replayed = node.applied() >= recovered;
            replica.replayed.store(replayed, Ordering::Relaxed);
            outputs.links.reconcile(&node);
            publish_clocks(&replica, &node, started_at, now);
            status::publish(&replica, &node, &outputs.links);
        }

        // 4. Start what it asked for.
        for action in actions.drain(..) {
            outputs.start(action);
        }

        // Resetting costs more than waking early, so the timer only moves when it has fired or is
        // too late.
        let deadline = started_at + node.deadline();
        if timer.is_elapsed() || deadline < timer.deadline() {
            timer.as_mut().reset(deadline);
        }
    }
}

/// Where the node's actions go. None of them makes it wait: each result comes back as an event.
struct Outputs {
    replica: Arc<Replica>,
    links: Links,
    disk_jobs: blocking::Sender<DiskJob>,
    apply_tasks: blocking::Sender<Task>,
}

impl Outputs {
    fn start(&self, action: Action) {
        match action {
            Action::Send(to, frame) => self.links.send(to, frame),
            Action::Disk(job) => drop(self.disk_jobs.send(job)),
            Action::Apply(task) => drop(self.apply_tasks.send(task)),
            Action::Chore(chore) => {
                let replica = self.replica.clone();
                tokio::task::spawn_blocking(move || replica.tell(chore.run(&*replica.disk)));
            }
            Action::Sealed { entries } => self.replica.metrics.count_batch(entries),
            Action::FetchSnapshot(_) if self.replica.expelled.load(Ordering::Relaxed) => {}
            Action::FetchSnapshot(from) => {
                tokio::spawn(fetch_snapshot(self.replica.clone(), self.links.route(from)));
            }
        }
    }
}

async fn fetch_snapshot(replica: Arc<Replica>, route: Option<Route>) {
    let staged = match route {
        Some(route) => peers::fetch_snapshot(&replica, route).await,
        None => Err("the peer is gone".to_owned()),
    };
    replica.tell(Event::Staged(Source::Peer, staged.map(Box::new)));
}

fn publish_clocks(replica: &Replica, node: &Node, started_at: Instant, now: Instant) {
    let core = node.core();
    *replica.clock.lock() = ClockReading {
        time: core.time(),
        taken_at: now,
    };

    let mut answered_since = HashMap::new();
    for member in core.synod().schedule().everyone() {
        if let Some(sent_after) = core.peer(member.id).answered_since {
            answered_since.insert(member.id, started_at + sent_after);
        }
    }
    *replica.answered_since.lock() = answered_since;
}

fn spawn_thread(name: &str, body: impl FnOnce() + Send + 'static) {
    thread::Builder::new()
        .name(name.to_owned())
        .spawn(body)
        .expect("the system refused a thread");
}

/// Starts the thread that appends and calls fsync. The node limits how much it has waiting here.
fn spawn_log(
    replica: Arc<Replica>,
    mut log: Log,
    failed: oneshot::Sender<StorageError>,
) -> blocking::Sender<DiskJob> {
    let (sender, jobs) = blocking::channel();
    spawn_thread("log", move || {
        // A failure is reported before the file is closed, which on a bad disk may hang.
        if let Err(error) = run_log(&replica, &mut log, &jobs) {
            drop(failed.send(error));
        }
    });
    sender
}

fn run_log(
    replica: &Replica,
    log: &mut Log,
    jobs: &blocking::Receiver<DiskJob>,
) -> Result<(), StorageError> {
    while let Ok(first) = jobs.recv() {
        // All the jobs that wait share one fsync.
        let began_at = Instant::now();
        let waiting = iter::once(first).chain(jobs.try_iter().take(INPUTS_PER_TURN));
        for event in log.run(waiting)? {
            replica.tell(event);
        }
        replica.metrics.count_sync(began_at.elapsed());

        log.tell_witness()?;
    }
    Ok(())
}

/// Starts the state machine's thread. The node has only a few tasks under way at a time.
fn spawn_applier(replica: Arc<Replica>, mut applier: Applier) -> blocking::Sender<Task> {
    let (sender, tasks) = blocking::channel();
    spawn_thread("apply", move || {
        for task in tasks {
            let event = applier.run(task, &mut |work| {
                let replica = replica.clone();
                spawn_thread("background", move || replica.tell(work()));
            });
            replica.tell(event);
        }
    });
    sender
}
