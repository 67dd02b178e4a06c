//! What can be done to a cluster's processes and links. `damage.rs` has what can be done to its
//! files.

use std::time::Duration;

use baxos_consensus::Version;
use baxos_engine::Event;
use rand::RngExt;

use crate::host::Process;
use crate::{Cluster, Crash, Tail, ms, network::MAX_HOSTS, pick, runtime::SimEvent};

/// About as many changes as the longest disk job makes, so that a crash can fall at any point of
/// one.
const MAX_CHANGES_BEFORE_CRASH: u32 = 8;
/// The slowest that a healed disk syncs.
const MAX_HEALTHY_SYNC_TIME: Duration = ms(5);

impl Cluster {
    /// Ends a host's process, perhaps in the middle of a disk job, and starts another after a
    /// while.
    pub fn crash(&mut self, index: usize, crash: Crash, down_for: Duration) {
        self.trace(index, format_args!("crashes ({crash:?}) for {down_for:?}"));
        let host = &mut self.hosts[index];
        if let Process::Running(replica) = &mut host.process
            && !replica.writing.is_empty()
        {
            let changes = self.random.random_range(0..MAX_CHANGES_BEFORE_CRASH);
            host.disk.fail_after(changes);
            drop(replica.log.run(std::mem::take(&mut replica.writing)));
            host.disk.fail_after(0);
            host.disk.revive();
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

    /// Kills a host's process, and after a while starts one of a release that knows versions up to
    /// this one.
    pub fn install(&mut self, index: usize, release: Version, down_for: Duration) {
        self.crash(index, Crash::Kill, down_for);
        self.hosts[index].release = release;
    }

    /// Tells a member that it is about to be stopped.
    pub fn retire(&mut self, host: usize) {
        self.schedule(self.now, host, SimEvent::Node(Event::Retire));
    }

    /// Drops what one host sends to another.
    pub fn cut_one_way(&mut self, from: usize, to: usize, duration: Duration) {
        self.network.link(from, to).cut_until = self.now + duration;
    }

    /// Drops what two hosts send each other.
    pub fn cut(&mut self, one: usize, other: usize, duration: Duration) {
        self.cut_one_way(one, other, duration);
        self.cut_one_way(other, one, duration);
    }

    /// Cuts all of a host's links, also those to hosts that are added later.
    pub fn isolate(&mut self, host: usize, duration: Duration) {
        for other in 0..MAX_HOSTS {
            self.cut(host, other, duration);
        }
    }

    /// Delays all that a host sends, as the paper's attack does.
    pub fn delay_egress(&mut self, host: usize, delay: Duration, duration: Duration) {
        let until = self.now + duration;
        for other in 0..MAX_HOSTS {
            self.network.link(host, other).delay(delay, until);
        }
    }

    /// Delays all that a host is sent.
    pub fn delay_ingress(&mut self, host: usize, delay: Duration, duration: Duration) {
        let until = self.now + duration;
        for other in 0..MAX_HOSTS {
            self.network.link(other, host).delay(delay, until);
        }
    }

    /// Ends every fault that can be ended, and starts the members that are down.
    pub fn heal(&mut self) {
        self.trace(0, format_args!("and all others are healed"));
        self.network.heal();
        for (index, host) in self.hosts.iter_mut().enumerate() {
            host.disk.clear_faults();
            host.sync_time = host.sync_time.min(MAX_HEALTHY_SYNC_TIME);
            host.disk_hangs_until = Duration::ZERO;
            host.machine_stalls_until = Duration::ZERO;
            host.machine_fails_until = Duration::ZERO;

            let schedule = &self.ledger.schedule;
            let listed = |id| schedule.everyone().any(|member| member.id == id);
            let wanted = host.member.is_none_or(listed) && !self.ledger.corrupted.contains(&index);
            if matches!(host.process, Process::Down) && wanted {
                host.wake_at = self.now;
            }
        }
    }
}
