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

use super::{MAX_PARCEL_BYTES, REMOVED_KEY, WIRE_FORMAT, pieces};
use crate::{birth::Birth, replica::Replica};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// A caller sends its Status ten times a second, so one that is silent for this long is gone.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Service(Arc<Replica>);

pub(crate) fn service(replica: Arc<Replica>) -> PeerServer<Service> {
    PeerServer::new(Service(replica)).max_decoding_message_size(MAX_PARCEL_BYTES)
}

impl Service {
    /// Lets in only members of our own cluster who mean this very disk.
    fn admit(&self, hello: &Hello) -> Result<(), Status> {
        let status = self.0.status();
        let refuse = |cause: String| {
            Err(Status::failed_precondition(format!(
                "{} {cause}",
                status.name
            )))
        };
        if hello.format != WIRE_FORMAT {
            refuse(format!("speaks format {WIRE_FORMAT}, not {}", hello.format))
        } else if status.phase() != Phase::Blank && hello.cluster_id != status.cluster_id {
            refuse(format!(
                "belongs to cluster {:016x}, not {:016x}",
                status.cluster_id, hello.cluster_id
            ))
        } else if hello.to_id != status.member_id {
            *self.0.missed_by.lock() = Some((hello.from_name.clone(), Instant::now()));
            refuse(format!(
                "has the disk of member {:016x}, not that of {:016x}",
                status.member_id, hello.to_id
            ))
        } else if status.phase() == Phase::Blank {
            drop(self.0.births.try_send(Birth::Join(hello.clone())));
            Err(Status::unavailable("it is joining"))
        } else if status.membership_settled && status.removed_ids.contains(&hello.from_id) {
            let mut refusal = Status::permission_denied("the caller was removed from the cluster");
            refusal
                .metadata_mut()
                .insert(REMOVED_KEY, hello.from_id.into());
            Err(refusal)
        } else {
            Ok(())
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
        if self.0.callers.is_full() {
            return Err(Status::resource_exhausted("too many callers"));
        }
        let (replica, from) = (self.0.clone(), MemberId(hello.from_id));
        let contact = replica.callers.contact(from);
        let open = contact.streams.clone();
        contact.called.send_replace(Some(hello));
        let listening = tokio::spawn(async move {
            let _open = open;
            while let Ok(Ok(Some(Parcel { frames, .. }))) =
                timeout(SILENCE_TIMEOUT, parcels.message()).await
            {
                contact
                    .received_bytes
                    .fetch_add(frames.iter().map(|frame| frame.len() as u64).sum(), Relaxed);
                if replica.parcels.send((from, frames)).await.is_err() {
                    return;
                }
            }
        });
        let heartbeats = IntervalStream::new(interval(HEARTBEAT)).map(|_| Ok(Welcome {}));
        Ok(Response::new(heartbeats.take_until(listening).boxed()))
    }

    async fn fetch(&self, request: Request<Hello>) -> Result<Response<Self::FetchStream>, Status> {
        self.admit(request.get_ref())?;
        let (replica, reader) = (self.0.clone(), MemberId(request.get_ref().from_id));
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
        Ok(Response::new(DigestResponse {
            hash: self.0.hash_at(marker).await.into(),
        }))
    }
}
