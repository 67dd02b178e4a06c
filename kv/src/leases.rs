//! Leases, and the keys that hang on them. All times are the log's uptime.

use baxos_consensus::Time;
use imbl::{OrdMap, OrdSet};

use crate::{history::OVERHEAD_BYTES, key::Key};

/// etcd's bounds. A shorter TTL is raised, and a longer one refused.
pub(crate) const MIN_TTL_SECONDS: i64 = 2;
pub(crate) const MAX_TTL_SECONDS: i64 = 9_000_000_000;

pub(crate) const MS_PER_SECOND: u64 = 1000;

/// The lease of a key that has none.
pub(crate) const NO_LEASE: i64 = 0;

#[derive(Clone, Copy)]
pub(crate) struct Lease {
    pub(crate) ttl_seconds: i64,
    pub(crate) renewed_ms: u64,
}

impl Lease {
    /// When the TTL runs out.
    pub(crate) fn end_ms(self) -> u64 {
        let ttl_ms = self.ttl_seconds.unsigned_abs() * MS_PER_SECOND;
        self.renewed_ms.saturating_add(ttl_ms)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Leases {
    by_id: OrdMap<i64, Lease>,
    /// Each lease's end, and then its id.
    by_end: OrdSet<(u64, i64)>,
    /// Each leased key, after the id of its lease.
    keys: OrdSet<(i64, Key)>,
}

impl Leases {
    pub(crate) fn get(&self, id: i64) -> Option<Lease> {
        self.by_id.get(&id).copied()
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (i64, Lease)> {
        self.by_id.iter().map(|(id, lease)| (*id, *lease))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.by_id.len() as u64 * OVERHEAD_BYTES
    }

    /// Grants or renews.
    pub(crate) fn set(&mut self, id: i64, lease: Lease) {
        if let Some(old) = self.by_id.insert(id, lease) {
            self.by_end.remove(&(old.end_ms(), id));
        }
        self.by_end.insert((lease.end_ms(), id));
    }

    /// Ends a lease. The caller deletes its keys.
    pub(crate) fn remove(&mut self, id: i64) -> Option<Lease> {
        let lease = self.by_id.remove(&id)?;
        self.by_end.remove(&(lease.end_ms(), id));
        Some(lease)
    }

    /// The lease that has been over for longest, if any is. It outlives its TTL by what the clock
    /// may overstate.
    pub(crate) fn overdue(&self, time: Time) -> Option<i64> {
        let (end_ms, id) = self.by_end.get_min()?;
        (end_ms.saturating_add(time.tolerance_ms) < time.uptime_ms).then_some(*id)
    }

    pub(crate) fn keys(&self, id: i64) -> impl Iterator<Item = &Key> {
        self.keys
            .range((id, Key::new(&[]))..)
            .take_while(move |(lease, _)| *lease == id)
            .map(|(_, key)| key)
    }

    /// Either lease may be [`NO_LEASE`].
    pub(crate) fn move_key(&mut self, key: &Key, from: i64, to: i64) {
        if from != to && from != NO_LEASE {
            self.keys.remove(&(from, key.clone()));
        }
        if from != to && to != NO_LEASE {
            self.keys.insert((to, key.clone()));
        }
    }
}
