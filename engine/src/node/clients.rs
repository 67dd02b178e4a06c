//! Requests between their arrival and the state machine.

use std::{collections::VecDeque, time::Duration};

use baxos_consensus::{BatchId, Choice, Entry, ReadRound};
use bytes::Bytes;
use tracing::debug_span;

use super::Node;
use crate::{Reply, Request, RequestError};

/// A batch is sealed once it passes this size.
const BATCH_BYTES: usize = 512 << 10;
/// The requests of a batch share a timeout, so they must have arrived within this of each other.
const MAX_BATCH_SPAN: Duration = Duration::from_secs(1);
/// After the process has been stopped for this long, it refuses writes for a moment. They have waited in its sockets
/// for an unknown time, and their clients may have given up long ago.
const LONG_PAUSE: Duration = Duration::from_secs(2);
const REFUSE_AFTER_PAUSE: Duration = Duration::from_millis(250);

struct Unsealed {
    entry: Entry,
    reply: Reply,
    arrived_at: Duration,
}

pub(super) type Read = (Option<Bytes>, Reply);

/// The caller limits how many requests are under way, and so the size of these queues.
#[derive(Default)]
pub(super) struct Clients {
    unsealed: VecDeque<Unsealed>,
    pub(super) unsealed_bytes: usize,
    refusing_until: Duration,
    pub(super) sealed: VecDeque<(BatchId, Vec<Reply>)>,
    polling: VecDeque<(ReadRound, Read)>,
    /// Each may be served once this choice is applied.
    pub(super) readable: VecDeque<(Choice, Read)>,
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
            Request::Submit(entry, growth) => {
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
            Request::Read(query) => {
                reply.enter_stage(|request| debug_span!(parent: request, "poll majority"));
                self.clients
                    .polling
                    .push_back((self.core.read(), (query, reply)));
            }
        }
    }

    pub(super) fn expire_unsealed(&mut self) {
        let has_timed_out =
            |request: &mut Unsealed| self.now > request.arrived_at + self.settings.request_timeout;
        while let Some(Unsealed { entry, reply, .. }) =
            self.clients.unsealed.pop_front_if(has_timed_out)
        {
            self.clients.unsealed_bytes -= entry.weight();
            reply.send(Err(RequestError::TimedOut));
        }
    }

    pub(super) fn seal_at(&self) -> Option<Duration> {
        self.clients.unsealed.front().and_then(|_| {
            self.core
                .seal_at(self.clients.unsealed_bytes >= BATCH_BYTES)
        })
    }

    /// Seals what is due, and says whether there was anything.
    pub(super) fn seal(&mut self) -> bool {
        if self.seal_at().is_none_or(|at| at > self.now) {
            return false;
        }
        let (mut entries, mut replies, mut bytes) = (Vec::new(), Vec::new(), 0);
        let first_at = self.clients.unsealed[0].arrived_at;
        let mut last_at = first_at;
        while let Some(Unsealed {
            entry,
            mut reply,
            arrived_at,
        }) = self.clients.unsealed.pop_front_if(|next| {
            bytes < BATCH_BYTES && next.arrived_at <= first_at + MAX_BATCH_SPAN
        }) {
            last_at = arrived_at;
            reply.enter_stage(|request| debug_span!(parent: request, "decide"));
            bytes += entry.weight();
            entries.push(entry);
            replies.push(reply);
        }
        self.clients.unsealed_bytes -= bytes;
        self.actions.push_back(super::Action::Sealed {
            entries: entries.len(),
        });
        let timeout = (last_at + self.settings.request_timeout).saturating_sub(self.now);
        self.clients
            .sealed
            .push_back((self.core.seal(entries, timeout), replies));
        true
    }

    pub(super) fn on_readable(&mut self, round: ReadRound) {
        while let Some((_, read)) = self
            .clients
            .polling
            .pop_front_if(|(awaited, _)| *awaited <= round)
        {
            self.clients
                .readable
                .push_back((self.core.synod().delivered(), read));
        }
    }

    /// Batches that reached the state machine inside a snapshot have no replies to give.
    pub(super) fn abandon_skipped_batches(&mut self) {
        let skipped = |(id, _): &mut (BatchId, _)| self.snapshots.covers(*id);
        while let Some((_, replies)) = self.clients.sealed.pop_front_if(skipped) {
            replies
                .into_iter()
                .for_each(|reply| reply.send(Err(RequestError::TimedOut)));
        }
    }

    /// Without a majority, callers are told at once rather than left to their timeouts.
    pub(super) fn turn_clients_away(&mut self) {
        let Clients {
            unsealed,
            sealed,
            polling,
            ..
        } = &mut self.clients;
        let unsent = unsealed
            .drain(..)
            .map(|request| request.reply)
            .chain(polling.drain(..).map(|(_, (_, reply))| reply));
        unsent.for_each(|reply| reply.send(Err(RequestError::NoMajority)));
        let frontier = self.core.synod().frontier();
        while let Some((_, replies)) = sealed.pop_back_if(|(id, _)| !frontier.covers(*id)) {
            replies
                .into_iter()
                .for_each(|reply| reply.send(Err(RequestError::TimedOut)));
        }
        self.clients.unsealed_bytes = 0;
    }
}
