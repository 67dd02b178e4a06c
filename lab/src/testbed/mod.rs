//! A cluster of processes on this machine, which can be attacked and measured.

mod baxos;
mod experiment;
mod faults;
mod process;
mod proxy;

use std::{
    collections::BTreeMap,
    ffi::OsString,
    net::{IpAddr, SocketAddr},
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baxos_crds::{
    attack::{Candidate, Effect},
    cluster::BaxosCluster,
    names,
    wan::Wan,
};
use baxos_experiment::victims::{Answer, ClusterView};
use futures::future::{BoxFuture, join_all};
use kube::ResourceExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

pub use self::{
    baxos::{Baxos, Environment},
    experiment::Tuning,
    process::Program,
    proxy::Loopback,
};
pub(crate) use self::{faults::AttackOrder, proxy::Proxies};
use self::{
    faults::Faults,
    process::{Supervised, WorkDirectory},
};
use crate::harness::{claim, free_port};
pub use baxos_loadgen::console::Live;

/// For all members to bootstrap, or to catch up after an attack, even on a busy machine.
const READY_TIMEOUT: Duration = Duration::from_secs(60);
/// Between two looks at the members. It is short beside the shortest pulse.
const POLL_PAUSE: Duration = Duration::from_millis(100);
/// A member that takes longer than this to give its status counts as down.
const OBSERVE_TIMEOUT: Duration = Duration::from_secs(2);

/// Where members run, and the links between them. Members are known by position.
pub trait Network: Send + Sync {
    /// Where a member listens.
    fn address(&self, member: usize) -> IpAddr;

    /// What goes before a command to run it there.
    fn launcher(&self, _member: usize) -> Vec<OsString> {
        Vec::new()
    }

    /// What `from` must dial to reach `target`, a listener of `to`.
    fn route(&self, _from: usize, _to: usize, target: SocketAddr) -> Result<SocketAddr> {
        Ok(target)
    }

    /// Sets the effect on what `from` sends to each member.
    fn shape(&self, from: usize, effects: Vec<Effect>) -> BoxFuture<'_, Result<()>>;

    /// What carries out faults, as a verdict names it.
    fn backend(&self) -> &str;

    /// A note for results.
    fn describe(&self) -> String;
}

/// What the members run.
pub trait Software: Send + Sync {
    /// Names it in results.
    fn name(&self) -> String;

    /// A member's server, then whatever runs beside it. Its files go under `directory`, which all
    /// members share.
    fn programs(
        &self,
        member: &Member,
        members: &[Member],
        directory: &Path,
    ) -> Result<Vec<Program>>;

    /// `pid` is that of the member's server.
    fn observe<'a>(&'a self, member: &'a Member, pid: u32) -> BoxFuture<'a, Result<Observation>>;

    /// Whether all members hold the same state. An error if some did not tell.
    fn compare<'a>(&'a self, members: &'a [Member]) -> BoxFuture<'a, Result<bool>>;

    /// What clients must know.
    fn password(&self) -> Option<String> {
        None
    }
}

/// One member, and where it listens.
#[derive(Clone)]
pub struct Member {
    /// Its name, region and labels, as its pod would have them.
    pub identity: Candidate,
    /// Where the workload goes: `client`, or the Redis port.
    pub endpoint: SocketAddr,
    /// The gRPC port for clients.
    pub client: SocketAddr,
    /// For the other members, and the admin API.
    pub peer: SocketAddr,
    /// For Prometheus.
    pub metrics: SocketAddr,
    /// The address at which this member reaches each member's peer port.
    pub routes: Vec<SocketAddr>,
}

/// What a member says of itself. Counters run from the start of its process.
#[derive(Clone, Default)]
pub struct Observation {
    /// Its member id.
    pub id: u64,
    /// It is neither a learner nor removed.
    pub is_voter: bool,
    /// Zero if it knows none.
    pub proposer_id: u64,
    /// Why it cannot serve, if it cannot.
    pub unready: Option<String>,
    /// The runner fills in their name and region.
    pub counters: baxos_results::Replica,
}

/// Dropping it kills its processes and removes its data.
pub struct Cluster {
    /// That of its manifest.
    pub name: String,
    /// In the order of the manifest's regions.
    pub members: Vec<Member>,
    wan: Option<Wan>,
    software: Box<dyn Software>,
    network: Box<dyn Network>,
    faults: Faults,
    /// By member id. It remembers those that are down, since the others may still name one as the
    /// proposer.
    member_names: Mutex<BTreeMap<u64, String>>,
    live: Live,
    /// By member. They are dropped before the work directory, so that nothing is restarted while
    /// that is cleared.
    programs: Vec<Vec<Supervised>>,
    work_directory: WorkDirectory,
}

/// What a wait for readiness does about a process that has ended unasked.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnExit {
    /// At the first start, it is a mistake in the manifest or a missing program.
    Fail,
    /// Later, it is started again.
    KeepWaiting,
}

/// The members of a new cluster, named and labelled as its pods would be.
pub(crate) fn identities(cluster: &BaxosCluster) -> Vec<Candidate> {
    let name = cluster.name_any();

    let mut identities = Vec::new();
    for (region, count) in cluster.spec.placement(|_| 0) {
        let region = region.map(|region| region.name.as_str());
        let mut labels = cluster.spec.pod.labels.clone();
        labels.insert(names::CLUSTER_LABEL.to_owned(), name.clone());
        if let Some(region) = region {
            labels.insert(names::REGION_LABEL.to_owned(), region.to_owned());
        }

        for ordinal in 0..count {
            identities.push(Candidate {
                name: names::pod(&name, region, ordinal),
                region: region.unwrap_or_default().to_owned(),
                labels: labels.clone(),
            });
        }
    }
    identities
}

/// Gives each member its ports, and its routes to the others.
fn place_members(
    manifest: &BaxosCluster,
    network: &dyn Network,
    first_port: Option<u16>,
) -> Result<Vec<Member>> {
    let mut members = Vec::new();
    for (position, identity) in identities(manifest).into_iter().enumerate() {
        let at = |port| SocketAddr::new(network.address(position), port);
        let endpoint = match first_port {
            Some(first) => at(claim(first + position as u16)?),
            None => at(free_port()?),
        };
        let client = match manifest.spec.state_machine.redis {
            Some(_) => at(free_port()?),
            None => endpoint,
        };
        members.push(Member {
            identity,
            endpoint,
            client,
            peer: at(free_port()?),
            metrics: at(free_port()?),
            routes: Vec::new(),
        });
    }

    let peers: Vec<_> = members.iter().map(|member| member.peer).collect();
    for (from, member) in members.iter_mut().enumerate() {
        for (to, &peer) in peers.iter().enumerate() {
            let route = if from == to {
                peer
            } else {
                network.route(from, to, peer)?
            };
            member.routes.push(route);
        }
    }
    Ok(members)
}

impl Cluster {
    /// Starts the members that `manifest` asks for, and waits until all are ready. Their endpoints
    /// count up from `first_port`, if that is given.
    pub async fn start(
        manifest: &BaxosCluster,
        software: Box<dyn Software>,
        network: Box<dyn Network>,
        first_port: Option<u16>,
        live: Live,
    ) -> Result<Arc<Self>> {
        let experiments = &manifest.spec.experiments;
        let mut cluster = Self {
            name: manifest.name_any(),
            members: place_members(manifest, network.as_ref(), first_port)?,
            wan: experiments.wan.clone().filter(|_| experiments.enabled),
            software,
            network,
            faults: Faults::default(),
            member_names: Mutex::default(),
            live,
            programs: Vec::new(),
            work_directory: WorkDirectory::new()?,
        };

        // The WAN is in place before the first packet.
        cluster.enforce().await?;
        for position in 0..cluster.members.len() {
            let programs = cluster.launch(position)?;
            cluster.programs.push(programs);
        }

        let ready = cluster.wait_ready(OnExit::Fail).await;
        ready.with_context(|| format!("the cluster {} did not start", cluster.name))?;
        Ok(Arc::new(cluster))
    }

    /// Starts a member's server, then whatever runs beside it.
    fn launch(&self, position: usize) -> Result<Vec<Supervised>> {
        let member = &self.members[position];
        let programs = self
            .software
            .programs(member, &self.members, self.directory())?;

        let mut running = Vec::new();
        for mut program in programs {
            program.words.splice(..0, self.network.launcher(position));
            running.push(self.work_directory.supervise(program, self.live.clone())?);
        }
        Ok(running)
    }

    /// Where its logs and data are.
    pub(crate) fn directory(&self) -> &Path {
        self.work_directory.path()
    }

    fn identities(&self) -> Vec<Candidate> {
        self.members.iter().map(|it| it.identity.clone()).collect()
    }

    /// That of a member's server, while it runs.
    fn pid(&self, position: usize) -> Option<u32> {
        self.programs[position][0].pid()
    }

    async fn wait_ready(&self, on_exit: OnExit) -> Result<()> {
        let deadline = Instant::now() + READY_TIMEOUT;
        while let Some(reason) = self.unready_reason().await {
            if on_exit == OnExit::Fail
                && let Some(failure) = self.programs.iter().flatten().find_map(Supervised::failure)
            {
                bail!(failure);
            }
            ensure!(
                Instant::now() < deadline,
                "after {READY_TIMEOUT:?}, {reason}"
            );
            sleep(POLL_PAUSE).await;
        }
        Ok(())
    }

    /// That of the first member that is not ready.
    async fn unready_reason(&self) -> Option<String> {
        for (member, observation) in self.members.iter().zip(self.observe().await) {
            let reason = match observation {
                Ok(observation) => observation.unready,
                Err(cause) => Some(format!("{cause:#}")),
            };
            if let Some(reason) = reason {
                return Some(format!("{} is not ready: {reason}", member.identity.name));
            }
        }
        None
    }

    /// Asks each member, past the emulated links. The answers are in the order of `members`.
    pub async fn observe(&self) -> Vec<Result<Observation>> {
        let positions = 0..self.members.len();
        join_all(positions.map(|position| self.observe_one(position, OBSERVE_TIMEOUT))).await
    }

    async fn observe_one(&self, position: usize, limit: Duration) -> Result<Observation> {
        let member = &self.members[position];
        let pid = self.pid(position).context("it is not running")?;
        let answer = timeout(limit, self.software.observe(member, pid)).await;
        let observation = answer.map_err(|_| anyhow!("it does not answer"))??;

        let name = member.identity.name.clone();
        self.member_names.lock().insert(observation.id, name);
        Ok(observation)
    }

    /// Who is down and who is proposing, by the answers to [`observe`](Self::observe).
    fn view(&self, observations: &[Result<Observation>]) -> ClusterView {
        let mut answers = Vec::new();
        for (member, observation) in self.members.iter().zip(observations) {
            if let Ok(observation) = observation
                && observation.is_voter
            {
                answers.push(Answer {
                    name: member.identity.name.clone(),
                    proposer_id: observation.proposer_id,
                });
            }
        }
        ClusterView::new(self.identities(), &answers, &self.member_names.lock())
    }

    /// The member that most take for the proposer, or the leader.
    pub async fn proposer(&self) -> Option<&Member> {
        let name = self.view(&self.observe().await).proposer?;
        self.members.iter().find(|it| it.identity.name == name)
    }
}
