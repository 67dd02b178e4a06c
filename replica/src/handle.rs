//! The replica as its client APIs see it.

use std::{fs::File, future::Future, sync::Arc, time::Duration};

use baxos_consensus::{Entry, Time};
use baxos_engine::{Disk, Event, Reply, Request, SNAPSHOT};
pub(crate) use baxos_engine::{Growth, RequestError};
use baxos_proto::admin::{Phase, StatusResponse};
use bytes::Bytes;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::replica::Replica;

/// The largest command: etcd's largest request, with room for an envelope.
pub(crate) const MAX_COMMAND_BYTES: usize = 2 << 20;
/// Requests under way may take this much. Each counts for its size and 1 KiB, so there are 65,536 at most.
const MAX_PENDING_BYTES: usize = 64 << 20;
const REQUEST_OVERHEAD_BYTES: usize = 1 << 10;
/// Requests wait for a new replica to find its cluster, but only for this long after its start.
const BLANK_GRACE: Duration = Duration::from_secs(4);
/// Writing out a large state takes longer than any request may.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(600);
/// The node publishes the time more often than this, unless it is held up. Time in the log may then stand still too.
const MAX_TIME_AGE: Duration = Duration::from_millis(150);

/// A cheap, cloneable way into the replica. Every future here but a backup's ends within the request timeout.
#[derive(Clone)]
pub(crate) struct Handle(Arc<Inner>);

struct Inner {
    replica: Arc<Replica>,
    room: Arc<Semaphore>,
    timeout: Duration,
    started_at: Instant,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Handle {
    pub(crate) fn new(replica: Arc<Replica>, timeout: Duration) -> Self {
        let (room, stopping) = (
            Arc::new(Semaphore::new(MAX_PENDING_BYTES)),
            CancellationToken::new(),
        );
        Self(Arc::new(Inner {
            replica,
            room,
            timeout,
            started_at: Instant::now(),
            stopping,
            tasks: TaskTracker::new(),
        }))
    }

    /// Replicates a command and returns the state machine's reply. The command is queued by the call, not by
    /// the first poll, and commands that run do so in the order of the calls.
    pub(crate) fn submit(
        &self,
        command: Bytes,
        growth: Growth,
    ) -> impl Future<Output = Result<Bytes, RequestError>> + Send + use<> {
        self.request(
            command.len(),
            Request::Submit(Entry::Command(command), growth),
        )
    }

    /// Ends once the state machine has applied every command that was answered, by any member, before this call.
    pub(crate) fn linearize(
        &self,
    ) -> impl Future<Output = Result<(), RequestError>> + Send + use<> {
        let read = self.request(0, Request::Read(None));
        async { read.await.map(drop) }
    }

    /// A linearizable read through [`baxos_engine::StateMachine::query`], queued by the call.
    pub(crate) fn query(
        &self,
        query: Bytes,
    ) -> impl Future<Output = Result<Bytes, RequestError>> + Send + use<> {
        self.request(query.len(), Request::Read(Some(query)))
    }

    /// An up-to-date backup, open at its start. Bytes appended to a copy do not harm a restore.
    pub(crate) async fn backup(&self) -> Result<File, RequestError> {
        self.linearize().await?;
        self.stale_backup().await
    }

    /// A backup of all that this member has, with or without a majority.
    pub(crate) async fn stale_backup(&self) -> Result<File, RequestError> {
        self.request(0, Request::Snapshot).await?;
        File::open(self.0.replica.disk.path(SNAPSHOT)).map_err(|error| {
            tracing::warn!(%error, "cannot open the snapshot");
            RequestError::TimedOut
        })
    }

    pub(crate) fn request(
        &self,
        bytes: usize,
        request: Request,
    ) -> impl Future<Output = Result<Bytes, RequestError>> + Send + use<> {
        let (began_at, inner) = (Instant::now(), self.0.clone());
        let is_read = !matches!(request, Request::Submit(..));
        let timeout = if matches!(request, Request::Snapshot) {
            SNAPSHOT_TIMEOUT
        } else {
            inner.timeout
        };
        let queued = inner.enqueue(bytes, request, began_at);
        async move {
            let answered = async {
                timeout_at(began_at + timeout, queued?)
                    .await
                    .ok()
                    .and_then(Result::ok)
                    .unwrap_or(Err(RequestError::TimedOut))
            };
            let result = answered.await;
            inner
                .replica
                .metrics
                .count_request(is_read, began_at.elapsed(), result.as_ref().err());
            result
        }
    }

    /// About the time that a command submitted now would carry.
    pub(crate) fn time(&self) -> Time {
        let (time, read_at) = *self.0.replica.time.lock();
        time.later(read_at.elapsed().min(MAX_TIME_AGE))
    }

    /// The newest status, which is at most 100 ms old.
    pub(crate) fn status(&self) -> Arc<StatusResponse> {
        self.0.replica.status()
    }

    /// Cancelled when the replica starts to drain. Long-lived streams and background tasks end on it.
    pub(crate) fn stopping(&self) -> &CancellationToken {
        &self.0.stopping
    }

    /// The drain waits a few seconds for these, so that clients get their last replies.
    pub(crate) fn tasks(&self) -> &TaskTracker {
        &self.0.tasks
    }
}

type Answer = oneshot::Receiver<Result<Bytes, RequestError>>;

impl Inner {
    fn enqueue(
        &self,
        bytes: usize,
        request: Request,
        now: Instant,
    ) -> Result<Answer, RequestError> {
        if bytes > MAX_COMMAND_BYTES {
            return Err(RequestError::TooLarge);
        }
        if now > self.started_at + BLANK_GRACE
            && self.replica.status.borrow().phase() == Phase::Blank
        {
            return Err(RequestError::NoMajority);
        }
        // The room is taken until the node lets go of the request, not just until its caller does.
        let room = self
            .room
            .clone()
            .try_acquire_many_owned((bytes + REQUEST_OVERHEAD_BYTES) as u32);
        let (room, (sender, receiver)) = (
            room.map_err(|_| RequestError::Overloaded)?,
            oneshot::channel(),
        );
        let reply = Reply::new(move |result| drop((room, sender.send(result))));
        self.replica
            .events
            .send(Event::Request(request, reply))
            .map_err(|_| RequestError::Stopped)?;
        Ok(receiver)
    }
}
