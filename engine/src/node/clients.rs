//! Requests between their arrival and the state machine.

use std::{collections::VecDeque, time::Duration};

use baxos_consensus::{BatchId, Choice, Entry, ReadRound};
use bytes::Bytes;
use tracing::debug_span;

use super::Node;
use crate::{Reply, Request, RequestError};

/// A batch is sealed once it passes this size.
const BATCH_BYTES: usize = 512 << 10;

pub(super) type Read = (Option<Bytes>, Reply);

/// The caller limits how many requests are under way, and so the size of these queues.
#[derive(Default)]
pub(super) struct Clients {
    unsealed: VecDeque<(Entry, Reply)>,
    unsealed_bytes: usize,
    pub(super) sealed: VecDeque<(BatchId, Vec<Reply>)>,
    polling: VecDeque<(ReadRound, Read)>,
    /// Each may be served once this choice is applied.
    pub(super) readable: VecDeque<(Choice, Read)>,
}

impl Node {
    pub(super) fn on_request(&mut self, request: Request, mut reply: Reply) {
        match request {
            Request::Snapshot => self.await_snapshot(reply),
            _ if self.core.is_cut_off() || self.is_removed() => reply.send(Err(RequestError::NoMajority)),
            _ if self.is_congested() => reply.send(Err(RequestError::Overloaded)),
            Request::Submit(entry) => {
                reply.enter_stage(|request| debug_span!(parent: request, "batch"));
                self.clients.unsealed_bytes += entry.weight();
                self.clients.unsealed.push_back((entry, reply));
            }
            Request::Read(query) => {
                reply.enter_stage(|request| debug_span!(parent: request, "poll majority"));
                self.clients.polling.push_back((self.core.read(), (query, reply)));
            }
        }
    }

    pub(super) fn seal_at(&self) -> Option<Duration> {
        self.clients.unsealed.front().and_then(|_| self.core.seal_at(self.clients.unsealed_bytes >= BATCH_BYTES))
    }

    /// Seals what is due, and says whether there was anything.
    pub(super) fn seal(&mut self) -> bool {
        if self.seal_at().is_none_or(|at| at > self.now) {
            return false;
        }
        let (mut entries, mut replies, mut bytes) = (Vec::new(), Vec::new(), 0);
        while let Some((entry, mut reply)) = self.clients.unsealed.pop_front_if(|_| bytes < BATCH_BYTES) {
            reply.enter_stage(|request| debug_span!(parent: request, "decide"));
            bytes += entry.weight();
            entries.push(entry);
            replies.push(reply);
        }
        self.clients.unsealed_bytes -= bytes;
        self.actions.push_back(super::Action::Sealed { entries: entries.len() });
        entries.shrink_to_fit();
        self.clients.sealed.push_back((self.core.seal(entries), replies));
        true
    }

    pub(super) fn on_readable(&mut self, round: ReadRound) {
        while let Some((_, read)) = self.clients.polling.pop_front_if(|(awaited, _)| *awaited <= round) {
            self.clients.readable.push_back((self.core.synod().delivered(), read));
        }
    }

    /// Batches that reached the state machine inside a snapshot have no replies to give.
    pub(super) fn abandon_skipped_batches(&mut self) {
        let skipped = |(id, _): &mut (BatchId, _)| self.snapshots.covers(*id);
        while let Some((_, replies)) = self.clients.sealed.pop_front_if(skipped) {
            replies.into_iter().for_each(|reply| reply.send(Err(RequestError::TimedOut)));
        }
    }

    /// Without a majority, callers are told at once rather than left to their timeouts.
    pub(super) fn turn_clients_away(&mut self) {
        let Clients { unsealed, sealed, polling, .. } = &mut self.clients;
        let unsent = unsealed.drain(..).map(|(_, reply)| reply).chain(polling.drain(..).map(|(_, (_, reply))| reply));
        unsent.for_each(|reply| reply.send(Err(RequestError::NoMajority)));
        let frontier = self.core.synod().frontier();
        while let Some((_, replies)) = sealed.pop_back_if(|(id, _)| !frontier.covers(*id)) {
            replies.into_iter().for_each(|reply| reply.send(Err(RequestError::TimedOut)));
        }
        self.clients.unsealed_bytes = 0;
    }
}
