//! The admin API.

use std::{sync::Arc, time::Duration};

use baxos_consensus::{Change, Entry, MemberId};
use baxos_proto::admin::admin_server::{Admin, AdminServer};
use baxos_proto::admin::{
    AddLearnerRequest, ChangeResponse, Chunk, CompareRequest, CompareResponse, Digest, FoundRequest, FoundResponse,
    Member, Phase, PromoteRequest, RemoveRequest, RestoreResponse, SnapshotRequest, StatusRequest, StatusResponse,
};
use baxos_proto::peer::DigestRequest;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future::join_all, stream::BoxStream};
use tokio::{sync::oneshot, time::timeout};
use tonic::{Request, Response, Status, Streaming};

use crate::birth::{self, Birth};
use crate::handle::{Handle, RequestError};
use crate::peers::{self, Route};
use crate::{replica::Replica, status};

/// How long a change may take to govern. `Paper` needs a round trip for each choice of the window.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(90);
/// A learner counts as caught up if it is less than this behind.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);
const DIGEST_TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) struct Service {
    replica: Arc<Replica>,
    handle: Handle,
}

pub(crate) fn service(replica: Arc<Replica>, handle: Handle) -> AdminServer<Service> {
    AdminServer::new(Service { replica, handle })
}

fn unavailable(error: RequestError) -> Status {
    Status::unavailable(error.to_string())
}

fn checked(member: &Member) -> Result<baxos_consensus::Member, Status> {
    let name = baxos_proto::member_name(&member.name).map_err(Status::invalid_argument)?;
    let address = baxos_proto::member_address(&member.address).map_err(Status::invalid_argument)?;
    match member.id {
        0 => Err(Status::invalid_argument(format!("{name} has no id; its Status gives it"))),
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
        Some(outcome.await.ok()?.map_err(|cause| Status::failed_precondition(format!("{cause:#}"))))
    }

    /// A status that has seen everything decided before this call.
    async fn fresh_status(&self) -> Result<Arc<StatusResponse>, Status> {
        self.handle.linearize().await.map_err(unavailable)?;
        let mut statuses = self.replica.status.subscribe();
        statuses.changed().await.map_err(|_| unavailable(RequestError::Stopped))?;
        Ok(self.replica.status())
    }

    async fn agree(&self, entry: Entry) -> Result<Bytes, Status> {
        self.handle.request(0, baxos_engine::Request::Submit(entry)).await.map_err(unavailable)
    }

    async fn change(
        &self,
        change: Change,
        made: impl Fn(&StatusResponse) -> bool,
    ) -> Result<Response<ChangeResponse>, Status> {
        let refusal = self.agree(Entry::Change(Box::new(change))).await?;
        if !refusal.is_empty() {
            return Err(Status::failed_precondition(String::from_utf8_lossy(&refusal)));
        }
        // A member that removes itself may not hear the others confirm it.
        let governs = |status: &StatusResponse| status.membership_settled || status.phase() == Phase::Removed;
        let status = self.replica.await_status(SETTLE_TIMEOUT, |status| made(status) && governs(status)).await;
        let status = status.ok_or_else(|| Status::unavailable("the change is decided, but does not govern yet"))?;
        Ok(Response::new(ChangeResponse { members: status.members.clone() }))
    }

    async fn digest_of(&self, member: &Member, cluster_id: u64, marker: u64) -> Option<Bytes> {
        if member.id == self.replica.id.0 {
            return Some(self.replica.hash_at(marker).await.into());
        }
        let route = Route::new(&self.replica, cluster_id, "", (MemberId(member.id), &member.name, &member.address));
        let (mut client, hello) = route.connect(&self.replica).ok()?;
        Some(client.digest(DigestRequest { hello: Some(hello), marker }).await.ok()?.into_inner().hash)
    }
}

fn find(status: &StatusResponse, id: u64) -> Option<&Member> {
    status.members.iter().find(|member| member.id == id)
}

#[tonic::async_trait]
impl Admin for Service {
    type SnapshotStream = BoxStream<'static, Result<Chunk, Status>>;

    async fn status(&self, _: Request<StatusRequest>) -> Result<Response<StatusResponse>, Status> {
        let replica = self.replica.clone();
        let status = tokio::task::spawn_blocking(move || status::full(&replica)).await;
        status.map(Response::new).map_err(|_| unavailable(RequestError::Stopped))
    }

    async fn found(&self, request: Request<FoundRequest>) -> Result<Response<FoundResponse>, Status> {
        let asked = request.into_inner().members;
        let members = asked.iter().map(checked).collect::<Result<Vec<_>, _>>()?;
        self.at_birth(|outcome| Birth::Found(members, outcome)).await.transpose()?;
        let status = self.replica.await_status(SETTLE_TIMEOUT, |status| status.phase() != Phase::Blank).await;
        let status = status.ok_or_else(|| Status::unavailable("the replica is still starting"))?;
        if !asked.iter().all(|member| find(&status, member.id).is_some()) {
            return Err(Status::failed_precondition(format!("{} already belongs to another cluster", status.name)));
        }
        Ok(Response::new(FoundResponse { cluster_id: status.cluster_id }))
    }

    async fn add_learner(&self, request: Request<AddLearnerRequest>) -> Result<Response<ChangeResponse>, Status> {
        let member = checked(&request.into_inner().member.unwrap_or_default())?;
        let id = member.id.0;
        self.change(Change::AddLearner(member), |status| find(status, id).is_some()).await
    }

    async fn promote(&self, request: Request<PromoteRequest>) -> Result<Response<ChangeResponse>, Status> {
        let (id, before) = (request.into_inner().id, self.fresh_status().await?);
        if let Some(learner) = find(&before, id).filter(|member| member.learner && member.id != before.member_id) {
            let level = |now: &StatusResponse| {
                now.peers.iter().any(|peer| peer.id == id && peer.reachable && peer.delivered >= before.applied)
            };
            let behind = || Status::failed_precondition(format!("{} has not caught up yet", learner.name));
            self.replica.await_status(CATCH_UP_TIMEOUT, level).await.ok_or_else(behind)?;
        }
        self.change(Change::Promote(MemberId(id)), |status| find(status, id).is_some_and(|member| !member.learner))
            .await
    }

    async fn remove(&self, request: Request<RemoveRequest>) -> Result<Response<ChangeResponse>, Status> {
        let (id, before) = (request.into_inner().id, self.fresh_status().await?);
        let answers = |voter: &&Member| {
            voter.id == before.member_id || before.peers.iter().any(|peer| peer.id == voter.id && peer.reachable)
        };
        let staying = || before.members.iter().filter(|member| !member.learner && member.id != id);
        let (voters, answering) = (staying().count(), staying().filter(answers).count());
        if voters > 0 && answering <= voters / 2 {
            let cause =
                format!("only {answering} of the {voters} voters that would remain answer, which is no majority");
            return Err(Status::failed_precondition(cause));
        }
        self.change(Change::Remove(MemberId(id)), |status| status.removed_ids.contains(&id)).await
    }

    async fn snapshot(&self, request: Request<SnapshotRequest>) -> Result<Response<Self::SnapshotStream>, Status> {
        if self.replica.status().phase() == Phase::Blank {
            return Err(Status::failed_precondition(format!(
                "{} is blank, and has nothing to save",
                self.replica.name
            )));
        }
        let backup =
            if request.get_ref().allow_stale { self.handle.stale_backup().await } else { self.handle.backup().await };
        let pieces = peers::pieces(backup.map_err(unavailable)?.into());
        Ok(Response::new(pieces.map_ok(|data| Chunk { data }).boxed()))
    }

    async fn restore(&self, request: Request<Streaming<Chunk>>) -> Result<Response<RestoreResponse>, Status> {
        let backup = Box::new(peers::reader(request.into_inner().map_ok(|chunk| chunk.data)));
        let not_blank = || {
            Status::failed_precondition("a backup can only be restored into a new cluster, and this replica has one")
        };
        self.at_birth(|outcome| Birth::Restore(backup, outcome)).await.ok_or_else(not_blank)??;
        Ok(Response::new(RestoreResponse {}))
    }

    async fn compare(&self, _: Request<CompareRequest>) -> Result<Response<CompareResponse>, Status> {
        let marker = rand::random();
        self.agree(Entry::Marker(marker)).await?;
        let status = self.replica.status();
        let digests = join_all(status.members.iter().map(async |member| {
            let hash = timeout(DIGEST_TIMEOUT, self.digest_of(member, status.cluster_id, marker)).await;
            Digest { member_id: member.id, name: member.name.clone(), hash: hash.ok().flatten().unwrap_or_default() }
        }));
        let digests = digests.await;
        let equal = digests.iter().all(|digest| !digest.hash.is_empty() && digest.hash == digests[0].hash);
        Ok(Response::new(CompareResponse { equal, digests }))
    }
}
