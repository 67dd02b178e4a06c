//! When to seal and to propose, and who is sent which batch.

use std::{sync::Arc, time::Duration};

use super::Core;
use crate::synod::MAX_WAITING_BYTES;
use crate::{Batch, BatchId, Choice, Cut, Entry, MemberId, Message, Output, Proposal, Version};

/// A member seals no more while this much of its own is undelivered.
const MAX_IN_FLIGHT_BYTES: usize = 32 << 20;
/// For origins that were late a while ago and are not now. A busy link has spikes of its own, and
/// relaying without a limit would make the proposer's links the busiest, as a leader's are.
const PRECAUTION_BYTES_PER_SECOND: f64 = 768e3;
/// How much of that allowance may be spent ahead of time.
const PRECAUTION_BURST: Duration = Duration::from_secs(1);
/// Proposals are spaced so that a window of them lasts this many round trips, but never further
/// apart than the longest batch delay.
const WINDOW_ROUND_TRIPS: u32 = 2;

// A peer that delivers a little later than the origin must still have room.
const _: () = assert!(2 * MAX_IN_FLIGHT_BYTES <= MAX_WAITING_BYTES);

#[derive(Debug, Default)]
pub(super) struct Proposing {
    sealed_at: Option<Duration>,
    /// Our last batch that was not a tick.
    last_requests: Option<BatchId>,
    next_proposal_at: Duration,
    /// The last delivered choice when `repeat_if_stuck` last looked.
    stuck_after: Choice,
    /// Since when it has been that, or when we last repeated ourselves.
    stuck_since: Duration,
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

    pub(super) fn can_seal(&self) -> bool {
        let own_stream = self.synod.last_sealed().stream();
        let has_room = self.synod.store().waiting_bytes(own_stream) < MAX_IN_FLIGHT_BYTES;
        let is_member = self.voters().get(self.synod.me()).is_some();
        has_room && is_member && self.has_majority()
    }

    /// When waiting entries should be sealed: at once if nothing of ours is in flight or a batch is
    /// full. `None` until the member has a quorum and room.
    pub fn seal_at(&self, batch_is_full: bool) -> Option<Duration> {
        if !self.can_seal() {
            return None;
        }

        let waits = self.has_requests_in_flight() && !batch_is_full;
        match self.proposing.sealed_at {
            Some(sealed_at) if waits => Some(sealed_at + self.config.max_batch_delay),
            _ => Some(self.now),
        }
    }

    /// Makes a batch and sends it off. Call it only when `seal_at` has come. From version 2 on, a
    /// batch that is not ordered within `timeout` and [`crate::MAX_LEAD_MS`] expires.
    pub fn seal(&mut self, mut entries: Vec<Entry>, timeout: Duration) -> BatchId {
        let sealed_ms = if self.synod.version() == Version::V1 {
            self.v1_time_ms()
        } else {
            let stamp = self.stamp(timeout).expect("a quorum has told us its dates");
            entries.push(Entry::Stamp(Box::new(stamp)));
            self.uptime.reading_ms()
        };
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
    pub(super) fn propose_next(&mut self) -> bool {
        let Some(attempt) = self.synod.attempt().filter(|attempt| attempt.won) else {
            return false;
        };
        if self.lacks_fresh_stamp() {
            return false;
        }

        // Choices that anyone waits for are proposed at once. The others are spaced out.
        let awaited = self.peers.iter().map(|(_, peer)| peer.status.highest);
        let fill_through = awaited.fold(self.must_reach(), Choice::max);
        let last_in_flight = attempt.in_flight.keys().next_back();
        let is_spaced = last_in_flight.is_some_and(|&last| last >= fill_through);
        if is_spaced && self.now < self.proposing.next_proposal_at {
            return false;
        }

        let proposed_before = attempt.covered.clone();
        let scope = self.rules().scope(fill_through);
        let Some(proposal) = self.synod.next_proposal(scope) else {
            return false;
        };
        let spacing = WINDOW_ROUND_TRIPS * self.rtt / self.synod.schedule().window() as u32;
        self.proposing.next_proposal_at = self.now + spacing.min(self.config.max_batch_delay);

        let store = self.synod.store();
        let is_tick = |tip| store.get(tip).is_some_and(|batch| batch.is_tick());
        if proposal.cut.is_empty() || !proposal.cut.tips().all(is_tick) {
            self.note_activity();
        }

        self.relay(&proposal, &proposed_before);
        self.synod.propose(proposal);
        true
    }

    /// Sends ahead of a proposal the batches that the acceptors may not have: a leader's followers
    /// send theirs only to it, and an erratic origin's may reach the others late.
    fn relay(&mut self, proposal: &Proposal, proposed_before: &Cut) {
        let me = self.synod.me();
        for tip in proposal.cut.tips().filter(|tip| tip.origin != me) {
            let origin = match self.peers.get(tip.origin) {
                Some(origin) if !self.rules().relays_every_batch() => origin,
                _ => {
                    self.relay_stream(tip, proposed_before);
                    continue;
                }
            };
            if !origin.is_distrusted(self.now) {
                continue;
            }

            if origin.late {
                self.relay_stream(tip, proposed_before);
            } else if self.proposing.precautions_paid_at <= self.now + PRECAUTION_BURST {
                for bytes in self.relay_stream(tip, proposed_before) {
                    let cost = Duration::from_secs_f64(bytes as f64 / PRECAUTION_BYTES_PER_SECOND);
                    let paid_at = &mut self.proposing.precautions_paid_at;
                    *paid_at = self.now.max(*paid_at) + cost;
                }
            }
        }
    }

    /// Sends the new batches up to `tip` to each peer that lacks them, and returns the weight of
    /// each copy.
    fn relay_stream(&mut self, tip: BatchId, proposed_before: &Cut) -> Vec<usize> {
        let store = self.synod.store();
        let delivered = store.frontier().sequence_in(tip);
        let first = proposed_before.sequence_in(tip).max(delivered) + 1;
        let batches: Vec<_> = (first..=tip.sequence)
            .map_while(|sequence| store.get(tip.at(sequence)).cloned())
            .collect();

        let mut weights = Vec::new();
        let peers = self.peers.in_touch(self.now);
        for (id, peer) in peers.filter(|&(id, _)| id != tip.origin) {
            for batch in batches.iter().filter(|batch| !peer.holds(batch.id)) {
                self.synod.send(id, Message::Batch(batch.clone()));
                weights.push(batch.weight());
            }
        }
        weights
    }

    /// Says again what a broken connection may have lost, once our try has been stuck for a while.
    pub(super) fn repeat_if_stuck(&mut self) {
        let Some(attempt) = self.synod.attempt() else {
            return;
        };
        let delivered = self.synod.delivered();
        let schedule = self.synod.schedule();
        let everyone = schedule.everyone().map(|member| member.id);
        let mut silent: Vec<_> = everyone
            .filter(|&id| id != self.synod.me() && !attempt.has_promise_of(id))
            .collect();

        let is_idle = attempt.won
            && attempt.in_flight.is_empty()
            && schedule.newest().since <= delivered
            && silent.is_empty();
        if is_idle || self.proposing.stuck_after != delivered {
            self.proposing.stuck_after = delivered;
            self.proposing.stuck_since = self.now;
        }

        // An answer takes one round trip. Half of another allows for jitter.
        if self.now < self.proposing.stuck_since + self.rtt * 3 / 2 {
            return;
        }
        self.proposing.stuck_since = self.now;

        let in_flight: Vec<_> = attempt.in_flight.values().cloned().collect();
        silent.retain(|&id| !attempt.rejected_by.contains(&id) && self.peer(id).in_touch);
        for member in silent {
            self.synod.prepare_again(member);
        }
        for proposal in in_flight {
            self.synod.propose(proposal);
        }
    }
}
