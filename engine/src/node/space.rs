//! Refuses writes that add data while every member still has room to take a snapshot, which is how
//! space is freed.
//!
//! A member's *headroom* is what its volume would have left with the next snapshot written beside
//! the present files. That snapshot is taken to be as large as the present one and the log
//! together.

use std::time::Duration;

use baxos_consensus::{MemberId, Space};

use super::{Action, Node};
use crate::{Chore, Growth, RequestError, StorageError};

/// How far the witness and the measure of the volume may lag. docs/protocol.md promises this
/// figure.
const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(250);
/// The margin is one part in this many of the volume. It takes the writes that are under way when
/// the alarm rises, and the deletes after.
const MARGIN_PARTS: i64 = 8;
/// A few of the largest commands.
const MIN_MARGIN_BYTES: i64 = 8 << 20;
/// More would only waste a large volume.
const MAX_MARGIN_BYTES: i64 = 1 << 30;

/// Each byte is on the volume twice while the next snapshot is written.
const COPIES: i64 = 2;

const _: () = assert!(MIN_MARGIN_BYTES <= MAX_MARGIN_BYTES);

struct Volume {
    member: MemberId,
    space: Space,
}

#[derive(Default)]
pub(super) struct SpaceMonitor {
    /// A [`Chore::Maintain`] has not ended.
    under_way: bool,
    due_at: Duration,
    /// Why the last one failed, so that it is logged once.
    failure: Option<String>,
    capacity_bytes: Option<u64>,
    /// Of the members whose volumes count.
    volumes: Vec<Volume>,
}

fn is_low(space: Space) -> bool {
    space.headroom_bytes < space.margin_bytes
}

impl Node {
    pub(super) fn review_space(&mut self) {
        if self.now >= self.space.due_at && !self.space.under_way {
            self.space.under_way = true;
            self.actions.push_back(Action::Chore(Chore::Maintain));
        }

        let me = self.core.synod().me();
        let schedule = self.core.synod().schedule();
        let is_live = |id| id == me || self.core.peer(id).in_touch;
        let own = self.own_space();
        let volumes = &mut self.space.volumes;
        volumes.clear();
        for member in schedule.everyone().map(|member| member.id) {
            let space = if member == me {
                own
            } else {
                self.core.peer(member).storage.space
            };
            if let Some(space) = space
                && is_live(member)
            {
                volumes.push(Volume { member, space });
            }
        }

        // Our own writes stop well before a headroom is gone. So something else has filled such a
        // volume, and it counts as a failed disk if the others can go on without it.
        let is_full = |volume: &Volume| volume.space.headroom_bytes < 0;
        let has_room = |id| !volumes.iter().any(|it| it.member == id && is_full(it));
        let voters = schedule.current();
        if voters.is_quorum(|id| has_room(id) && is_live(id)) {
            volumes.retain(|volume| !is_full(volume));
        }
    }

    pub(super) fn on_maintained(&mut self, capacity_bytes: Result<u64, StorageError>) {
        self.space.under_way = false;
        self.space.due_at = self.now + MAINTENANCE_INTERVAL;
        match capacity_bytes.map_err(|error| error.with_cause()) {
            Ok(bytes) => {
                self.space.capacity_bytes = Some(bytes);
                self.space.failure = None;
            }
            Err(cause) if self.space.failure.as_ref() == Some(&cause) => {}
            Err(cause) => {
                tracing::warn!(cause, "cannot sync or measure the data directory");
                self.space.failure = Some(cause);
            }
        }
    }

    pub(super) fn own_space(&self) -> Option<Space> {
        let capacity_bytes = i64::try_from(self.space.capacity_bytes?).unwrap_or(i64::MAX);
        let used_bytes = (self.snapshots.bytes + self.snapshots.log_bytes).cast_signed();
        let margin_bytes =
            (capacity_bytes / MARGIN_PARTS).clamp(MIN_MARGIN_BYTES, MAX_MARGIN_BYTES);
        Some(Space {
            headroom_bytes: capacity_bytes - COPIES * used_bytes,
            margin_bytes,
        })
    }

    pub(super) fn is_low_on_space(&self) -> bool {
        self.own_space().is_some_and(is_low)
    }

    /// The members for whose sake writes that add data are refused.
    pub fn low_on_space(&self) -> impl Iterator<Item = MemberId> + '_ {
        let low = self.space.volumes.iter().filter(|it| is_low(it.space));
        low.map(|volume| volume.member)
    }

    /// Whether a write may go to the log. Those that are under way will also take room.
    pub(super) fn check_space(&self, growth: Growth) -> Result<(), RequestError> {
        let volumes = &self.space.volumes;
        let any = |test: &dyn Fn(Space) -> bool| volumes.iter().any(|volume| test(volume.space));
        let is_critical = |space: Space| space.headroom_bytes < space.margin_bytes / 2;

        // Every member may be admitting as much as we are at this moment, and each byte also goes
        // into a snapshot.
        let waiting_bytes = self.core.synod().undelivered_bytes() + self.clients.unsealed_bytes;
        let pending_bytes = COPIES * (volumes.len() * waiting_bytes) as i64;
        let would_be_critical =
            |space: Space| space.headroom_bytes - pending_bytes < space.margin_bytes / 2;

        match growth {
            Growth::None => Ok(()),
            Growth::Likely if any(&is_low) => Err(RequestError::NoSpace),
            Growth::Unlikely if any(&is_critical) => Err(RequestError::NoSpace),
            _ if any(&would_be_critical) => Err(RequestError::Overloaded),
            _ => Ok(()),
        }
    }
}
