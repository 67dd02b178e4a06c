//! gRPC straight on HTTP/2. A generator often shares its cores with what it measures, and tonic's
//! client spends several tasks and channels on each call.

use std::{collections::VecDeque, pin::pin};

use anyhow::{Context, Result, anyhow, bail};
use baxos_proto::WINDOW_BYTES;
use baxos_proto::commands::{ResultBatch, SubmitBatch};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures::{StreamExt, stream::FuturesUnordered};
use h2::client::{ResponseFuture, SendRequest};
use http::{HeaderMap, HeaderValue, Request, Uri, header};
use parking_lot::Mutex;
use prost::Message;
use tonic::{Code, Status};

use super::{
    mix::{Call, Method},
    session::{Socket, WorkerContext},
};

/// A flag for compression, and a length.
const PREFIX_BYTES: usize = 5;
/// A batch is cut at this size, well under what a replica takes as one command.
const MAX_BATCH_BYTES: usize = 256 << 10;
/// Or at this many, so that the first of a burst are answered before the last are read.
const MAX_BATCH_REQUESTS: usize = 1024;

/// A message behind its prefix.
pub(crate) fn frame(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut framed = Vec::with_capacity(PREFIX_BYTES + length);
    framed.put_u8(0);
    framed.put_u32(length as u32);
    message.encode(&mut framed).expect("a vector grows");
    framed.into()
}

/// `count` copies of an encoding, as one message behind its prefix.
fn frame_repeated(encoded: &[u8], count: usize) -> Bytes {
    let length = encoded.len() * count;
    let mut framed = Vec::with_capacity(PREFIX_BYTES + length);
    framed.put_u8(0);
    framed.put_u32(length as u32);
    for _ in 0..count {
        framed.put_slice(encoded);
    }
    framed.into()
}

/// Takes the first message off `buffer`, once all of it has arrived.
fn next_message(buffer: &mut BytesMut) -> Option<Bytes> {
    let length = buffer.get(1..PREFIX_BYTES)?.get_u32() as usize;
    if buffer.len() < PREFIX_BYTES + length {
        return None;
    }
    buffer.advance(PREFIX_BYTES);
    Some(buffer.split_to(length).freeze())
}

/// The future drives the connection, and ends with the reason why it cannot go on.
async fn handshake(
    socket: Box<dyn Socket>,
) -> Result<(SendRequest<Bytes>, impl Future<Output = anyhow::Error>)> {
    let mut builder = h2::client::Builder::new();
    builder
        .initial_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .enable_push(false);
    let (sender, connection) = builder.handshake(socket).await?;

    let ended = async {
        match connection.await {
            Ok(()) => anyhow!("the connection was closed"),
            Err(cause) => cause.into(),
        }
    };
    Ok((sender, ended))
}

fn request(uri: &Uri) -> Request<()> {
    let mut request = Request::new(());
    *request.method_mut() = http::Method::POST;
    *request.uri_mut() = uri.clone();

    let headers = request.headers_mut();
    let grpc = HeaderValue::from_static("application/grpc");
    headers.insert(header::CONTENT_TYPE, grpc);
    headers.insert(header::TE, HeaderValue::from_static("trailers"));
    request
}

/// The outcome that the headers or trailers give, if they give one.
fn status(headers: &HeaderMap) -> Option<Result<(), String>> {
    if headers.get("grpc-status")? == "0" {
        return Some(Ok(()));
    }
    Status::from_header_map(headers).map(|status| Err(describe(status.code(), status.message())))
}

fn describe(code: Code, message: &str) -> String {
    match code {
        Code::Unimplemented => "the server does not offer this workload's API".to_owned(),
        _ => format!("{code:?}: {message}"),
    }
}

/// What became of a call, whether the server or the transport failed it.
async fn answer(response: ResponseFuture) -> Result<(), String> {
    match read_answer(response).await {
        Ok(outcome) => outcome,
        Err(cause) => Err(cause.to_string()),
    }
}

/// The outer error is the transport's, and the inner one the server's.
async fn read_answer(response: ResponseFuture) -> Result<Result<(), String>, h2::Error> {
    let (head, mut body) = response.await?.into_parts();
    if let Some(outcome) = status(&head.headers) {
        return Ok(outcome);
    }
    while let Some(data) = body.data().await {
        body.flow_control().release_capacity(data?.len())?;
    }
    let outcome = body.trailers().await?.as_ref().and_then(status);
    Ok(outcome.unwrap_or_else(|| Err(format!("not a gRPC answer (HTTP {})", head.status))))
}

/// Makes a call for each request.
pub(crate) async fn calls(
    socket: Box<dyn Socket>,
    origin: &str,
    mut context: WorkerContext,
) -> Result<()> {
    let uri = |path| format!("{origin}/{path}").parse::<Uri>();
    let put = uri("etcdserverpb.KV/Put")?;
    let range = uri("etcdserverpb.KV/Range")?;
    let submit = uri("baxos.v1.Commands/Submit")?;

    let (sender, connection) = handshake(socket).await?;
    let mut connection = pin!(connection);
    let mut answers = FuturesUnordered::new();
    loop {
        tokio::select! {
            // The connection comes last, so that it writes many calls at once.
            biased;
            Some((number, answer)) = answers.next() => {
                context.events.outcome(number, answer);
            }
            numbers = context.requests.recv() => for number in numbers.context("the client has ended")? {
                let Call { method, message } = context.mix.call(number);
                let uri = match method {
                    Method::Put => &put,
                    Method::Range => &range,
                    Method::Submit => &submit,
                };
                // A fresh handle may queue a call beyond the server's limit on streams.
                let (response, mut body) = sender.clone().send_request(request(uri), false)?;
                body.send_data(message, true)?;
                answers.push(async move { (number, answer(response).await) });
            },
            cause = &mut connection => return Err(cause),
        }
    }
}

/// Sends echo commands on one stream, those that are due together as one batch.
pub(crate) async fn stream(
    socket: Box<dyn Socket>,
    origin: &str,
    context: WorkerContext,
) -> Result<()> {
    let WorkerContext {
        mix,
        mut requests,
        events,
    } = context;
    let (mut sender, connection) = handshake(socket).await?;
    let uri = format!("{origin}/baxos.v1.Commands/SubmitStream").parse()?;
    let (response, mut body) = sender.send_request(request(&uri), false)?;
    let unanswered = Mutex::new(VecDeque::new());

    let send = async {
        // Repeated fields concatenate, so a batch is one request's encoding over and over.
        let one = SubmitBatch {
            requests: vec![mix.echo().clone()],
        }
        .encode_to_vec();
        let max_count = (MAX_BATCH_BYTES / one.len()).clamp(1, MAX_BATCH_REQUESTS);
        while let Some(numbers) = requests.recv().await {
            let mut left = numbers.clone().count();
            unanswered.lock().extend(numbers);
            while left > 0 {
                let count = left.min(max_count);
                body.send_data(frame_repeated(&one, count), false)?;
                left -= count;
            }
        }
        Ok(())
    };

    let receive = async {
        let (head, mut body) = response.await?.into_parts();
        let mut buffer = BytesMut::new();
        while let Some(data) = body.data().await.transpose()? {
            body.flow_control().release_capacity(data.len())?;
            buffer.extend_from_slice(&data);
            while let Some(message) = next_message(&mut buffer) {
                let mut unanswered = unanswered.lock();
                for outcome in ResultBatch::decode(message)?.outcomes {
                    let number = unanswered
                        .pop_front()
                        .context("a result arrived for no request")?;
                    let failure =
                        (outcome.code != 0).then(|| describe(outcome.code.into(), &outcome.error));
                    events.outcome(number, failure.map_or(Ok(()), Err));
                }
            }
        }

        let trailers = body.trailers().await?.unwrap_or(head.headers);
        match status(&trailers) {
            Some(Err(cause)) => bail!(cause),
            _ => bail!("the stream was closed"),
        }
    };

    tokio::select! {
        biased;
        ended = receive => ended,
        ended = send => ended,
        cause = connection => Err(cause),
    }
}
