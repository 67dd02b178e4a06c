//! Catching up: asking peers for missing decisions, batches and snapshots, and keeping history for them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::Core;
use super::peers::{CONTACT, Peer, Peers};
use crate::{Batch, BatchId, Choice, MemberId, Message, Output, ids::Stream};

const MAX_PULL_BYTES: usize = 4 << 20;
/// A member that lacks a majority has a round trip that grows for ever, and it must still catch up.
const MAX_RTT: Duration = Duration::from_millis(500);
/// A peer that pulled an origin's batches is passed the next ones for this long: its own link to it is poor.
const PASS_ON_FOR: Duration = Duration::from_secs(3);
/// History from before the newest snapshot is kept up to this size, and only while a live peer needs it.
const MAX_SPARE_HISTORY_BYTES: usize = 256 << 20;
/// A peer that is sent a snapshot needs the history since. It has this long to install it and ask.
const PIN_HISTORY_FOR: Duration = Duration::from_secs(20);

/// Something we lack, measured along a counter: choices, or the sequence of a stream.
#[derive(Debug)]
struct Gap {
    target: u64,
    /// How far we had got when we last looked.
    reached: u64,
    /// When it was noticed, last asked for, or last narrowed. Waits count from here in the round trips of the moment,
    /// since one fixed during an outage would outlast it many times over.
    since: Duration,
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
            (gap.asked, gap.since) = (1, now);
        }
        gap.reached = reached;
        let wait = match gap.asked {
            0 if closed.is_some_and(|gap| gap.asked > 0) => Duration::ZERO,
            0 => grace.min(MAX_RTT),
            asked => rtt.min(MAX_RTT) * (1 << asked.min(4)),
        };
        (now >= gap.since + wait).then(|| {
            (gap.target, gap.since) = (target, now);
            gap.asked += 1;
            gap
        })
    }

    /// The nearest peer that passes a test, or after fruitless asking the next nearest.
    ///
    /// A link keeps its order, so a peer's answer is still on its way until it has echoed a later ping. Asking
    /// it again before that would only put a second copy on a link that is slow already.
    fn source(
        &mut self,
        peers: &Peers,
        now: Duration,
        test: impl Fn(&Peer) -> bool,
    ) -> Option<MemberId> {
        let mut sources: Vec<_> = peers.in_touch(now).filter(|(_, peer)| test(peer)).collect();
        sources.sort_by_key(|(_, peer)| (peer.is_distrusted(now), peer.round_trip(now)));
        let (id, peer) = sources[(self.asked - 1).checked_rem(sources.len())?];
        let answered = self
            .asked_at
            .get(&id)
            .is_none_or(|&at| peer.has_echoed_since(at));
        answered.then(|| self.asked_at.insert(id, now)).map(|_| id)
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
        self.repair
            .pass_on_until
            .retain(|_, until| self.now < *until);
        self.repair
            .pinned_until
            .retain(|_, until| self.now < *until);
        self.ask_for_decisions();
        self.ask_for_batches();
        if self.now >= self.repair.trim_at && self.synod.trimmed() < self.repair.snapshot {
            self.repair.trim_at = self.now + Duration::from_secs(1);
            self.trim_history();
        }
    }

    fn trim_history(&mut self) {
        let (trimmed, snapshot) = (self.synod.trimmed(), self.repair.snapshot);
        // A peer on a choked link may be too far behind on our pings to be in touch, and it needs the history most.
        let following =
            |peer: &&Peer| self.now < peer.heard_at + CONTACT && peer.status.delivered >= trimmed;
        let lagging = self
            .peers
            .iter()
            .map(|(_, peer)| peer)
            .filter(following)
            .map(|peer| peer.status.delivered);
        let pinned = self
            .repair
            .pinned_until
            .keys()
            .any(|&id| self.peers.get(id).filter(following).is_none());
        let needed_after = if pinned {
            trimmed
        } else {
            lagging.min().unwrap_or(snapshot)
        };
        let spare = || {
            self.synod
                .history_after(trimmed)
                .take_while(|decision| decision.choice <= snapshot)
        };
        let mut bytes: usize = spare().map(|decision| decision.weight()).sum();
        let doomed = spare().take_while(|decision| {
            let too_much = bytes > MAX_SPARE_HISTORY_BYTES;
            bytes -= decision.weight();
            too_much || decision.choice <= needed_after
        });
        if let Some(choice) = doomed.last().map(|decision| decision.choice) {
            self.synod.trim_through(choice);
        }
    }

    fn ask_for_decisions(&mut self) {
        let delivered = self.synod.delivered();
        let ahead = self
            .peers
            .in_touch(self.now)
            .map(|(_, peer)| peer.status.delivered)
            .max()
            .unwrap_or_default();
        let gap = &mut self.repair.decisions;
        let Some(gap) = Gap::review(gap, self.now, delivered.0, ahead.0, self.rtt, self.rtt) else {
            return;
        };
        let known = delivered + self.synod.undelivered_cuts().count() as u64;
        let can_teach =
            |peer: &Peer| (peer.status.trimmed..peer.status.delivered).contains(&delivered);
        if self
            .peers
            .in_touch(self.now)
            .any(|(_, peer)| can_teach(peer))
        {
            let knows_more = |peer: &Peer| can_teach(peer) && peer.status.delivered > known;
            if let Some(teacher) = gap.source(&self.peers, self.now, knows_more) {
                self.synod.send(teacher, Message::Fetch { after: known });
            }
        } else if let Some(holder) = gap.source(&self.peers, self.now, |peer| {
            peer.status.trimmed > delivered
        }) {
            self.synod.emit(Output::FetchSnapshot(holder));
        }
    }

    /// A long Learn was probably cut short, so the rest is asked for without delay.
    pub(super) fn learned(&mut self, count: usize) {
        if let Some(gap) = self
            .repair
            .decisions
            .as_mut()
            .filter(|gap| gap.asked > 0 && count > 1)
        {
            gap.target = gap.target.min((self.synod.delivered() + count as u64).0);
        }
    }

    fn ask_for_batches(&mut self) {
        // Votes and deliveries wait on some of them. The others a peer holds, and we may be the one to order.
        let cuts = self
            .synod
            .undelivered_cuts()
            .chain(self.synod.parked().map(|proposal| &proposal.cut));
        let needed = cuts
            .flat_map(|cut| cut.tips())
            .map(|tip| (tip, self.rtt / 4));
        let orders_all = self.rules().pulls_ahead(self);
        let holders = self.peers.in_touch(self.now).filter(|_| orders_all);
        let rumoured = holders
            .flat_map(|(_, peer)| &peer.status.holds)
            .map(|&tip| (tip, self.rtt));
        let mut lacking: BTreeMap<Stream, (BatchId, Duration)> = BTreeMap::new();
        for (tip, grace) in needed
            .chain(rumoured)
            .filter(|&(tip, _)| !self.synod.holds(tip))
        {
            let (last, least_grace) = lacking.entry(tip.stream()).or_insert((tip, grace));
            (*last, *least_grace) = (tip.max(*last), grace.min(*least_grace));
        }

        self.repair
            .batches
            .retain(|stream, _| lacking.contains_key(stream));
        for (stream, (last, grace)) in lacking {
            let (held, gap) = (
                self.synod.store().held(last),
                self.repair.batches.entry(stream).or_default(),
            );
            let Some(gap) = Gap::review(gap, self.now, held, last.sequence, grace, self.rtt) else {
                continue;
            };
            let (first, delivered, again) =
                (last.at(held + 1), self.synod.delivered(), gap.asked > 1);
            // A peer that is ahead may have delivered it, and left its stream behind.
            let has_it =
                |peer: &Peer| peer.holds(first) || again && peer.status.delivered > delivered;
            if let Some(source) = gap.source(&self.peers, self.now, |peer| {
                peer.status.trimmed <= delivered && has_it(peer)
            }) {
                self.synod.send(
                    source,
                    Message::Pull {
                        first,
                        last_sequence: last.sequence,
                    },
                );
            }
        }
    }

    pub(super) fn on_more(&mut self, from: MemberId, last_sent: BatchId) {
        if let Some(Some(gap)) = self.repair.batches.get_mut(&last_sent.stream())
            && self.synod.store().holds(last_sent)
        {
            let first = last_sent.at(self.synod.store().held(last_sent) + 1);
            gap.asked_at.insert(from, self.now);
            self.synod.send(
                from,
                Message::Pull {
                    first,
                    last_sequence: gap.target,
                },
            );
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

    pub(super) fn pass_on(&mut self, from: MemberId, batch: &Arc<Batch>) {
        let origin = batch.id.origin;
        let subscribers = self
            .repair
            .pass_on_until
            .range((origin, MemberId(0))..=(origin, MemberId(u64::MAX)));
        for (&(_, peer), _) in subscribers.filter(|&(&(_, peer), _)| peer != from) {
            self.synod.send(peer, Message::Batch(batch.clone()));
        }
    }
}
