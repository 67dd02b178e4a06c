//! The Status that members exchange, and what follows from it about the cluster's health.

use std::time::Duration;

use super::{
    Core, IDLE_INTERVAL,
    peers::{CONTACT_TIMEOUT, Peer},
};
use crate::message::{Extension, Ping, Status};
use crate::{Choice, MemberId, Message, ScheduledMembership, Storage, Version};

/// Members keep to the fast tick for this long after there was work.
const FAST_TICK_FOR: Duration = Duration::from_millis(500);

/// The fast tick comes this often in a round trip, so that waits of a few round trips end on time.
const FAST_TICKS_PER_RTT: u32 = 4;
/// Bounds the cost of Status messages on a LAN.
const MIN_FAST_INTERVAL: Duration = Duration::from_millis(10);
/// Bounds how late a timer is noticed on a WAN.
const MAX_FAST_INTERVAL: Duration = Duration::from_millis(25);

const _: () = assert!(MIN_FAST_INTERVAL.as_millis() <= MAX_FAST_INTERVAL.as_millis());
const _: () = assert!(MAX_FAST_INTERVAL.as_millis() < IDLE_INTERVAL.as_millis());

/// What this member knows of one peer. All is zero for one that it has never heard.
#[derive(Clone, Copy, Debug, Default)]
pub struct PeerReport {
    /// It has echoed a ping lately, so messages pass both ways.
    pub in_touch: bool,
    /// The newest measurement, which grows while an echo is overdue.
    pub round_trip: Duration,
    /// As of its last Status.
    pub delivered: Choice,
    /// It was in touch after this, in the time that `advance` is given.
    pub answered_since: Option<Duration>,
    /// What it says of its files.
    pub storage: Storage,
}

impl Core {
    /// How often this member sends its Status, and looks at its timers.
    pub(super) fn interval(&self) -> Duration {
        if self.now >= self.fast_tick_until {
            return IDLE_INTERVAL;
        }
        (self.rtt / FAST_TICKS_PER_RTT).clamp(MIN_FAST_INTERVAL, MAX_FAST_INTERVAL)
    }

    pub(super) fn note_activity(&mut self) {
        self.fast_tick_until = self.now + FAST_TICK_FOR;
    }

    fn ping(&self) -> Ping {
        Ping {
            incarnation: self.synod.last_sealed().incarnation,
            sent_at: self.now,
        }
    }

    pub(super) fn on_status(&mut self, from: MemberId, status: Status) {
        let knows_extension = self.config.newest_version >= Version::V2;
        let extension = status.extension.filter(|_| knows_extension);
        let testimony = extension.map(|it| it.testimony).unwrap_or_default();
        self.lineage.check(from, &testimony);
        self.review_admission();

        // A peer that has restarted is ignored until it has seen what we remember, so that should
        // be soon.
        let is_recognized = self.lineage.recognizes(from, &testimony);
        if status.busy || !is_recognized {
            self.note_activity();
        }
        if !is_recognized || !self.peers.is_news(from, &status) {
            return;
        }

        if self.synod.version() >= Version::V2 {
            let schedule = self.synod.schedule();
            if schedule.includes(from) {
                self.lineage.remember(from, &testimony);
            }
            if let Some(extension) = extension {
                self.uptime
                    .catch_up(extension.uptime_ms, extension.logged_ms);
            }
            self.uptime.credit(from, status.ping);
            self.uptime
                .review_ceiling(self.synod.me(), schedule.current());
        }
        self.peers
            .on_status(self.ping(), self.interval(), from, status);
    }

    fn extension_for(&self, peer: MemberId) -> Option<Extension> {
        (self.config.newest_version >= Version::V2).then(|| Extension {
            newest_version: self.config.newest_version,
            testimony: self.lineage.report_for(peer, self.synod.is_voting()),
            reaches_quorum: self.reaches_quorum(),
            uptime_ms: self.uptime.reading_ms(),
            logged_ms: self.uptime.logged_ms(),
            stalled_ms: self.uptime.stalled_ms(),
            storage: self.storage,
        })
    }

    pub(super) fn send_status(&mut self) {
        let is_joining = !self.synod.is_voting() && self.now < CONTACT_TIMEOUT;
        let busy = is_joining || self.has_requests_in_flight() || self.synod.has_open_reads();
        if is_joining {
            self.note_activity();
        }

        let round_trips = self
            .peers
            .iter()
            .filter_map(|(id, peer)| Some((id, peer.round_trip(self.now)?)));
        let status = Status {
            ping: self.ping(),
            echo: None,
            interval: self.interval(),
            wall_ms: self.wall_ms,
            busy,
            winning: self.is_winning(),
            steady: self.is_steady(),
            retired: self.retired,
            delivered: self.synod.delivered(),
            durably_delivered: self.durably_delivered,
            trimmed: self.synod.trimmed(),
            highest: self.must_reach(),
            holds: self.synod.store().tips().collect(),
            round_trips: round_trips.collect(),
            sync_time: self.sync_time,
            extension: None,
        };

        // Strangers are answered too: they may be members added while we were away.
        let members = self.synod.schedule().everyone().map(|member| member.id);
        let mut listeners: Vec<_> = members.filter(|&id| id != self.synod.me()).collect();
        listeners.extend(self.peers.iter().map(|(id, _)| id));
        listeners.sort_unstable();
        listeners.dedup();
        for id in listeners {
            let echo = self.peers.get(id).map(|peer| peer.echo(self.now));
            let status = Status {
                echo,
                extension: self.extension_for(id),
                ..status.clone()
            };
            self.synod.send(id, Message::Status(Box::new(status)));
        }
    }

    /// Whether this member has started, may vote, and is in touch with enough voters to make a
    /// quorum.
    pub fn has_majority(&self) -> bool {
        self.synod.has_started() && self.synod.is_voting() && self.reaches_quorum()
    }

    pub(super) fn reaches_quorum(&self) -> bool {
        self.peers
            .is_quorum(self.voters(), |peer| peer.is_in_touch(self.now))
    }

    /// It has no quorum, and that is not just because it is new.
    pub fn is_cut_off(&self) -> bool {
        self.now > CONTACT_TIMEOUT && !self.has_majority()
    }

    /// Whether this member reaches a quorum over links that have had no spike lately.
    pub(super) fn is_steady(&self) -> bool {
        self.peers.is_quorum(self.voters(), |peer| {
            peer.is_in_touch(self.now) && !peer.is_distrusted(self.now)
        })
    }

    /// Whether the newest membership governs, and a quorum of its voters would still know so after
    /// a crash. From then on, nothing needs a member that it removed.
    pub fn is_membership_settled(&self) -> bool {
        let ScheduledMembership { since, membership } = self.synod.schedule().newest();
        let durable = |id| match self.peers.get(id) {
            _ if id == self.synod.me() => self.durably_delivered,
            Some(peer) => peer.status.durably_delivered,
            None => Choice::default(),
        };

        let governs = self.synod.delivered() + 1 >= *since;
        governs && membership.is_quorum(|id| durable(id) + 1 >= *since)
    }

    /// What this member knows of another, for status reports and for the engine's choice of
    /// snapshots.
    pub fn peer(&self, id: MemberId) -> PeerReport {
        let Some(peer) = self.peers.get(id) else {
            return PeerReport::default();
        };
        PeerReport {
            in_touch: peer.is_in_touch(self.now),
            round_trip: peer.newest_round_trip(self.now).unwrap_or_default(),
            delivered: peer.status.delivered,
            answered_since: peer.echoed_at(),
            storage: storage_of(peer),
        }
    }
}

fn storage_of(peer: &Peer) -> Storage {
    match peer.status.extension {
        Some(extension) => extension.storage,
        // Version 1 does not say, but its snapshot reaches at least as far as it has trimmed.
        None => Storage {
            snapshot: Some(peer.status.trimmed),
            ..Storage::default()
        },
    }
}
