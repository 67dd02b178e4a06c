//! Calls to the cluster, and the checks on their answers.
//!
//! A write is linearizable if it enters the ledger between its call and its answer, and gets the
//! ledger's reply. A read is if it shows the ledger's state at a revision no older than any that a
//! client had seen when it began.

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

use crate::{Cluster, runtime::SimEvent, secs};

/// A quota that nothing reaches. Each command adds its number, which makes it unique.
const QUOTA: u64 = 1 << 50;

/// Far beyond any request timeout that a scenario waits out.
const MAX_CALL_TIME: Duration = secs(60);

/// An index into [`Cluster::calls`].
pub type CallId = usize;

/// What the caller has been told.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// Nothing yet.
    Pending,
    /// The reply.
    Done(Bytes),
    /// Whether a write may still run depends on the error.
    Failed(RequestError),
    /// The call was dropped, as by a crash. A write may still take effect.
    Unknown,
}

enum Kind {
    Write(Box<Write>),
    Read {
        key: Bytes,
        /// The highest revision that any client had seen when it began.
        min_revision: i64,
    },
    Other,
}

/// One request of one client.
pub struct Call {
    /// Where it was sent.
    pub host: usize,
    /// In true time, as is `ended_at`.
    pub began_at: Duration,
    /// Equal to `began_at` while it is pending.
    pub ended_at: Duration,
    /// As the caller sees it.
    pub outcome: Outcome,
    kind: Kind,
    /// For a write that is in the ledger.
    pub(crate) expected: Option<Expected>,
}

impl Call {
    /// Whether it has succeeded.
    pub fn is_done(&self) -> bool {
        matches!(self.outcome, Outcome::Done(_))
    }

    /// Whether it is a [`Cluster::get`].
    pub fn is_read(&self) -> bool {
        matches!(self.kind, Kind::Read { .. })
    }

    /// For a write: it has run, whatever its caller was told.
    pub fn has_run(&self) -> bool {
        self.expected.is_some()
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

/// What the ledger's store made of a write.
pub(crate) struct Expected {
    pub(crate) reply: Bytes,
    /// The store's revision after it.
    pub(crate) revision: i64,
}

struct Answer {
    call: CallId,
    outcome: Outcome,
}

/// Sends its answer when it is dropped, which is `Unknown` unless another was given.
struct Responder {
    call: CallId,
    outcome: Outcome,
    sender: mpsc::Sender<Answer>,
}

impl Responder {
    fn respond(mut self, result: Result<Bytes, RequestError>) {
        self.outcome = result.map_or_else(Outcome::Failed, Outcome::Done);
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        let answer = Answer {
            call: self.call,
            outcome: self.outcome.clone(),
        };
        // Nobody listens once the run is over.
        let _ = self.sender.send(answer);
    }
}

pub(crate) struct Clients {
    calls: Vec<Call>,
    commands: HashMap<Bytes, CallId>,
    /// The highest revision that any client has been shown.
    pub(crate) seen: i64,
    sender: mpsc::Sender<Answer>,
    answers: mpsc::Receiver<Answer>,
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
            call.expected.is_none(),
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
    /// Every call so far, in the order in which they began.
    pub fn calls(&self) -> &[Call] {
        &self.clients.calls
    }

    fn call(&mut self, host: usize, kind: Kind, request: Request) -> CallId {
        let id = self.calls().len();
        let now = self.now;
        self.clients.calls.push(Call {
            host,
            began_at: now,
            ended_at: now,
            outcome: Outcome::Pending,
            kind,
            expected: None,
        });

        let responder = Responder {
            call: id,
            outcome: Outcome::Unknown,
            sender: self.clients.sender.clone(),
        };
        let reply = Reply::new(move |result| responder.respond(result));
        self.schedule(now, host, SimEvent::Node(Event::Request(request, reply)));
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
        let put = PutRequest {
            key: key.to_owned().into(),
            value: value.into(),
            lease,
            ..PutRequest::default()
        };
        self.write(host, Write::Put(put))
    }

    /// Deletes one key, which need not exist.
    pub fn delete(&mut self, host: usize, key: &str) -> CallId {
        let delete = DeleteRangeRequest {
            key: key.to_owned().into(),
            ..Default::default()
        };
        self.write(host, Write::DeleteRange(delete))
    }

    /// Drops all history but the newest revision.
    pub fn compact(&mut self, host: usize) -> CallId {
        let compaction = CompactionRequest {
            revision: self.ledger.revision(),
            physical: false,
        };
        self.write(host, Write::Compact(compaction))
    }

    /// Grants a lease of `ttl` seconds. The ledger checks that it does not end early.
    pub fn grant(&mut self, host: usize, id: i64, ttl: i64) -> CallId {
        self.write(host, Write::Grant(LeaseGrantRequest { id, ttl }))
    }

    /// Starts a lease's TTL again.
    pub fn renew(&mut self, host: usize, id: i64) -> CallId {
        self.write(host, Write::Renew(LeaseKeepAliveRequest { id }))
    }

    /// Asks for the end of every lease that is overdue when the command runs.
    pub fn expire(&mut self, host: usize) -> CallId {
        self.write(host, Write::Expire(Expire {}))
    }

    /// Whether any lease lives at the end of the ledger.
    pub fn has_leases(&self) -> bool {
        self.ledger.has_leases()
    }

    /// Has each ready member that sees an overdue lease propose its end, as the etcd server does on
    /// a timer.
    pub fn expire_overdue_leases(&mut self) {
        for index in 0..self.hosts.len() {
            let host = &self.hosts[index];
            let Some(replica) = host.replica().filter(|_| host.is_ready()) else {
                continue;
            };
            let time = replica.node.core().time();
            if replica.reader.view().has_overdue_lease(time) {
                self.expire(index);
            }
        }
    }

    /// A linearizable read of one key.
    pub fn get(&mut self, host: usize, key: &str) -> CallId {
        let range = RangeRequest {
            key: key.to_owned().into(),
            ..RangeRequest::default()
        };
        let request = Request::Read(Some(range.encode_to_vec().into()));
        let kind = Kind::Read {
            key: range.key,
            min_revision: self.clients.seen,
        };
        self.call(host, kind, request)
    }

    /// Asks for a membership change. The reply is the text of its refusal, or empty.
    pub fn change(&mut self, host: usize, change: Change) -> CallId {
        self.trace(host, format_args!("is asked for {change:?}"));
        let entry = Entry::Change(Box::new(change));
        self.call(host, Kind::Other, Request::Submit(entry, Growth::None))
    }

    /// Has every member hash its state. The marker is the id of the call.
    pub(crate) fn mark(&mut self, host: usize) -> CallId {
        let entry = Entry::Marker(self.calls().len() as u64);
        self.call(host, Kind::Other, Request::Submit(entry, Growth::None))
    }

    /// Ends once the host's snapshot covers all that it has delivered.
    pub fn take_snapshot(&mut self, host: usize) -> CallId {
        self.call(host, Kind::Other, Request::Snapshot)
    }

    /// Runs until a call has ended.
    pub fn outcome(&mut self, call: CallId) -> Outcome {
        self.run_until(MAX_CALL_TIME, "a call ends", |cluster| {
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

    /// Ends the calls that have been answered, and checks each answer.
    pub(crate) fn collect_answers(&mut self) {
        while let Ok(Answer { call: id, outcome }) = self.clients.answers.try_recv() {
            let host = self.calls()[id].host;
            self.trace(host, format_args!("ends call {id}: {outcome:?}"));

            let call = &mut self.clients.calls[id];
            call.outcome = outcome;
            call.ended_at = self.now;
            assert!(
                !call.was_refused() || !call.has_run(),
                "validity: call {id} was refused after it ran"
            );

            if let Some(shown) = self.check_reply(id) {
                self.clients.seen = self.clients.seen.max(shown);
            }
        }
    }

    /// Returns the revision that the caller has been shown, if any.
    fn check_reply(&self, id: CallId) -> Option<i64> {
        let call = &self.calls()[id];
        let Outcome::Done(reply) = &call.outcome else {
            return None;
        };

        match &call.kind {
            Kind::Write(_) => {
                let Some(expected) = &call.expected else {
                    panic!("validity: a write was answered before it was decided");
                };
                assert_eq!(
                    *reply, expected.reply,
                    "linearizability: write {id} got the wrong reply"
                );
                Some(expected.revision)
            }
            Kind::Read { key, min_revision } => {
                let response: RangeResponse =
                    decode_reply(reply.clone()).expect("a read of one key succeeds");
                let revision = response.header.expect("a response has a header").revision;
                assert!(
                    revision >= *min_revision,
                    "linearizability: read {id} is at {revision}, after {min_revision} was seen"
                );

                let expected = self.ledger.value_at(key, revision);
                assert_eq!(
                    response.kvs.first(),
                    expected,
                    "linearizability: read {id} got the wrong value"
                );
                Some(revision)
            }
            Kind::Other => None,
        }
    }
}
