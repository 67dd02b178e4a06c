//! What can happen to a member's files behind its back, and what the member must make of it.

use baxos_consensus::{Message, Version};
use baxos_engine::{StorageError, decode_frame};

use crate::{Cluster, FakeDisk, LostEnd};

impl Cluster {
    /// Starts a host again with an empty disk.
    pub fn wipe(&mut self, index: usize) {
        self.trace(index, format_args!("is wiped"));
        let host = &mut self.hosts[index];
        host.disk = FakeDisk::new(index);
        host.member = None;
        host.has_forgotten = false;
        host.release = Version::NEWEST;
        self.ledger.corrupted.retain(|&host| host != index);
        self.start(index);
    }

    /// Flips a synced bit under a running member, and starts it again. It must refuse, naming file
    /// and place.
    pub fn corrupt(&mut self, index: usize, file: &str, at: usize) {
        self.trace(index, format_args!("has byte {at} of its {file} corrupted"));
        self.hosts[index].disk.flip_bit(file, at);
        self.require_refusal(index, file, at);
    }

    /// The same, but all of the log from a synced byte on is gone, or reads as zeroes.
    pub fn lose_end_of_log(&mut self, index: usize, at: usize, how: LostEnd) {
        self.trace(index, format_args!("loses its log from byte {at} on"));
        self.hosts[index].disk.lose_end("log", at, how);
        self.require_refusal(index, "log", at);
    }

    fn require_refusal(&mut self, index: usize, file: &str, at: usize) {
        self.hosts[index].disk.clear_faults();
        self.ledger.corrupted.push(index);
        self.hosts[index].exit = None;
        self.start(index);

        let exit = &self.hosts[index].exit;
        let is_named = match exit {
            Some(StorageError::Corrupt { path, offset, .. }) => {
                path.ends_with(file) && *offset <= at as u64
            }
            _ => false,
        };
        assert!(
            is_named,
            "corruption: m{index} missed byte {at} of its {file}: {exit:?}"
        );
    }

    /// Flips a synced bit under a member, which runs on.
    pub fn rot(&mut self, index: usize, file: &str, at: usize) {
        self.trace(index, format_args!("has byte {at} of its {file} rot"));
        self.hosts[index].disk.flip_bit(file, at);
    }

    /// Whether any member has a flipped bit that it has not repaired.
    pub(crate) fn has_rot(&self) -> bool {
        self.members()
            .into_iter()
            .any(|host| self.hosts[host].disk.has_rot())
    }

    /// Starts a host again from a copy of its disk, since which its peers have seen it go on. It
    /// must never vote.
    pub fn put_back(&mut self, index: usize, copy: FakeDisk) {
        self.trace(index, format_args!("is put back from an older copy"));
        self.hosts[index].disk = copy;
        self.hosts[index].has_forgotten = true;
        self.ledger.corrupted.push(index);
        self.start(index);
    }

    /// Starts such a host on its real disk again.
    pub fn bring_back(&mut self, index: usize, real: FakeDisk) {
        self.hosts[index].disk = real;
        self.hosts[index].has_forgotten = false;
        self.ledger.corrupted.retain(|&host| host != index);
        self.start(index);
    }

    /// Checks a frame that a host sends: an older copy must take no part in any quorum.
    pub(crate) fn check_does_not_vote(&self, index: usize, frame: &[u8]) {
        use Message::{Accept, Highest, Prepare, Probe, Promise, Propose};
        if self.hosts[index].has_forgotten {
            let message = decode_frame(frame).expect("a member reads its own frames");
            let votes = matches!(
                message,
                Prepare { .. } | Promise { .. } | Propose(_) | Accept(_) | Probe(_) | Highest(..)
            );
            assert!(
                !votes,
                "forgetting: m{index} runs from an older copy, and sent {message:?}"
            );
        }
    }
}
