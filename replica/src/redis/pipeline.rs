//! Commands on their way to Redis, and what to do with each reply.

use std::{io, mem};

use bytes::Bytes;

use super::backend::{Backend, Value};
use super::cursor::Tag;
use super::key_index::KeyIndex;
use super::table::Time;
use super::{expiry, resp};

/// Replies are read once this much is queued, which bounds Redis's buffers.
const MAX_UNSENT_BYTES: usize = 1 << 20;
const MAX_EXPECTED: usize = 4096;
/// Redis holds its replies until they are read. Those that [`Pipeline::make_room`] is told of stay within this.
const MAX_BUFFERED_BYTES: usize = 256 << 20;
/// Replies beyond this size, to all that is applied or queried together, become errors.
const MAX_REPLY_BYTES: usize = 256 << 20;

/// What a reply is for.
pub(super) enum Expect {
    /// Nothing, but it must not be an error.
    Success,
    /// Nothing.
    Anything,
    /// The client.
    Reply,
    /// The client, who gets the one reply in a transaction.
    ReplyOfExec,
    TimeToLive(Time, expiry::Now),
    Page(Tag),
}

enum Pending {
    Reply(Expect),
    Deadline(Bytes),
    Literal(Bytes),
    EndOfStep,
}

pub(super) struct Pipeline {
    backend: Backend,
    resp3: bool,
    pending: Vec<Pending>,
    /// The deadlines in Redis, but for the changes that pending probes will bring.
    pub(super) deadlines: KeyIndex,
    probing: bool,
    buffered_bytes: usize,
    step: Vec<u8>,
    steps: Vec<Bytes>,
    steps_bytes: usize,
}

impl Pipeline {
    pub(super) fn new(backend: Backend, deadlines: KeyIndex) -> Self {
        let (pending, step, steps) = Default::default();
        Self {
            backend,
            resp3: false,
            pending,
            deadlines,
            probing: false,
            buffered_bytes: 0,
            step,
            steps,
            steps_bytes: 0,
        }
    }

    pub(super) fn send(&mut self, words: &[impl AsRef<[u8]>], expect: Expect) -> io::Result<()> {
        self.backend.send(words);
        self.pending.push(Pending::Reply(expect));
        if self.backend.unsent_bytes() > MAX_UNSENT_BYTES || self.pending.len() > MAX_EXPECTED {
            self.drain()?;
        }
        Ok(())
    }

    /// Precedes a command whose reply may take this much of Redis's memory.
    pub(super) fn make_room(&mut self, reply_bytes: usize) -> io::Result<()> {
        if self.buffered_bytes + reply_bytes > MAX_BUFFERED_BYTES {
            self.drain()?;
        }
        self.buffered_bytes += reply_bytes;
        Ok(())
    }

    /// Has Redis answer the next commands in this version of the protocol.
    pub(super) fn speak(&mut self, resp3: bool) {
        if mem::replace(&mut self.resp3, resp3) != resp3 {
            self.backend.send(&["HELLO", if resp3 { "3" } else { "2" }]);
            self.pending.push(Pending::Reply(Expect::Anything));
        }
    }

    /// Adds to the current step's reply without asking Redis.
    pub(super) fn answer(&mut self, reply: Bytes) {
        self.pending.push(Pending::Literal(reply));
    }

    pub(super) fn end_step(&mut self) {
        self.pending.push(Pending::EndOfStep);
    }

    /// Keeps the mirror true after a write to `key`, which may have given it a deadline if `expiring`.
    pub(super) fn probe(&mut self, key: &Bytes, expiring: bool) {
        if expiring || self.probing || self.deadlines.get(key).is_some() {
            self.backend.send(&[b"PEXPIRETIME", &key[..]]);
            self.pending.push(Pending::Deadline(key.clone()));
            self.probing = true;
        }
    }

    /// Brings `deadlines` up to date.
    pub(super) fn settle_deadlines(&mut self) -> io::Result<()> {
        if self.probing { self.drain() } else { Ok(()) }
    }

    /// The connection, in RESP2 and with no reply outstanding.
    pub(super) fn idle(&mut self) -> io::Result<&mut Backend> {
        self.speak(false);
        self.drain()?;
        Ok(&mut self.backend)
    }

    /// The reply to each step that has ended, once it is sure that Redis still had its contents.
    pub(super) fn finish(&mut self) -> io::Result<Vec<Bytes>> {
        self.backend.seek_marker();
        self.drain()?;
        self.backend.expect_marker()?;
        self.steps_bytes = 0;
        Ok(mem::take(&mut self.steps))
    }

    fn drain(&mut self) -> io::Result<()> {
        for pending in mem::take(&mut self.pending) {
            match pending {
                Pending::Reply(expect) => self.receive(expect)?,
                Pending::Deadline(key) => {
                    match expiry::deadline(self.backend.value()?.integer()?) {
                        Some(deadline_ms) => self.deadlines.insert(&key, deadline_ms),
                        None => self.deadlines.remove(&key),
                    }
                }
                Pending::Literal(reply) => self.step.extend_from_slice(&reply),
                Pending::EndOfStep => {
                    self.steps_bytes += self.step.len();
                    self.steps.push(mem::take(&mut self.step).into());
                }
            }
        }
        (self.probing, self.buffered_bytes) = (false, 0);
        Ok(())
    }

    fn receive(&mut self, expect: Expect) -> io::Result<()> {
        match expect {
            Expect::Success => self.backend.value()?.succeeded()?,
            Expect::Anything => drop(self.backend.relay(&mut self.step, 0)?),
            Expect::Reply => {
                let room = MAX_REPLY_BYTES.saturating_sub(self.steps_bytes + self.step.len());
                if !self.backend.relay(&mut self.step, room)? {
                    self.step.extend_from_slice(&resp::error(
                        "ERR the command ran, but its reply exceeds 256 MiB",
                    ));
                }
            }
            Expect::ReplyOfExec => match self.backend.header()? {
                (b'*', Some(1)) => self.receive(Expect::Reply)?,
                _ => return Err(io::Error::other("it refused a transaction")),
            },
            Expect::TimeToLive(time, now) => {
                self.step.extend_from_slice(&expiry::time_to_live(
                    self.backend.value()?.integer()?,
                    time,
                    now,
                ));
            }
            Expect::Page(tag) => match self.backend.value()? {
                Value::Error(error) => self.step.extend_from_slice(&error),
                page => {
                    let (place, items) = page.page()?;
                    resp::put_header(&mut self.step, b'*', 2);
                    resp::put_bulk(&mut self.step, &tag.seal(&place));
                    resp::put_strings(&mut self.step, b'*', &items);
                }
            },
        }
        Ok(())
    }
}
