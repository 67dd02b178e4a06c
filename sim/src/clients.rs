//! Calls to the cluster, and the checks on their answers.
//!
//! A write is linearizable if it enters the ledger between its call and its answer, and gets the ledger's reply.
//! A read is if it shows the ledger's state at a revision no older than any that a client had seen when it began.

use std::{collections::HashMap, sync::mpsc, time::Duration};

use baxos_consensus::{Change, Entry};
use baxos_engine::{Event, Growth, Reply, Request, RequestError};
use baxos_kv::{Expire, Write, decode_reply};
use baxos_proto::etcd::{
    CompactionRequest, DeleteRangeRequest, LeaseGrantRequest, LeaseKeepAliveRequest, PutRequest,
    RangeRequest, RangeResponse,
};
use bytes::Bytes;
use prost::Message;

use crate::{Cluster, runtime::Happening, secs};

/// A quota that nothing reaches. Each command adds its number, which makes it unique.
const QUOTA: u64 = 1 << 50;

pub type CallId = usize;

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Pending,
    Done(Bytes),
    Failed(RequestError),
    /// The call was dropped, as by a crash. A write may still take effect.
    Unknown,
}

enum Kind {
    Write(Box<Write>),
    /// Of this key, and no older than this revision.
    Read(Bytes, i64),
    Other,
}

pub struct Call {
    pub host: usize,
    pub began_at: Duration,
    pub ended_at: Duration,
    pub outcome: Outcome,
    kind: Kind,
    /// For a write in the ledger: its reply, and the revision after it.
    pub(crate) due: Option<(Bytes, i64)>,
}

impl Call {
    pub fn is_done(&self) -> bool {
        matches!(self.outcome, Outcome::Done(_))
    }

    pub fn is_read(&self) -> bool {
        matches!(self.kind, Kind::Read(..))
    }

    /// For a write: it has run, whatever its caller was told.
    pub fn has_run(&self) -> bool {
        self.due.is_some()
    }

    pub(crate) fn write(&self) -> Option<&Write> {
        if let Kind::Write(write) = &self.kind {
            Some(write)
        } else {
            None
        }
    }

    fn was_refused(&self) -> bool {
        matches!(
            self.outcome,
            Outcome::Failed(
                RequestError::NoMajority | RequestError::Overloaded | RequestError::NoSpace
            )
        )
    }
}

/// Reports `Unknown` if it is dropped unused.
struct Answer(CallId, Outcome, mpsc::Sender<(CallId, Outcome)>);

impl Answer {
    fn give(mut self, result: Result<Bytes, RequestError>) {
        self.1 = result.map_or_else(Outcome::Failed, Outcome::Done);
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        // Nobody listens once the run is over.
        let _ = self.2.send((self.0, self.1.clone()));
    }
}

pub(crate) struct Clients {
    calls: Vec<Call>,
    commands: HashMap<Bytes, CallId>,
    /// The highest revision that any client has been shown.
    pub(crate) seen: i64,
    sender: mpsc::Sender<(CallId, Outcome)>,
    answers: mpsc::Receiver<(CallId, Outcome)>,
}

impl Clients {
    pub(crate) fn new() -> Self {
        let (sender, answers) = mpsc::channel();
        Self {
            calls: Vec::new(),
            commands: HashMap::new(),
            seen: 0,
            sender,
            answers,
        }
    }

    /// The call of a command that has just entered the ledger.
    pub(crate) fn ordered(&mut self, command: &Bytes) -> &mut Call {
        let id = *self
            .commands
            .get(command)
            .expect("validity: a command was delivered that nobody submitted");
        let call = &mut self.calls[id];
        assert!(
            call.due.is_none(),
            "exactly once: call {id} is in the log twice"
        );
        assert!(
            !call.was_refused(),
            "validity: call {id} ran after it was refused"
        );
        call
    }
}

impl Cluster {
    pub fn calls(&self) -> &[Call] {
        &self.clients.calls
    }

    fn call(&mut self, host: usize, kind: Kind, request: Request) -> CallId {
        let (id, now) = (self.calls().len(), self.now);
        self.clients.calls.push(Call {
            host,
            began_at: now,
            ended_at: now,
            outcome: Outcome::Pending,
            kind,
            due: None,
        });
        let answer = Answer(id, Outcome::Unknown, self.clients.sender.clone());
        let reply = Reply::new(move |result| answer.give(result));
        self.schedule(now, host, Happening::Event(Event::Request(request, reply)));
        id
    }

    fn write(&mut self, host: usize, write: Write) -> CallId {
        let id = self.calls().len();
        let command = write
            .clone()
            .into_command(QUOTA + id as u64)
            .expect("the request is well formed");
        self.clients.commands.insert(command.clone(), id);
        let request = Request::Submit(Entry::Command(command), write.growth());
        self.call(host, Kind::Write(Box::new(write)), request)
    }

    /// Puts a value that no other call does.
    pub fn put(&mut self, host: usize, key: &str) -> CallId {
        self.put_with(host, key, 0, 0)
    }

    /// The same, padded to a size, and under a lease unless that is 0.
    pub fn put_with(&mut self, host: usize, key: &str, bytes: usize, lease: i64) -> CallId {
        let mut value = self.calls().len().to_string().into_bytes();
        value.resize(bytes.max(value.len()), b' ');
        let (key, value) = (key.to_owned().into(), value.into());
        self.write(
            host,
            Write::Put(PutRequest {
                key,
                value,
                lease,
                ..PutRequest::default()
            }),
        )
    }

    pub fn delete(&mut self, host: usize, key: &str) -> CallId {
        self.write(
            host,
            Write::DeleteRange(DeleteRangeRequest {
                key: key.to_owned().into(),
                ..Default::default()
            }),
        )
    }

    /// Drops all history but the newest revision.
    pub fn compact(&mut self, host: usize) -> CallId {
        self.write(
            host,
            Write::Compact(CompactionRequest {
                revision: self.ledger.revision(),
                physical: false,
            }),
        )
    }

    pub fn grant(&mut self, host: usize, id: i64, ttl: i64) -> CallId {
        self.write(host, Write::Grant(LeaseGrantRequest { id, ttl }))
    }

    pub fn renew(&mut self, host: usize, id: i64) -> CallId {
        self.write(host, Write::Renew(LeaseKeepAliveRequest { id }))
    }

    pub fn expire(&mut self, host: usize) -> CallId {
        self.write(host, Write::Expire(Expire {}))
    }

    pub fn has_leases(&self) -> bool {
        self.ledger.has_leases()
    }

    /// Has each ready member that sees an overdue lease propose its end, as the etcd server does on a timer.
    pub fn tend_leases(&mut self) {
        for index in 0..self.hosts.len() {
            let host = &self.hosts[index];
            let Some(replica) = host.replica().filter(|_| host.is_ready()) else {
                continue;
            };
            if replica
                .reader
                .view()
                .has_overdue_lease(replica.node.core().time())
            {
                self.expire(index);
            }
        }
    }

    pub fn get(&mut self, host: usize, key: &str) -> CallId {
        let range = RangeRequest {
            key: key.to_owned().into(),
            ..RangeRequest::default()
        };
        let request = Request::Read(Some(range.encode_to_vec().into()));
        self.call(host, Kind::Read(range.key, self.clients.seen), request)
    }

    pub fn change(&mut self, host: usize, change: Change) -> CallId {
        self.trace(host, format_args!("is asked for {change:?}"));
        self.call(
            host,
            Kind::Other,
            Request::Submit(Entry::Change(Box::new(change)), Growth::None),
        )
    }

    /// Has every member hash its state. The marker is the id of the call.
    pub(crate) fn mark(&mut self, host: usize) -> CallId {
        self.call(
            host,
            Kind::Other,
            Request::Submit(Entry::Marker(self.calls().len() as u64), Growth::None),
        )
    }

    pub fn take_snapshot(&mut self, host: usize) -> CallId {
        self.call(host, Kind::Other, Request::Snapshot)
    }

    /// Runs until a call has ended.
    pub fn outcome(&mut self, call: CallId) -> Outcome {
        self.run_until(secs(60), "a call ends", |cluster| {
            cluster.calls()[call].outcome != Outcome::Pending
        });
        self.calls()[call].outcome.clone()
    }

    /// Makes a call, and runs until it has succeeded.
    pub fn must(&mut self, call: impl FnOnce(&mut Self) -> CallId) -> Bytes {
        let call = call(self);
        match self.outcome(call) {
            Outcome::Done(reply) => reply,
            other => panic!("progress: call {call} ended as {other:?}\n{self}"),
        }
    }

    pub(crate) fn collect_answers(&mut self) {
        while let Ok((id, outcome)) = self.clients.answers.try_recv() {
            self.trace(
                self.calls()[id].host,
                format_args!("ends call {id}: {outcome:?}"),
            );
            let call = &mut self.clients.calls[id];
            (call.outcome, call.ended_at) = (outcome, self.now);
            assert!(
                !call.was_refused() || call.due.is_none(),
                "validity: call {id} was refused after it ran"
            );
            let shown = match (&call.outcome, &call.kind) {
                (Outcome::Done(reply), Kind::Write(_)) => {
                    let (due, revision) = call
                        .due
                        .as_ref()
                        .expect("validity: a write was answered before it was decided");
                    assert_eq!(
                        reply, due,
                        "linearizability: write {id} got the wrong reply"
                    );
                    *revision
                }
                (Outcome::Done(reply), Kind::Read(key, oldest)) => {
                    let response: RangeResponse =
                        decode_reply(reply.clone()).expect("a read of one key succeeds");
                    let revision = response.header.expect("a response has a header").revision;
                    assert!(
                        revision >= *oldest,
                        "linearizability: read {id} is at {revision}, after {oldest} was seen"
                    );
                    let due = self.ledger.value_at(key, revision);
                    assert_eq!(
                        response.kvs.first(),
                        due,
                        "linearizability: read {id} got the wrong value"
                    );
                    revision
                }
                _ => 0,
            };
            self.clients.seen = self.clients.seen.max(shown);
        }
    }
}
