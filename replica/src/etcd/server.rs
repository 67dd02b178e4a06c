//! What all of the etcd services share: the ways to write, read and stream, and etcd's errors.

use std::{ops::Deref, sync::Arc};

use baxos_kv::{Error, Reader, View, Write, decode_reply};
use baxos_proto::etcd::{self, ResponseHeader};
use futures::{Stream, StreamExt, stream::BoxStream};
use prost::Message;
use tokio::sync::watch;
use tonic::{Code, Request, Response, Status};

use crate::handle::{Handle, RequestError};

/// Baxos has no terms. Clients only ask that this never falls.
pub(super) const TERM: u64 = 1;

/// A restore may take the store back, so a read that spans one, such as the first, is repeated
/// once.
const READ_ATTEMPTS: usize = 2;

pub(super) type Reply<T> = Result<Response<T>, Status>;
pub(super) type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// Implements every service.
#[derive(Clone)]
pub(super) struct Server(pub(super) Arc<Shared>);

impl Deref for Server {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

pub(super) struct Shared {
    pub(super) handle: Handle,
    pub(super) reader: Reader,
    pub(super) quota_bytes: u64,
    pub(super) connectivity: watch::Sender<Connectivity>,
}

/// Whether this member's store keeps up with the cluster's, from best to worst.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Connectivity {
    InTouch,
    /// It has been without a majority for some time.
    Isolated,
    Removed,
}

/// How new a view must be.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Consistency {
    /// It has every write that was answered so far.
    Linearizable,
    /// What this member has now will do. etcd calls this serializable.
    Stale,
}

impl Consistency {
    pub(super) fn stale_if(allowed: bool) -> Self {
        if allowed {
            Self::Stale
        } else {
            Self::Linearizable
        }
    }
}

impl Shared {
    pub(super) fn new(handle: Handle, reader: Reader, quota_bytes: u64) -> Self {
        Self {
            handle,
            reader,
            quota_bytes,
            connectivity: watch::Sender::new(Connectivity::InTouch),
        }
    }

    /// Opens a request, unless it asked to be refused by a member that has no majority.
    pub(super) fn admit<T>(&self, request: Request<T>) -> Result<T, Status> {
        if wants_majority(&request) && !self.handle.status().has_majority {
            return Err(failed(RequestError::NoMajority));
        }
        Ok(request.into_inner())
    }

    /// Takes a write through the log, and returns the store's response to it.
    pub(super) async fn write<T: Message + Default>(&self, write: Write) -> Result<T, Status> {
        let growth = write.growth();
        let command = write.into_command(self.quota_bytes).map_err(refused)?;
        let reply = self.handle.submit(command, growth).await.map_err(failed)?;
        decode_reply(reply).map_err(refused)
    }

    /// The store, for a read.
    pub(super) async fn view(&self, consistency: Consistency) -> Result<Arc<View>, Status> {
        if consistency == Consistency::Stale {
            self.require_store()?;
            return Ok(self.reader.view());
        }

        for _ in 0..READ_ATTEMPTS {
            let restores = self.reader.view().restores();
            self.handle.linearize().await.map_err(failed)?;
            let view = self.reader.view();
            if view.restores() == restores {
                return Ok(view);
            }
        }
        Err(failed(RequestError::TimedOut))
    }

    /// Refuses to show a store that has not been loaded, or that will never move again. The error
    /// is not "no leader", on which etcd's client gives a watch up where it would otherwise try
    /// again.
    pub(super) fn require_store(&self) -> Result<(), Status> {
        if !self.reader.is_loaded() {
            return Err(Status::unavailable(
                "baxos: this replica has not joined a cluster and loaded its data yet",
            ));
        }
        if *self.connectivity.borrow() == Connectivity::Removed {
            Err(removed())
        } else {
            Ok(())
        }
    }

    /// Says in a response's header who answers.
    pub(super) fn fill_header<T: HasHeader>(&self, mut response: T) -> T {
        if let Some(header) = response.header() {
            let status = self.handle.status();
            header.cluster_id = status.cluster_id;
            header.member_id = status.member_id;
            header.raft_term = TERM;
        }
        response
    }

    pub(super) fn reply<T: HasHeader>(&self, response: T) -> Reply<T> {
        Ok(Response::new(self.fill_header(response)))
    }

    /// A header for a response that does not come from the store.
    pub(super) fn header(&self) -> Option<ResponseHeader> {
        Some(ResponseHeader {
            revision: self.reader.view().revision(),
            ..ResponseHeader::default()
        })
    }

    /// Ends a long-lived stream with an error that sends its client to another member: when this
    /// one stops, or its connectivity is as bad as `unfit`.
    pub(super) fn guard<T: Send + 'static>(
        &self,
        unfit: Connectivity,
        responses: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> Reply<Replies<T>> {
        let stopping = self.handle.stopping().clone();
        let mut connectivity = self.connectivity.subscribe();
        let end = async move {
            tokio::select! {
                () = stopping.cancelled() => failed(RequestError::Stopped),
                Ok(now) = connectivity.wait_for(|now| *now >= unfit) => match *now {
                    Connectivity::Removed => removed(),
                    _ => failed(RequestError::NoMajority),
                },
            }
        };

        let responses = responses.boxed().take_until(Box::pin(end));
        let guarded = futures::stream::unfold(responses, |mut responses| async move {
            let next = match responses.next().await {
                Some(response) => response,
                None => Err(responses.take_result()?),
            };
            Some((next, responses))
        });
        Ok(Response::new(guarded.boxed()))
    }
}

/// The connectivity at which a client wants its stream to end.
pub(super) fn unfit_for<T>(request: &Request<T>) -> Connectivity {
    match wants_majority(request) {
        true => Connectivity::Isolated,
        false => Connectivity::Removed,
    }
}

/// etcd's clients ask for "a leader". Here that is being in touch with a majority.
fn wants_majority<T>(request: &Request<T>) -> bool {
    request
        .metadata()
        .get("hasleader")
        .is_some_and(|value| value == "true")
}

/// Runs work that grows with the store where it does not hold up other requests.
pub(super) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Status> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| failed(RequestError::Stopped))?
        .map_err(refused)
}

/// The store's refusal, with the code that etcd gives it.
pub(super) fn refused(error: Error) -> Status {
    use Error::*;
    let code = match error {
        EmptyKey | KeyNotFound | ValueProvided | LeaseProvided | TooManyOperations
        | DuplicateKey | InvalidSort | TooLarge | Malformed => Code::InvalidArgument,
        Compacted | FutureRevision | TtlTooLarge | RevisionTooLarge => Code::OutOfRange,
        NoSpace | TooManyAlarms | ResponseTooLarge => Code::ResourceExhausted,
        LeaseNotFound => Code::NotFound,
        LeaseExists | NotEmpty => Code::FailedPrecondition,
        Corrupt => Code::DataLoss,
    };
    Status::new(code, error.to_string())
}

fn removed() -> Status {
    Status::unavailable("baxos: this replica was removed from its cluster")
}

/// In etcd's words, which clients match exactly.
pub(super) fn failed(error: RequestError) -> Status {
    match error {
        RequestError::TooLarge => refused(Error::TooLarge),
        RequestError::Overloaded => Status::resource_exhausted("etcdserver: too many requests"),
        RequestError::NoMajority => Status::unavailable("etcdserver: no leader"),
        RequestError::NoSpace => refused(Error::NoSpace),
        RequestError::TimedOut => Status::unavailable("etcdserver: request timed out"),
        RequestError::Stopped => Status::unavailable("etcdserver: server stopped"),
    }
}

/// A response with etcd's header.
pub(super) trait HasHeader {
    fn header(&mut self) -> Option<&mut ResponseHeader>;
}

macro_rules! has_header {
    ($($response:ident)*) => {$(
        impl HasHeader for etcd::$response {
            fn header(&mut self) -> Option<&mut ResponseHeader> {
                self.header.as_mut()
            }
        }
    )*};
}

has_header! {
    RangeResponse PutResponse DeleteRangeResponse TxnResponse CompactionResponse WatchResponse
    LeaseGrantResponse LeaseRevokeResponse LeaseKeepAliveResponse LeaseTimeToLiveResponse LeaseLeasesResponse
    MemberListResponse AlarmResponse StatusResponse DefragmentResponse HashResponse HashKvResponse
}
