//! The admin API.

use std::{sync::Arc, time::Duration};

use baxos_consensus::{Entry, MemberId};
use baxos_engine::Growth;
use baxos_proto::admin::addresses_server::{Addresses, AddressesServer};
use baxos_proto::admin::admin_server::{Admin, AdminServer};
use baxos_proto::admin::{
    AddLearnerRequest, ChangeResponse, Chunk, CompareRequest, CompareResponse, Digest,
    FoundRequest, FoundResponse, Member, Phase, PromoteRequest, RemoveRequest, RestoreResponse,
    SnapshotRequest, StatusRequest, StatusResponse, UpdateRequest,
};
use baxos_proto::peer::DigestRequest;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future::join_all, stream::BoxStream};
use tokio::{sync::oneshot, time::timeout};
use tonic::{Request, Response, Status, Streaming};

use crate::birth::{self, Birth};
use crate::handle::{Handle, RequestError};
use crate::membership::{Changes, SETTLE_TIMEOUT, find};
use crate::peers::{self, Route};
use crate::{http::Routes, replica::Replica, status};

const DIGEST_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
struct Service {
    replica: Arc<Replica>,
    handle: Handle,
    changes: Arc<Changes>,
}

pub(crate) fn add_services(routes: &mut Routes, replica: Arc<Replica>, handle: Handle) {
    let service = Service {
        changes: Arc::new(Changes::new(replica.clone(), handle.clone())),
        replica,
        handle,
    };
    routes
        .add_service(AdminServer::new(service.clone()))
        .add_service(AddressesServer::new(service));
}

pub(crate) fn unavailable(error: RequestError) -> Status {
    Status::unavailable(error.to_string())
}

/// Puts an entry in the log.
pub(crate) async fn agree(handle: &Handle, entry: Entry) -> Result<Bytes, Status> {
    handle
        .request(0, baxos_engine::Request::Submit(entry, Growth::None))
        .await
        .map_err(unavailable)
}

fn checked(member: &Member) -> Result<baxos_consensus::Member, Status> {
    let name = baxos_proto::member_name(&member.name).map_err(Status::invalid_argument)?;
    let address = baxos_proto::member_address(&member.address).map_err(Status::invalid_argument)?;
    match member.id {
        0 => Err(Status::invalid_argument(format!(
            "{name} has no id; its Status gives it"
        ))),
        id => Ok(birth::member(id, &name, &address)),
    }
}

impl Service {
    /// Passes a request to a blank replica's birth. `None` if the replica is not blank.
    async fn at_birth(
        &self,
        birth: impl FnOnce(oneshot::Sender<anyhow::Result<()>>) -> Birth,
    ) -> Option<Result<(), Status>> {
        let (sender, outcome) = oneshot::channel();
        self.replica.births.send(birth(sender)).await.ok()?;
        Some(
            outcome
                .await
                .ok()?
                .map_err(|cause| Status::failed_precondition(format!("{cause:#}"))),
        )
    }

    async fn digest_of(&self, member: &Member, cluster_id: u64, marker: u64) -> Option<Bytes> {
        if member.id == self.replica.id.0 {
            return Some(self.replica.hash_at(marker).await.into());
        }
        let route = Route::new(
            &self.replica,
            cluster_id,
            "",
            (MemberId(member.id), &member.name, &member.address),
        );
        let (mut client, hello) = route.connect(&self.replica).ok()?;
        Some(
            client
                .digest(DigestRequest {
                    hello: Some(hello),
                    marker,
                })
                .await
                .ok()?
                .into_inner()
                .hash,
        )
    }
}

#[tonic::async_trait]
impl Addresses for Service {
    async fn update(
        &self,
        request: Request<UpdateRequest>,
    ) -> Result<Response<ChangeResponse>, Status> {
        let UpdateRequest { id, address } = request.into_inner();
        let address = baxos_proto::member_address(&address).map_err(Status::invalid_argument)?;
        self.changes.update(id, address).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl Admin for Service {
    type SnapshotStream = BoxStream<'static, Result<Chunk, Status>>;

    async fn status(&self, _: Request<StatusRequest>) -> Result<Response<StatusResponse>, Status> {
        let replica = self.replica.clone();
        let status = tokio::task::spawn_blocking(move || status::full(&replica)).await;
        status
            .map(Response::new)
            .map_err(|_| unavailable(RequestError::Stopped))
    }

    async fn found(
        &self,
        request: Request<FoundRequest>,
    ) -> Result<Response<FoundResponse>, Status> {
        let asked = request.into_inner().members;
        let members = asked.iter().map(checked).collect::<Result<Vec<_>, _>>()?;
        self.at_birth(|outcome| Birth::Found(members, outcome))
            .await
            .transpose()?;
        let status = self
            .replica
            .await_status(SETTLE_TIMEOUT, |status| status.phase() != Phase::Blank)
            .await;
        let status = status.ok_or_else(|| Status::unavailable("the replica is still starting"))?;
        if !asked
            .iter()
            .all(|member| find(&status, member.id).is_some())
        {
            return Err(Status::failed_precondition(format!(
                "{} already belongs to another cluster",
                status.name
            )));
        }
        Ok(Response::new(FoundResponse {
            cluster_id: status.cluster_id,
        }))
    }

    async fn add_learner(
        &self,
        request: Request<AddLearnerRequest>,
    ) -> Result<Response<ChangeResponse>, Status> {
        let member = checked(&request.into_inner().member.unwrap_or_default())?;
        self.changes.add_learner(member).await.map(Response::new)
    }

    async fn promote(
        &self,
        request: Request<PromoteRequest>,
    ) -> Result<Response<ChangeResponse>, Status> {
        self.changes
            .promote(request.into_inner().id)
            .await
            .map(Response::new)
    }

    async fn remove(
        &self,
        request: Request<RemoveRequest>,
    ) -> Result<Response<ChangeResponse>, Status> {
        self.changes
            .remove(request.into_inner().id)
            .await
            .map(Response::new)
    }

    async fn snapshot(
        &self,
        request: Request<SnapshotRequest>,
    ) -> Result<Response<Self::SnapshotStream>, Status> {
        if self.replica.status().phase() == Phase::Blank {
            return Err(Status::failed_precondition(format!(
                "{} is blank, and has nothing to save",
                self.replica.name
            )));
        }
        let backup = if request.get_ref().allow_stale {
            self.handle.stale_backup().await
        } else {
            self.handle.backup().await
        };
        let pieces = peers::pieces(backup.map_err(unavailable)?.into());
        Ok(Response::new(pieces.map_ok(|data| Chunk { data }).boxed()))
    }

    async fn restore(
        &self,
        request: Request<Streaming<Chunk>>,
    ) -> Result<Response<RestoreResponse>, Status> {
        let backup = Box::new(peers::reader(
            request.into_inner().map_ok(|chunk| chunk.data),
        ));
        let not_blank = || {
            Status::failed_precondition(
                "a backup can only be restored into a new cluster, and this replica has one",
            )
        };
        self.at_birth(|outcome| Birth::Restore(backup, outcome))
            .await
            .ok_or_else(not_blank)??;
        Ok(Response::new(RestoreResponse {}))
    }

    async fn compare(
        &self,
        _: Request<CompareRequest>,
    ) -> Result<Response<CompareResponse>, Status> {
        let marker = rand::random();
        agree(&self.handle, Entry::Marker(marker)).await?;
        let status = self.replica.status();
        let digests = join_all(status.members.iter().map(async |member| {
            let hash = timeout(
                DIGEST_TIMEOUT,
                self.digest_of(member, status.cluster_id, marker),
            )
            .await;
            Digest {
                member_id: member.id,
                name: member.name.clone(),
                hash: hash.ok().flatten().unwrap_or_default(),
            }
        }));
        let digests = digests.await;
        let equal = digests
            .iter()
            .all(|digest| !digest.hash.is_empty() && digest.hash == digests[0].hash);
        Ok(Response::new(CompareResponse { equal, digests }))
    }
}
