//! The `Commands` gRPC service.

use std::sync::Arc;

use baxos_proto::commands::commands_server::{Commands, CommandsServer};
use baxos_proto::commands::{
    Outcome, QueryRequest, QueryResponse, ResultBatch, SubmitBatch, SubmitRequest, SubmitResponse,
};
use futures::StreamExt;
use futures::future::{self, BoxFuture};
use futures::stream::{self, BoxStream};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Request, Response, Status, Streaming};

use super::machine::{encode, failure};
use super::remembered::MAX_ID_BYTES;
use crate::handle::{Growth, Handle, RequestError};
use crate::unread::Unread;

/// The largest command or query.
const MAX_REQUEST_BYTES: usize = 1 << 20;
/// Messages are cut once they pass this size. With one more item they still fit a command in the
/// log, or the 4 MiB that gRPC clients accept by default.
const CUT_BYTES: usize = 512 << 10;
/// A stream is not read while this much of it is unanswered, so a fast sender is slowed before the
/// member is overloaded.
const MAX_UNANSWERED_BYTES: usize = 16 << 20;
/// A command in the log counts for at least this. That allows 4096, which at one a millisecond
/// covers seconds of delay.
const MIN_ENTRY_BYTES: usize = 4 << 10;
/// Messages that have arrived together share a command in the log, up to this many.
const MAX_MERGED: usize = 256;
/// What a command does is unknown here. One of up to this size may be a delete, so it still runs
/// when space is low.
const MAX_SMALL_BYTES: usize = 256;

type Validator = fn(&[u8]) -> Result<(), String>;
type Outcomes = BoxFuture<'static, Vec<Outcome>>;
/// One stage of a stream. An error ends it.
type Queue<T> = mpsc::UnboundedSender<Result<Pending<T>, Status>>;

/// The outcomes of one command in the log, on their way to a stream's client.
struct Pending<T> {
    outcomes: T,
    /// Its share of [`MAX_UNANSWERED_BYTES`], which bounds the queues.
    permit: OwnedSemaphorePermit,
}

/// A request that did not go to the log.
struct Refusal {
    /// Among the requests that came together.
    index: usize,
    outcome: Outcome,
}

#[derive(Clone)]
pub(super) struct Service {
    handle: Handle,
    validate: Validator,
}

pub(super) fn server(handle: Handle, validate: Validator) -> CommandsServer<Service> {
    CommandsServer::new(Service { handle, validate })
}

impl Service {
    fn validate(&self, command: &[u8], id: &[u8]) -> Result<(), String> {
        if command.len() > MAX_REQUEST_BYTES {
            return Err(format!(
                "the request has {} bytes; the limit is {MAX_REQUEST_BYTES}",
                command.len()
            ));
        }
        if id.len() > MAX_ID_BYTES {
            return Err(format!(
                "the request id has {} bytes; the limit is {MAX_ID_BYTES}",
                id.len()
            ));
        }
        (self.validate)(command)
    }

    /// Queues the sound requests as one command in the log, and resolves to an outcome for every
    /// request.
    fn run(&self, mut requests: Vec<SubmitRequest>) -> Outcomes {
        let mut refused = Vec::new();
        let mut index = 0;
        requests.retain(|request| {
            let verdict = self.validate(&request.command, &request.request_id);
            if let Err(problem) = &verdict {
                let outcome = failure(Code::InvalidArgument, problem.clone());
                refused.push(Refusal { index, outcome });
            }
            index += 1;
            verdict.is_ok()
        });
        if requests.is_empty() {
            return Box::pin(future::ready(interleave(Vec::new(), refused)));
        }

        let count = requests.len();
        let is_small = |request: &SubmitRequest| request.command.len() <= MAX_SMALL_BYTES;
        let growth = match requests.iter().all(is_small) {
            true => Growth::Unlikely,
            false => Growth::Likely,
        };
        let reply = self.handle.submit(encode(requests), growth);

        Box::pin(async move {
            let outcomes = match reply.await {
                Ok(reply) => {
                    let batch = ResultBatch::decode(reply);
                    batch.expect("the state machine encodes it").outcomes
                }
                Err(error) => vec![failure(code(error), error.to_string()); count],
            };
            interleave(outcomes, refused)
        })
    }

    /// Submits what a stream brings, until it ends, its answers are no longer read, or the replica
    /// drains.
    async fn feed(
        self,
        batches: Streaming<SubmitBatch>,
        unanswered: Queue<Outcomes>,
    ) -> Result<(), Status> {
        let mut batches = batches.ready_chunks(MAX_MERGED);
        let room = Arc::new(Semaphore::new(MAX_UNANSWERED_BYTES));

        loop {
            let arrived = tokio::select! {
                arrived = batches.next() => arrived,
                () = unanswered.closed() => None,
                () = self.handle.stopping().cancelled() => {
                    let cause = "this member is stopping; unanswered requests did not run";
                    return Err(Status::unavailable(cause));
                }
            };
            let Some(arrived) = arrived else {
                return Ok(());
            };

            // What came before a broken message still runs.
            let mut requests = Vec::new();
            let intact = arrived
                .into_iter()
                .try_for_each(|batch| batch.map(|batch| requests.extend(batch.requests)));

            for part in cut(requests) {
                let bytes: usize = part.iter().map(Message::encoded_len).sum();
                let cost = bytes.max(MIN_ENTRY_BYTES) as u32;
                let permit = room.clone().acquire_many_owned(cost).await;
                let permit = permit.expect("it is never closed");
                if unanswered.is_closed() {
                    return Ok(());
                }

                let outcomes = self.run(part);
                if unanswered.send(Ok(Pending { outcomes, permit })).is_err() {
                    return Ok(());
                }
            }
            intact?;
        }
    }
}

/// Awaits a stream's outcomes in order, whether or not the client reads, so that those it leaves
/// are counted.
async fn collect(
    unanswered: &mut mpsc::UnboundedReceiver<Result<Pending<Outcomes>, Status>>,
    answered: &Queue<Vec<Outcome>>,
    unread: &Unread,
) -> Result<(), Status> {
    while let Some(pending) = unanswered.recv().await {
        let Pending { outcomes, permit } = pending?;
        let outcomes = outcomes.await;
        if let Err(error) = unread.add(size(&outcomes)) {
            return Err(Status::aborted(error.to_string()));
        }
        if answered.send(Ok(Pending { outcomes, permit })).is_err() {
            break;
        }
    }
    Ok(())
}

#[tonic::async_trait]
impl Commands for Service {
    type SubmitStreamStream = BoxStream<'static, Result<ResultBatch, Status>>;

    async fn submit(
        &self,
        request: Request<SubmitRequest>,
    ) -> Result<Response<SubmitResponse>, Status> {
        let mut outcomes = self.run(vec![request.into_inner()]).await;
        let outcome = outcomes.pop().expect("each request has an outcome");
        match Code::from(outcome.code) {
            Code::Ok => Ok(Response::new(SubmitResponse {
                result: outcome.result,
            })),
            code => Err(Status::new(code, outcome.error)),
        }
    }

    async fn submit_stream(
        &self,
        request: Request<Streaming<SubmitBatch>>,
    ) -> Result<Response<Self::SubmitStreamStream>, Status> {
        let (submitted, mut unanswered) = mpsc::unbounded_channel();
        let feeding = self.clone().feed(request.into_inner(), submitted.clone());
        tokio::spawn(async move {
            if let Err(status) = feeding.await {
                drop(submitted.send(Err(status)));
            }
        });

        let (answered, unsent) = mpsc::unbounded_channel();
        let unread = Arc::new(Unread::default());
        let counted = unread.clone();
        tokio::spawn(async move {
            if let Err(status) = collect(&mut unanswered, &answered, &counted).await {
                drop(answered.send(Err(status)));
            }
        });

        let results = UnboundedReceiverStream::new(unsent).flat_map(move |pending| {
            let outcomes = match pending {
                Ok(pending) => pending.outcomes,
                Err(status) => return stream::iter(vec![Err(status)]),
            };
            unread.remove(size(&outcomes));

            let parts = cut(outcomes).into_iter();
            let batches = parts.map(|outcomes| Ok(ResultBatch { outcomes }));
            stream::iter(batches.collect::<Vec<_>>())
        });
        Ok(Response::new(results.boxed()))
    }

    async fn query(
        &self,
        request: Request<QueryRequest>,
    ) -> Result<Response<QueryResponse>, Status> {
        let query = request.into_inner().query;
        self.validate(&query, &[])
            .map_err(Status::invalid_argument)?;
        match self.handle.query(query).await {
            Ok(result) => Ok(Response::new(QueryResponse { result })),
            Err(error) => Err(Status::new(code(error), error.to_string())),
        }
    }
}

fn code(error: RequestError) -> Code {
    match error {
        RequestError::TooLarge => Code::InvalidArgument,
        RequestError::Overloaded | RequestError::NoSpace => Code::ResourceExhausted,
        RequestError::NoMajority | RequestError::Stopped => Code::Unavailable,
        RequestError::TimedOut => Code::DeadlineExceeded,
    }
}

fn size(outcomes: &[Outcome]) -> usize {
    outcomes
        .iter()
        .map(|outcome| size_of::<Outcome>() + outcome.result.len())
        .sum()
}

/// Splits items into runs that end once they pass [`CUT_BYTES`].
fn cut<M: Message>(items: Vec<M>) -> Vec<Vec<M>> {
    /// An item's tag and length.
    const FRAMING_BYTES: usize = 4;

    let mut parts: Vec<Vec<M>> = Vec::new();
    let mut size = CUT_BYTES;
    for item in items {
        if size >= CUT_BYTES {
            parts.push(Vec::new());
            size = 0;
        }
        size += item.encoded_len() + FRAMING_BYTES;
        parts
            .last_mut()
            .expect("the first item opens a part")
            .push(item);
    }
    parts
}

/// Puts each refusal back at its index, among the outcomes of the requests that went on.
fn interleave(outcomes: Vec<Outcome>, refused: Vec<Refusal>) -> Vec<Outcome> {
    let mut all = Vec::with_capacity(outcomes.len() + refused.len());
    let mut outcomes = outcomes.into_iter();
    for Refusal { index, outcome } in refused {
        all.extend(outcomes.by_ref().take(index - all.len()));
        all.push(outcome);
    }
    all.extend(outcomes);
    all
}
