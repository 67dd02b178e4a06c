//! Serves one client: gathers its pipelined requests into groups, and answers in order.
//!
//! Groups in the log run in the order sent, so several may be under way. A query has no such order. So reads take
//! that shortcut only when nothing is under way, and nothing follows them until they are answered.

use std::{io, mem, sync::Arc};

use bytes::{Bytes, BytesMut};
use futures::future::{self, BoxFuture};
use futures::stream::FuturesOrdered;
use futures::{FutureExt, StreamExt};
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::batch::{Mark, Step};
use super::quota::Growth;
use super::request::{MAX_REQUEST_BYTES, Parser};
use super::session::{Action, Rules, Session};
use super::{exchange, resp};
use crate::{handle::Handle, listener::Socket, unread::Unread};

/// The socket is not read while this much waits to be parsed.
const MAX_INPUT_BYTES: usize = 2 * MAX_REQUEST_BYTES;
const READ_BYTES: usize = 16 << 10;
/// Until it has given the password, a client may have this much in memory, in and out.
const MAX_STRANGER_BYTES: usize = 64 << 10;
const MAX_GROUP_REQUESTS: usize = 4096;
const MAX_GROUPS: usize = 64;
/// No further group starts while this much is under way.
const MAX_UNDER_WAY_BYTES: usize = 4 << 20;

/// Requests that are answered together.
#[derive(Default)]
struct Group {
    /// For each request its reply, or nothing if that of the next step is meant.
    replies: Vec<Option<Bytes>>,
    steps: Vec<Step>,
    bytes: usize,
    writes: bool,
    growth: Growth,
    /// For each step, whether it counts in `growth`.
    growing: Vec<bool>,
    /// The keys of the `WATCH` that ends the group.
    watching: Vec<Bytes>,
}

#[derive(Default)]
struct Answer {
    replies: Vec<Bytes>,
    marks: Vec<Mark>,
    /// The size of the group.
    bytes: usize,
}

/// What the newest group under way asks of the next.
#[derive(Clone, Copy, PartialEq)]
enum Gate {
    Open,
    /// It must be answered first.
    Shut,
    /// Likewise, and it may wait for ever.
    Blocked,
}

struct Client {
    handle: Handle,
    rules: Arc<Rules>,
    session: Session,
    parser: Parser,
    input: BytesMut,
    /// Taken from the session, but for a later group.
    held: Option<Action>,
    under_way: FuturesOrdered<BoxFuture<'static, Answer>>,
    under_way_bytes: usize,
    gate: Gate,
    /// No more requests are taken.
    closing: bool,
}

pub(super) async fn serve(
    socket: Socket,
    id: u64,
    handle: Handle,
    rules: Arc<Rules>,
) -> io::Result<()> {
    let stopping = handle.stopping().clone();
    let mut client = Client {
        handle,
        session: Session::new(rules.clone(), id),
        rules,
        parser: Parser::default(),
        input: BytesMut::new(),
        held: None,
        under_way: FuturesOrdered::new(),
        under_way_bytes: 0,
        gate: Gate::Open,
        closing: false,
    };
    let (mut reader, mut writer) = tokio::io::split(socket);
    let (mut output, mut flushed, mut ended) = (BytesMut::new(), true, false);
    // A client that does not read cannot just be made to wait: most send a whole pipeline before they read.
    let unread = Unread::default();
    loop {
        while client.may_start() && client.start() {}
        let held_bytes = client.input.len() + client.parser.weight() + output.len();
        if !client.session.is_authenticated() && held_bytes > MAX_STRANGER_BYTES {
            return Err(io::Error::other(
                "the client sent too much before its password",
            ));
        }
        if ended && client.gate == Gate::Blocked && client.under_way.len() == 1 {
            // Nobody is left to take what the pop would remove.
            client.under_way.clear();
            client.closing = true;
        }
        if (ended || client.closing) && client.under_way.is_empty() && flushed {
            return writer.shutdown().await;
        }
        let reading = !ended && !client.closing && client.input.len() < MAX_INPUT_BYTES;
        if reading {
            client.input.reserve(READ_BYTES);
        }
        tokio::select! {
            read = reader.read_buf(&mut client.input), if reading => ended = read? == 0,
            done = send(&mut writer, &mut output, &unread), if !flushed => flushed = done?,
            Some(answer) = client.under_way.next() => {
                unread.add(answer.replies.iter().map(Bytes::len).sum()).map_err(io::Error::other)?;
                answer.replies.iter().for_each(|reply| output.extend_from_slice(reply));
                client.session.watch(answer.marks);
                client.under_way_bytes -= answer.bytes;
                flushed = false;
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
    fn may_start(&self) -> bool {
        let room = self.under_way.len() < MAX_GROUPS && self.under_way_bytes < MAX_UNDER_WAY_BYTES;
        !self.closing && (self.under_way.is_empty() || self.gate == Gate::Open && room)
    }

    fn next_action(&mut self) -> Option<Action> {
        self.held
            .take()
            .or_else(|| match self.parser.next(&mut self.input) {
                Ok(request) => request.map(|request| self.session.take(request)),
                Err(error) => Some(Action::Close(resp::error(error))),
            })
    }

    /// Starts a group with the requests that have arrived, and returns whether there were any.
    fn start(&mut self) -> bool {
        let mut group = Group::default();
        while !self.closing && !group.is_full(self.rules.quota.room_bytes().unwrap_or(0)) {
            let Some(action) = self.next_action() else {
                break;
            };
            let bytes = match &action {
                Action::Reply(reply) | Action::Close(reply) => reply.len(),
                // With the step's own tag and length.
                Action::Read(step) | Action::Write(step) | Action::Watch(step) => {
                    step.encoded_len() + 4
                }
                Action::Block(..) => MAX_REQUEST_BYTES,
            };
            if group.bytes + bytes > MAX_REQUEST_BYTES && !group.replies.is_empty() {
                self.held = Some(action);
                break;
            }
            group.bytes += bytes;
            group.writes |= matches!(action, Action::Write(_) | Action::Watch(_));
            self.closing = matches!(action, Action::Close(_));
            if let Action::Watch(step) = &action {
                group.watching = step.calls[0].words[1..].to_vec();
            }
            match action {
                Action::Reply(reply) | Action::Close(reply) => group.replies.push(Some(reply)),
                Action::Read(step) | Action::Write(step) | Action::Watch(step) => {
                    group.replies.push(None);
                    group
                        .growing
                        .push(self.rules.quota.estimate(&step, &mut group.growth));
                    group.steps.push(step);
                }
                Action::Block(step, spec) => {
                    let reply =
                        exchange::block(self.handle.clone(), self.rules.shared.clone(), step, spec);
                    let answer = reply.map(|reply| Answer {
                        replies: vec![reply],
                        ..Answer::default()
                    });
                    self.under_way.push_back(answer.boxed());
                    self.gate = Gate::Blocked;
                    return true;
                }
            }
        }
        let any = !group.replies.is_empty();
        if any {
            self.launch(group);
        }
        any
    }

    fn launch(&mut self, mut group: Group) {
        let steps = mem::take(&mut group.steps);
        self.gate = if group.watching.is_empty() {
            Gate::Open
        } else {
            Gate::Shut
        };
        let replies = if steps.is_empty() {
            future::ready(Vec::new()).boxed()
        } else if !group.growth.is_empty() {
            self.gate = Gate::Shut;
            let (growing, bytes) = (mem::take(&mut group.growing), group.growth.bytes);
            exchange::grow(
                self.handle.clone(),
                self.rules.clone(),
                steps,
                growing,
                bytes,
            )
            .boxed()
        } else if group.writes || !self.under_way.is_empty() {
            exchange::write(&self.handle, steps).boxed()
        } else {
            self.gate = Gate::Shut;
            exchange::read(self.handle.clone(), steps).boxed()
        };
        self.under_way_bytes += group.bytes;
        self.under_way
            .push_back(replies.map(|replies| group.answer(replies)).boxed());
    }
}

impl Group {
    fn is_full(&self, room_bytes: u64) -> bool {
        self.replies.len() == MAX_GROUP_REQUESTS
            || !self.watching.is_empty()
            || self.growth.bytes > room_bytes
    }

    fn answer(self, mut of_steps: Vec<Bytes>) -> Answer {
        let mut marks = Vec::new();
        if let Some(last) = of_steps.last_mut().filter(|_| !self.watching.is_empty()) {
            let position = last
                .strip_prefix(b":")
                .and_then(|line| resp::parse_integer(line.trim_ascii_end()));
            if position.is_some() {
                *last = resp::OK;
            }
            // No key is unwritten since position 0, so a transaction after a failed `WATCH` does not run.
            let position = position.unwrap_or(0) as u64;
            marks.extend(self.watching.into_iter().map(|key| Mark { key, position }));
        }
        let mut of_steps = of_steps.into_iter();
        let replies = self
            .replies
            .into_iter()
            .map(|reply| reply.or_else(|| of_steps.next()));
        Answer {
            replies: replies
                .collect::<Option<_>>()
                .expect("each step has a reply"),
            marks,
            bytes: self.bytes,
        }
    }
}
