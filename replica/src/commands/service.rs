//! The `Commands` gRPC service.

use baxos_proto::commands::commands_server::{Commands, CommandsServer};
use baxos_proto::commands::{
    Outcome, QueryRequest, QueryResponse, ResultBatch, SubmitBatch, SubmitRequest, SubmitResponse,
};
use futures::future::{self, BoxFuture};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status, Streaming};

use super::machine::{encode, failure};
use super::remembered::MAX_ID_BYTES;
use crate::handle::{Handle, RequestError};

/// The largest command or query.
const MAX_REQUEST_BYTES: usize = 1 << 20;
/// Messages are cut once they pass this size. With one more item they still fit a command in the log, or the
/// 4 MiB that gRPC clients accept by default.
const CUT_BYTES: usize = 512 << 10;
/// A stream is not read while this many of its commands in the log wait for an answer. At one a millisecond,
/// that covers seconds of delay.
const MAX_UNANSWERED: usize = 4096;
/// Messages that have arrived together share a command in the log, up to this many.
const MAX_MERGED: usize = 256;

type Vet = fn(&[u8]) -> Result<(), String>;
type Outcomes = BoxFuture<'static, Result<Vec<Outcome>, Status>>;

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
            return Err(format!("the request has {} bytes; the limit is {MAX_REQUEST_BYTES}", command.len()));
        }
        if id.len() > MAX_ID_BYTES {
            return Err(format!("the request id has {} bytes; the limit is {MAX_ID_BYTES}", id.len()));
        }
        (self.vet)(command)
    }

    /// Queues the sound requests as one command in the log, and resolves to an outcome for every request.
    fn run(&self, mut requests: Vec<SubmitRequest>) -> Outcomes {
        let (mut refused, mut index) = (Vec::new(), 0);
        requests.retain(|request| {
            let verdict = self.vet(&request.command, &request.request_id);
            index += 1;
            verdict.map_err(|problem| refused.push((index - 1, failure(Code::InvalidArgument, problem)))).is_ok()
        });
        let count = requests.len();
        let reply = (count > 0).then(|| self.handle.submit(encode(requests)));
        Box::pin(async move {
            let outcomes = match future::OptionFuture::from(reply).await {
                None => Vec::new(),
                Some(Ok(reply)) => ResultBatch::decode(reply).expect("the state machine encodes its replies").outcomes,
                Some(Err(error)) => vec![failure(code(error), error.to_string()); count],
            };
            Ok(interleave(outcomes, refused))
        })
    }

    /// Submits what a stream brings, until it ends, its answers are no longer read, or the replica drains.
    async fn feed(self, batches: Streaming<SubmitBatch>, unanswered: mpsc::Sender<Outcomes>) -> Result<(), Status> {
        let mut batches = batches.ready_chunks(MAX_MERGED);
        loop {
            let arrived = tokio::select! {
                arrived = batches.next() => arrived,
                () = unanswered.closed() => None,
                () = self.handle.stopping().cancelled() => {
                    return Err(Status::unavailable("this member is stopping; unanswered requests did not run"));
                }
            };
            let Some(arrived) = arrived else { return Ok(()) };
            let mut requests = Vec::new();
            let intact = arrived.into_iter().try_for_each(|batch| batch.map(|batch| requests.extend(batch.requests)));
            for part in cut(requests) {
                let Ok(place) = unanswered.reserve().await else { return Ok(()) };
                place.send(self.run(part));
            }
            intact?;
        }
    }
}

#[tonic::async_trait]
impl Commands for Service {
    type SubmitStreamStream = BoxStream<'static, Result<ResultBatch, Status>>;

    async fn submit(&self, request: Request<SubmitRequest>) -> Result<Response<SubmitResponse>, Status> {
        let outcome = self.run(vec![request.into_inner()]).await?.pop().expect("each request has an outcome");
        match Code::from(outcome.code) {
            Code::Ok => Ok(Response::new(SubmitResponse { result: outcome.result })),
            code => Err(Status::new(code, outcome.error)),
        }
    }

    async fn submit_stream(
        &self,
        request: Request<Streaming<SubmitBatch>>,
    ) -> Result<Response<Self::SubmitStreamStream>, Status> {
        let (sender, unanswered) = mpsc::channel(MAX_UNANSWERED);
        let feeding = self.clone().feed(request.into_inner(), sender.clone());
        tokio::spawn(async move {
            if let Err(status) = feeding.await {
                sender.send(future::err(status).boxed()).await.ok();
            }
        });
        let results = ReceiverStream::new(unanswered).then(|outcomes| outcomes).flat_map(|outcomes| {
            stream::iter(match outcomes {
                Ok(outcomes) => cut(outcomes).into_iter().map(|outcomes| Ok(ResultBatch { outcomes })).collect(),
                Err(status) => vec![Err(status)],
            })
        });
        Ok(Response::new(results.boxed()))
    }

    async fn query(&self, request: Request<QueryRequest>) -> Result<Response<QueryResponse>, Status> {
        let query = request.into_inner().query;
        self.vet(&query, &[]).map_err(Status::invalid_argument)?;
        let result = self.handle.query(query).await.map_err(|error| Status::new(code(error), error.to_string()))?;
        Ok(Response::new(QueryResponse { result }))
    }
}

fn code(error: RequestError) -> Code {
    match error {
        RequestError::TooLarge => Code::InvalidArgument,
        RequestError::Overloaded => Code::ResourceExhausted,
        RequestError::NoMajority | RequestError::Stopped => Code::Unavailable,
        RequestError::TimedOut => Code::DeadlineExceeded,
    }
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
        parts.last_mut().expect("the first item opens a part").push(item);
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
