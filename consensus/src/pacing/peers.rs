//! What a member knows of its peers: round trips, clocks, and their last word.

use std::collections::{BTreeMap, VecDeque};
use std::{cmp::Reverse, ops::RangeInclusive, time::Duration};

use crate::message::{Ping, Status};
use crate::time::Dates;
use crate::{BatchId, MemberId, Membership};

/// A peer that has echoed no new ping for this long is out of touch. It outlasts the paper's 4 s delay, and ends
/// before etcdctl's 5 s timeout, so that its user learns the cause.
pub(super) const CONTACT: Duration = Duration::from_millis(4500);
/// A link is distrusted for this long after a spike, so that a pulsing fault is not forgiven between pulses.
const DISTRUST: Duration = Duration::from_secs(10);
/// A round trip is a spike if it passes the usual one by half, and by this or the cluster's RTT.
const SPIKE: Duration = Duration::from_millis(50);
/// Peers that were heard within this of each other count as heard together: over two idle intervals.
const DATE_SPREAD: Duration = Duration::from_millis(250);
const SAMPLES: usize = 6;

#[derive(Clone, Debug, Default)]
pub(crate) struct Peer {
    pub(crate) status: Status,
    pub(crate) heard_at: Duration,
    /// When our newest echoed ping left, and when its echo came.
    echoed: Option<(Duration, Duration)>,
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
            .is_some_and(|(_, came_at)| now < came_at + CONTACT)
    }

    pub(super) fn has_echoed_since(&self, then: Duration) -> bool {
        self.echoed_at().is_some_and(|left_at| left_at >= then)
    }

    /// When the newest ping that it has echoed left.
    pub(super) fn echoed_at(&self) -> Option<Duration> {
        self.echoed.map(|(left_at, _)| left_at)
    }

    fn overdue(&self, now: Duration) -> Duration {
        self.echoed.map_or(Duration::ZERO, |(_, came_at)| {
            now.saturating_sub(came_at + self.cadence)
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

    pub(crate) fn held(&self, id: BatchId) -> u64 {
        self.status
            .holds
            .iter()
            .find(|tip| tip.stream() == id.stream())
            .map_or(0, |tip| tip.sequence)
    }

    pub(super) fn echo(&self, now: Duration) -> (Ping, Duration) {
        (self.status.ping, now - self.heard_at)
    }

    /// Its wall clock reads at least the first of these now, and at most the second.
    fn clock_bounds_ms(&self, now: Duration) -> Option<(u64, u64)> {
        let (ahead, now_ms) = (self.clock_ahead_ms.as_ref()?, now.as_millis() as u64);
        Some((
            now_ms.saturating_add_signed(*ahead.start()),
            now_ms.saturating_add_signed(*ahead.end()),
        ))
    }

    /// It read its clock after our ping left and before its Status came. A late Status says little, so what was known
    /// is kept unless the clock has been set since.
    fn note_clock(&mut self) {
        let Some(left_at) = self.echoed_at() else {
            return;
        };
        let ahead_of = |then: Duration| {
            self.status
                .wall_ms
                .wrapping_sub(then.as_millis() as u64)
                .cast_signed()
        };
        let (low, high) = (
            ahead_of(self.heard_at).saturating_sub(1),
            ahead_of(left_at).saturating_add(2),
        );

        let narrowed = self
            .clock_ahead_ms
            .as_ref()
            .map(|known| low.max(*known.start())..=high.min(*known.end()));
        self.clock_ahead_ms = narrowed
            .filter(|narrowed| !narrowed.is_empty())
            .or(Some(low..=high));
    }

    fn watch_for_spike(&mut self, now: Duration, rtt: Duration) {
        let (Some(newest), Some(calm)) = (self.newest_round_trip(now), self.round_trip(now)) else {
            return;
        };
        let usual = self.usual.map_or(calm, |usual| usual.min(calm));
        self.late = newest > usual + SPIKE;
        if newest > usual * 3 / 2 + rtt.max(SPIKE) {
            self.distrusted_until = now + DISTRUST;
        }
        // It creeps up, so that a route that has changed for good comes to be trusted again.
        self.usual = Some(usual + (calm - usual).min(usual + SPIKE) / 1024);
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
        if let Some((ping, held)) = status.echo
            && ping.incarnation == now.incarnation
            && ping <= now
            && peer
                .echoed
                .is_none_or(|(left_at, _)| left_at < ping.sent_at)
        {
            if peer.samples.len() == SAMPLES {
                peer.samples.pop_front();
            }
            peer.samples
                .push_back((now.sent_at - ping.sent_at).saturating_sub(held));
            peer.echoed = Some((ping.sent_at, now.sent_at));
            peer.cadence = own_interval + status.interval.min(CONTACT);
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
            .retain(|&id, peer| is_member(id) || now < peer.heard_at + CONTACT);
        self.peers
            .values_mut()
            .for_each(|peer| peer.watch_for_spike(now, rtt));
    }

    /// Whether this member and the peers that pass a test are a majority.
    pub(super) fn is_majority(&self, voters: &Membership, test: impl Fn(&Peer) -> bool) -> bool {
        voters.is_majority(|id| id == self.me || self.get(id).is_some_and(&test))
    }

    /// The round trip between two members, as the first one measures it.
    pub(super) fn between(&self, now: Duration, from: MemberId, to: MemberId) -> Option<Duration> {
        if from == to {
            Some(Duration::ZERO)
        } else if from == self.me {
            self.get(to)?.round_trip(now)
        } else {
            let row = &self
                .get(from)
                .filter(|peer| peer.is_in_touch(now))?
                .status
                .round_trips;
            row.iter()
                .find(|(id, _)| *id == to)
                .map(|&(_, round_trip)| round_trip.min(10 * CONTACT))
        }
    }

    /// The median voter's round trip to its nearest majority, which a minority cannot inflate; or our own
    /// newest one if that is longer, so that a victim grows patient at once. A majority's sync time is added.
    pub(super) fn majority_round_trip(
        &self,
        now: Duration,
        voters: &Membership,
        own_sync: Duration,
    ) -> Duration {
        let nearest_majority = |from| voters.majority_within(|to| self.between(now, from, to));
        let median = voters.majority_within(nearest_majority);
        let own =
            voters.majority_within(self.or_own(Duration::ZERO, |peer| peer.newest_round_trip(now)));
        let sync = voters.majority_within(
            self.or_own(own_sync, |peer| Some(peer.status.sync_time.min(CONTACT))),
        );
        // The members of our own majority are within two of its round trips of each other, unless links are cut.
        let median = own.map_or(median, |own| median.min(Some(2 * own)));
        median.max(own).unwrap_or_default() + sync.unwrap_or_default()
    }

    /// The longest round trip between two voters that are in touch.
    pub(crate) fn diameter(&self, now: Duration, voters: &Membership) -> Duration {
        let live = |&id: &MemberId| {
            id == self.me || self.get(id).is_some_and(|peer| peer.is_in_touch(now))
        };
        let from = |from| {
            voters
                .voters()
                .filter(live)
                .filter_map(move |to| self.between(now, from, to))
        };
        voters
            .voters()
            .filter(live)
            .flat_map(from)
            .max()
            .unwrap_or_default()
    }

    /// What a majority's clocks say. A peer's is only known by our own monotonic clock since we last heard it, so only
    /// the peers that were heard last count. Otherwise one fast clock could speak for the members that are down.
    pub(super) fn dates(&self, now: Duration, voters: &Membership, own_ms: u64) -> Option<Dates> {
        let heard_at = self.or_own(Reverse(now), |peer| {
            peer.echoed.map(|_| Reverse(peer.heard_at))
        });
        let recent = voters
            .majority_within(heard_at)?
            .0
            .saturating_sub(DATE_SPREAD);
        let bounds = self.or_own((own_ms, own_ms), |peer| {
            peer.clock_bounds_ms(now)
                .filter(|_| peer.heard_at >= recent)
        });

        let earliest_ms = voters
            .majority_within(|id| bounds(id).map(|(low, _)| Reverse(low)))?
            .0;
        let latest_ms = voters.majority_within(|id| bounds(id).map(|(_, high)| high))?;
        let at_most_ms = voters
            .majority_within(|id| bounds(id).map(|(_, high)| Reverse(high)))?
            .0;
        Some(Dates {
            earliest_ms,
            latest_ms,
            own_ms: own_ms.max(earliest_ms).min(at_most_ms),
        })
    }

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
