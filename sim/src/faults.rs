//! What can be done to a cluster, and what it must do once that has stopped.

use std::time::Duration;

use baxos_consensus::{Mode, Version};
use baxos_engine::Event;
use rand::RngExt;

use crate::host::Process;
use crate::{
    CallId, Cluster, Crash, Outcome, Tail, network::MAX_HOSTS, pick, runtime::Happening, secs,
};

impl Cluster {
    /// Runs a healed cluster until a condition holds, which must be soon. `Paper` hardly caps its backoff.
    pub(crate) fn eventually(&mut self, what: &str, holds: impl FnMut(&mut Self) -> bool) {
        self.run_until(
            secs(if self.setup.mode == Mode::Paper {
                3600
            } else {
                30
            }),
            what,
            holds,
        );
    }

    /// Ends a host's process, perhaps in the middle of a disk job, and starts another after a while.
    pub fn crash(&mut self, index: usize, crash: Crash, down_for: Duration) {
        self.trace(index, format_args!("crashes ({crash:?}) for {down_for:?}"));
        let host = &mut self.hosts[index];
        if let Process::Running(replica) = &mut host.process
            && !replica.writing.is_empty()
        {
            host.disk.fail_after(self.random.random_range(0..8));
            drop(replica.log.run(std::mem::take(&mut replica.writing)));
            host.disk.fail_after(0);
            host.disk.replace_fuse();
        }
        if let Crash::PowerLoss(tail) = crash {
            host.disk.lose_power(tail, &mut self.random);
        }
        self.end_process(index, down_for);
    }

    pub(crate) fn any_crash(&mut self) -> Crash {
        let tail = pick(
            &mut self.random,
            &[Tail::Lost, Tail::CutShort, Tail::Zeroed, Tail::Garbled],
        );
        if self.random.random_ratio(1, 3) {
            Crash::Kill
        } else {
            Crash::PowerLoss(tail)
        }
    }

    /// Kills a host's process, and after a while starts one of a release that knows versions up to this one.
    pub fn install(&mut self, index: usize, release: Version, down_for: Duration) {
        self.crash(index, Crash::Kill, down_for);
        self.hosts[index].release = release;
    }

    /// Tells a member that it is about to be stopped.
    pub fn retire(&mut self, host: usize) {
        self.schedule(self.now, host, Happening::Event(Event::Retire));
    }

    /// Drops what one host sends to another.
    pub fn cut_one_way(&mut self, from: usize, to: usize, duration: Duration) {
        self.network.link(from, to).cut_until = self.now + duration;
    }

    pub fn cut(&mut self, one: usize, other: usize, duration: Duration) {
        self.cut_one_way(one, other, duration);
        self.cut_one_way(other, one, duration);
    }

    pub fn isolate(&mut self, host: usize, duration: Duration) {
        (0..MAX_HOSTS).for_each(|other| self.cut(host, other, duration));
    }

    pub fn delay_egress(&mut self, host: usize, delay: Duration, duration: Duration) {
        (0..MAX_HOSTS)
            .for_each(|other| self.network.link(host, other).delay = (delay, self.now + duration));
    }

    pub fn delay_ingress(&mut self, host: usize, delay: Duration, duration: Duration) {
        (0..MAX_HOSTS)
            .for_each(|other| self.network.link(other, host).delay = (delay, self.now + duration));
    }

    /// Ends every fault that can be ended, and starts the members that are down.
    pub fn heal(&mut self) {
        self.trace(0, format_args!("and all others are healed"));
        self.network.heal();
        for (index, host) in self.hosts.iter_mut().enumerate() {
            host.disk.mend();
            host.sync_time = host.sync_time.min(crate::ms(5));
            (
                host.disk_hangs_until,
                host.machine_stalls_until,
                host.machine_fails_until,
            ) = Default::default();
            let listed = |id| {
                self.ledger
                    .schedule
                    .everyone()
                    .any(|member| member.id == id)
            };
            let wanted = host.member.is_none_or(listed) && !self.ledger.corrupted.contains(&index);
            if matches!(host.process, Process::Down) && wanted {
                host.wake_at = self.now;
            }
        }
    }

    /// Requires that every member serves a write and a read, reaches the ledger's state, and leaves no call hanging.
    pub fn converge(&mut self) {
        let members = self.members();
        self.at_each(&members, "every member serves a write", |cluster, host| {
            cluster.put(host, "last")
        });
        self.at_each(&members, "every member serves a read", |cluster, host| {
            cluster.get(host, "last")
        });
        // A member that passes a marker by way of a snapshot has no hash for it, and gets another.
        let first_marker = self.calls().len() as u64;
        self.eventually("every member has hashed its state", |cluster| {
            let hashed = |&host: &usize| {
                cluster.hosts[host]
                    .node()
                    .is_some_and(|node| node.hashes().any(|(marker, _)| *marker >= first_marker))
            };
            let done = members.iter().all(hashed);
            let last = cluster.calls()[first_marker as usize..].last();
            if !done
                && last.is_none_or(|call| {
                    call.outcome != Outcome::Pending && cluster.now > call.ended_at + secs(1)
                })
            {
                cluster.mark(members[0]);
            }
            done
        });
        self.eventually("every voter is ready and every call has ended", |cluster| {
            let hanging = |call: &crate::Call| {
                call.outcome == Outcome::Pending && members.contains(&call.host)
            };
            let mut voters = cluster
                .membership()
                .voters()
                .filter_map(|id| cluster.host_of(id));
            voters.all(|host| cluster.hosts[host].is_ready())
                && !cluster.calls().iter().any(hanging)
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
