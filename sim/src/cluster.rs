//! The hosts, and the passing of time.

use std::collections::{BTreeMap, BinaryHeap};
use std::{cmp::Ordering, fmt, time::Duration};

use baxos_consensus::{
    Choice, Member, MemberId, Membership, MembershipSchedule, Mode, Time, Version,
};
use baxos_engine::found;
use baxos_kv::Store;
use rand::{RngExt, SeedableRng};

use crate::{Host, Network, Random, clients::Clients, ledger::Ledger, ms, runtime::SimEvent, secs};

/// A run has only one cluster, so any id will do.
const CLUSTER_ID: u64 = 1;
/// How often [`Cluster::run_until`] looks at its condition.
const CHECK_INTERVAL: Duration = ms(20);

/// All that is fixed before a run begins.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The source of all chance in the run.
    pub seed: u64,
    /// How many found the cluster.
    pub members: usize,
    /// Of every member.
    pub mode: Mode,
    /// How many choices may be in flight. With a small one, membership changes govern soon.
    pub window: u64,
    /// The newest cluster version that the founders know. Hosts that are added later know the
    /// newest of all.
    pub version: Version,
    /// A member takes a snapshot when its log passes this size.
    pub snapshot_after_bytes: u64,
    /// A write that has not been ordered by then expires.
    pub request_timeout: Duration,
    /// How often small files are checked for damage.
    pub scrub_interval: Duration,
    /// A process may take this long to get round to its input, so that it meets several events at
    /// once.
    pub lag: Duration,
    /// The links as they are at the start.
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

/// Differs, almost surely, between runs that differ at all.
#[derive(Debug, PartialEq, Eq)]
pub struct Fingerprint {
    events: u64,
    next_random: u64,
}

/// An event in the queue. The earliest is the greatest.
struct Scheduled {
    at: Duration,
    /// Orders the events of one instant.
    sequence: u64,
    host: usize,
    /// The process that it is for; `None` for whichever runs then.
    process_id: Option<u64>,
    event: Box<SimEvent>,
}

impl Ord for Scheduled {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.at, other.sequence).cmp(&(self.at, self.sequence))
    }
}

impl PartialOrd for Scheduled {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Scheduled {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Scheduled {}

/// Hosts, the network between them, their clients, and the checks on all of it.
pub struct Cluster {
    /// Scenarios name a host by its index here.
    pub hosts: Vec<Host>,
    /// May be changed at any moment.
    pub network: Network,
    pub(crate) setup: Setup,
    /// The true time, which no member can see.
    pub(crate) now: Duration,
    pub(crate) random: Random,
    pub(crate) ledger: Ledger,
    pub(crate) clients: Clients,
    /// Where each id is called, also after its disk has gone.
    pub(crate) addresses: BTreeMap<MemberId, usize>,
    queue: BinaryHeap<Scheduled>,
    /// How many events have been queued.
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
            addresses: BTreeMap::new(),
            queue: BinaryHeap::new(),
            scheduled: 0,
            setup,
        };

        let version = cluster.setup.version;
        for _ in 0..cluster.setup.members {
            let host = cluster.add_host();
            cluster.hosts[host].release = version;
        }
        let members = (0..cluster.setup.members).map(|host| cluster.describe(host));
        let founders = Membership::found(members).expect("they differ");
        let schedule = MembershipSchedule::new(founders, cluster.setup.window);

        let founder = &cluster.hosts[0];
        found(
            &founder.disk,
            &mut Store::default(),
            CLUSTER_ID,
            schedule.clone(),
            version,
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
        &self.ledger.schedule.newest().membership
    }

    /// The hosts of its members.
    pub fn members(&self) -> Vec<usize> {
        let ids = self.membership().members().iter().map(|member| member.id);
        ids.filter_map(|id| self.host_of(id)).collect()
    }

    /// The host that most running members take for the proposer.
    pub fn proposer(&self) -> Option<usize> {
        let nodes = self.hosts.iter().filter_map(Host::node);
        let named: Vec<_> = nodes.filter_map(|node| node.core().proposer()).collect();
        let mentions = |id: &&MemberId| named.iter().filter(|other| other == id).count();
        self.host_of(*named.iter().max_by_key(mentions)?)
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

    /// The true time since the run began.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// For comparing runs. It draws a random number, so take it at the end.
    pub fn fingerprint(&mut self) -> Fingerprint {
        Fingerprint {
            events: self.scheduled,
            next_random: self.random.random(),
        }
    }

    pub(crate) fn trace(&self, host: usize, what: fmt::Arguments<'_>) {
        if self.setup.trace {
            println!("{:10.6} m{host} {what}", self.now.as_secs_f64());
        }
    }

    /// For the process that runs on the host now.
    pub(crate) fn schedule(&mut self, at: Duration, host: usize, event: SimEvent) {
        self.push(at, host, Some(self.hosts[host].process_id), event);
    }

    pub(crate) fn push(
        &mut self,
        at: Duration,
        host: usize,
        process_id: Option<u64>,
        event: SimEvent,
    ) {
        self.scheduled += 1;
        self.queue.push(Scheduled {
            at,
            sequence: self.scheduled,
            host,
            process_id,
            event: Box::new(event),
        });
    }

    /// Lets true time pass, taking the hosts' deadlines and the queued events in order.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            let due_at = |host: &Host| host.wake_at.max(host.paused_until);
            let deadlines = self.hosts.iter().map(due_at).zip(0..);
            let (wake_at, sleeper) = deadlines.min().expect("a cluster has a host");
            let event_at = self.queue.peek().map_or(Duration::MAX, |next| next.at);
            if wake_at.min(event_at) > end {
                self.now = end;
                return;
            }

            self.now = self.now.max(wake_at.min(event_at));
            if wake_at < event_at {
                self.wake(sleeper);
            } else if let Some(next) = self.queue.pop() {
                self.run_event(next);
            }
            self.collect_answers();
        }
    }

    /// An event dies with the process that it was for, and waits while that is paused.
    fn run_event(&mut self, next: Scheduled) {
        let host = &self.hosts[next.host];
        if next.process_id.is_some_and(|id| id != host.process_id) {
            return;
        }

        if self.now < host.paused_until {
            self.push(host.paused_until, next.host, next.process_id, *next.event);
        } else {
            self.dispatch(next.host, *next.event);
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
            self.run_for(CHECK_INTERVAL);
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
