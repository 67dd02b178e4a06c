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
/// Messages are cut once they pass this size. With one more item they still fit a command in the log, or the
/// 4 MiB that gRPC clients accept by default.
const CUT_BYTES: usize = 512 << 10;
/// A stream is not read while this much of it is unanswered, so a fast sender is slowed before the member is overloaded.
const MAX_UNANSWERED_BYTES: usize = 16 << 20;
/// A command in the log counts for at least this. That allows 4096, which at one a millisecond covers seconds of delay.
const MIN_ENTRY_BYTES: usize = 4 << 10;
/// Messages that have arrived together share a command in the log, up to this many.
const MAX_MERGED: usize = 256;
/// What a command does is unknown here. One of up to this size may be a delete, so it still runs when space is low.
const MAX_SMALL_BYTES: usize = 256;

type Vet = fn(&[u8]) -> Result<(), String>;
type Outcomes = BoxFuture<'static, Vec<Outcome>>;
/// One stage of a stream. The permits bound it.
type Queue<T> = mpsc::UnboundedSender<Result<(T, OwnedSemaphorePermit), Status>>;

#[derive(Clone)]
pub(super) struct Service {
    handle: Handle,
    vet: Vet,
}

pub(super) fn server(handle: Handle, vet: Vet) -> CommandsServer<Service> {
    CommandsServer::new(Service { handle, vet })
}

impl Service {
    fn vet(&self, command: &[u8], id: &[u8]) -> Result<(), String> {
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
        (self.vet)(command)
    }

    /// Queues the sound requests as one command in the log, and resolves to an outcome for every request.
    fn run(&self, mut requests: Vec<SubmitRequest>) -> Outcomes {
        let (mut refused, mut index) = (Vec::new(), 0);
        requests.retain(|request| {
            let verdict = self.vet(&request.command, &request.request_id);
            index += 1;
            verdict
                .map_err(|problem| {
                    refused.push((index - 1, failure(Code::InvalidArgument, problem)))
                })
                .is_ok()
        });
        let count = requests.len();
        let all_small = requests
            .iter()
            .all(|request| request.command.len() <= MAX_SMALL_BYTES);
        let growth = if all_small {
            Growth::Unlikely
        } else {
            Growth::Likely
        };
        let reply = (count > 0).then(|| self.handle.submit(encode(requests), growth));
        Box::pin(async move {
            let outcomes = match future::OptionFuture::from(reply).await {
                None => Vec::new(),
                Some(Ok(reply)) => {
                    ResultBatch::decode(reply)
                        .expect("the state machine encodes its replies")
                        .outcomes
                }
                Some(Err(error)) => vec![failure(code(error), error.to_string()); count],
            };
            interleave(outcomes, refused)
        })
    }

    /// Submits what a stream brings, until it ends, its answers are no longer read, or the replica drains.
    async fn feed(
        self,
        batches: Streaming<SubmitBatch>,
        unanswered: Queue<Outcomes>,
    ) -> Result<(), Status> {
        let (mut batches, room) = (
            batches.ready_chunks(MAX_MERGED),
            Arc::new(Semaphore::new(MAX_UNANSWERED_BYTES)),
        );
        loop {
            let arrived = tokio::select! {
                arrived = batches.next() => arrived,
                () = unanswered.closed() => None,
                () = self.handle.stopping().cancelled() => {
                    return Err(Status::unavailable("this member is stopping; unanswered requests did not run"));
                }
            };
            let Some(arrived) = arrived else {
                return Ok(());
            };
            let mut requests = Vec::new();
            let intact = arrived
                .into_iter()
                .try_for_each(|batch| batch.map(|batch| requests.extend(batch.requests)));
            for part in cut(requests) {
                let bytes = part
                    .iter()
                    .map(Message::encoded_len)
                    .sum::<usize>()
                    .max(MIN_ENTRY_BYTES);
                let permit = room
                    .clone()
                    .acquire_many_owned(bytes as u32)
                    .await
                    .expect("it is never closed");
                if unanswered.is_closed() || unanswered.send(Ok((self.run(part), permit))).is_err()
                {
                    return Ok(());
                }
            }
            intact?;
        }
    }
}

#[tonic::async_trait]
impl Commands for Service {
    type SubmitStreamStream = BoxStream<'static, Result<ResultBatch, Status>>;

    async fn submit(
        &self,
        request: Request<SubmitRequest>,
    ) -> Result<Response<SubmitResponse>, Status> {
        let outcome = self
            .run(vec![request.into_inner()])
            .await
            .pop()
            .expect("each request has an outcome");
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
        let ((submitted, mut unanswered), (answered, unsent)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let feeding = self.clone().feed(request.into_inner(), submitted.clone());
        tokio::spawn(async move {
            feeding
                .await
                .map_err(|status| submitted.send(Err(status)).is_ok())
        });

        // Results are collected whether or not the client reads, so that those it leaves are counted.
        let unread = Arc::new(Unread::default());
        let counted = unread.clone();
        tokio::spawn(async move {
            let collecting = async {
                while let Some(entry) = unanswered.recv().await {
                    let (outcomes, permit) = entry?;
                    let outcomes = outcomes.await;
                    counted
                        .add(size(&outcomes))
                        .map_err(|error| Status::aborted(error.to_string()))?;
                    if answered.send(Ok((outcomes, permit))).is_err() {
                        break;
                    }
                }
                Ok(())
            };
            if let Err(status) = collecting.await {
                answered.send(Err(status)).ok();
            }
        });

        let results = UnboundedReceiverStream::new(unsent).flat_map(move |entry| {
            stream::iter(match entry {
                Ok((outcomes, _permit)) => {
                    unread.remove(size(&outcomes));
                    cut(outcomes)
                        .into_iter()
                        .map(|outcomes| Ok(ResultBatch { outcomes }))
                        .collect()
                }
                Err(status) => vec![Err(status)],
            })
        });
        Ok(Response::new(results.boxed()))
    }

    async fn query(
        &self,
        request: Request<QueryRequest>,
    ) -> Result<Response<QueryResponse>, Status> {
        let query = request.into_inner().query;
        self.vet(&query, &[]).map_err(Status::invalid_argument)?;
        let result = self
            .handle
            .query(query)
            .await
            .map_err(|error| Status::new(code(error), error.to_string()))?;
        Ok(Response::new(QueryResponse { result }))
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
    const FRAMING_BYTES: usize = 4;
    let (mut parts, mut size) = (Vec::<Vec<M>>::new(), CUT_BYTES);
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
fn interleave(outcomes: Vec<Outcome>, refused: Vec<(usize, Outcome)>) -> Vec<Outcome> {
    let mut all = Vec::with_capacity(outcomes.len() + refused.len());
    let mut outcomes = outcomes.into_iter();
    for (index, refusal) in refused {
        all.extend(outcomes.by_ref().take(index - all.len()));
        all.push(refusal);
    }
    all.extend(outcomes);
    all
}
