//! The Status that members exchange, and what follows from it about the cluster's health.

use std::time::Duration;

use super::{Core, IDLE_INTERVAL, peers::CONTACT};
use crate::message::{Extension, Ping, Status};
use crate::{Choice, MemberId, Message, Storage, Version};

/// Members stay brisk for this long after there was work.
const LINGER: Duration = Duration::from_millis(500);

/// One peer, for people.
#[derive(Clone, Copy, Debug, Default)]
pub struct PeerReport {
    pub in_touch: bool,
    pub round_trip: Duration,
    pub delivered: Choice,
    /// It was in touch after this, in the time that `advance` is given.
    pub answered_since: Option<Duration>,
    pub storage: Storage,
}

impl Core {
    /// How often this member sends its Status, and looks at its timers.
    pub(super) fn interval(&self) -> Duration {
        let brisk = (self.rtt / 4).clamp(Duration::from_millis(10), Duration::from_millis(25));
        if self.now < self.brisk_until {
            brisk
        } else {
            IDLE_INTERVAL
        }
    }

    pub(super) fn note_activity(&mut self) {
        self.brisk_until = self.now + LINGER;
    }

    fn ping(&self) -> Ping {
        Ping {
            incarnation: self.synod.last_sealed().incarnation,
            sent_at: self.now,
        }
    }

    pub(super) fn on_status(&mut self, from: MemberId, status: Status) {
        let extension = status
            .extension
            .filter(|_| self.config.newest_version >= Version::V2);
        let testimony = extension
            .map(|extension| extension.testimony)
            .unwrap_or_default();
        self.lineage.check(from, &testimony);
        self.review_admission();

        // A peer that has restarted is ignored until it has seen what we remember, so that should be soon.
        let is_recognized = self.lineage.recognizes(from, &testimony);
        if status.busy || !is_recognized {
            self.note_activity();
        }
        if !is_recognized || !self.peers.is_news(from, &status) {
            return;
        }

        if self.synod.version() >= Version::V2 {
            if self
                .synod
                .schedule()
                .everyone()
                .any(|member| member.id == from)
            {
                self.lineage.remember(from, &testimony);
            }
            extension.inspect(|extension| {
                self.uptime
                    .catch_up(extension.uptime_ms, extension.logged_ms)
            });
            self.uptime.credit(from, status.ping);
            self.uptime
                .review_ceiling(self.synod.me(), self.synod.schedule().current());
        }
        self.peers
            .on_status(self.ping(), self.interval(), from, status);
    }

    fn extension_for(&self, peer: MemberId) -> Option<Extension> {
        (self.config.newest_version >= Version::V2).then(|| Extension {
            newest_version: self.config.newest_version,
            testimony: self.lineage.testimony_for(peer, self.synod.is_voting()),
            reaches_quorum: self.reaches_quorum(),
            uptime_ms: self.uptime.reading_ms(),
            logged_ms: self.uptime.logged_ms(),
            stalled_ms: self.uptime.stalled_ms(),
            storage: self.storage,
        })
    }

    pub(super) fn send_status(&mut self) {
        let is_joining = !self.synod.is_voting() && self.now < CONTACT;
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
        let members = self
            .synod
            .schedule()
            .everyone()
            .map(|member| member.id)
            .filter(|&id| id != self.synod.me());
        let mut listeners: Vec<_> = members.chain(self.peers.iter().map(|(id, _)| id)).collect();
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

    /// Whether this member has started, may vote, and is in touch with enough voters to make a majority.
    pub fn has_majority(&self) -> bool {
        self.synod.has_started() && self.synod.is_voting() && self.reaches_quorum()
    }

    pub(super) fn reaches_quorum(&self) -> bool {
        self.peers
            .is_majority(self.voters(), |peer| peer.is_in_touch(self.now))
    }

    /// It has no majority, and that is not just because it is new.
    pub fn is_cut_off(&self) -> bool {
        self.now > CONTACT && !self.has_majority()
    }

    pub(super) fn is_steady(&self) -> bool {
        self.peers.is_majority(self.voters(), |peer| {
            peer.is_in_touch(self.now) && !peer.is_distrusted(self.now)
        })
    }

    /// Whether the newest membership governs, and a majority of its voters would still know so after a crash.
    /// From then on, nothing needs a member that it removed.
    pub fn is_membership_settled(&self) -> bool {
        let (since, newest) = self.synod.schedule().newest();
        let own = |id| (id == self.synod.me()).then_some(self.durably_delivered);
        let durable =
            |id| own(id).or_else(|| self.peers.get(id).map(|peer| peer.status.durably_delivered));
        self.synod.delivered() + 1 >= since
            && newest.is_majority(|id| durable(id).unwrap_or_default() + 1 >= since)
    }

    pub fn peer(&self, id: MemberId) -> PeerReport {
        self.peers
            .get(id)
            .map_or_else(PeerReport::default, |peer| PeerReport {
                in_touch: peer.is_in_touch(self.now),
                round_trip: peer.newest_round_trip(self.now).unwrap_or_default(),
                delivered: peer.status.delivered,
                answered_since: peer.echoed_at(),
                storage: match peer.status.extension {
                    Some(extension) => extension.storage,
                    None => Storage {
                        snapshot: Some(peer.status.trimmed),
                        ..Storage::default()
                    },
                },
            })
    }
}
