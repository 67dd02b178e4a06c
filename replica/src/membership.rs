//! Changes the membership for an administrator: refuses what would leave no live majority, and reports a change only
//! once a majority of the new membership has it.

use std::sync::{Arc, atomic::Ordering};
use std::time::Duration;

use baxos_consensus::{Change, Entry, MemberId, Version};
use baxos_proto::admin::{
    ChangeResponse, Member, StatusRequest, StatusResponse, admin_client::AdminClient,
};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};
use tonic::Status;

use crate::admin::{agree, unavailable};
use crate::handle::{Handle, RequestError};
use crate::replica::Replica;

/// How long a change may take to govern. `Paper` needs a round trip for each choice of the window.
pub(crate) const SETTLE_TIMEOUT: Duration = Duration::from_secs(90);
/// A learner counts as caught up if it is less than this behind.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);
/// A member that takes longer than this to answer counts as down. It outlasts the paper's 4 s delay.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

type Changed = Result<ChangeResponse, Status>;

pub(crate) struct Changes {
    replica: Arc<Replica>,
    handle: Handle,
    /// Each change is judged against the membership that the one before it left.
    turn: Mutex<()>,
}

pub(crate) fn find(status: &StatusResponse, id: u64) -> Option<&Member> {
    status.members.iter().find(|member| member.id == id)
}

fn voters(status: &StatusResponse) -> impl Iterator<Item = u64> + '_ {
    status
        .members
        .iter()
        .filter(|member| !member.learner)
        .map(|member| member.id)
}

impl Changes {
    pub(crate) fn new(replica: Arc<Replica>, handle: Handle) -> Self {
        Self {
            replica,
            handle,
            turn: Mutex::new(()),
        }
    }

    pub(crate) async fn add_learner(&self, new: baxos_consensus::Member) -> Changed {
        let (id, before) = (new.id.0, self.fresh_status().await?);
        if let Some(old) = find(&before, id).filter(|old| old.address != new.address) {
            let cause = format!(
                "{} is a member at {}; `baxos member update` moves it",
                old.name, old.address
            );
            return Err(Status::failed_precondition(cause));
        }
        self.make(Change::AddLearner(new), |status| find(status, id).is_some())
            .await
    }

    pub(crate) async fn promote(&self, id: u64) -> Changed {
        let _turn = self.turn.lock().await;
        let before = self.fresh_status().await?;
        if let Some(learner) = find(&before, id).filter(|member| member.learner) {
            let is_level = |now: &StatusResponse| {
                let is_level = |peer: &baxos_proto::admin::Peer| {
                    peer.reachable && peer.delivered >= before.applied
                };
                id == now.member_id || now.peers.iter().any(|peer| peer.id == id && is_level(peer))
            };
            let behind =
                || Status::failed_precondition(format!("{} has not caught up yet", learner.name));
            self.replica
                .await_status(CATCH_UP_TIMEOUT, is_level)
                .await
                .ok_or_else(behind)?;
            self.require_live_majority(&before, voters(&before).chain([id]).collect(), None)
                .await?;
        }
        self.make(Change::Promote(MemberId(id)), |status| {
            find(status, id).is_some_and(|member| !member.learner)
        })
        .await
    }

    pub(crate) async fn remove(&self, id: u64) -> Changed {
        let _turn = self.turn.lock().await;
        let before = self.fresh_status().await?;
        let staying: Vec<_> = voters(&before).filter(|&voter| voter != id).collect();
        if !staying.is_empty() {
            self.require_live_majority(&before, staying, None).await?;
        }
        self.make(Change::Remove(MemberId(id)), |status| {
            status.removed_ids.contains(&id)
        })
        .await
    }

    pub(crate) async fn update(&self, id: u64, address: String) -> Changed {
        let _turn = self.turn.lock().await;
        let before = self.fresh_status().await?;
        if Version(before.cluster_version) < Version::V2 {
            return Err(Status::failed_precondition(
                "a member can only be moved once every member has been upgraded",
            ));
        }

        if let Some(member) = find(&before, id) {
            let absent = match self.member_at(member, &address).await {
                Some(there) if there.member_id == id => None,
                Some(there) => {
                    let cause = format!(
                        "the replica at {address} has another disk than {}",
                        member.name
                    );
                    return Err(Status::failed_precondition(format!(
                        "{cause}: it is {} {:016x}",
                        there.name, there.member_id
                    )));
                }
                None => Some(id),
            };
            self.require_live_majority(&before, voters(&before).collect(), absent)
                .await?;
        }

        let change = Change::Update {
            id: MemberId(id),
            address: address.clone(),
        };
        self.make(change, |status| {
            find(status, id).is_some_and(|member| member.address == address)
        })
        .await
    }

    /// The status of whichever replica answers where a member is going.
    async fn member_at(&self, member: &Member, address: &str) -> Option<StatusResponse> {
        let mut client = AdminClient::new(self.replica.dial(&member.name, address).ok()?);
        Some(
            timeout(ANSWER_TIMEOUT, client.status(StatusRequest {}))
                .await
                .ok()?
                .ok()?
                .into_inner(),
        )
    }

    /// A status that has seen everything decided before this call.
    async fn fresh_status(&self) -> Result<Arc<StatusResponse>, Status> {
        self.handle.linearize().await.map_err(unavailable)?;
        let mut statuses = self.replica.status.subscribe();
        statuses
            .changed()
            .await
            .map_err(|_| unavailable(RequestError::Stopped))?;
        Ok(self.replica.status())
    }

    /// Waits until a majority of the future voters has answered something that was sent after this call. A member
    /// that was in touch a moment ago may be gone. `absent` will be out of reach once the change is made.
    async fn require_live_majority(
        &self,
        before: &StatusResponse,
        voters: Vec<u64>,
        absent: Option<u64>,
    ) -> Result<(), Status> {
        let asked_at = Instant::now();
        let answers = |&&id: &&u64| {
            Some(id) != absent && self.replica.has_answered_since(MemberId(id), asked_at)
        };
        let answering = || voters.iter().filter(answers).count();

        match self
            .replica
            .await_status(ANSWER_TIMEOUT, |_| answering() > voters.len() / 2)
            .await
        {
            Some(now) if now.members == before.members => Ok(()),
            Some(_) => Err(Status::failed_precondition(
                baxos_consensus::Refusal::Busy.to_string(),
            )),
            None => Err(Status::failed_precondition(format!(
                "only {} of the {} voters that would remain answer, which is no majority",
                answering(),
                voters.len()
            ))),
        }
    }

    async fn make(&self, change: Change, is_made: impl Fn(&StatusResponse) -> bool) -> Changed {
        let refusal = agree(&self.handle, Entry::Change(Box::new(change))).await?;
        if !refusal.is_empty() {
            return Err(Status::failed_precondition(String::from_utf8_lossy(
                &refusal,
            )));
        }

        // A peer turns a removed member away only once it has itself seen the change settle.
        let is_settled = |status: &StatusResponse| {
            status.membership_settled || self.replica.expelled.load(Ordering::Relaxed)
        };
        let status = self
            .replica
            .await_status(SETTLE_TIMEOUT, |status| {
                is_made(status) && is_settled(status)
            })
            .await;
        let status = status
            .ok_or_else(|| Status::unavailable("the change is decided, but does not govern yet"))?;
        Ok(ChangeResponse {
            members: status.members.clone(),
        })
    }
}
