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
    pub(super) standing: watch::Sender<Standing>,
}

/// Whether this member's store keeps up with the cluster's, from best to worst.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Standing {
    InTouch,
    /// It has been without a majority for some time.
    Isolated,
    Removed,
}

impl Shared {
    pub(super) fn new(handle: Handle, reader: Reader, quota_bytes: u64) -> Self {
        Self {
            handle,
            reader,
            quota_bytes,
            standing: watch::Sender::new(Standing::InTouch),
        }
    }

    /// Opens a request, unless it asked to be refused by a member that has no majority.
    pub(super) fn admit<T>(&self, request: Request<T>) -> Result<T, Status> {
        if wants_majority(&request) && !self.handle.status().has_majority {
            return Err(failed(RequestError::NoMajority));
        }
        Ok(request.into_inner())
    }

    pub(super) async fn write<T: Message + Default>(&self, write: Write) -> Result<T, Status> {
        let (growth, command) = (
            write.growth(),
            write.into_command(self.quota_bytes).map_err(refused)?,
        );
        decode_reply(self.handle.submit(command, growth).await.map_err(failed)?).map_err(refused)
    }

    /// A view that has every write answered so far, or, if `stale` will do, what this member has now.
    pub(super) async fn view(&self, stale: bool) -> Result<Arc<View>, Status> {
        if stale {
            return self.require_store().map(|()| self.reader.view());
        }
        // A restore may take the store back, so a read that spans one, such as the first, is repeated.
        for _ in 0..2 {
            let restores = self.reader.view().restores();
            self.handle.linearize().await.map_err(failed)?;
            let view = self.reader.view();
            if view.restores() == restores {
                return Ok(view);
            }
        }
        Err(failed(RequestError::TimedOut))
    }

    /// Refuses to show a store that has not been loaded, or that will never move again. The error is not "no leader", on
    /// which etcd's client gives a watch up where it would otherwise try again.
    pub(super) fn require_store(&self) -> Result<(), Status> {
        if !self.reader.is_loaded() {
            return Err(Status::unavailable(
                "baxos: this replica has not joined a cluster and loaded its data yet",
            ));
        }
        if *self.standing.borrow() == Standing::Removed {
            Err(removed())
        } else {
            Ok(())
        }
    }

    /// Says in a response's header who answers.
    pub(super) fn sign<T: Headed>(&self, mut response: T) -> T {
        if let Some(header) = response.header() {
            let status = self.handle.status();
            (header.cluster_id, header.member_id, header.raft_term) =
                (status.cluster_id, status.member_id, TERM);
        }
        response
    }

    pub(super) fn reply<T: Headed>(&self, response: T) -> Reply<T> {
        Ok(Response::new(self.sign(response)))
    }

    /// A header for a response that does not come from the store.
    pub(super) fn header(&self) -> Option<ResponseHeader> {
        Some(ResponseHeader {
            revision: self.reader.view().revision(),
            ..ResponseHeader::default()
        })
    }

    /// Ends a long-lived stream with an error that sends its client to another member: when this one stops or is
    /// removed, and, if the client asked for that, when it is isolated.
    pub(super) fn guard<T: Send + 'static>(
        &self,
        wants_majority: bool,
        responses: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> Reply<Replies<T>> {
        let (stopping, mut standing) = (self.handle.stopping().clone(), self.standing.subscribe());
        let unfit = if wants_majority {
            Standing::Isolated
        } else {
            Standing::Removed
        };
        let end = async move {
            tokio::select! {
                () = stopping.cancelled() => failed(RequestError::Stopped),
                Ok(standing) = standing.wait_for(|standing| *standing >= unfit) => match *standing {
                    Standing::Removed => removed(),
                    _ => failed(RequestError::NoMajority),
                },
            }
        };
        let guarded = futures::stream::unfold(
            responses.boxed().take_until(Box::pin(end)),
            |mut responses| async move {
                let next = responses.next().await;
                Some((
                    next.or_else(|| responses.take_result().map(Err))?,
                    responses,
                ))
            },
        );
        Ok(Response::new(guarded.boxed()))
    }
}

/// etcd's clients ask for "a leader". Here that is being in touch with a majority.
pub(super) fn wants_majority<T>(request: &Request<T>) -> bool {
    request
        .metadata()
        .get("hasleader")
        .is_some_and(|value| value == "true")
}

/// Runs work that grows with the store where it does not hold up other requests.
pub(super) async fn at_length<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Status> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| failed(RequestError::Stopped))?
        .map_err(refused)
}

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
pub(super) trait Headed {
    fn header(&mut self) -> Option<&mut ResponseHeader>;
}

macro_rules! headed {
    ($($response:ident)*) => {$(
        impl Headed for etcd::$response {
            fn header(&mut self) -> Option<&mut ResponseHeader> {
                self.header.as_mut()
            }
        }
    )*};
}

headed! {
    RangeResponse PutResponse DeleteRangeResponse TxnResponse CompactionResponse WatchResponse
    LeaseGrantResponse LeaseRevokeResponse LeaseKeepAliveResponse LeaseTimeToLiveResponse LeaseLeasesResponse
    MemberListResponse AlarmResponse StatusResponse DefragmentResponse HashResponse HashKvResponse
}
