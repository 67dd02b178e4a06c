//! What a cluster must do once its faults have ended.

use std::time::Duration;

use baxos_consensus::Mode;

use crate::{Call, CallId, Cluster, Outcome, secs};

/// Several view timeouts and the longest backoff.
const MAX_RECOVERY_TIME: Duration = secs(30);
/// `Paper` hardly caps its backoff.
const MAX_PAPER_RECOVERY_TIME: Duration = secs(3600);
/// A marker has this long to reach every member before another is sent.
const MARKER_INTERVAL: Duration = secs(1);

impl Cluster {
    /// Runs a healed cluster until a condition holds, which must be soon.
    pub(crate) fn eventually(&mut self, what: &str, holds: impl FnMut(&mut Self) -> bool) {
        let limit = match self.setup.mode {
            Mode::Paper | Mode::PaperOwnBatchesOnly => MAX_PAPER_RECOVERY_TIME,
            Mode::Cooperative | Mode::MultiPaxos => MAX_RECOVERY_TIME,
        };
        self.run_until(limit, what, holds);
    }

    /// Requires that every member serves a write and a read, reaches the ledger's state, and leaves
    /// no call hanging.
    pub fn converge(&mut self) {
        let members = self.members();
        let put = |cluster: &mut Self, host| cluster.put(host, "last");
        let get = |cluster: &mut Self, host| cluster.get(host, "last");
        self.at_each(&members, "every member serves a write", put);
        self.at_each(&members, "every member serves a read", get);
        self.compare_states(&members);

        let is_hanging =
            |call: &Call| call.outcome == Outcome::Pending && members.contains(&call.host);
        self.eventually("every voter is ready and every call has ended", |cluster| {
            let voters = cluster.membership().voters();
            let mut hosts = voters.filter_map(|id| cluster.host_of(id));
            hosts.all(|host| cluster.hosts[host].is_ready())
                && !cluster.calls().iter().any(is_hanging)
        });
    }

    /// Has each member hash its state, which the ledger checks. One that passes a marker by way of
    /// a snapshot has no hash for it, and gets another.
    fn compare_states(&mut self, members: &[usize]) {
        let first_call = self.calls().len();
        let has_hashed = |cluster: &Self, host: usize| {
            let Some(node) = cluster.hosts[host].node() else {
                return false;
            };
            node.hashes()
                .any(|&(marker, _)| marker >= first_call as u64)
        };

        self.eventually("every member has hashed its state", |cluster| {
            if members.iter().all(|&host| has_hashed(cluster, host)) {
                return true;
            }
            let is_old = |call: &Call| {
                call.outcome != Outcome::Pending && cluster.now > call.ended_at + MARKER_INTERVAL
            };
            if cluster.calls()[first_call..].last().is_none_or(is_old) {
                cluster.mark(members[0]);
            }
            false
        });
    }

    /// Repeats a call at each of some hosts until it has succeeded there.
    fn at_each(&mut self, hosts: &[usize], what: &str, call: impl Fn(&mut Self, usize) -> CallId) {
        let mut calls: Vec<_> = hosts.iter().map(|&host| call(self, host)).collect();
        self.eventually(what, |cluster| {
            for id in &mut calls {
                let last = &cluster.calls()[*id];
                if !last.is_done() && last.outcome != Outcome::Pending {
                    *id = call(cluster, last.host);
                }
            }
            calls.iter().all(|&id| cluster.calls()[id].is_done())
        });
    }
}
