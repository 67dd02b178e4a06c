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

use super::route::{Callee, REMOVED_KEY, Route};
use crate::callers::Contact;
use crate::replica::Replica;

/// What a slow peer may cost. Beyond it, frames are dropped.
const MAX_QUEUED_BYTES: usize = 48 << 20;
/// About what a queued frame takes beyond its own bytes.
const FRAME_OVERHEAD_BYTES: usize = 64;
/// A parcel ends with the frame that takes it past this size.
const PARCEL_BYTES: usize = 1 << 20;
/// Long enough for three round trips over a link with seconds of delay.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// The callee speaks every second. TCP alone would take minutes to notice that it is gone.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(8);
/// The wait before dialling again doubles from the first of these to the second.
const MIN_RETRY: Duration = Duration::from_millis(20);
const MAX_RETRY: Duration = Duration::from_secs(1);

/// Frames for one connection.
#[derive(Default)]
struct Queue {
    backlog: Mutex<Backlog>,
    filled: Notify,
}

#[derive(Default)]
struct Backlog {
    frames: VecDeque<Bytes>,
    /// With the overhead of each frame.
    bytes: usize,
}

impl Queue {
    fn push(&self, frame: Bytes) {
        let mut backlog = self.backlog.lock();
        if backlog.bytes < MAX_QUEUED_BYTES {
            backlog.bytes += frame.len() + FRAME_OVERHEAD_BYTES;
            backlog.frames.push_back(frame);
            self.filled.notify_one();
        }
    }

    /// The frames of the next parcel.
    fn take(&self) -> Vec<Bytes> {
        let mut backlog = self.backlog.lock();
        let mut taken = Vec::new();
        let mut taken_bytes = 0;
        while let Some(frame) = backlog.frames.pop_front_if(|_| taken_bytes < PARCEL_BYTES) {
            taken_bytes += frame.len() + FRAME_OVERHEAD_BYTES;
            taken.push(frame);
        }
        backlog.bytes -= taken_bytes;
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

/// The way to one peer, across all its connections.
struct Link {
    /// As the membership has it.
    route: Route,
    /// The same, with the address that is being tried or works.
    dialed: Mutex<Route>,
    contact: Arc<Contact>,
    /// There is none between connections: what would wait there would only be stale.
    queue: Mutex<Option<Arc<Queue>>>,
}

impl Link {
    /// Whether either end has moved since the link was made. `own_address` is empty if it is not
    /// known.
    fn is_stale(&self, address: &str, own_address: &str) -> bool {
        let we_moved = !own_address.is_empty() && self.route.hello.from_address != own_address;
        self.route.address != address || we_moved
    }
}

/// A link, with the task that keeps it open until this is dropped.
struct OpenLink {
    link: Arc<Link>,
    _task: AbortOnDropHandle<()>,
}

/// The protocol's bytes to and from one peer.
#[derive(Default)]
pub(crate) struct Traffic {
    pub(crate) sent_bytes: u64,
    pub(crate) received_bytes: u64,
}

/// The driver's links to all peers.
pub(crate) struct Links {
    replica: Arc<Replica>,
    links: HashMap<MemberId, OpenLink>,
}

impl Links {
    pub(crate) fn new(replica: Arc<Replica>) -> Self {
        Self {
            replica,
            links: HashMap::new(),
        }
    }

    /// Keeps a link to each member and each caller, and to nobody else.
    pub(crate) fn reconcile(&mut self, node: &Node) {
        let me = self.replica.id;
        let schedule = node.core().synod().schedule();
        let own_entry = schedule.everyone().find(|member| member.id == me);
        let own_address = own_entry.map_or("", |member| &member.address);

        // Members come last, so the membership's address counts over the one that a caller gave.
        let hellos = self.replica.callers.hellos();
        let callers = hellos.iter().map(Callee::sender_of);
        let members = schedule.everyone().map(|member| Callee {
            id: member.id,
            name: &member.name,
            address: &member.address,
        });
        let mut wanted = HashMap::new();
        for callee in callers.chain(members) {
            if callee.id != me && !callee.address.is_empty() {
                wanted.insert(callee.id, callee);
            }
        }

        self.links.retain(|id, _| wanted.contains_key(id));
        for (id, callee) in wanted {
            let known = self.link(id);
            if known.is_none_or(|link| link.is_stale(callee.address, own_address)) {
                let route = Route::new(&self.replica, node.cluster_id(), own_address, callee);
                self.open(id, route);
            }
        }
    }

    fn open(&mut self, id: MemberId, route: Route) {
        let link = Arc::new(Link {
            dialed: Mutex::new(route.clone()),
            route,
            contact: self.replica.callers.contact(id),
            queue: Mutex::default(),
        });
        let task = tokio::spawn(keep_open(self.replica.clone(), link.clone()));
        let _task = AbortOnDropHandle::new(task);
        self.links.insert(id, OpenLink { link, _task });
    }

    fn link(&self, id: MemberId) -> Option<&Link> {
        self.links.get(&id).map(|open| &*open.link)
    }

    /// Queues a frame, or drops it if there is no connection.
    pub(crate) fn send(&self, to: MemberId, frame: Bytes) {
        if let Some(link) = self.link(to)
            && let Some(queue) = &*link.queue.lock()
        {
            let bytes = frame.len() as u64;
            link.contact.sent_bytes.fetch_add(bytes, Relaxed);
            queue.push(frame);
        }
    }

    /// The route that the link to a peer uses now.
    pub(crate) fn route(&self, to: MemberId) -> Option<Route> {
        Some(self.link(to)?.dialed.lock().clone())
    }

    pub(crate) fn traffic(&self, with: MemberId) -> Traffic {
        let Some(link) = self.link(with) else {
            return Traffic::default();
        };
        Traffic {
            sent_bytes: link.contact.sent_bytes.load(Relaxed),
            received_bytes: link.contact.received_bytes.load(Relaxed),
        }
    }
}

/// Dials again whenever the connection ends, until the peer says that this member was removed.
async fn keep_open(replica: Arc<Replica>, link: Arc<Link>) {
    let mut calls = link.contact.called.subscribe();
    let mut retry = MIN_RETRY;
    let mut grace = MAX_RETRY;
    let mut logged_cause = String::new();

    loop {
        let route = link.dialed.lock().clone();
        // A peer that calls is up, perhaps at a new address: an attempt that still hangs then is
        // begun again. The grace doubles, or two peers on a slow link could cut each other's
        // handshakes short for ever.
        let overtaken = async {
            loop {
                drop(calls.changed().await);
                sleep(grace).await;
                if link.queue.lock().is_none() {
                    grace = HANDSHAKE_TIMEOUT.min(grace * 2);
                    return Status::unavailable("it called first");
                }
            }
        };
        let ended = tokio::select! {
            Err(ended) = run_connection(&replica, &link, &route) => ended,
            ended = overtaken => ended,
        };

        let was_connected = link.queue.lock().take().is_some();
        if was_connected {
            retry = MIN_RETRY;
            grace = MAX_RETRY;
            logged_cause.clear();
        }
        if ended.metadata().contains_key(REMOVED_KEY) {
            return replica.expelled.store(true, Relaxed);
        }

        let cause = baxos_proto::describe(&ended);
        // Peers that start or restart are briefly away, which is not worth a word.
        if retry == MAX_RETRY && cause != logged_cause {
            tracing::warn!(
                peer = link.route.name,
                address = route.address,
                cause,
                "cannot reach a peer"
            );
            logged_cause = cause;
        }
        drop(timeout(retry, calls.changed()).await);
        retry = MAX_RETRY.min(retry * 2);

        // A peer may have moved while we were away, and be the only one who can tell us so. Both
        // addresses get turns.
        let claimed = calls
            .borrow()
            .as_ref()
            .map(|hello| hello.from_address.clone());
        let claimed = claimed.filter(|claimed| !claimed.is_empty() && *claimed != route.address);
        link.dialed.lock().address = claimed.unwrap_or_else(|| link.route.address.clone());
    }
}

/// Ends a connection's stream when dropped. It also empties the queue, because a connection to a
/// peer that has stopped reading never polls the stream again, and would keep the frames for as
/// long as it lingers.
struct HangUp {
    queue: Arc<Queue>,
    ended: CancellationToken,
}

impl Drop for HangUp {
    fn drop(&mut self) {
        *self.queue.backlog.lock() = Backlog::default();
        self.ended.cancel();
    }
}

/// One connection, from the handshake to the error that ends it.
async fn run_connection(
    replica: &Replica,
    link: &Link,
    route: &Route,
) -> Result<std::convert::Infallible, Status> {
    let mut client = route.connect(replica)?;
    let queue = Arc::new(Queue::default());
    let ended = CancellationToken::new();
    let _hang_up = HangUp {
        queue: queue.clone(),
        ended: ended.clone(),
    };

    let first = Parcel {
        hello: Some(route.hello.clone()),
        frames: Vec::new(),
    };
    let rest = stream::unfold(queue.clone(), |queue| async {
        let parcel = Parcel {
            hello: None,
            frames: queue.next().await,
        };
        Some((parcel, queue))
    });
    let parcels = stream::iter([first]).chain(rest);

    let silent = |_| Status::unavailable("it does not answer");
    let call = client.send(parcels.take_until(ended.cancelled_owned()));
    let accepted = timeout(HANDSHAKE_TIMEOUT, call).await.map_err(silent)??;
    *link.queue.lock() = Some(queue);

    let mut heartbeats = accepted.into_inner();
    loop {
        let heartbeat = timeout(SILENCE_TIMEOUT, heartbeats.message()).await;
        if heartbeat.map_err(silent)??.is_none() {
            return Err(Status::unavailable("it hung up"));
        }
    }
}
