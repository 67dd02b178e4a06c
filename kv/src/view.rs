//! The whole state at one moment.

use baxos_consensus::Time;
use baxos_proto::etcd::{
    AlarmMember, AlarmResponse, AlarmType, HashKvResponse, LeaseLeasesResponse, LeaseStatus,
    LeaseTimeToLiveRequest, LeaseTimeToLiveResponse, ResponseHeader,
};
use bytes::Bytes;
use imbl::{OrdMap, OrdSet, Vector};

use crate::{
    Error,
    history::{History, NEVER_COMPACTED, partition_point},
    image,
    leases::{Leases, MS_PER_SECOND},
};

/// The whole state at one moment. Cloning takes constant time.
///
/// Responses carry a header with the revision alone; the server adds who answered.
#[derive(Clone)]
pub struct View {
    pub(crate) history: History,
    pub(crate) leases: Leases,
    pub(crate) alarms: OrdSet<Alarm>,
    pub(crate) client_urls: OrdMap<u64, String>,
    /// One for each second of the history in which there was a write.
    pub(crate) milestones: Vector<Milestone>,
    /// How often the store has been restored. Local to this process.
    pub(crate) restores: u64,
}

/// An alarm that is active. Images list them in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Alarm {
    pub(crate) kind: AlarmType,
    /// The member that it is about, or zero for all.
    pub(crate) member_id: u64,
}

/// The first revision that was written in a second of the log's uptime.
#[derive(Clone, Copy)]
pub(crate) struct Milestone {
    pub(crate) second: u64,
    pub(crate) revision: i64,
}

pub(crate) fn header(revision: i64) -> Option<ResponseHeader> {
    Some(ResponseHeader {
        revision,
        ..ResponseHeader::default()
    })
}

impl View {
    pub(crate) fn empty() -> Self {
        Self::of(History::new(1, NEVER_COMPACTED))
    }

    pub(crate) fn of(history: History) -> Self {
        Self {
            history,
            leases: Leases::default(),
            alarms: OrdSet::new(),
            client_urls: OrdMap::new(),
            milestones: Vector::new(),
            restores: 0,
        }
    }

    pub(crate) fn header(&self) -> Option<ResponseHeader> {
        header(self.revision())
    }

    /// Starts at 1, and rises by one with each request that changes keys.
    pub fn revision(&self) -> i64 {
        self.history.revision()
    }

    /// While this stays the same, views only move forward. A restore may go back to an older
    /// snapshot.
    pub fn restores(&self) -> u64 {
        self.restores
    }

    /// The oldest revision that can be read, or -1 before the first compaction.
    pub fn compacted(&self) -> i64 {
        self.history.compacted()
    }

    /// Where a member last announced that it serves clients.
    pub fn client_url(&self, member_id: u64) -> Option<&str> {
        self.client_urls.get(&member_id).map(String::as_str)
    }

    /// What counts against the quota: keys, their history, and leases.
    pub fn bytes(&self) -> u64 {
        self.history.bytes() + self.leases.bytes()
    }

    /// The revision that was current when the second of this uptime began.
    pub fn revision_at(&self, uptime_ms: u64) -> i64 {
        let second = uptime_ms / MS_PER_SECOND;
        let later = partition_point(&self.milestones, |milestone| milestone.second < second);
        match self.milestones.get(later) {
            Some(milestone) => milestone.revision - 1,
            None => self.revision(),
        }
    }

    /// Whether a [`crate::Write::Expire`] with this time would end a lease.
    pub fn has_overdue_lease(&self, time: Time) -> bool {
        self.leases.overdue(time).is_some()
    }

    /// What is left of a lease at this time, in whole seconds. The TTL is -1 if there is no such
    /// lease.
    pub fn time_to_live(
        &self,
        request: &LeaseTimeToLiveRequest,
        time: Time,
    ) -> LeaseTimeToLiveResponse {
        let mut response = LeaseTimeToLiveResponse {
            header: self.header(),
            id: request.id,
            ttl: -1,
            ..<_>::default()
        };
        let Some(lease) = self.leases.get(request.id) else {
            return response;
        };

        // The caller's reading of the time may be older than the last renewal.
        let now_ms = time.uptime_ms.max(lease.renewed_ms);
        let left_ms = lease.end_ms().saturating_sub(now_ms);
        response.ttl = (left_ms / MS_PER_SECOND).cast_signed();
        response.granted_ttl = lease.ttl_seconds;
        if request.keys {
            let keys = self.leases.keys(request.id);
            response.keys = keys.map(|key| Bytes::copy_from_slice(key)).collect();
        }
        response
    }

    /// The ids of all leases, with those that are overdue but have not been ended yet.
    pub fn leases(&self) -> LeaseLeasesResponse {
        let leases = self.leases.iter().map(|(id, _)| LeaseStatus { id });
        LeaseLeasesResponse {
            header: self.header(),
            leases: leases.collect(),
        }
    }

    /// The active alarms of one type, or all of them for `None`.
    pub fn alarms(&self, wanted: AlarmType) -> AlarmResponse {
        let mut alarms = Vec::new();
        for &Alarm { kind, member_id } in &self.alarms {
            if wanted == AlarmType::None || wanted == kind {
                let alarm = kind.into();
                alarms.push(AlarmMember { member_id, alarm });
            }
        }
        AlarmResponse {
            header: self.header(),
            alarms,
        }
    }

    /// A checksum of the history up to a revision. Members with the same compaction point give the
    /// same.
    pub fn hash(&self, revision: i64) -> Result<HashKvResponse, Error> {
        let hash_revision = self.history.readable(revision)?;
        let hash = image::checksum(&self.history, hash_revision);
        Ok(HashKvResponse {
            header: self.header(),
            hash,
            compact_revision: self.compacted(),
            hash_revision,
        })
    }
}
