//! Refuses writes that add data while every member still has room to take a snapshot, which is how space is freed.
//!
//! A member's *headroom* is what its volume would have left with the next snapshot written beside the present files.
//! That snapshot is taken to be as large as the present one and the log together.

use std::time::Duration;

use baxos_consensus::{MemberId, Space};

use super::{Action, Node};
use crate::{Chore, Growth, RequestError, StorageError};

const TEND_INTERVAL: Duration = Duration::from_millis(250);
/// The margin is this part of the volume, within these bounds. It takes the writes that are under way when the alarm
/// rises, and the deletes after.
const MARGIN_PARTS: i64 = 8;
const MIN_MARGIN_BYTES: i64 = 8 << 20;
const MAX_MARGIN_BYTES: i64 = 1 << 30;

#[derive(Default)]
pub(super) struct Room {
    tending: bool,
    tend_at: Duration,
    /// The last failure to tend, so that it is logged once.
    failure: Option<String>,
    capacity_bytes: Option<u64>,
    /// Of the members whose volumes count.
    spaces: Vec<(MemberId, Space)>,
}

fn is_low(space: Space) -> bool {
    space.headroom_bytes < space.margin_bytes
}

impl Node {
    pub(super) fn review_space(&mut self) {
        if self.now >= self.room.tend_at && !std::mem::replace(&mut self.room.tending, true) {
            self.actions.push_back(Action::Chore(Chore::Tend));
        }
        let own = self.own_space();

        let (me, schedule) = (self.core.synod().me(), self.core.synod().schedule());
        let space_of = |id| {
            if id == me {
                own
            } else {
                Some(self.core.peer(id))
                    .filter(|peer| peer.in_touch)?
                    .storage
                    .space
            }
        };
        let spaces = &mut self.room.spaces;
        spaces.clear();
        spaces.extend(
            schedule
                .everyone()
                .filter_map(|member| Some((member.id, space_of(member.id)?))),
        );

        // Our own writes stop well before a headroom is gone. So something else has filled such a volume, and it counts
        // as a failed disk if the others can go on without it.
        let is_full = |id| {
            spaces
                .iter()
                .any(|(member, space)| *member == id && space.headroom_bytes < 0)
        };
        if schedule
            .current()
            .is_majority(|id| !is_full(id) && (id == me || self.core.peer(id).in_touch))
        {
            spaces.retain(|(_, space)| space.headroom_bytes >= 0);
        }
    }

    pub(super) fn on_tended(&mut self, capacity_bytes: Result<u64, StorageError>) {
        (self.room.tending, self.room.tend_at) = (false, self.now + TEND_INTERVAL);
        match capacity_bytes.map_err(|error| error.with_cause()) {
            Ok(bytes) => (self.room.capacity_bytes, self.room.failure) = (Some(bytes), None),
            Err(cause) if self.room.failure.as_ref() == Some(&cause) => {}
            Err(cause) => {
                tracing::warn!(cause, "cannot sync or measure the data directory");
                self.room.failure = Some(cause);
            }
        }
    }

    pub(super) fn own_space(&self) -> Option<Space> {
        let capacity_bytes = i64::try_from(self.room.capacity_bytes?).unwrap_or(i64::MAX);
        let used_bytes = (self.snapshots.bytes + self.snapshots.log_bytes).cast_signed();
        let margin_bytes =
            (capacity_bytes / MARGIN_PARTS).clamp(MIN_MARGIN_BYTES, MAX_MARGIN_BYTES);
        Some(Space {
            headroom_bytes: capacity_bytes - 2 * used_bytes,
            margin_bytes,
        })
    }

    pub(super) fn is_low_on_space(&self) -> bool {
        self.own_space().is_some_and(is_low)
    }

    /// The members for whose sake writes that add data are refused.
    pub fn low_on_space(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.room
            .spaces
            .iter()
            .filter(|(_, space)| is_low(*space))
            .map(|&(id, _)| id)
    }

    /// Whether a write may go to the log. Those that are under way will also take room.
    pub(super) fn check_space(&self, growth: Growth) -> Result<(), RequestError> {
        let any =
            |test: &dyn Fn(Space) -> bool| self.room.spaces.iter().any(|&(_, space)| test(space));
        let is_critical = |space: Space| space.headroom_bytes < space.margin_bytes / 2;

        // Every member may be admitting as much as we are at this moment, and each byte also goes into a snapshot.
        let waiting_bytes = self.core.synod().undelivered_bytes() + self.clients.unsealed_bytes;
        let pending_bytes = (2 * self.room.spaces.len() * waiting_bytes) as i64;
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
