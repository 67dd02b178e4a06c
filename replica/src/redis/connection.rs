//! Serves one client: gathers its pipelined requests into groups, and answers in order.
//!
//! Groups in the log run in the order sent, so several may be under way. A query has no such order.
//! So reads take that shortcut only when nothing is under way, and nothing follows them until they
//! are answered.

use std::{io, mem, sync::Arc};

use baxos_redis::resp::{self, MAX_REQUEST_BYTES, RequestParser};
use baxos_redis::{Action, BlockingPop, Session};
use bytes::{Bytes, BytesMut};
use futures::future::{self, BoxFuture};
use futures::stream::FuturesOrdered;
use futures::{FutureExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::exchange::Exchange;
use super::group::{Answer, Group};
use crate::{listener::Socket, unread::Unread};

/// The socket is not read while this much waits to be parsed.
const MAX_INPUT_BYTES: usize = 2 * MAX_REQUEST_BYTES;
/// Each read has at least this much room, as in Redis.
const READ_BYTES: usize = 16 << 10;
/// Until it has given the password, a client may have this much in memory, in and out.
const MAX_UNAUTHENTICATED_BYTES: usize = 64 << 10;
/// No further group starts while this many, or this many bytes, are under way.
const MAX_IN_FLIGHT_GROUPS: usize = 64;
const MAX_IN_FLIGHT_BYTES: usize = 4 << 20;

/// What the newest group under way asks of the next.
#[derive(Clone, Copy, PartialEq)]
enum Gate {
    /// It may start at once.
    Open,
    /// It must wait for the answer.
    Shut,
    /// Likewise, and the answer may never come.
    Blocked,
}

struct Client {
    exchange: Arc<Exchange>,
    session: Session,
    parser: RequestParser,
    input: BytesMut,
    /// Taken from the session, but for a later group.
    held: Option<Action>,
    in_flight: FuturesOrdered<BoxFuture<'static, Answer>>,
    in_flight_bytes: usize,
    gate: Gate,
    /// No more requests are taken.
    closing: bool,
}

pub(super) async fn serve(socket: Socket, id: u64, exchange: Arc<Exchange>) -> io::Result<()> {
    let stopping = exchange.handle.stopping().clone();
    let mut client = Client::new(exchange, id);
    let (mut reader, mut writer) = tokio::io::split(socket);
    let mut output = BytesMut::new();
    let mut flushed = true;
    let mut input_ended = false;
    // A client that does not read cannot just be made to wait: most send a whole pipeline before
    // they read.
    let unread = Unread::default();

    loop {
        while client.may_start() && client.start() {}

        let held_bytes = client.input.len() + client.parser.weight() + output.len();
        if !client.session.is_authenticated() && held_bytes > MAX_UNAUTHENTICATED_BYTES {
            let problem = "the client sent too much before its password";
            return Err(io::Error::other(problem));
        }
        if input_ended && client.gate == Gate::Blocked && client.in_flight.len() == 1 {
            // Nobody is left to take what the pop would remove.
            client.in_flight.clear();
            client.closing = true;
        }
        let takes_requests = !input_ended && !client.closing;
        if !takes_requests && client.in_flight.is_empty() && flushed {
            return writer.shutdown().await;
        }

        let reading = takes_requests && client.input.len() < MAX_INPUT_BYTES;
        if reading {
            client.input.reserve(READ_BYTES);
        }
        tokio::select! {
            read = reader.read_buf(&mut client.input), if reading => input_ended = read? == 0,
            done = send(&mut writer, &mut output, &unread), if !flushed => flushed = done?,
            Some(answer) = client.in_flight.next() => {
                let reply_bytes = answer.replies.iter().map(Bytes::len).sum();
                unread.add(reply_bytes).map_err(io::Error::other)?;
                for reply in &answer.replies {
                    output.extend_from_slice(reply);
                }
                flushed = false;

                client.session.watch(answer.marks);
                client.in_flight_bytes -= answer.bytes;
            }
            () = stopping.cancelled(), if !client.closing => client.closing = true,
        }
    }
}

/// Makes some progress, and returns whether all has left. It may be cancelled.
async fn send(
    writer: &mut (impl AsyncWrite + Unpin),
    output: &mut BytesMut,
    unread: &Unread,
) -> io::Result<bool> {
    if !output.is_empty() {
        match writer.write_buf(output).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => unread.remove(written),
        }
    }
    if output.is_empty() {
        // Lets go of what a large reply took.
        *output = BytesMut::new();
        writer.flush().await?;
    }
    Ok(output.is_empty())
}

impl Client {
    fn new(exchange: Arc<Exchange>, id: u64) -> Self {
        Self {
            session: Session::new(exchange.rules.clone(), id),
            exchange,
            parser: RequestParser::default(),
            input: BytesMut::new(),
            held: None,
            in_flight: FuturesOrdered::new(),
            in_flight_bytes: 0,
            gate: Gate::Open,
            closing: false,
        }
    }

    fn may_start(&self) -> bool {
        if self.closing {
            return false;
        }
        let has_room = self.in_flight.len() < MAX_IN_FLIGHT_GROUPS
            && self.in_flight_bytes < MAX_IN_FLIGHT_BYTES;
        self.in_flight.is_empty() || (self.gate == Gate::Open && has_room)
    }

    fn next_action(&mut self) -> Option<Action> {
        if let Some(action) = self.held.take() {
            return Some(action);
        }
        match self.parser.parse(&mut self.input) {
            Ok(request) => Some(self.session.handle(request?)),
            Err(error) => Some(Action::Close(resp::error(error))),
        }
    }

    /// Starts a group with the requests that have arrived, and returns whether there were any.
    fn start(&mut self) -> bool {
        let mut group = Group::default();
        while !self.closing && !group.is_full(&self.exchange.rules.quota) {
            let Some(action) = self.next_action() else {
                break;
            };
            let bytes = size_in_group(&action);
            if group.bytes + bytes > MAX_REQUEST_BYTES && !group.replies.is_empty() {
                self.held = Some(action);
                break;
            }
            group.bytes += bytes;

            let quota = &self.exchange.rules.quota;
            match action {
                Action::Reply(reply) => group.replies.push(Some(reply)),
                Action::Close(reply) => {
                    group.replies.push(Some(reply));
                    self.closing = true;
                }
                Action::Read(step) => group.push_step(step, quota),
                Action::Write(step) => {
                    group.push_step(step, quota);
                    group.writes = true;
                }
                Action::Watch { step, keys } => {
                    group.push_step(step, quota);
                    group.writes = true;
                    group.watching = keys;
                }
                Action::Block(pop) => {
                    self.launch_pop(pop);
                    return true;
                }
            }
        }

        if group.replies.is_empty() {
            return false;
        }
        self.launch(group);
        true
    }

    fn launch_pop(&mut self, pop: BlockingPop) {
        let reply = self.exchange.clone().block(pop);
        let answer = reply.map(|reply| Answer {
            replies: vec![reply],
            ..Answer::default()
        });
        self.in_flight.push_back(answer.boxed());
        self.gate = Gate::Blocked;
    }

    fn launch(&mut self, mut group: Group) {
        let steps = mem::take(&mut group.steps);
        let mut holds_up_next = !group.watching.is_empty();

        let replies = if steps.is_empty() {
            future::ready(Vec::new()).boxed()
        } else if !group.growth.is_empty() {
            // It may wait for room before it enters the log, and a later group must not overtake
            // it.
            holds_up_next = true;
            let growing = mem::take(&mut group.growing);
            let bytes = group.growth.bytes();
            let exchange = self.exchange.clone();
            exchange.write_reserved(steps, growing, bytes).boxed()
        } else if group.writes || !self.in_flight.is_empty() {
            self.exchange.write(steps).boxed()
        } else {
            holds_up_next = true;
            self.exchange.clone().read(steps).boxed()
        };

        self.gate = if holds_up_next {
            Gate::Shut
        } else {
            Gate::Open
        };
        self.in_flight_bytes += group.bytes;
        let answer = replies.map(|replies| group.answer(replies));
        self.in_flight.push_back(answer.boxed());
    }
}

fn size_in_group(action: &Action) -> usize {
    match action {
        Action::Reply(reply) | Action::Close(reply) => reply.len(),
        Action::Read(step) | Action::Write(step) | Action::Watch { step, .. } => {
            step.size_in_batch()
        }
        // It fills a group, so it is always alone.
        Action::Block(_) => MAX_REQUEST_BYTES,
    }
}
