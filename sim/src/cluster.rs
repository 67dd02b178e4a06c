//! The hosts, and the passing of time.

use std::{cmp::Ordering, collections::BinaryHeap, fmt, time::Duration};

use baxos_consensus::{
    Choice, Member, MemberId, Membership, MembershipSchedule, Mode, Time, Version,
};
use baxos_engine::found;
use baxos_kv::Store;
use rand::SeedableRng;

use crate::{
    Host, Network, Random, clients::Clients, ledger::Ledger, ms, runtime::Happening, secs,
};

#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    pub members: usize,
    pub mode: Mode,
    pub window: u64,
    /// The newest cluster version that the founders know. Hosts that are added later know the newest of all.
    pub version: Version,
    pub snapshot_after_bytes: u64,
    pub request_timeout: Duration,
    pub scrub_interval: Duration,
    /// A process may take this long to get round to its input, so that it meets several events at once.
    pub lag: Duration,
    pub network: Network,
    /// Prints all that happens.
    pub trace: bool,
}

impl Setup {
    /// Members that are 20 ms apart, there and back.
    pub fn of(members: usize) -> Self {
        Self {
            seed: 1,
            members,
            mode: Mode::Cooperative,
            window: 128,
            version: Version::NEWEST,
            snapshot_after_bytes: 64 << 20,
            request_timeout: secs(10),
            scrub_interval: secs(10),
            lag: Duration::ZERO,
            network: Network::new(|_, _| ms(10)),
            trace: std::env::var_os("BAXOS_SIM_TRACE").is_some(),
        }
    }
}

struct Scheduled {
    /// When, and then in which order.
    key: (Duration, u64),
    host: usize,
    /// The process that it is for; `None` for whichever runs then.
    life: Option<u64>,
    what: Box<Happening>,
}

impl Ord for Scheduled {
    fn cmp(&self, other: &Self) -> Ordering {
        other.key.cmp(&self.key)
    }
}

impl PartialOrd for Scheduled {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Scheduled {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Scheduled {}

pub struct Cluster {
    pub hosts: Vec<Host>,
    pub network: Network,
    pub(crate) setup: Setup,
    pub(crate) now: Duration,
    pub(crate) random: Random,
    pub(crate) ledger: Ledger,
    pub(crate) clients: Clients,
    /// Where each id is called, also after its disk has gone.
    pub(crate) addresses: Vec<(MemberId, usize)>,
    agenda: BinaryHeap<Scheduled>,
    scheduled: u64,
}

impl Cluster {
    /// Blank hosts, of which the first has just founded the cluster.
    pub fn found(setup: Setup) -> Self {
        let mut cluster = Self {
            hosts: Vec::new(),
            network: setup.network.clone(),
            now: Duration::ZERO,
            random: Random::seed_from_u64(setup.seed),
            ledger: Ledger::new(&setup),
            clients: Clients::new(),
            addresses: Vec::new(),
            agenda: BinaryHeap::new(),
            scheduled: 0,
            setup,
        };
        let hosts: Vec<_> = (0..cluster.setup.members)
            .map(|_| cluster.add_host())
            .collect();
        cluster
            .hosts
            .iter_mut()
            .for_each(|host| host.release = cluster.setup.version);
        let founders = Membership::found(hosts.into_iter().map(|host| cluster.describe(host)))
            .expect("they differ");
        let (schedule, founder) = (
            MembershipSchedule::new(founders, cluster.setup.window),
            &cluster.hosts[0],
        );
        found(
            &founder.disk,
            &mut Store::default(),
            1,
            schedule.clone(),
            cluster.setup.version,
            founder.wall_ms(cluster.now),
        )
        .expect("it is new");
        cluster.ledger.schedule = schedule;
        cluster.start(0);
        cluster
    }

    /// A cluster in which every member has served a write and a read.
    pub fn serving(setup: Setup) -> Self {
        let mut cluster = Self::found(setup);
        cluster.converge();
        cluster
    }

    /// Starts a blank replica on a new host.
    pub fn add_host(&mut self) -> usize {
        let host = self.hosts.len();
        self.hosts.push(Host::new(host));
        self.start(host);
        host
    }

    /// The replica on a host, as a membership would list it.
    pub fn describe(&self, host: usize) -> Member {
        let id = self.hosts[host].member.expect("the host has started");
        Member {
            id,
            name: format!("m{host}"),
            address: format!("m{host}:2380"),
            learner: false,
        }
    }

    /// The host whose disk has this id.
    pub(crate) fn host_of(&self, member: MemberId) -> Option<usize> {
        self.hosts
            .iter()
            .position(|host| host.member == Some(member))
    }

    /// The newest membership that any member has delivered.
    pub fn membership(&self) -> &Membership {
        self.ledger.schedule.newest().1
    }

    /// The hosts of its members.
    pub fn members(&self) -> Vec<usize> {
        self.membership()
            .members()
            .iter()
            .filter_map(|member| self.host_of(member.id))
            .collect()
    }

    /// The host that most running members take for the proposer.
    pub fn proposer(&self) -> Option<usize> {
        let named: Vec<_> = self
            .hosts
            .iter()
            .filter_map(|host| host.node()?.core().proposer())
            .collect();
        self.host_of(
            *named
                .iter()
                .max_by_key(|id| named.iter().filter(|other| other == id).count())?,
        )
    }

    /// The last choice that any member has delivered.
    pub fn decided(&self) -> Choice {
        self.ledger.end()
    }

    /// The cluster version after that choice.
    pub fn version(&self) -> Version {
        self.ledger.version
    }

    /// Time in the log at that choice.
    pub fn time(&self) -> Time {
        self.ledger.time()
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    /// Differs, almost surely, between runs that differ at all.
    pub fn fingerprint(&mut self) -> (u64, u64) {
        (self.scheduled, rand::RngExt::random(&mut self.random))
    }

    pub(crate) fn trace(&self, host: usize, what: fmt::Arguments<'_>) {
        if self.setup.trace {
            println!("{:10.6} m{host} {what}", self.now.as_secs_f64());
        }
    }

    /// For the process that runs on the host now.
    pub(crate) fn schedule(&mut self, at: Duration, host: usize, what: Happening) {
        self.push(at, host, Some(self.hosts[host].life), Box::new(what));
    }

    pub(crate) fn push(
        &mut self,
        at: Duration,
        host: usize,
        life: Option<u64>,
        what: Box<Happening>,
    ) {
        self.scheduled += 1;
        self.agenda.push(Scheduled {
            key: (at, self.scheduled),
            host,
            life,
            what,
        });
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            let (mut wake_at, mut sleeper) = (Duration::MAX, 0);
            for (index, host) in self.hosts.iter().enumerate() {
                let at = host.wake_at.max(host.paused_until);
                if at < wake_at {
                    (wake_at, sleeper) = (at, index);
                }
            }
            let next_at = self.agenda.peek().map_or(Duration::MAX, |next| next.key.0);
            if wake_at.min(next_at) > end {
                self.now = end;
                return;
            }
            self.now = self.now.max(wake_at.min(next_at));
            if wake_at < next_at {
                self.wake(sleeper);
            } else if let Some(Scheduled {
                host, life, what, ..
            }) = self.agenda.pop()
            {
                match self.hosts[host].paused_until {
                    _ if life.is_some_and(|life| life != self.hosts[host].life) => {}
                    until if self.now < until => self.push(until, host, life, what),
                    _ => self.happen(host, *what),
                }
            }
            self.collect_answers();
        }
    }

    /// Runs until a condition holds, and panics if that takes longer than the limit.
    pub fn run_until(
        &mut self,
        limit: Duration,
        what: &str,
        mut holds: impl FnMut(&mut Self) -> bool,
    ) {
        let deadline = self.now + limit;
        while !holds(self) {
            assert!(
                self.now < deadline,
                "progress: waited {limit:?} in vain until {what}\n{self}"
            );
            self.run_for(ms(20));
        }
    }
}

impl fmt::Display for Cluster {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            formatter,
            "at {:?}, with {:?} decided:",
            self.now,
            self.decided()
        )?;
        for (index, host) in self.hosts.iter().enumerate() {
            write!(formatter, "  m{index} {:?}: ", host.member)?;
            match host.node() {
                None => writeln!(formatter, "down or blank; last exit {:?}", host.exit)?,
                Some(node) => writeln!(
                    formatter,
                    "delivered {:?}, applied {:?}, unready {:?}, {:?}",
                    node.core().synod().delivered(),
                    node.applied(),
                    node.unready_reason(),
                    node.core().counters(),
                )?,
            }
        }
        Ok(())
    }
}
