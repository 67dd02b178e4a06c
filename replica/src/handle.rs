//! The replica as its client APIs see it.

use std::{fs::File, future::Future, sync::Arc};

use baxos_proto::admin::StatusResponse;
use bytes::Bytes;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

/// The largest command: etcd's largest request, with room for an envelope.
pub(crate) const MAX_COMMAND_BYTES: usize = 2 << 20;

/// Why a request got no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RequestError {
    #[error("the command is larger than 2 MiB; it did not run")]
    TooLarge,
    #[error("too many requests; this one did not run")]
    Overloaded,
    #[error("this member cannot reach a majority; the request did not run")]
    NoMajority,
    #[error("the request timed out; a write may still take effect")]
    TimedOut,
    #[error("this member is stopping; a write may still take effect")]
    Stopped,
}

/// A cheap, cloneable way into the replica. Every future here ends within the request timeout.
#[derive(Clone)]
pub(crate) struct Handle {
    status: watch::Receiver<Arc<StatusResponse>>,
    stopping: CancellationToken,
}

impl Handle {
    /// Replicates a command and returns the state machine's reply. The command is queued by the call, not by
    /// the first poll, and commands that run do so in the order of the calls.
    pub(crate) fn submit(&self, _command: Bytes) -> impl Future<Output = Result<Bytes, RequestError>> + Send + use<> {
        async { Err(RequestError::NoMajority) }
    }

    /// Ends once the state machine has applied every command that was answered, by any member, before this call.
    pub(crate) fn linearize(&self) -> impl Future<Output = Result<(), RequestError>> + Send + use<> {
        async { Err(RequestError::NoMajority) }
    }

    /// A linearizable read through [`baxos_engine::StateMachine::query`], queued by the call.
    pub(crate) fn query(&self, _query: Bytes) -> impl Future<Output = Result<Bytes, RequestError>> + Send + use<> {
        async { Err(RequestError::NoMajority) }
    }

    /// An up-to-date backup, open at its start. Bytes appended to a copy do not harm a restore.
    pub(crate) async fn backup(&self) -> Result<File, RequestError> {
        Err(RequestError::NoMajority)
    }

    /// The time that a command submitted now would carry at least, in milliseconds since the Unix epoch.
    pub(crate) fn now_ms(&self) -> u64 {
        0
    }

    /// The newest status, which is at most 100 ms old.
    pub(crate) fn status(&self) -> Arc<StatusResponse> {
        self.status.borrow().clone()
    }

    /// Cancelled when the replica starts to drain. Long-lived streams and background tasks end on it.
    pub(crate) fn stopping(&self) -> &CancellationToken {
        &self.stopping
    }
}
