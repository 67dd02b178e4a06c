//! Commands on their way to Redis, and what to do with each reply.

use std::{io, mem};

use bytes::Bytes;

use crate::backend::Backend;
use crate::cursor::Tag;
use crate::expiry;
use crate::key_index::KeyIndex;
use crate::resp::{self, Kind, Value};
use crate::table::TimeFormat;

/// Replies are read once this much is queued, which bounds Redis's buffers.
const MAX_UNSENT_BYTES: usize = 1 << 20;
const MAX_PENDING: usize = 4096;
/// Redis holds its replies until they are read. Those that [`Pipeline::make_room`] is told of stay
/// within this.
const MAX_BUFFERED_BYTES: usize = 256 << 20;
/// Replies beyond this size, to all that is applied or queried together, become errors.
const MAX_REPLY_BYTES: usize = 256 << 20;

/// What a reply is for.
pub(crate) enum Expect {
    /// Nothing, but it must not be an error.
    Success,
    /// Nothing.
    Anything,
    /// The client.
    Reply,
    /// The client, who gets the one reply in a transaction.
    ReplyOfExec,
    /// The client, who gets the deadline in it restated in this format.
    TimeToLive(TimeFormat, expiry::Now),
    /// The client, who gets the page of a scan with this tag on its cursor.
    Page(Tag),
}

/// What is done, in order, when the pipeline drains.
enum Pending {
    Reply(Expect),
    /// Read this key's deadline into the mirror.
    Deadline(Bytes),
    /// Add this to the current step's reply.
    Literal(Bytes),
    EndOfStep,
}

pub(crate) struct Pipeline {
    backend: Backend,
    resp3: bool,
    pending: Vec<Pending>,
    /// The deadlines in Redis, but for the changes that pending probes will bring.
    pub(crate) deadlines: KeyIndex,
    /// Some pending reply is a deadline.
    probing: bool,
    /// What [`Self::make_room`] has been told of since the last drain.
    buffered_bytes: usize,
    /// The reply of the current step, so far.
    step: Vec<u8>,
    /// The replies of the steps that have ended.
    steps: Vec<Bytes>,
    steps_bytes: usize,
}

impl Pipeline {
    pub(crate) fn new(backend: Backend, deadlines: KeyIndex) -> Self {
        Self {
            backend,
            resp3: false,
            pending: Vec::new(),
            deadlines,
            probing: false,
            buffered_bytes: 0,
            step: Vec::new(),
            steps: Vec::new(),
            steps_bytes: 0,
        }
    }

    pub(crate) fn send(&mut self, words: &[impl AsRef<[u8]>], expect: Expect) -> io::Result<()> {
        self.backend.send(words);
        self.pending.push(Pending::Reply(expect));
        if self.backend.unsent_bytes() > MAX_UNSENT_BYTES || self.pending.len() > MAX_PENDING {
            self.drain()?;
        }
        Ok(())
    }

    /// Precedes a command whose reply may take this much of Redis's memory.
    pub(crate) fn make_room(&mut self, reply_bytes: usize) -> io::Result<()> {
        if self.buffered_bytes + reply_bytes > MAX_BUFFERED_BYTES {
            self.drain()?;
        }
        self.buffered_bytes += reply_bytes;
        Ok(())
    }

    /// Has Redis answer the next commands in this version of the protocol.
    pub(crate) fn set_protocol(&mut self, resp3: bool) {
        if mem::replace(&mut self.resp3, resp3) != resp3 {
            self.backend.send(&["HELLO", if resp3 { "3" } else { "2" }]);
            self.pending.push(Pending::Reply(Expect::Anything));
        }
    }

    /// Adds to the current step's reply without asking Redis.
    pub(crate) fn answer(&mut self, reply: Bytes) {
        self.pending.push(Pending::Literal(reply));
    }

    pub(crate) fn end_step(&mut self) {
        self.pending.push(Pending::EndOfStep);
    }

    /// Keeps the mirror true after a write to `key`, which may have given it a deadline if
    /// `expiring`.
    pub(crate) fn probe(&mut self, key: &Bytes, expiring: bool) {
        if expiring || self.probing || self.deadlines.get(key).is_some() {
            self.backend.send(&[b"PEXPIRETIME", &key[..]]);
            self.pending.push(Pending::Deadline(key.clone()));
            self.probing = true;
        }
    }

    /// Brings `deadlines` up to date.
    pub(crate) fn settle_deadlines(&mut self) -> io::Result<()> {
        if self.probing { self.drain() } else { Ok(()) }
    }

    /// The connection, in RESP2 and with no reply outstanding.
    pub(crate) fn idle(&mut self) -> io::Result<&mut Backend> {
        self.set_protocol(false);
        self.drain()?;
        Ok(&mut self.backend)
    }

    /// The reply to each step that has ended, once it is sure that Redis still had its contents.
    pub(crate) fn finish(&mut self) -> io::Result<Vec<Bytes>> {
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
        self.probing = false;
        self.buffered_bytes = 0;
        Ok(())
    }

    fn receive(&mut self, expect: Expect) -> io::Result<()> {
        match expect {
            Expect::Success => self.backend.value()?.succeeded()?,
            Expect::Anything => drop(self.backend.relay(&mut self.step, 0)?),
            Expect::Reply => {
                let room = MAX_REPLY_BYTES.saturating_sub(self.steps_bytes + self.step.len());
                if !self.backend.relay(&mut self.step, room)? {
                    let error = resp::error("ERR the command ran, but its reply exceeds 256 MiB");
                    self.step.extend_from_slice(&error);
                }
            }
            Expect::ReplyOfExec => {
                let header = self.backend.header()?;
                if header.kind != Kind::Array || header.length != Some(1) {
                    return Err(io::Error::other("it refused a transaction"));
                }
                self.receive(Expect::Reply)?;
            }
            Expect::TimeToLive(time, now) => {
                let deadline = self.backend.value()?.integer()?;
                let reply = expiry::time_to_live(deadline, time, now);
                self.step.extend_from_slice(&reply);
            }
            Expect::Page(tag) => match self.backend.value()? {
                Value::Error(error) => self.step.extend_from_slice(&error),
                page => {
                    let page = page.page()?;
                    resp::put_header(&mut self.step, Kind::Array, 2);
                    resp::put_bulk(&mut self.step, &tag.seal(&page.cursor));
                    resp::put_strings(&mut self.step, Kind::Array, &page.items);
                }
            },
        }
        Ok(())
    }
}
