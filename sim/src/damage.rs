//! What can happen to a member's files behind its back, and what the member must make of it.

use baxos_consensus::{Message, Version};
use baxos_engine::{StorageError, decode_frame};

use crate::{Cluster, FakeDisk};

impl Cluster {
    /// Starts a host again with an empty disk.
    pub fn wipe(&mut self, index: usize) {
        self.trace(index, format_args!("is wiped"));
        let host = &mut self.hosts[index];
        (host.disk, host.member, host.has_forgotten) = (FakeDisk::new(index), None, false);
        host.release = Version::NEWEST;
        self.ledger.corrupted.retain(|&host| host != index);
        self.start(index);
    }

    /// Flips a synced bit under a running member, and starts it again. It must refuse, naming file and place.
    pub fn corrupt(&mut self, index: usize, file: &str, at: usize) {
        self.trace(index, format_args!("has byte {at} of its {file} corrupted"));
        self.hosts[index].disk.flip_bit(file, at);
        self.require_refusal(index, file, at);
    }

    /// The same, but all of the log from a synced byte on is gone, or reads as zeroes.
    pub fn lose_end_of_log(&mut self, index: usize, at: usize, zeroed: bool) {
        self.trace(index, format_args!("loses its log from byte {at} on"));
        self.hosts[index].disk.lose_end("log", at, zeroed);
        self.require_refusal(index, "log", at);
    }

    fn require_refusal(&mut self, index: usize, file: &str, at: usize) {
        self.hosts[index].disk.mend();
        self.ledger.corrupted.push(index);
        self.hosts[index].exit = None;
        self.start(index);
        let named = matches!(
            &self.hosts[index].exit,
            Some(StorageError::Corrupt { path, offset, .. }) if path.ends_with(file) && *offset <= at as u64
        );
        assert!(
            named,
            "corruption: m{index} missed byte {at} of its {file}: {:?}",
            self.hosts[index].exit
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

    /// Starts a host again from a copy of its disk, since which its peers have seen it go on. It must never vote.
    pub fn put_back(&mut self, index: usize, copy: FakeDisk) {
        self.trace(index, format_args!("is put back from an older copy"));
        (self.hosts[index].disk, self.hosts[index].has_forgotten) = (copy, true);
        self.ledger.corrupted.push(index);
        self.start(index);
    }

    /// Starts such a host on its real disk again.
    pub fn bring_back(&mut self, index: usize, real: FakeDisk) {
        (self.hosts[index].disk, self.hosts[index].has_forgotten) = (real, false);
        self.ledger.corrupted.retain(|&host| host != index);
        self.start(index);
    }

    /// Checks a frame that a host sends.
    pub(crate) fn check_abstention(&self, index: usize, frame: &[u8]) {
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
