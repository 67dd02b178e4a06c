//! The streams to the other members, each kept open by a task of its own.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, atomic::Ordering::Relaxed};
use std::time::Duration;

use baxos_consensus::MemberId;
use baxos_engine::Node;
use baxos_proto::peer::Parcel;
use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::Status;

use super::{REMOVED_KEY, Route, callers::Contact};
use crate::replica::Replica;

/// What a slow peer may cost. Beyond it, frames are dropped.
const MAX_QUEUED_BYTES: usize = 48 << 20;
const FRAME_OVERHEAD_BYTES: usize = 64;
const PARCEL_BYTES: usize = 1 << 20;
/// Long enough for three round trips over a link with seconds of delay.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// The callee speaks every second. TCP alone would take minutes to notice that it is gone.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(8);
const FIRST_RETRY: Duration = Duration::from_millis(20);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);

/// Frames for one connection.
#[derive(Default)]
struct Queue {
    frames: Mutex<(VecDeque<Bytes>, usize)>,
    filled: Notify,
}

impl Queue {
    fn push(&self, frame: Bytes) {
        let (frames, bytes) = &mut *self.frames.lock();
        if *bytes < MAX_QUEUED_BYTES {
            *bytes += frame.len() + FRAME_OVERHEAD_BYTES;
            frames.push_back(frame);
            self.filled.notify_one();
        }
    }

    fn take(&self) -> Vec<Bytes> {
        let (frames, bytes) = &mut *self.frames.lock();
        let (mut taken, before) = (Vec::new(), *bytes);
        while let Some(frame) = frames.pop_front_if(|_| before - *bytes < PARCEL_BYTES) {
            *bytes -= frame.len() + FRAME_OVERHEAD_BYTES;
            taken.push(frame);
        }
        taken
    }

    async fn next(&self) -> Vec<Bytes> {
        loop {
            match self.take() {
                frames if frames.is_empty() => self.filled.notified().await,
                frames => return frames,
            }
        }
    }
}

struct Line {
    /// As the membership has it.
    route: Route,
    /// The same, with the address that is being tried or works.
    dialed: Mutex<Route>,
    contact: Arc<Contact>,
    /// There is none between connections: what would wait there would only be stale.
    queue: Mutex<Option<Arc<Queue>>>,
}

pub(crate) struct Links {
    replica: Arc<Replica>,
    lines: HashMap<MemberId, (Arc<Line>, AbortOnDropHandle<()>)>,
}

impl Links {
    pub(crate) fn new(replica: Arc<Replica>) -> Self {
        Self {
            replica,
            lines: HashMap::new(),
        }
    }

    /// Keeps a link to each member and each caller, and to nobody else.
    pub(crate) fn follow(&mut self, node: &Node) {
        let (schedule, me) = (node.core().synod().schedule(), self.replica.id);
        let own_address = schedule
            .everyone()
            .find(|member| member.id == me)
            .map_or("", |member| &member.address);
        let hellos = self.replica.callers.hellos();
        let callers = hellos.iter().map(|hello| {
            (
                MemberId(hello.from_id),
                &*hello.from_name,
                &*hello.from_address,
            )
        });
        let members = schedule
            .everyone()
            .map(|member| (member.id, &*member.name, &*member.address));
        let others = callers
            .chain(members)
            .filter(|&(id, _, address)| id != me && !address.is_empty());
        let wanted: HashMap<_, _> = others.map(|to| (to.0, to)).collect();

        self.lines.retain(|id, _| wanted.contains_key(id));
        for (id, to) in wanted {
            let has_moved = |known: &str| known != own_address && !own_address.is_empty();
            let stale = |line: &Line| {
                line.route.address != to.2 || has_moved(&line.route.hello.from_address)
            };
            if self.lines.get(&id).is_none_or(|(line, _)| stale(line)) {
                let route = Route::new(&self.replica, node.cluster_id(), own_address, to);
                let line = Arc::new(Line {
                    dialed: Mutex::new(route.clone()),
                    route,
                    contact: self.replica.callers.contact(id),
                    queue: Mutex::default(),
                });
                let task = tokio::spawn(keep_open(self.replica.clone(), line.clone()));
                self.lines.insert(id, (line, AbortOnDropHandle::new(task)));
            }
        }
    }

    pub(crate) fn send(&self, to: MemberId, frame: Bytes) {
        if let Some((line, _)) = self.lines.get(&to)
            && let Some(queue) = &*line.queue.lock()
        {
            line.contact
                .sent_bytes
                .fetch_add(frame.len() as u64, Relaxed);
            queue.push(frame);
        }
    }

    pub(crate) fn route(&self, to: MemberId) -> Option<Route> {
        self.lines
            .get(&to)
            .map(|(line, _)| line.dialed.lock().clone())
    }

    /// Bytes sent to a peer, and received from it.
    pub(crate) fn traffic(&self, with: MemberId) -> (u64, u64) {
        let totals = |contact: &Contact| {
            (
                contact.sent_bytes.load(Relaxed),
                contact.received_bytes.load(Relaxed),
            )
        };
        self.lines
            .get(&with)
            .map_or((0, 0), |(line, _)| totals(&line.contact))
    }
}

async fn keep_open(replica: Arc<Replica>, line: Arc<Line>) {
    let (mut retry, mut complaint, mut calls) =
        (FIRST_RETRY, String::new(), line.contact.called.subscribe());
    let mut grace = SLOWEST_RETRY;
    loop {
        let route = line.dialed.lock().clone();
        // A peer that calls is up, perhaps at a new address: an attempt that still hangs then is begun again. The
        // grace doubles, or two peers on a slow link could cut each other's handshakes short for ever.
        let overtaken = async {
            loop {
                drop(calls.changed().await);
                sleep(grace).await;
                if line.queue.lock().is_none() {
                    grace = HANDSHAKE_TIMEOUT.min(grace * 2);
                    return Status::unavailable("it called first");
                }
            }
        };
        let ended = tokio::select! {
            Err(ended) = talk(&replica, &line, &route) => ended,
            ended = overtaken => ended,
        };
        if line.queue.lock().take().is_some() {
            (retry, grace, complaint) = (FIRST_RETRY, SLOWEST_RETRY, String::new());
        }
        if ended.metadata().contains_key(REMOVED_KEY) {
            return replica.expelled.store(true, Relaxed);
        }
        let cause = baxos_proto::describe(&ended);
        // Peers that start or restart are briefly away, which is not worth a word.
        if retry == SLOWEST_RETRY && cause != complaint {
            tracing::warn!(
                peer = line.route.name,
                address = route.address,
                cause,
                "cannot reach a peer"
            );
            complaint = cause;
        }
        drop(timeout(retry, calls.changed()).await);
        retry = SLOWEST_RETRY.min(retry * 2);

        // A peer may have moved while we were away, and be the only one who can tell us so. Both addresses get turns.
        let claimed = calls
            .borrow()
            .as_ref()
            .map(|hello| hello.from_address.clone());
        let claimed = claimed.filter(|claimed| !claimed.is_empty() && *claimed != route.address);
        line.dialed.lock().address = claimed.unwrap_or_else(|| line.route.address.clone());
    }
}

/// Ends a connection's stream when dropped. It also empties the queue, because a connection to a peer that has
/// stopped reading never polls the stream again, and would keep the frames for as long as it lingers.
struct HangUp(Arc<Queue>, CancellationToken);

impl Drop for HangUp {
    fn drop(&mut self) {
        *self.0.frames.lock() = Default::default();
        self.1.cancel();
    }
}

/// One connection, from the handshake to the error that ends it.
async fn talk(
    replica: &Replica,
    line: &Line,
    route: &Route,
) -> Result<std::convert::Infallible, Status> {
    let (mut client, hello) = route.connect(replica)?;
    let (queue, ended) = (Arc::new(Queue::default()), CancellationToken::new());
    let _hang_up = HangUp(queue.clone(), ended.clone());
    let parcels = stream::unfold(queue.clone(), |queue| async {
        Some((
            Parcel {
                hello: None,
                frames: queue.next().await,
            },
            queue,
        ))
    });
    let parcels = stream::iter([Parcel {
        hello: Some(hello),
        frames: Vec::new(),
    }])
    .chain(parcels);

    let silent = |_| Status::unavailable("it does not answer");
    let call = client.send(parcels.take_until(ended.cancelled_owned()));
    let mut welcomes = timeout(HANDSHAKE_TIMEOUT, call)
        .await
        .map_err(silent)??
        .into_inner();
    *line.queue.lock() = Some(queue);
    while timeout(SILENCE_TIMEOUT, welcomes.message())
        .await
        .map_err(silent)??
        .is_some()
    {}
    Err(Status::unavailable("it hung up"))
}
