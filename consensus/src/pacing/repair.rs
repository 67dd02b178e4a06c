//! Catching up: asking peers for missing decisions, batches and snapshots, and keeping history for
//! them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::Core;
use super::peers::{CONTACT_TIMEOUT, Peer, Peers};
use crate::{Batch, BatchId, Choice, MemberId, Message, Output, ids::Stream};

/// An answer to a Pull ends after this much, so that votes on the same link do not wait long behind
/// it.
const MAX_PULL_BYTES: usize = 4 << 20;
/// A member that lacks a quorum has a round trip that grows for ever, and it must still catch up.
const MAX_RTT: Duration = Duration::from_millis(500);
/// A peer that pulled an origin's batches is passed the next ones for this long: its own link to it
/// is poor.
const PASS_ON_FOR: Duration = Duration::from_secs(3);
/// History from before the newest snapshot is kept up to this size, and only while a live peer
/// needs it.
const MAX_SPARE_HISTORY_BYTES: usize = 256 << 20;
/// A peer that is sent a snapshot needs the history since. It has this long to install it and ask.
const PIN_HISTORY_FOR: Duration = Duration::from_secs(20);

/// Trimming walks the history, so it is not done on every tick.
const TRIM_INTERVAL: Duration = Duration::from_secs(1);
/// The wait for an answer doubles with each fruitless request, this many times at most.
const MAX_DOUBLINGS: usize = 4;
/// A batch that a vote needs was sent at about the same time as the proposal. So it is asked for
/// after only one such part of a round trip.
const NEEDED_GRACE_PARTS: u32 = 4;

/// The batches of one stream that we know of and do not hold.
struct Missing {
    last: BatchId,
    /// How long they may take to arrive unasked.
    grace: Duration,
}

/// Something we lack, measured along a counter: choices, or the sequence of a stream.
#[derive(Debug)]
struct Gap {
    target: u64,
    /// How far we had got when we last looked.
    reached: u64,
    /// When it was noticed, last asked for, or last narrowed. Waits count from here in the round
    /// trips of the moment, since one fixed during an outage would outlast it many times over.
    since: Duration,
    /// How often we have asked since it last narrowed.
    asked: usize,
    /// When each peer was last asked.
    asked_at: BTreeMap<MemberId, Duration>,
}

impl Gap {
    /// The gap, if it is time to ask for what lies between `reached` and `target`.
    /// What is merely on its way arrives within `grace`, and is never asked for.
    fn review(
        slot: &mut Option<Self>,
        now: Duration,
        reached: u64,
        target: u64,
        grace: Duration,
        rtt: Duration,
    ) -> Option<&mut Self> {
        let closed = slot.take_if(|gap| reached >= gap.target);
        if reached >= target {
            *slot = None;
            return None;
        }
        let gap = slot.get_or_insert(Self {
            target,
            reached,
            since: now,
            asked: 0,
            asked_at: BTreeMap::new(),
        });
        if gap.asked > 0 && reached > gap.reached {
            gap.asked = 1;
            gap.since = now;
        }
        gap.reached = reached;

        let wait = match gap.asked {
            0 if closed.is_some_and(|gap| gap.asked > 0) => Duration::ZERO,
            0 => grace.min(MAX_RTT),
            asked => rtt.min(MAX_RTT) * (1 << asked.min(MAX_DOUBLINGS)),
        };
        if now < gap.since + wait {
            return None;
        }

        gap.target = target;
        gap.since = now;
        gap.asked += 1;
        Some(gap)
    }

    /// The nearest peer that passes a test, or after fruitless asking the next nearest.
    ///
    /// A link keeps its order, so a peer's answer is still on its way until it has echoed a later
    /// ping. Asking it again before that would only put a second copy on a link that is slow
    /// already.
    fn source(
        &mut self,
        peers: &Peers,
        now: Duration,
        test: impl Fn(&Peer) -> bool,
    ) -> Option<MemberId> {
        let mut sources: Vec<_> = peers.in_touch(now).filter(|(_, peer)| test(peer)).collect();
        sources.sort_by_key(|(_, peer)| (peer.is_distrusted(now), peer.round_trip(now)));
        let (id, peer) = sources[(self.asked - 1).checked_rem(sources.len())?];

        let asked_at = self.asked_at.get(&id);
        if asked_at.is_some_and(|&at| !peer.has_echoed_since(at)) {
            return None;
        }
        self.asked_at.insert(id, now);
        Some(id)
    }
}

#[derive(Debug, Default)]
pub(super) struct Repair {
    decisions: Option<Gap>,
    batches: BTreeMap<Stream, Option<Gap>>,
    /// By origin and peer.
    pass_on_until: BTreeMap<(MemberId, MemberId), Duration>,
    /// The choice of the newest durable snapshot.
    snapshot: Choice,
    /// By the peer that read our snapshot.
    pinned_until: BTreeMap<MemberId, Duration>,
    trim_at: Duration,
}

impl Core {
    /// A snapshot at this choice is durable, so the history up to it need not be kept.
    pub fn snapshot_taken(&mut self, choice: Choice) {
        self.repair.snapshot = self.repair.snapshot.max(choice);
        self.repair.trim_at = self.now;
        self.durably_delivered = self.durably_delivered.max(choice);
    }

    /// A peer is reading our snapshot, and will then need the history since.
    pub fn pin_history(&mut self, reader: MemberId) {
        self.repair
            .pinned_until
            .insert(reader, self.now + PIN_HISTORY_FOR);
    }

    pub(super) fn repair(&mut self) {
        let now = self.now;
        self.repair.pass_on_until.retain(|_, until| now < *until);
        self.repair.pinned_until.retain(|_, until| now < *until);

        self.ask_for_decisions();
        self.ask_for_batches();
        if self.now >= self.repair.trim_at && self.synod.trimmed() < self.repair.snapshot {
            self.repair.trim_at = self.now + TRIM_INTERVAL;
            self.trim_history();
        }
    }

    /// Drops what the snapshot covers, as far as no peer needs it or there is too much of it.
    fn trim_history(&mut self) {
        let needed_after = self.history_needed_after();
        let spare = || {
            let history = self.synod.history_after(self.synod.trimmed());
            history.take_while(|decision| decision.choice <= self.repair.snapshot)
        };

        let mut spare_bytes: usize = spare().map(|decision| decision.weight()).sum();
        let mut trim_through = self.synod.trimmed();
        for decision in spare() {
            if decision.choice > needed_after && spare_bytes <= MAX_SPARE_HISTORY_BYTES {
                break;
            }
            spare_bytes -= decision.weight();
            trim_through = decision.choice;
        }
        self.synod.trim_through(trim_through);
    }

    /// The choice after which some peer still needs our history.
    fn history_needed_after(&self) -> Choice {
        let trimmed = self.synod.trimmed();
        // A peer on a choked link may be too far behind on our pings to be in touch, and it needs
        // the history most.
        let is_following = |peer: &Peer| {
            self.now < peer.heard_at + CONTACT_TIMEOUT && peer.status.delivered >= trimmed
        };

        let mut readers = self.repair.pinned_until.keys();
        if readers.any(|&id| !self.peers.get(id).is_some_and(is_following)) {
            return trimmed;
        }

        let followers = self.peers.iter().filter(|(_, peer)| is_following(peer));
        let slowest = followers.map(|(_, peer)| peer.status.delivered).min();
        slowest.unwrap_or(self.repair.snapshot)
    }

    /// Asks a peer that is ahead for its decisions, or for its snapshot if all have trimmed them.
    fn ask_for_decisions(&mut self) {
        let now = self.now;
        let delivered = self.synod.delivered();
        let statuses = self.peers.in_touch(now).map(|(_, peer)| &peer.status);
        let ahead = statuses.map(|it| it.delivered).max().unwrap_or_default();
        let gap = &mut self.repair.decisions;
        let Some(gap) = Gap::review(gap, now, delivered.0, ahead.0, self.rtt, self.rtt) else {
            return;
        };

        let has_next =
            |peer: &Peer| (peer.status.trimmed..peer.status.delivered).contains(&delivered);
        if !self.peers.in_touch(now).any(|(_, peer)| has_next(peer)) {
            let has_trimmed = |peer: &Peer| peer.status.trimmed > delivered;
            if let Some(source) = gap.source(&self.peers, now, has_trimmed) {
                self.synod.emit(Output::FetchSnapshot(source));
            }
            return;
        }

        let known = delivered + self.synod.undelivered_cuts().count() as u64;
        let knows_more = |peer: &Peer| has_next(peer) && peer.status.delivered > known;
        if let Some(source) = gap.source(&self.peers, now, knows_more) {
            self.synod.send(source, Message::Fetch { after: known });
        }
    }

    /// A long Learn was probably cut short, so the rest is asked for without delay.
    pub(super) fn learned(&mut self, count: usize) {
        if let Some(gap) = &mut self.repair.decisions
            && gap.asked > 0
            && count > 1
        {
            gap.target = gap.target.min((self.synod.delivered() + count as u64).0);
        }
    }

    fn missing_batches(&self) -> BTreeMap<Stream, Missing> {
        let mut missing = BTreeMap::new();
        let mut note = |last: BatchId, grace: Duration| {
            if !self.synod.holds(last) {
                let known = missing
                    .entry(last.stream())
                    .or_insert(Missing { last, grace });
                known.last = known.last.max(last);
                known.grace = known.grace.min(grace);
            }
        };

        // Votes and deliveries wait on these.
        let parked = self.synod.parked().map(|proposal| &proposal.cut);
        for cut in self.synod.undelivered_cuts().chain(parked) {
            for tip in cut.tips() {
                note(tip, self.rtt / NEEDED_GRACE_PARTS);
            }
        }

        // A peer holds these, and we may be the one to order them.
        if self.rules().pulls_ahead(self) {
            for (_, peer) in self.peers.in_touch(self.now) {
                for &tip in &peer.status.holds {
                    note(tip, self.rtt);
                }
            }
        }
        missing
    }

    fn ask_for_batches(&mut self) {
        let missing = self.missing_batches();
        let gaps = &mut self.repair.batches;
        gaps.retain(|stream, _| missing.contains_key(stream));

        let delivered = self.synod.delivered();
        for (stream, Missing { last, grace }) in missing {
            let held = self.synod.store().held(last);
            let gap = gaps.entry(stream).or_default();
            let Some(gap) = Gap::review(gap, self.now, held, last.sequence, grace, self.rtt) else {
                continue;
            };

            let first = last.at(held + 1);
            let is_retry = gap.asked > 1;
            let may_have_it = |peer: &Peer| {
                // A peer that is ahead may have delivered it, and left its stream behind.
                let is_ahead = is_retry && peer.status.delivered > delivered;
                peer.status.trimmed <= delivered && (peer.holds(first) || is_ahead)
            };
            if let Some(source) = gap.source(&self.peers, self.now, may_have_it) {
                let pull = Message::Pull {
                    first,
                    last_sequence: last.sequence,
                };
                self.synod.send(source, pull);
            }
        }
    }

    pub(super) fn on_more(&mut self, from: MemberId, last_sent: BatchId) {
        if let Some(Some(gap)) = self.repair.batches.get_mut(&last_sent.stream())
            && self.synod.store().holds(last_sent)
        {
            let first = last_sent.at(self.synod.store().held(last_sent) + 1);
            gap.asked_at.insert(from, self.now);
            let pull = Message::Pull {
                first,
                last_sequence: gap.target,
            };
            self.synod.send(from, pull);
        }
    }

    pub(super) fn on_pull(&mut self, from: MemberId, first: BatchId, last_sequence: u64) {
        if self.rules().passes_batches_on()
            && first.origin != self.synod.me()
            && self.peers.get(from).is_some()
        {
            self.repair
                .pass_on_until
                .insert((first.origin, from), self.now + PASS_ON_FOR);
        }

        let mut bytes = 0;
        for id in (first.sequence..=last_sequence).map(|sequence| first.at(sequence)) {
            let Some(batch) = self.synod.store().get(id).cloned() else {
                return;
            };
            bytes += batch.weight();
            self.synod.send(from, Message::Batch(batch));
            if bytes > MAX_PULL_BYTES && id.sequence < last_sequence {
                return self.synod.send(from, Message::More(id));
            }
        }
    }

    /// Sends a new batch to the peers that have lately pulled from its origin.
    pub(super) fn pass_on(&mut self, from: MemberId, batch: &Arc<Batch>) {
        for &(origin, peer) in self.repair.pass_on_until.keys() {
            if origin == batch.id.origin && peer != from {
                self.synod.send(peer, Message::Batch(batch.clone()));
            }
        }
    }
}
