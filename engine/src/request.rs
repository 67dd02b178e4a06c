//! What clients ask of a node.

use baxos_consensus::Entry;
use bytes::Bytes;
use tracing::Span;

/// Why a request got no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// The command passes the size limit.
    #[error("the command is larger than 2 MiB; it did not run")]
    TooLarge,
    /// Too many requests are under way, or the disk is not keeping up. A retry may succeed soon.
    #[error("too many requests; this one did not run")]
    Overloaded,
    /// This member has no quorum, was removed, or has just been paused. Another may serve the
    /// request.
    #[error("this member cannot reach a majority; the request did not run")]
    NoMajority,
    /// See [`Growth`].
    #[error(
        "a member's volume is nearly full, so writes that may add data are refused; this one did \
         not run"
    )]
    NoSpace,
    /// The outcome of a write is unknown.
    #[error("the request timed out; a write may still take effect")]
    TimedOut,
    /// The node has ended, and the outcome of a write is unknown.
    #[error("this member is stopping; a write may still take effect")]
    Stopped,
}

/// Where an answer goes. If it is dropped unanswered, the outcome is unknown.
pub struct Reply {
    deliver: Box<dyn FnOnce(Result<Bytes, RequestError>) + Send>,
    /// Boxed, since most requests are not traced.
    spans: Option<Box<Spans>>,
}

struct Spans {
    request: Span,
    /// A child of `request`, which ends when the next stage replaces it.
    stage: Span,
}

impl Reply {
    /// The request's stages are traced under the current span, if there is one.
    pub fn new(deliver: impl FnOnce(Result<Bytes, RequestError>) + Send + 'static) -> Self {
        let request = Span::current();
        Self {
            deliver: Box::new(deliver),
            spans: (!request.is_disabled()).then(|| {
                Box::new(Spans {
                    request,
                    stage: Span::none(),
                })
            }),
        }
    }

    /// Answers the caller, on this thread, and ends the request's spans.
    pub fn send(self, result: Result<Bytes, RequestError>) {
        drop(self.spans);
        (self.deliver)(result);
    }

    pub(crate) fn enter_stage(&mut self, stage: impl FnOnce(&Span) -> Span) {
        if let Some(spans) = &mut self.spans {
            spans.stage = stage(&spans.request);
        }
    }
}

/// Whether a write adds to the state, which decides if it is refused for want of space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Growth {
    /// It never is.
    None,
    /// It is once half of the margin is gone.
    Unlikely,
    /// It is as soon as the alarm rises.
    Likely,
}

/// What a client can ask of a node.
pub enum Request {
    /// A command is answered with the state machine's reply. A change is answered with the text of
    /// its refusal, or with nothing if it was made.
    Submit(Entry, Growth),
    /// Answered when the state machine is up to date, with its reply to the query if there is one.
    Read(Option<Bytes>),
    /// Answered when the snapshot file covers all that was delivered before the request.
    Snapshot,
}
