//! Requests between their arrival and the state machine.

use std::{collections::VecDeque, time::Duration};

use baxos_consensus::{Choice, Entry, ReadRound};
use tracing::{Span, debug_span};

use super::{Action, Node};
use crate::applier::{BatchReplies, PendingRead};
use crate::{Growth, Reply, Request, RequestError};

/// A batch is sealed once it passes this size, so that votes on the same link do not wait long
/// behind it.
const MAX_BATCH_BYTES: usize = 512 << 10;
/// The requests of a batch share a timeout, so they must have arrived within this of each other.
const MAX_BATCH_SPAN: Duration = Duration::from_secs(1);
/// After the process has been stopped for this long, it refuses writes for a moment. They have
/// waited in its sockets for an unknown time, and their clients may have given up long ago.
const LONG_PAUSE: Duration = Duration::from_secs(2);
/// Long enough to read what the sockets held.
const REFUSE_AFTER_PAUSE: Duration = Duration::from_millis(250);

/// A write that is in no batch yet.
struct Unsealed {
    entry: Entry,
    reply: Reply,
    arrived_at: Duration,
}

/// A read, and the round or the choice that it waits for.
pub(super) struct WaitingRead<T> {
    pub(super) until: T,
    pub(super) read: PendingRead,
}

/// The caller limits how many requests are under way, and so the size of these queues.
#[derive(Default)]
pub(super) struct Clients {
    unsealed: VecDeque<Unsealed>,
    pub(super) unsealed_bytes: usize,
    refusing_until: Duration,
    /// In the order of their batches, until those are queued for the state machine.
    pub(super) sealed: VecDeque<BatchReplies>,
    /// Each waits for a quorum to answer its round.
    polling: VecDeque<WaitingRead<ReadRound>>,
    /// Each may be served once its choice is applied.
    pub(super) readable: VecDeque<WaitingRead<Choice>>,
}

impl Clients {
    pub(super) fn watch_for_pause(&mut self, before: Duration, now: Duration) {
        if now > before + LONG_PAUSE {
            self.refusing_until = now + REFUSE_AFTER_PAUSE;
        }
    }
}

impl Node {
    pub(super) fn on_request(&mut self, request: Request, mut reply: Reply) {
        match request {
            Request::Snapshot => self.await_snapshot(reply),
            _ if self.core.is_cut_off() || self.is_removed() => {
                reply.send(Err(RequestError::NoMajority))
            }
            _ if self.is_congested() => reply.send(Err(RequestError::Overloaded)),
            Request::Submit(..) if self.now < self.clients.refusing_until => {
                reply.send(Err(RequestError::NoMajority))
            }
            Request::Submit(entry, growth) => self.submit(entry, growth, reply),
            Request::Read(query) => {
                reply.enter_stage(|request| debug_span!(parent: request, "poll majority"));
                let until = self.core.read();
                let read = PendingRead { query, reply };
                self.clients.polling.push_back(WaitingRead { until, read });
            }
        }
    }

    fn submit(&mut self, entry: Entry, growth: Growth, mut reply: Reply) {
        assert!(
            entry.version() <= self.core.synod().version(),
            "the caller checks the cluster version"
        );
        if let Err(refusal) = self.check_space(growth) {
            return reply.send(Err(refusal));
        }

        reply.enter_stage(|request| debug_span!(parent: request, "batch"));
        self.clients.unsealed_bytes += entry.weight();
        self.clients.unsealed.push_back(Unsealed {
            entry,
            reply,
            arrived_at: self.now,
        });
    }

    pub(super) fn expire_unsealed(&mut self) {
        let timeout = self.settings.request_timeout;
        let has_timed_out = |request: &mut Unsealed| self.now > request.arrived_at + timeout;
        while let Some(request) = self.clients.unsealed.pop_front_if(has_timed_out) {
            self.clients.unsealed_bytes -= request.entry.weight();
            request.reply.send(Err(RequestError::TimedOut));
        }
    }

    pub(super) fn seal_at(&self) -> Option<Duration> {
        if self.clients.unsealed.is_empty() {
            return None;
        }
        let batch_is_full = self.clients.unsealed_bytes >= MAX_BATCH_BYTES;
        self.core.seal_at(batch_is_full)
    }

    /// Seals what is due, and says whether there was anything.
    pub(super) fn seal(&mut self) -> bool {
        if self.seal_at().is_none_or(|at| at > self.now) {
            return false;
        }

        let clients = &mut self.clients;
        let first_at = clients.unsealed[0].arrived_at;
        let mut last_at = first_at;
        let mut entries = Vec::new();
        let mut replies = Vec::new();
        let mut bytes = 0;
        let is_in_span = |next: &mut Unsealed| next.arrived_at <= first_at + MAX_BATCH_SPAN;
        while bytes < MAX_BATCH_BYTES
            && let Some(mut request) = clients.unsealed.pop_front_if(is_in_span)
        {
            last_at = request.arrived_at;
            bytes += request.entry.weight();
            entries.push(request.entry);
            let stage = |request: &Span| debug_span!(parent: request, "decide");
            request.reply.enter_stage(stage);
            replies.push(request.reply);
        }
        clients.unsealed_bytes -= bytes;
        assert_eq!(
            clients.unsealed.is_empty(),
            clients.unsealed_bytes == 0,
            "the unsealed requests are miscounted"
        );
        self.actions.push_back(Action::Sealed {
            entries: entries.len(),
        });

        // The batch must not expire while its newest caller still waits.
        let timeout = (last_at + self.settings.request_timeout).saturating_sub(self.now);
        let batch = self.core.seal(entries, timeout);
        clients.sealed.push_back(BatchReplies { batch, replies });
        true
    }

    pub(super) fn on_readable(&mut self, round: ReadRound) {
        let until = self.core.synod().delivered();
        let Clients {
            polling, readable, ..
        } = &mut self.clients;
        while let Some(WaitingRead { read, .. }) = polling.pop_front_if(|it| it.until <= round) {
            readable.push_back(WaitingRead { until, read });
        }
    }

    /// Batches that reached the state machine inside a snapshot have no replies to give.
    pub(super) fn abandon_skipped_batches(&mut self) {
        let is_skipped = |callers: &mut BatchReplies| self.snapshots.covers(callers.batch);
        while let Some(callers) = self.clients.sealed.pop_front_if(is_skipped) {
            callers.time_out();
        }
    }

    /// Without a quorum, callers are told at once rather than left to their timeouts.
    pub(super) fn fail_pending_requests(&mut self) {
        let clients = &mut self.clients;
        for request in clients.unsealed.drain(..) {
            request.reply.send(Err(RequestError::NoMajority));
        }
        clients.unsealed_bytes = 0;
        for waiting in clients.polling.drain(..) {
            waiting.read.reply.send(Err(RequestError::NoMajority));
        }

        // A sealed batch has left, and may yet be ordered. A delivered one will be answered.
        let frontier = self.core.synod().frontier();
        while let Some(callers) = clients.sealed.pop_back_if(|it| !frontier.covers(it.batch)) {
            callers.time_out();
        }
    }
}
