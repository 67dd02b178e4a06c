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

use crate::metrics::RequestKind;
use crate::replica::Replica;

/// The largest command: etcd's largest request, with room for an envelope.
pub(crate) const MAX_COMMAND_BYTES: usize = 2 << 20;
/// Requests under way may take this much. Each counts for its size and 1 KiB, so there are 65,536
/// at most.
const MAX_PENDING_BYTES: usize = 64 << 20;
const REQUEST_OVERHEAD_BYTES: usize = 1 << 10;
/// Requests wait for a new replica to find its cluster, but only for this long after its start.
const BLANK_GRACE: Duration = Duration::from_secs(4);
/// Writing out a large state takes longer than any request may.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(600);
/// The node publishes the time more often than this, unless it is held up. Time in the log may then
/// stand still too.
const MAX_TIME_AGE: Duration = Duration::from_millis(150);

/// A cheap, cloneable way into the replica. Every future here but a backup's ends within the
/// request timeout.
#[derive(Clone)]
pub(crate) struct Handle(Arc<Inner>);

struct Inner {
    replica: Arc<Replica>,
    /// One permit for each of [`MAX_PENDING_BYTES`].
    room: Arc<Semaphore>,
    timeout: Duration,
    started_at: Instant,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Handle {
    pub(crate) fn new(replica: Arc<Replica>, timeout: Duration) -> Self {
        Self(Arc::new(Inner {
            replica,
            room: Arc::new(Semaphore::new(MAX_PENDING_BYTES)),
            timeout,
            started_at: Instant::now(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }))
    }

    /// Replicates a command and returns the state machine's reply. The command is queued by the
    /// call, not by the first poll, and commands that run do so in the order of the calls.
    pub(crate) fn submit(
        &self,
        command: Bytes,
        growth: Growth,
    ) -> impl Future<Output = Result<Bytes, RequestError>> + Send + use<> {
        let bytes = command.len();
        self.request(bytes, Request::Submit(Entry::Command(command), growth))
    }

    /// Puts an entry that is not a client's command in the log.
    pub(crate) async fn submit_entry(&self, entry: Entry) -> Result<Bytes, RequestError> {
        self.request(0, Request::Submit(entry, Growth::None)).await
    }

    /// Ends once the state machine has applied every command that was answered, by any member,
    /// before this call.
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

    /// Queues a request of this size for the node. The future only waits for its answer.
    fn request(
        &self,
        bytes: usize,
        request: Request,
    ) -> impl Future<Output = Result<Bytes, RequestError>> + Send + use<> {
        let began_at = Instant::now();
        let inner = self.0.clone();
        let kind = match request {
            Request::Submit(..) => RequestKind::Write,
            _ => RequestKind::Read,
        };
        let timeout = match request {
            Request::Snapshot => SNAPSHOT_TIMEOUT,
            _ => inner.timeout,
        };
        let queued = inner.enqueue(bytes, request, began_at);

        async move {
            let result = match queued {
                Ok(answer) => match timeout_at(began_at + timeout, answer).await {
                    Ok(Ok(result)) => result,
                    // A request that the node dropped may have run, like one that timed out.
                    Ok(Err(_)) | Err(_) => Err(RequestError::TimedOut),
                },
                Err(error) => Err(error),
            };

            let metrics = &inner.replica.metrics;
            match result {
                Ok(_) => metrics.count_request(kind, began_at.elapsed()),
                Err(error) => metrics.count_failure(error),
            }
            result
        }
    }

    /// About the time that a command submitted now would carry.
    pub(crate) fn time(&self) -> Time {
        let reading = *self.0.replica.clock.lock();
        let age = reading.taken_at.elapsed().min(MAX_TIME_AGE);
        reading.time.later(age)
    }

    /// The newest status, which is at most 100 ms old.
    pub(crate) fn status(&self) -> Arc<StatusResponse> {
        self.0.replica.status()
    }

    /// Cancelled when the replica starts to drain. Long-lived streams and background tasks end on
    /// it.
    pub(crate) fn stopping(&self) -> &CancellationToken {
        &self.0.stopping
    }

    /// Runs a background task until the replica starts to drain.
    pub(crate) fn spawn_until_stopping(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.0.stopping.clone().run_until_cancelled_owned(task));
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
        let cost = (bytes + REQUEST_OVERHEAD_BYTES) as u32;
        let Ok(room) = self.room.clone().try_acquire_many_owned(cost) else {
            return Err(RequestError::Overloaded);
        };
        let (sender, answer) = oneshot::channel();
        let reply = Reply::new(move |result| {
            drop(sender.send(result));
            drop(room);
        });

        match self.replica.events.send(Event::Request(request, reply)) {
            Ok(()) => Ok(answer),
            Err(_) => Err(RequestError::Stopped),
        }
    }
}
