//! Runs the engine: the node as a task, and the log and the state machine on a thread each.

use std::sync::{Arc, atomic::Ordering, mpsc as blocking};
use std::time::{Duration, SystemTime};
use std::{iter, thread};

use baxos_engine::{Action, Applier, DiskJob, Event, Log, Node, Source, StorageError, Task};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use crate::peers::{self, Links};
use crate::replica::{Parcel, Replica};
use crate::status;

/// How many inputs of each kind the node takes before it acts on them.
const INPUTS_PER_TURN: usize = 4096;
const STATUS_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) struct Inputs {
    pub(crate) events: mpsc::UnboundedReceiver<Event>,
    pub(crate) parcels: mpsc::Receiver<Parcel>,
}

pub(crate) fn wall_ms() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// Runs until the disk fails.
pub(crate) async fn drive(
    replica: Arc<Replica>,
    (mut node, log): (Node, Log),
    applier: Applier,
    mut inputs: Inputs,
) -> StorageError {
    let (jobs, mut disk_failure) = spawn_log(replica.clone(), log);
    let tasks = spawn_applier(replica.clone(), applier);
    let mut links = Links::new(replica.clone());
    let (mut events, mut parcels, mut actions) = (Vec::new(), Vec::new(), Vec::new());
    let (started_at, recovered) = (Instant::now(), node.core().synod().delivered());
    let mut publish_at = started_at;
    let timer = sleep_until(started_at);
    tokio::pin!(timer);
    loop {
        tokio::select! {
            _ = inputs.events.recv_many(&mut events, INPUTS_PER_TURN) => {}
            _ = inputs.parcels.recv_many(&mut parcels, INPUTS_PER_TURN) => {}
            () = &mut timer => {}
            failure = &mut disk_failure => return failure.expect("the log's thread only ends with an error"),
        }
        let (now, wall_ms) = (Instant::now(), wall_ms());
        node.advance(now - started_at, wall_ms);
        parcels.extend(iter::from_fn(|| inputs.parcels.try_recv().ok()).take(INPUTS_PER_TURN));
        events.extend(iter::from_fn(|| inputs.events.try_recv().ok()).take(INPUTS_PER_TURN));
        for (from, frames) in parcels.drain(..) {
            frames
                .into_iter()
                .for_each(|frame| node.handle(Event::Frame(from, frame)));
        }
        events.drain(..).for_each(|event| node.handle(event));

        actions.extend(node.poll());
        if now >= publish_at {
            publish_at = now + STATUS_INTERVAL;
            replica
                .replayed
                .store(node.applied() >= recovered, Ordering::Relaxed);
            links.follow(&node);
            publish_clocks(&replica, &node, started_at, now);
            status::publish(&replica, &node, &links);
        }
        for action in actions.drain(..) {
            match action {
                Action::Send(to, frame) => links.send(to, frame),
                Action::Disk(job) => drop(jobs.send(job)),
                Action::Apply(task) => drop(tasks.send(task)),
                Action::Chore(chore) => {
                    let replica = replica.clone();
                    tokio::task::spawn_blocking(move || replica.tell(chore.run(&*replica.disk)));
                }
                Action::Sealed { entries } => replica.metrics.count_batch(entries),
                Action::FetchSnapshot(_) if replica.expelled.load(Ordering::Relaxed) => {}
                Action::FetchSnapshot(from) => {
                    let (replica, route) = (replica.clone(), links.route(from));
                    tokio::spawn(async move {
                        let staged = async {
                            peers::fetch_snapshot(&replica, route.ok_or("the peer is gone")?).await
                        };
                        replica.tell(Event::Staged(Source::Peer, staged.await.map(Box::new)));
                    });
                }
            }
        }
        let deadline = started_at + node.deadline();
        if timer.is_elapsed() || deadline < timer.deadline() {
            timer.as_mut().reset(deadline);
        }
    }
}

fn publish_clocks(replica: &Replica, node: &Node, started_at: Instant, now: Instant) {
    let core = node.core();
    *replica.time.lock() = (core.time(), now);

    let members = core.synod().schedule().everyone().map(|member| member.id);
    let answered = members.filter_map(|id| Some((id, started_at + core.peer(id).answered_since?)));
    *replica.answered_since.lock() = answered.collect();
}

fn spawn_thread(name: &str, body: impl FnOnce() + Send + 'static) {
    thread::Builder::new()
        .name(name.to_owned())
        .spawn(body)
        .expect("the system refused a thread");
}

/// The node limits how much it has waiting here.
fn spawn_log(
    replica: Arc<Replica>,
    mut log: Log,
) -> (blocking::Sender<DiskJob>, oneshot::Receiver<StorageError>) {
    let ((sender, jobs), (failed, failure)) = (blocking::channel(), oneshot::channel());
    spawn_thread("log", move || {
        while let Ok(first) = jobs.recv() {
            let began_at = Instant::now();
            match log.run(iter::once(first).chain(jobs.try_iter().take(INPUTS_PER_TURN))) {
                Ok(events) => events.into_iter().for_each(|event| replica.tell(event)),
                Err(error) => return drop(failed.send(error)),
            }
            replica.metrics.count_sync(began_at.elapsed());
            if let Err(error) = log.tell_witness() {
                return drop(failed.send(error));
            }
        }
    });
    (sender, failure)
}

/// The node has only a few tasks under way at a time.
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
