//! What the parts of a replica share.

use std::sync::atomic::AtomicBool;
use std::{collections::HashMap, sync::Arc, time::Duration};

use baxos_consensus::{MemberId, Time};
use baxos_engine::{Directory, Event};
use baxos_proto::admin::StatusResponse;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use tonic::{Status, transport::Channel};

use crate::{birth::Birth, metrics::Metrics, peers::Callers, tls::Tls};

/// Frames that came together from one peer.
pub(crate) type Parcel = (MemberId, Vec<Bytes>);

pub(crate) struct Replica {
    pub(crate) id: MemberId,
    pub(crate) name: String,
    pub(crate) disk: Arc<Directory>,
    pub(crate) peer_tls: Option<Tls>,
    /// Addresses to dial in place of these members' own.
    pub(crate) dial_via: HashMap<String, String>,
    /// To the node. Its senders limit what they have under way: see `Handle` and the engine.
    pub(crate) events: mpsc::UnboundedSender<Event>,
    pub(crate) parcels: mpsc::Sender<Parcel>,
    /// Closed once the replica belongs to a cluster.
    pub(crate) births: mpsc::Sender<Birth>,
    pub(crate) status: watch::Sender<Arc<StatusResponse>>,
    /// The state's hashes at recent markers.
    pub(crate) hashes: watch::Sender<Vec<(u64, Vec<u8>)>>,
    pub(crate) callers: Callers,
    /// Who last called for another disk than ours, and when.
    pub(crate) missed_by: Mutex<Option<(String, Instant)>>,
    /// A peer has said that this member was removed while it was away.
    pub(crate) expelled: AtomicBool,
    /// The state machine has applied all that the log held at the start.
    pub(crate) replayed: AtomicBool,
    pub(crate) draining: AtomicBool,
    /// The node's reading of time in the log, and when it was taken.
    pub(crate) time: Mutex<(Time, Instant)>,
    /// Each peer has answered something that was sent at this instant.
    pub(crate) answered_since: Mutex<HashMap<MemberId, Instant>>,
    pub(crate) metrics: Metrics,
}

impl Replica {
    pub(crate) fn status(&self) -> Arc<StatusResponse> {
        self.status.borrow().clone()
    }

    /// Waits for a status that passes a test.
    pub(crate) async fn await_status(
        &self,
        patience: Duration,
        test: impl Fn(&StatusResponse) -> bool,
    ) -> Option<Arc<StatusResponse>> {
        let mut statuses = self.status.subscribe();
        let passed = tokio::time::timeout(patience, statuses.wait_for(|status| test(status))).await;
        Some(passed.ok()?.ok()?.clone())
    }

    pub(crate) fn has_answered_since(&self, member: MemberId, then: Instant) -> bool {
        member == self.id
            || self
                .answered_since
                .lock()
                .get(&member)
                .is_some_and(|&sent_at| sent_at >= then)
    }

    /// Waits, perhaps for ever, until this member has hashed its state at a marker.
    pub(crate) async fn hash_at(&self, marker: u64) -> Vec<u8> {
        let find = |hashes: &[(u64, Vec<u8>)]| {
            hashes
                .iter()
                .find(|(at, _)| *at == marker)
                .map(|(_, hash)| hash.clone())
        };
        let mut hashes = self.hashes.subscribe();
        let found = hashes.wait_for(|hashes| find(hashes).is_some()).await;
        found
            .ok()
            .and_then(|hashes| find(&hashes))
            .unwrap_or_default()
    }

    /// After the node has stopped, the event is dropped, and with it any reply.
    pub(crate) fn tell(&self, event: Event) {
        drop(self.events.send(event));
    }

    /// A new connection to a member's peer port, with today's certificates.
    pub(crate) fn dial(&self, name: &str, address: &str) -> Result<Channel, Status> {
        let address = self.dial_via.get(name).map_or(address, String::as_str);
        let channel = baxos_proto::channel(address, self.peer_tls.as_ref().and_then(Tls::client));
        channel.map_err(|error| Status::invalid_argument(error.to_string()))
    }
}
