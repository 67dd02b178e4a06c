//! What the parts of a replica share.

use std::sync::atomic::AtomicBool;
use std::{collections::HashMap, io::Read, sync::Arc, time::Duration};

use baxos_consensus::{Member, MemberId, Time};
use baxos_engine::{Directory, Event};
use baxos_proto::admin::{StatusRequest, StatusResponse, admin_client::AdminClient};
use baxos_proto::peer::Hello;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;
use tonic::{Status, transport::Channel};

use crate::{callers::Callers, metrics::Metrics, tls::Tls};

/// Frames that came together from one peer.
pub(crate) struct Parcel {
    pub(crate) from: MemberId,
    pub(crate) frames: Vec<Bytes>,
}

/// Where an administrator waits for the result of a [`BootstrapRequest`].
pub(crate) type Outcome = oneshot::Sender<anyhow::Result<()>>;

/// Something that may give a blank replica its cluster. These are handled one at a time, so only
/// one does.
pub(crate) enum BootstrapRequest {
    /// Start a new cluster of these members.
    Found(Vec<Member>, Outcome),
    /// Fetch a snapshot from the member that called with this hello.
    Join(Hello),
    /// Keep this backup, for a later `Found` to start from.
    Restore(Box<dyn Read + Send>, Outcome),
}

/// A peer's call that was meant for another disk than ours.
pub(crate) struct MisdirectedCall {
    pub(crate) caller: String,
    pub(crate) at: Instant,
}

/// The node's reading of time in the log.
#[derive(Clone, Copy)]
pub(crate) struct ClockReading {
    pub(crate) time: Time,
    pub(crate) taken_at: Instant,
}

/// The node's inboxes, and what it publishes for the other tasks to read. The node itself belongs
/// to the driver.
pub(crate) struct Replica {
    pub(crate) id: MemberId,
    pub(crate) name: String,
    pub(crate) disk: Arc<Directory>,
    pub(crate) peer_tls: Option<Tls>,
    /// Addresses to dial in place of these members' own.
    pub(crate) dial_via: HashMap<String, String>,
    /// To the node. Its senders limit what they have under way: see `Handle` and the engine.
    pub(crate) events: mpsc::UnboundedSender<Event>,
    /// To the node. It is bounded, so a node that falls behind slows its peers' streams.
    pub(crate) parcels: mpsc::Sender<Parcel>,
    /// Closed once the replica belongs to a cluster.
    pub(crate) bootstrap_requests: mpsc::Sender<BootstrapRequest>,
    pub(crate) status: watch::Sender<Arc<StatusResponse>>,
    /// The state's hashes at recent markers.
    pub(crate) hashes: watch::Sender<Vec<(u64, Vec<u8>)>>,
    pub(crate) callers: Callers,
    /// The newest. It shows that some cluster still expects a member at this address.
    pub(crate) misdirected_call: Mutex<Option<MisdirectedCall>>,
    /// A peer has said that this member was removed while it was away.
    pub(crate) expelled: AtomicBool,
    /// The state machine has applied all that the log held at the start.
    pub(crate) replayed: AtomicBool,
    /// The process was told to stop.
    pub(crate) draining: AtomicBool,
    pub(crate) clock: Mutex<ClockReading>,
    /// Each peer has answered something that was sent at this instant.
    pub(crate) answered_since: Mutex<HashMap<MemberId, Instant>>,
    pub(crate) metrics: Metrics,
}

impl Replica {
    pub(crate) fn status(&self) -> Arc<StatusResponse> {
        self.status.borrow().clone()
    }

    /// Changes the published status. Once the node runs, only the driver does.
    pub(crate) fn edit_status(&self, edit: impl FnOnce(&mut StatusResponse)) {
        self.status
            .send_modify(|status| edit(Arc::make_mut(status)));
    }

    /// Waits for a status that passes a test.
    pub(crate) async fn await_status(
        &self,
        timeout: Duration,
        test: impl Fn(&StatusResponse) -> bool,
    ) -> Option<Arc<StatusResponse>> {
        let mut statuses = self.status.subscribe();
        let passed = tokio::time::timeout(timeout, statuses.wait_for(|status| test(status))).await;
        Some(passed.ok()?.ok()?.clone())
    }

    /// Whether a member has answered something that was sent at or after `then`.
    pub(crate) fn has_answered_since(&self, member: MemberId, then: Instant) -> bool {
        let sent_at = self.answered_since.lock().get(&member).copied();
        member == self.id || sent_at.is_some_and(|sent_at| sent_at >= then)
    }

    /// Waits, perhaps for ever, until this member has hashed its state at a marker.
    pub(crate) async fn hash_at(&self, marker: u64) -> Vec<u8> {
        let mut hashes = self.hashes.subscribe();
        loop {
            for (at, hash) in hashes.borrow_and_update().iter() {
                if *at == marker {
                    return hash.clone();
                }
            }
            hashes.changed().await.expect("`self` holds the sender");
        }
    }

    /// After the node has stopped, the event is dropped, and with it any reply.
    pub(crate) fn tell(&self, event: Event) {
        drop(self.events.send(event));
    }

    /// Asks whichever replica answers at a member's address for its status.
    pub(crate) async fn ask_status(
        &self,
        name: &str,
        address: &str,
        timeout: Duration,
    ) -> Result<StatusResponse, Status> {
        let mut client = AdminClient::new(self.dial(name, address)?);
        match tokio::time::timeout(timeout, client.status(StatusRequest {})).await {
            Ok(answer) => Ok(answer?.into_inner()),
            Err(_) => Err(Status::unavailable("it does not answer")),
        }
    }

    /// A new connection to a member's peer port, with today's certificates.
    pub(crate) fn dial(&self, name: &str, address: &str) -> Result<Channel, Status> {
        let address = self.dial_via.get(name).map_or(address, String::as_str);
        let channel = baxos_proto::channel(address, self.peer_tls.as_ref().and_then(Tls::client));
        channel.map_err(|error| Status::invalid_argument(error.to_string()))
    }
}
