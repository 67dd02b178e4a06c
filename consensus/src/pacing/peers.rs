//! What a member knows of its peers: round trips, clocks, and their last word.

use std::collections::{BTreeMap, VecDeque};
use std::{ops::RangeInclusive, time::Duration};

use super::IDLE_INTERVAL;
use crate::message::{Echo, Ping, Status};
use crate::time::Dates;
use crate::{BatchId, MemberId, Membership};

/// A peer that has echoed no new ping for this long is out of touch. It outlasts the paper's 4 s
/// delay, and ends before etcdctl's 5 s timeout, so that its user learns the cause.
pub(crate) const CONTACT_TIMEOUT: Duration = Duration::from_millis(4500);
/// Even an idle peer sends a Status three times in this long.
const MAX_STATUS_GAP: Duration = super::IDLE_INTERVAL.saturating_mul(3);
/// A link is distrusted for this long after a spike, so that a pulsing fault is not forgiven
/// between pulses.
const DISTRUST_FOR: Duration = Duration::from_secs(10);
/// A round trip is a spike if it passes the usual one by half, and by this or the cluster's RTT.
const MIN_SPIKE: Duration = Duration::from_millis(50);
/// Peers that were heard within this of each other count as heard together: over two idle
/// intervals.
const DATE_SPREAD: Duration = Duration::from_millis(250);
/// The least of this many round trips counts, which takes out passing noise.
const MAX_SAMPLES: usize = 6;
/// On each tick, the usual round trip rises by one part in this many of its distance to the present
/// one.
const CREEP_PARTS: u32 = 1024;
/// Caps what a peer reports, so that sums of round trips cannot overflow.
const MAX_REPORTED_RTT: Duration = CONTACT_TIMEOUT.saturating_mul(10);

const _: () = assert!(DATE_SPREAD.as_millis() > 2 * IDLE_INTERVAL.as_millis());

/// Our newest ping that a peer has echoed, by our clock.
#[derive(Clone, Copy, Debug)]
struct Echoed {
    left_at: Duration,
    came_back_at: Duration,
}

/// A wall clock reads at least `low_ms`, and at most `high_ms`.
#[derive(Clone, Copy)]
struct ClockBounds {
    low_ms: u64,
    high_ms: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Peer {
    pub(crate) status: Status,
    pub(crate) heard_at: Duration,
    echoed: Option<Echoed>,
    /// Its wall clock less our monotonic one.
    clock_ahead_ms: Option<RangeInclusive<i64>>,
    /// How long after an echo the next one is due.
    cadence: Duration,
    samples: VecDeque<Duration>,
    /// The round trip before any spike.
    usual: Option<Duration>,
    /// Its round trip is clearly above that now.
    pub(super) late: bool,
    distrusted_until: Duration,
}

impl Peer {
    pub(super) fn is_in_touch(&self, now: Duration) -> bool {
        self.echoed
            .is_some_and(|echoed| now < echoed.came_back_at + CONTACT_TIMEOUT)
    }

    pub(super) fn has_echoed_since(&self, then: Duration) -> bool {
        self.echoed_at().is_some_and(|left_at| left_at >= then)
    }

    /// When the newest ping that it has echoed left.
    pub(super) fn echoed_at(&self) -> Option<Duration> {
        self.echoed.map(|echoed| echoed.left_at)
    }

    fn overdue(&self, now: Duration) -> Duration {
        self.echoed.map_or(Duration::ZERO, |echoed| {
            now.saturating_sub(echoed.came_back_at + self.cadence)
        })
    }

    /// The newest round trip, which grows with the clock while an echo is overdue.
    pub(super) fn newest_round_trip(&self, now: Duration) -> Option<Duration> {
        self.samples
            .back()
            .map(|&sample| sample + self.overdue(now))
    }

    /// The same, with passing noise taken out.
    pub(super) fn round_trip(&self, now: Duration) -> Option<Duration> {
        self.samples
            .iter()
            .min()
            .map(|&sample| sample + self.overdue(now))
    }

    pub(super) fn is_distrusted(&self, now: Duration) -> bool {
        now < self.distrusted_until
    }

    pub(super) fn holds(&self, id: BatchId) -> bool {
        self.held(id) >= id.sequence
    }

    /// The sequence up to which it has said that it holds the stream of `id`.
    pub(crate) fn held(&self, id: BatchId) -> u64 {
        let mut tips = self.status.holds.iter();
        let tip = tips.find(|tip| tip.stream() == id.stream());
        tip.map_or(0, |tip| tip.sequence)
    }

    pub(super) fn echo(&self, now: Duration) -> Echo {
        Echo {
            ping: self.status.ping,
            held_for: now - self.heard_at,
        }
    }

    /// What its wall clock reads now.
    fn clock_bounds(&self, now: Duration) -> Option<ClockBounds> {
        let ahead = self.clock_ahead_ms.as_ref()?;
        let now_ms = now.as_millis() as u64;
        Some(ClockBounds {
            low_ms: now_ms.saturating_add_signed(*ahead.start()),
            high_ms: now_ms.saturating_add_signed(*ahead.end()),
        })
    }

    /// It read its clock after our ping left and before its Status came. A late Status says little,
    /// so what was known is kept unless the clock has been set since.
    fn note_clock(&mut self) {
        let Some(left_at) = self.echoed_at() else {
            return;
        };
        let wall_ms = self.status.wall_ms;
        let ahead_of = |then: Duration| wall_ms.wrapping_sub(then.as_millis() as u64).cast_signed();
        // The margins allow for both clocks being rounded to milliseconds.
        let low = ahead_of(self.heard_at).saturating_sub(1);
        let high = ahead_of(left_at).saturating_add(2);

        let known = self.clock_ahead_ms.take().unwrap_or(low..=high);
        let narrowed = low.max(*known.start())..=high.min(*known.end());
        let was_set = narrowed.is_empty();
        self.clock_ahead_ms = Some(if was_set { low..=high } else { narrowed });
    }

    fn watch_for_spike(&mut self, now: Duration, rtt: Duration) {
        let (Some(newest), Some(calm)) = (self.newest_round_trip(now), self.round_trip(now)) else {
            return;
        };
        let usual = self.usual.map_or(calm, |usual| usual.min(calm));
        self.late = newest > usual + MIN_SPIKE;
        if newest > usual * 3 / 2 + rtt.max(MIN_SPIKE) {
            self.distrusted_until = now + DISTRUST_FOR;
        }
        // It creeps up, so that a route that has changed for good comes to be trusted again.
        self.usual = Some(usual + (calm - usual).min(usual + MIN_SPIKE) / CREEP_PARTS);
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Peers {
    me: MemberId,
    peers: BTreeMap<MemberId, Peer>,
}

impl Peers {
    pub(super) fn new(me: MemberId) -> Self {
        Self {
            me,
            peers: BTreeMap::new(),
        }
    }

    pub(crate) fn get(&self, id: MemberId) -> Option<&Peer> {
        self.peers.get(&id)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (MemberId, &Peer)> {
        self.peers.iter().map(|(&id, peer)| (id, peer))
    }

    pub(crate) fn in_touch(&self, now: Duration) -> impl Iterator<Item = (MemberId, &Peer)> {
        self.iter().filter(move |(_, peer)| peer.is_in_touch(now))
    }

    /// A Status that was overtaken or repeated is not.
    pub(super) fn is_news(&self, from: MemberId, status: &Status) -> bool {
        self.get(from)
            .is_none_or(|peer| status.ping > peer.status.ping)
    }

    /// For a Status that is news.
    pub(super) fn on_status(
        &mut self,
        now: Ping,
        own_interval: Duration,
        from: MemberId,
        status: Status,
    ) {
        let peer = self.peers.entry(from).or_default();
        if let Some(Echo { ping, held_for }) = status.echo
            && ping.incarnation == now.incarnation
            && ping <= now
            && !peer.has_echoed_since(ping.sent_at)
        {
            if peer.samples.len() == MAX_SAMPLES {
                peer.samples.pop_front();
            }
            let round_trip = (now.sent_at - ping.sent_at).saturating_sub(held_for);
            peer.samples.push_back(round_trip);
            peer.echoed = Some(Echoed {
                left_at: ping.sent_at,
                came_back_at: now.sent_at,
            });
            peer.cadence = own_interval + status.interval.min(CONTACT_TIMEOUT);
        }

        peer.heard_at = now.sent_at;
        peer.status = status;
        peer.note_clock();
    }

    /// Notes spikes, and forgets silent peers that are not members.
    pub(super) fn review(
        &mut self,
        now: Duration,
        rtt: Duration,
        is_member: impl Fn(MemberId) -> bool,
    ) {
        self.peers
            .retain(|&id, peer| is_member(id) || now < peer.heard_at + CONTACT_TIMEOUT);
        for peer in self.peers.values_mut() {
            peer.watch_for_spike(now, rtt);
        }
    }

    /// Whether this member and the peers that pass a test are a quorum.
    pub(super) fn is_quorum(&self, voters: &Membership, test: impl Fn(&Peer) -> bool) -> bool {
        voters.is_quorum(|id| id == self.me || self.get(id).is_some_and(&test))
    }

    /// The round trip between two members, as the first one measures it.
    pub(super) fn between(&self, now: Duration, from: MemberId, to: MemberId) -> Option<Duration> {
        if from == to {
            return Some(Duration::ZERO);
        }
        if from == self.me {
            return self.get(to)?.round_trip(now);
        }

        let peer = self.get(from).filter(|peer| peer.is_in_touch(now))?;
        let &(_, round_trip) = peer.status.round_trips.iter().find(|(id, _)| *id == to)?;
        Some(round_trip.min(MAX_REPORTED_RTT))
    }

    /// Rule 6 of docs/protocol.md. The median voter's round trip to its nearest quorum, which a
    /// minority cannot inflate; or our own newest one if that is longer, so that a victim's
    /// timeouts grow at once. A quorum's sync time is added.
    pub(super) fn quorum_round_trip(
        &self,
        now: Duration,
        voters: &Membership,
        own_sync: Duration,
    ) -> Duration {
        let to_nearest_quorum = |from| voters.quorum_at_most(|to| self.between(now, from, to));
        let mut median = voters.quorum_at_most(to_nearest_quorum);

        let newest = self.or_own(Duration::ZERO, |peer| peer.newest_round_trip(now));
        let own = voters.quorum_at_most(newest);
        // The members of our own quorum are within two of its round trips of each other, unless
        // links are cut.
        if let Some(own) = own {
            median = median.min(Some(2 * own));
        }

        let reported_sync = |peer: &Peer| Some(peer.status.sync_time.min(CONTACT_TIMEOUT));
        let sync = voters.quorum_at_most(self.or_own(own_sync, reported_sync));
        median.max(own).unwrap_or_default() + sync.unwrap_or_default()
    }

    /// The longest round trip between two voters that have just been heard from. That to a dead one
    /// only grows, and would lengthen every backoff until it is out of touch.
    pub(crate) fn diameter(&self, now: Duration, voters: &Membership) -> Duration {
        let is_heard = |peer: &Peer| peer.is_in_touch(now) && now < peer.heard_at + MAX_STATUS_GAP;
        let is_live = |&id: &MemberId| id == self.me || self.get(id).is_some_and(is_heard);

        let mut longest = Duration::ZERO;
        for from in voters.voters().filter(is_live) {
            for to in voters.voters().filter(is_live) {
                longest = longest.max(self.between(now, from, to).unwrap_or_default());
            }
        }
        longest
    }

    /// What a quorum's clocks say. A peer's is only known by our own monotonic clock since we last
    /// heard it, so only the peers that were heard last count. Otherwise one fast clock could speak
    /// for the members that are down.
    pub(super) fn dates(&self, now: Duration, voters: &Membership, own_ms: u64) -> Option<Dates> {
        let heard_at = self.or_own(now, |peer| peer.echoed.map(|_| peer.heard_at));
        let recent = voters
            .quorum_at_least(heard_at)?
            .saturating_sub(DATE_SPREAD);

        let own = ClockBounds {
            low_ms: own_ms,
            high_ms: own_ms,
        };
        let bounds = self.or_own(own, |peer| {
            peer.clock_bounds(now).filter(|_| peer.heard_at >= recent)
        });
        let low_ms = |id| Some(bounds(id)?.low_ms);
        let high_ms = |id| Some(bounds(id)?.high_ms);

        let earliest_ms = voters.quorum_at_least(low_ms)?;
        let latest_ms = voters.quorum_at_most(high_ms)?;
        let max_own_ms = voters.quorum_at_least(high_ms)?;
        Some(Dates {
            earliest_ms,
            latest_ms,
            own_ms: own_ms.max(earliest_ms).min(max_own_ms),
        })
    }

    /// A value for each member: `own` for this one, and what `of` finds for a peer.
    fn or_own<T: Copy>(
        &self,
        own: T,
        of: impl Fn(&Peer) -> Option<T>,
    ) -> impl Fn(MemberId) -> Option<T> {
        move |id| {
            if id == self.me {
                Some(own)
            } else {
                self.get(id).and_then(&of)
            }
        }
    }
}
