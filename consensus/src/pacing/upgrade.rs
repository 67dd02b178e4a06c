//! Raises the cluster version once every member knows the next one.

use std::time::Duration;

use super::Core;
use crate::{Entry, Version};

impl Core {
    /// Runs on every tick. Any voter may do it: a second `Upgrade` in the log changes nothing.
    pub(super) fn review_version(&mut self) {
        let known = self.version_known_to_all();
        let Some(version) = known.filter(|&version| version > self.synod.version()) else {
            self.all_upgraded_at = None;
            return;
        };

        // A member that was new a moment ago may be on its way back to the old release, so each
        // must answer again.
        let since = *self.all_upgraded_at.get_or_insert(self.now);
        let has_answered =
            |id| id == self.synod.me() || self.peer(id).answered_since >= Some(since);
        let schedule = self.synod.schedule();
        let all_answered = schedule.everyone().all(|member| has_answered(member.id));

        // A member that is behind may not know of a member that runs the old release.
        let is_level = self
            .peers
            .iter()
            .all(|(_, peer)| peer.status.delivered <= self.synod.delivered());
        let may_seal = self.may_propose() && self.can_seal();
        let is_in_flight = self
            .upgrade
            .is_some_and(|id| !self.synod.frontier().covers(id));
        if all_answered && (is_level || self.is_winning()) && may_seal && !is_in_flight {
            self.upgrade = Some(self.seal(vec![Entry::Upgrade(version)], Duration::ZERO));
        }
    }

    /// `None` while any member is out of touch, or too old to announce a version.
    fn version_known_to_all(&self) -> Option<Version> {
        let known_to = |id| {
            if id == self.synod.me() {
                return Some(self.config.newest_version);
            }
            let peer = self.peers.get(id).filter(|it| it.is_in_touch(self.now))?;
            Some(peer.status.extension?.newest_version)
        };
        let everyone = self.synod.schedule().everyone();
        everyone.map(|member| known_to(member.id)).min()?
    }
}
