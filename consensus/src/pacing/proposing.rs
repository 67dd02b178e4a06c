//! When to seal and to propose, and who is sent which batch.

use std::{sync::Arc, time::Duration};

use super::Core;
use crate::{Batch, BatchId, Choice, Cut, Entry, MemberId, Message, Output, Proposal, Version};

/// A member seals no more while this much of its own is undelivered.
const MAX_IN_FLIGHT_BYTES: usize = 32 << 20;
/// For origins that were late a while ago and are not now. A busy link has spikes of its own, and relaying without a
/// limit would make the proposer's links the busiest, as a leader's are.
const PRECAUTION_BYTES_PER_SECOND: f64 = 768e3;
const PRECAUTION_BURST: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Proposing {
    sealed_at: Option<Duration>,
    /// Our last batch that was not a tick.
    last_requests: Option<BatchId>,
    /// Proposals are spaced so that a window of them lasts two round trips.
    next_proposal_at: Duration,
    /// The oldest choice in flight, and since when it has been that.
    oldest: (Choice, Duration),
    /// When the allowance will have made up for what was relayed as a precaution.
    precautions_paid_at: Duration,
}

impl Core {
    pub(crate) fn has_batches_in_flight(&self) -> bool {
        let last = self.synod.last_sealed();
        last.sequence > 0
            && !self.synod.store().frontier().covers(last)
            && self.voters().get(last.origin).is_some()
    }

    /// Ticks are left out: an idle cluster should stay quiet.
    pub(super) fn has_requests_in_flight(&self) -> bool {
        let is_undelivered = |id| !self.synod.frontier().covers(id);
        self.has_batches_in_flight() && self.proposing.last_requests.is_some_and(is_undelivered)
    }

    pub(super) fn since_seal(&self) -> Option<Duration> {
        self.proposing
            .sealed_at
            .map(|sealed_at| self.now - sealed_at)
    }

    /// When waiting entries should be sealed: at once if nothing of ours is in flight or a batch is full.
    /// `None` until the member has a majority and room.
    pub fn seal_at(&self, batch_is_full: bool) -> Option<Duration> {
        let room = self
            .synod
            .store()
            .waiting_bytes(self.synod.last_sealed().stream())
            < MAX_IN_FLIGHT_BYTES;
        let able = room && self.has_majority() && self.voters().get(self.synod.me()).is_some();
        let waits_from = self
            .proposing
            .sealed_at
            .filter(|_| self.has_requests_in_flight() && !batch_is_full);
        able.then_some(waits_from.map_or(self.now, |sealed_at| {
            sealed_at + self.config.max_batch_delay
        }))
    }

    /// Makes a batch and sends it off. Call it only when `seal_at` has come. From version 2 on, a batch that is
    /// not ordered within `timeout` and [`crate::MAX_LEAD_MS`] expires.
    pub fn seal(&mut self, mut entries: Vec<Entry>, timeout: Duration) -> BatchId {
        let mut sealed_ms = self.uptime.reading_ms();
        if self.synod.version() == Version::V1 {
            sealed_ms = self.v1_time_ms();
        } else {
            entries.push(Entry::Stamp(Box::new(
                self.stamp(timeout)
                    .expect("a majority has told us its dates"),
            )));
        }
        entries.shrink_to_fit();

        let batch = self.synod.seal(entries, sealed_ms);
        self.proposing.sealed_at = Some(self.now);
        if batch.stamp().is_some() {
            self.uptime.report_stall(batch.id);
        }
        if !batch.is_tick() {
            self.proposing.last_requests = Some(batch.id);
            self.note_activity();
        }

        let id = batch.id;
        match self.rules().batch_recipient(self) {
            Some(leader) => self.synod.send(leader, Message::Batch(batch)),
            None => self.synod.emit(Output::Broadcast(Message::Batch(batch))),
        }
        id
    }

    pub(super) fn on_batch(&mut self, from: MemberId, batch: &Arc<Batch>) {
        if self.synod.on_batch(batch) {
            if !batch.is_tick() {
                self.note_activity();
            }
            self.pass_on(from, batch);
        }
    }

    pub(super) fn proposal_deadline(&self) -> Option<Duration> {
        Some(self.proposing.next_proposal_at).filter(|&at| at > self.now && self.is_winning())
    }

    /// Makes one proposal if one is due, and says whether it did.
    pub(super) fn propose(&mut self) -> bool {
        let Some(attempt) = self.synod.attempt().filter(|attempt| attempt.won) else {
            return false;
        };
        if self.lacks_fresh_stamp() {
            return false;
        }
        let covered = attempt.covered.clone();
        let awaited = self
            .peers
            .iter()
            .map(|(_, peer)| peer.status.highest)
            .max()
            .unwrap_or_default();
        let fill_through = self.must_reach().max(awaited);
        let filling = attempt
            .in_flight
            .last_key_value()
            .is_some_and(|(&last, _)| last < fill_through);
        if self.now < self.proposing.next_proposal_at && !attempt.in_flight.is_empty() && !filling {
            return false;
        }

        let scope = self.rules().scope(fill_through);
        let Some(proposal) = self.synod.next_proposal(scope) else {
            return false;
        };
        let spacing = 2 * self.rtt / self.synod.schedule().window() as u32;
        self.proposing.next_proposal_at = self.now + spacing.min(self.config.max_batch_delay);
        let is_tick = |tip| {
            self.synod
                .store()
                .get(tip)
                .is_some_and(|batch| batch.is_tick())
        };
        if proposal.cut.is_empty() || !proposal.cut.tips().all(is_tick) {
            self.note_activity();
        }
        self.relay(&proposal, &covered);
        self.synod.put_forward(proposal);
        true
    }

    /// Sends ahead of a proposal the batches that the acceptors may not have: a leader's followers send theirs
    /// only to it, and an erratic origin's may reach the others late.
    fn relay(&mut self, proposal: &Proposal, proposed_before: &Cut) {
        let (now, me, forwarded) = (self.now, self.synod.me(), self.rules().relays_every_batch());
        for tip in proposal.cut.tips().filter(|tip| tip.origin != me) {
            let origin = self.peers.get(tip.origin).filter(|_| !forwarded);
            let (precaution, paid_at) = (
                origin.is_some_and(|it| !it.late),
                &mut self.proposing.precautions_paid_at,
            );
            if origin.is_some_and(|it| !it.is_distrusted(now))
                || precaution && *paid_at > now + PRECAUTION_BURST
            {
                continue;
            }
            let store = self.synod.store();
            let sent = proposed_before
                .sequence_in(tip)
                .max(store.frontier().sequence_in(tip));
            let batches: Vec<_> = (sent + 1..=tip.sequence)
                .map_while(|at| store.get(tip.at(at)).cloned())
                .collect();
            for (id, peer) in self.peers.in_touch(now).filter(|&(id, _)| id != tip.origin) {
                for batch in batches.iter().filter(|batch| !peer.holds(batch.id)) {
                    self.synod.send(id, Message::Batch(batch.clone()));
                    if precaution {
                        let cost = Duration::from_secs_f64(
                            batch.weight() as f64 / PRECAUTION_BYTES_PER_SECOND,
                        );
                        *paid_at = now.max(*paid_at) + cost;
                    }
                }
            }
        }
    }

    /// Says again what a broken connection may have lost, once our try has been stuck for a while.
    pub(super) fn repeat_if_stuck(&mut self) {
        let Some(attempt) = self.synod.attempt() else {
            return;
        };
        let (oldest, since) = &mut self.proposing.oldest;
        let idle = attempt.won
            && attempt.in_flight.is_empty()
            && self.synod.schedule().newest().0 <= self.synod.delivered();
        let everyone = || self.synod.schedule().everyone().map(|member| member.id);
        let silent: Vec<_> = everyone()
            .filter(|&id| id != self.synod.me() && !attempt.has_promise_of(id))
            .collect();
        if *oldest != self.synod.delivered() || idle && silent.is_empty() {
            (*oldest, *since) = (self.synod.delivered(), self.now);
        }
        if self.now < *since + self.rtt * 3 / 2 {
            return;
        }
        *since = self.now;
        let in_flight: Vec<_> = attempt.in_flight.values().cloned().collect();
        let rejected_by = attempt.rejected_by.clone();
        let worth_asking = |id: &MemberId| {
            !rejected_by.contains(id)
                && self
                    .peers
                    .get(*id)
                    .is_some_and(|peer| peer.is_in_touch(self.now))
        };
        for member in silent.into_iter().filter(worth_asking).collect::<Vec<_>>() {
            self.synod.prepare_again(member);
        }
        in_flight
            .into_iter()
            .for_each(|proposal| self.synod.put_forward(proposal));
    }
}
