//! Changes the membership for an administrator: refuses what would leave no live majority, and
//! reports a change only once a majority of the new membership has it.

use std::sync::{Arc, atomic::Ordering};
use std::time::Duration;

use baxos_consensus::{Change, Entry, MemberId, Refusal, Version};
use baxos_proto::admin::{ChangeResponse, Member, StatusResponse};
use tokio::sync::Mutex;
use tokio::time::Instant;
use tonic::Status;

use crate::handle::{Handle, RequestError};
use crate::replica::Replica;

/// How long a change may take to govern. `Paper` needs a round trip for each choice of the window.
pub(crate) const SETTLE_TIMEOUT: Duration = Duration::from_secs(90);
/// A learner counts as caught up if it is less than this behind.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);
/// A member that takes longer than this to answer counts as down. It outlasts the paper's 4 s
/// delay.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

type Changed = Result<ChangeResponse, Status>;

/// The changes that go through this member.
pub(crate) struct Changes {
    replica: Arc<Replica>,
    handle: Handle,
    /// Each change is judged against the membership that the one before it left.
    turn: Mutex<()>,
}

/// The error of an admin call whose outcome is unknown.
pub(crate) fn unavailable(error: RequestError) -> Status {
    Status::unavailable(error.to_string())
}

pub(crate) fn find(status: &StatusResponse, id: u64) -> Option<&Member> {
    status.members.iter().find(|member| member.id == id)
}

fn voters(status: &StatusResponse) -> Vec<u64> {
    let voters = status.members.iter().filter(|member| !member.learner);
    voters.map(|member| member.id).collect()
}

/// Whether a member is in touch, and has delivered every choice up to `choice`.
fn has_reached(status: &StatusResponse, id: u64, choice: u64) -> bool {
    let peer = status.peers.iter().find(|peer| peer.id == id);
    id == status.member_id || peer.is_some_and(|peer| peer.reachable && peer.delivered >= choice)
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
        let id = new.id.0;
        let before = self.fresh_status().await?;
        if let Some(old) = find(&before, id).filter(|old| old.address != new.address) {
            let cause = format!(
                "{} is a member at {}; `baxos member update` moves it",
                old.name, old.address
            );
            return Err(Status::failed_precondition(cause));
        }

        let is_made = |status: &StatusResponse| find(status, id).is_some();
        self.make(Change::AddLearner(new), is_made).await
    }

    pub(crate) async fn promote(&self, id: u64) -> Changed {
        let _turn = self.turn.lock().await;
        let before = self.fresh_status().await?;
        if let Some(learner) = find(&before, id).filter(|member| member.learner) {
            let has_caught_up = |now: &StatusResponse| has_reached(now, id, before.applied);
            let caught_up = self.replica.await_status(CATCH_UP_TIMEOUT, has_caught_up);
            if caught_up.await.is_none() {
                let cause = format!("{} has not caught up yet", learner.name);
                return Err(Status::failed_precondition(cause));
            }

            let mut voters = voters(&before);
            voters.push(id);
            self.require_live_quorum(&before, &voters, None).await?;
        }

        let is_made = |status: &StatusResponse| find(status, id).is_some_and(|it| !it.learner);
        self.make(Change::Promote(MemberId(id)), is_made).await
    }

    pub(crate) async fn remove(&self, id: u64) -> Changed {
        let _turn = self.turn.lock().await;
        let before = self.fresh_status().await?;

        let mut staying = voters(&before);
        staying.retain(|&voter| voter != id);
        if !staying.is_empty() {
            self.require_live_quorum(&before, &staying, None).await?;
        }

        let is_made = |status: &StatusResponse| status.removed_ids.contains(&id);
        self.make(Change::Remove(MemberId(id)), is_made).await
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
            let has_moved = self.has_moved(member, &address).await?;
            let absent = if has_moved { None } else { Some(id) };
            let voters = voters(&before);
            self.require_live_quorum(&before, &voters, absent).await?;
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

    /// Whether a member already answers at its new address. It is an error if another replica does.
    async fn has_moved(&self, member: &Member, address: &str) -> Result<bool, Status> {
        let name = &member.name;
        match self.replica.ask_status(name, address, ANSWER_TIMEOUT).await {
            Err(_) => Ok(false),
            Ok(there) if there.member_id == member.id => Ok(true),
            Ok(there) => Err(Status::failed_precondition(format!(
                "the replica at {address} has another disk than {name}: it is {} {:016x}",
                there.name, there.member_id
            ))),
        }
    }

    /// A status that has seen everything decided before this call.
    async fn fresh_status(&self) -> Result<Arc<StatusResponse>, Status> {
        self.handle.linearize().await.map_err(unavailable)?;
        let mut statuses = self.replica.status.subscribe();
        let published = statuses.changed().await;
        published.map_err(|_| unavailable(RequestError::Stopped))?;
        Ok(self.replica.status())
    }

    /// Waits until a majority of the future voters has answered something that was sent after this
    /// call. A member that was in touch a moment ago may be gone. `absent` will be out of reach
    /// once the change is made.
    async fn require_live_quorum(
        &self,
        before: &StatusResponse,
        voters: &[u64],
        absent: Option<u64>,
    ) -> Result<(), Status> {
        let asked_at = Instant::now();
        let answers =
            |id| Some(id) != absent && self.replica.has_answered_since(MemberId(id), asked_at);
        let answering = || voters.iter().filter(|&&id| answers(id)).count();
        let has_quorum = |_: &StatusResponse| answering() > voters.len() / 2;

        let cause = match self.replica.await_status(ANSWER_TIMEOUT, has_quorum).await {
            Some(now) if now.members == before.members => return Ok(()),
            Some(_) => Refusal::Busy.to_string(),
            None => format!(
                "only {} of the {} voters that would remain answer, which is no majority",
                answering(),
                voters.len()
            ),
        };
        Err(Status::failed_precondition(cause))
    }

    /// Puts a change in the log, and waits until it governs.
    async fn make(&self, change: Change, is_made: impl Fn(&StatusResponse) -> bool) -> Changed {
        let submitted = self.handle.submit_entry(Entry::Change(Box::new(change)));
        let refusal = submitted.await.map_err(unavailable)?;
        if !refusal.is_empty() {
            let cause = String::from_utf8_lossy(&refusal);
            return Err(Status::failed_precondition(cause));
        }

        let governs = |status: &StatusResponse| {
            // A peer turns a removed member away only once it has itself seen the change settle.
            let expelled = self.replica.expelled.load(Ordering::Relaxed);
            is_made(status) && (status.membership_settled || expelled)
        };
        let Some(status) = self.replica.await_status(SETTLE_TIMEOUT, governs).await else {
            let cause = "the change is decided, but does not govern yet";
            return Err(Status::unavailable(cause));
        };
        let members = status.members.clone();
        Ok(ChangeResponse { members })
    }
}
