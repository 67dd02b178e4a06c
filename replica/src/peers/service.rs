//! Answers the other members' calls.

use std::sync::{Arc, atomic::Ordering::Relaxed};
use std::time::Duration;

use baxos_consensus::MemberId;
use baxos_engine::{Disk, Event, SNAPSHOT};
use baxos_proto::admin::Phase;
use baxos_proto::peer::peer_server::{Peer, PeerServer};
use baxos_proto::peer::{DigestRequest, DigestResponse, Hello, Parcel, Piece, Welcome};
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use tokio::time::{Instant, interval, timeout};
use tokio_stream::wrappers::IntervalStream;
use tonic::{Request, Response, Status, Streaming};

use super::route::{MAX_PARCEL_BYTES, REMOVED_KEY, WIRE_FORMAT};
use super::transfer::pieces;
use crate::callers::Contact;
use crate::replica::{self, BootstrapRequest, MisdirectedCall, Replica};

/// How often a caller is told that we are still here.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// A caller sends its Status ten times a second, so one that is silent for this long is gone.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Service {
    replica: Arc<Replica>,
}

pub(crate) fn service(replica: Arc<Replica>) -> PeerServer<Service> {
    PeerServer::new(Service { replica }).max_decoding_message_size(MAX_PARCEL_BYTES)
}

impl Service {
    /// Lets in only members of our own cluster who mean this very disk.
    fn admit(&self, hello: &Hello) -> Result<(), Status> {
        let status = self.replica.status();
        let is_blank = status.phase() == Phase::Blank;
        let refusal = |cause| Status::failed_precondition(format!("{} {cause}", status.name));

        if hello.format != WIRE_FORMAT {
            let cause = format!("speaks format {WIRE_FORMAT}, not {}", hello.format);
            return Err(refusal(cause));
        }
        if !is_blank && hello.cluster_id != status.cluster_id {
            return Err(refusal(format!(
                "belongs to cluster {:016x}, not {:016x}",
                status.cluster_id, hello.cluster_id
            )));
        }
        if hello.to_id != status.member_id {
            *self.replica.misdirected_call.lock() = Some(MisdirectedCall {
                caller: hello.from_name.clone(),
                at: Instant::now(),
            });
            return Err(refusal(format!(
                "has the disk of member {:016x}, not that of {:016x}",
                status.member_id, hello.to_id
            )));
        }

        if is_blank {
            let join = BootstrapRequest::Join(hello.clone());
            drop(self.replica.bootstrap_requests.try_send(join));
            return Err(Status::unavailable("it is joining"));
        }
        if status.membership_settled && status.removed_ids.contains(&hello.from_id) {
            let mut refusal = Status::permission_denied("the caller was removed from the cluster");
            let metadata = refusal.metadata_mut();
            metadata.insert(REMOVED_KEY, hello.from_id.into());
            return Err(refusal);
        }
        Ok(())
    }
}

/// Passes a caller's frames to the node, until its stream ends or falls silent.
async fn receive(
    replica: &Replica,
    from: MemberId,
    contact: &Contact,
    mut parcels: Streaming<Parcel>,
) {
    while let Ok(Ok(Some(parcel))) = timeout(SILENCE_TIMEOUT, parcels.message()).await {
        let frames = parcel.frames;
        let bytes = frames.iter().map(|frame| frame.len() as u64).sum();
        contact.received_bytes.fetch_add(bytes, Relaxed);

        let parcel = replica::Parcel { from, frames };
        if replica.parcels.send(parcel).await.is_err() {
            return;
        }
    }
}

#[tonic::async_trait]
impl Peer for Service {
    type SendStream = BoxStream<'static, Result<Welcome, Status>>;
    type FetchStream = BoxStream<'static, Result<Piece, Status>>;

    async fn send(
        &self,
        request: Request<Streaming<Parcel>>,
    ) -> Result<Response<Self::SendStream>, Status> {
        let mut parcels = request.into_inner();
        let first = timeout(SILENCE_TIMEOUT, parcels.message())
            .await
            .unwrap_or(Ok(None))?;
        let hello = first
            .and_then(|parcel| parcel.hello)
            .ok_or_else(|| Status::invalid_argument("no hello"))?;
        self.admit(&hello)?;
        if self.replica.callers.is_full() {
            return Err(Status::resource_exhausted("too many callers"));
        }

        let replica = self.replica.clone();
        let from = MemberId(hello.from_id);
        let contact = replica.callers.contact(from);
        let open = contact.streams.clone();
        contact.called.send_replace(Some(hello));
        let listening = tokio::spawn(async move {
            receive(&replica, from, &contact, parcels).await;
            drop(open);
        });

        let heartbeats = IntervalStream::new(interval(HEARTBEAT)).map(|_| Ok(Welcome {}));
        Ok(Response::new(heartbeats.take_until(listening).boxed()))
    }

    async fn fetch(&self, request: Request<Hello>) -> Result<Response<Self::FetchStream>, Status> {
        self.admit(request.get_ref())?;
        let replica = self.replica.clone();
        let reader = MemberId(request.get_ref().from_id);
        replica.tell(Event::SnapshotRead(reader));
        let file = tokio::fs::File::open(replica.disk.path(SNAPSHOT)).await?;
        let pieces = pieces(file).inspect(move |_| replica.tell(Event::SnapshotRead(reader)));
        Ok(Response::new(pieces.map_ok(|data| Piece { data }).boxed()))
    }

    /// Waits until the hash is there; the caller sets the deadline.
    async fn digest(
        &self,
        request: Request<DigestRequest>,
    ) -> Result<Response<DigestResponse>, Status> {
        let DigestRequest { hello, marker } = request.into_inner();
        self.admit(&hello.unwrap_or_default())?;
        let hash = self.replica.hash_at(marker).await.into();
        Ok(Response::new(DigestResponse { hash }))
    }
}
