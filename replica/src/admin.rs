//! The admin API.

use std::{sync::Arc, time::Duration};

use baxos_consensus::{Entry, MemberId};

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

use crate::handle::{Handle, RequestError};
use crate::membership::{Changes, SETTLE_TIMEOUT, find, unavailable};
use crate::peers::{self, Callee, Route};
use crate::replica::{BootstrapRequest, Outcome, Replica};
use crate::{bootstrap, http::Routes, status};

/// How long a member has to reach the marker and hash its state, before it counts as not answering.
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

/// A member as an administrator gave it, if its name, address and id are valid.
fn checked(member: &Member) -> Result<baxos_consensus::Member, Status> {
    let name = baxos_proto::member_name(&member.name).map_err(Status::invalid_argument)?;
    let address = baxos_proto::member_address(&member.address).map_err(Status::invalid_argument)?;
    match member.id {
        0 => Err(Status::invalid_argument(format!(
            "{name} has no id; its Status gives it"
        ))),
        id => Ok(bootstrap::voter(id, &name, &address)),
    }
}

impl Service {
    /// Passes a request to the bootstrap task. `None` if that has ended, because the replica is not
    /// blank.
    async fn bootstrap(
        &self,
        request: impl FnOnce(Outcome) -> BootstrapRequest,
    ) -> Option<Result<(), Status>> {
        let (sender, outcome) = oneshot::channel();
        let requests = &self.replica.bootstrap_requests;
        requests.send(request(sender)).await.ok()?;

        let outcome = outcome.await.ok()?;
        Some(outcome.map_err(|cause| Status::failed_precondition(format!("{cause:#}"))))
    }

    /// A member's hash at a marker, which is empty if it gave none in time.
    async fn digest_of(&self, member: &Member, cluster_id: u64, marker: u64) -> Digest {
        let hash = timeout(DIGEST_TIMEOUT, self.ask_hash(member, cluster_id, marker)).await;
        Digest {
            member_id: member.id,
            name: member.name.clone(),
            hash: hash.ok().flatten().unwrap_or_default(),
        }
    }

    async fn ask_hash(&self, member: &Member, cluster_id: u64, marker: u64) -> Option<Bytes> {
        let id = MemberId(member.id);
        if id == self.replica.id {
            return Some(self.replica.hash_at(marker).await.into());
        }

        let callee = Callee {
            id,
            name: &member.name,
            address: &member.address,
        };
        let route = Route::new(&self.replica, cluster_id, "", callee);
        let mut client = route.connect(&self.replica).ok()?;
        let hello = Some(route.hello);
        let response = client.digest(DigestRequest { hello, marker }).await.ok()?;
        Some(response.into_inner().hash)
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
        let request = |outcome| BootstrapRequest::Found(members, outcome);
        self.bootstrap(request).await.transpose()?;

        // A replica that was not blank may be answering a repeated call, which succeeds.
        let has_cluster = |status: &StatusResponse| status.phase() != Phase::Blank;
        let Some(status) = self.replica.await_status(SETTLE_TIMEOUT, has_cluster).await else {
            return Err(Status::unavailable("the replica is still starting"));
        };
        let is_member = |member: &Member| find(&status, member.id).is_some();
        if !asked.iter().all(is_member) {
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
        let PromoteRequest { id } = request.into_inner();
        self.changes.promote(id).await.map(Response::new)
    }

    async fn remove(
        &self,
        request: Request<RemoveRequest>,
    ) -> Result<Response<ChangeResponse>, Status> {
        let RemoveRequest { id } = request.into_inner();
        self.changes.remove(id).await.map(Response::new)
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
        let pieces = request.into_inner().map_ok(|chunk| chunk.data);
        let backup = Box::new(peers::reader(pieces));
        let request = |outcome| BootstrapRequest::Restore(backup, outcome);

        match self.bootstrap(request).await {
            Some(outcome) => outcome.map(|()| Response::new(RestoreResponse {})),
            None => Err(Status::failed_precondition(
                "a backup can only be restored into a new cluster, and this replica has one",
            )),
        }
    }

    async fn compare(
        &self,
        _: Request<CompareRequest>,
    ) -> Result<Response<CompareResponse>, Status> {
        let marker = rand::random();
        let marked = self.handle.submit_entry(Entry::Marker(marker));
        marked.await.map_err(unavailable)?;

        let status = self.replica.status();
        let ask = |member| self.digest_of(member, status.cluster_id, marker);
        let digests = join_all(status.members.iter().map(ask)).await;

        let equal = digests
            .iter()
            .all(|digest| !digest.hash.is_empty() && digest.hash == digests[0].hash);
        Ok(Response::new(CompareResponse { equal, digests }))
    }
}
