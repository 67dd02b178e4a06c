//! A cluster of processes on this machine, which can be attacked and measured.

mod baxos;
mod experiment;
mod faults;
mod ports;
mod process;
mod proxy;

use std::{
    ffi::OsString,
    net::{IpAddr, SocketAddr},
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baxos_crds::{
    attack::{Candidate, Effect, agreed_proposer},
    cluster::BaxosCluster,
    names,
    wan::Wan,
};
use futures::future::{BoxFuture, join_all};
use kube::ResourceExt;
use tokio::time::{Instant, sleep, timeout};

pub(crate) use self::proxy::Proxies;
pub use self::{
    baxos::{Baxos, Surroundings},
    experiment::Tuning,
    process::Program,
    proxy::Loopback,
};
use self::{
    faults::Faults,
    ports::{claim, free_port},
    process::{Kept, Yard},
};
pub use baxos_loadgen::console::Live;

const READY_PATIENCE: Duration = Duration::from_secs(60);
const POLL_PAUSE: Duration = Duration::from_millis(100);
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

    /// A note for results.
    fn describe(&self) -> String;
}

/// What the members run.
pub trait Software: Send + Sync {
    /// Names it in results.
    fn name(&self) -> String;

    /// A member's server, then whatever runs beside it. Its files go under `directory`, which all members share.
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

#[derive(Clone)]
pub struct Member {
    pub identity: Candidate,
    /// Where the workload goes: `client`, or the Redis port.
    pub endpoint: SocketAddr,
    pub client: SocketAddr,
    pub peer: SocketAddr,
    pub metrics: SocketAddr,
    /// The address at which this member reaches each member's peer port.
    pub routes: Vec<SocketAddr>,
}

/// What a member says of itself. Counters run from the start of its process.
#[derive(Clone, Default)]
pub struct Observation {
    pub id: u64,
    /// Zero if it knows none.
    pub proposer_id: u64,
    /// Why it cannot serve, if it cannot.
    pub unready: Option<String>,
    pub counters: baxos_crds::results::Replica,
}

/// Dropping it kills its processes and removes its data.
pub struct Cluster {
    pub name: String,
    pub members: Vec<Member>,
    wan: Option<Wan>,
    software: Box<dyn Software>,
    network: Box<dyn Network>,
    faults: Faults,
    live: Live,
    /// By member. They are dropped before the yard, so that nothing is restarted while that is cleared.
    programs: Vec<Vec<Kept>>,
    yard: Yard,
}

/// The members of a new cluster, named and labelled as its pods would be.
pub(crate) fn identities(cluster: &BaxosCluster) -> Vec<Candidate> {
    let name = cluster.name_any();
    let identity = |region: Option<&str>, ordinal| {
        let mut labels = cluster.spec.pod.labels.clone();
        labels.insert(names::CLUSTER_LABEL.to_owned(), name.clone());
        labels.extend(region.map(|region| (names::REGION_LABEL.to_owned(), region.to_owned())));
        Candidate {
            name: names::pod(&name, region, ordinal),
            region: region.unwrap_or_default().to_owned(),
            labels,
        }
    };
    let places = cluster.spec.placement(|_| 0).into_iter();
    let places =
        places.flat_map(|(region, count)| (0..count).map(move |ordinal| (region, ordinal)));
    places
        .map(|(region, ordinal)| identity(region.map(|region| region.name.as_str()), ordinal))
        .collect()
}

impl Cluster {
    /// Starts the members that `manifest` asks for, and waits until all are ready. Their endpoints count up from
    /// `first_port`, if that is given.
    pub async fn start(
        manifest: &BaxosCluster,
        software: Box<dyn Software>,
        network: Box<dyn Network>,
        first_port: Option<u16>,
        live: Live,
    ) -> Result<Arc<Self>> {
        let mut members = Vec::new();
        for (index, identity) in identities(manifest).into_iter().enumerate() {
            let at = |port| SocketAddr::new(network.address(index), port);
            let endpoint =
                at(first_port.map_or_else(free_port, |first| claim(first + index as u16))?);
            let client = if manifest.spec.state_machine.redis.is_some() {
                at(free_port()?)
            } else {
                endpoint
            };
            let (peer, metrics) = (at(free_port()?), at(free_port()?));
            members.push(Member {
                identity,
                endpoint,
                client,
                peer,
                metrics,
                routes: Vec::new(),
            });
        }
        for from in 0..members.len() {
            let route = |(to, member): (usize, &Member)| match member.peer {
                peer if from == to => Ok(peer),
                peer => network.route(from, to, peer),
            };
            members[from].routes = members
                .iter()
                .enumerate()
                .map(route)
                .collect::<Result<_>>()?;
        }
        let wan = manifest
            .spec
            .experiments
            .wan
            .clone()
            .filter(|_| manifest.spec.experiments.enabled);
        let (name, faults, programs, yard) = (
            manifest.name_any(),
            Faults::default(),
            Vec::new(),
            Yard::new()?,
        );
        let mut cluster = Self {
            name,
            members,
            wan,
            software,
            network,
            faults,
            live,
            programs,
            yard,
        };
        cluster.enforce().await?;
        for (index, member) in cluster.members.iter().enumerate() {
            let programs =
                cluster
                    .software
                    .programs(member, &cluster.members, cluster.yard.path())?;
            let keep = |mut program: Program| {
                program.words.splice(..0, cluster.network.launcher(index));
                cluster.yard.keep(program, cluster.live.clone())
            };
            cluster
                .programs
                .push(programs.into_iter().map(keep).collect::<Result<_>>()?);
        }
        cluster
            .wait_ready(true)
            .await
            .with_context(|| format!("the cluster {} did not start", cluster.name))?;
        Ok(Arc::new(cluster))
    }

    /// Where its logs and data are.
    pub(crate) fn directory(&self) -> &Path {
        self.yard.path()
    }

    async fn wait_ready(&self, starting: bool) -> Result<()> {
        let deadline = Instant::now() + READY_PATIENCE;
        loop {
            let trouble =
                self.members
                    .iter()
                    .zip(self.observe().await)
                    .find_map(|(member, seen)| {
                        let reason = seen
                            .map_or_else(|cause| Some(format!("{cause:#}")), |seen| seen.unready)?;
                        Some(format!("{} is not ready: {reason}", member.identity.name))
                    });
            let Some(trouble) = trouble else {
                return Ok(());
            };
            if let Some(failure) = self
                .programs
                .iter()
                .flatten()
                .find_map(Kept::failure)
                .filter(|_| starting)
            {
                bail!(failure);
            }
            ensure!(
                Instant::now() < deadline,
                "after {READY_PATIENCE:?}, {trouble}"
            );
            sleep(POLL_PAUSE).await;
        }
    }

    /// Asks each member, past the emulated links.
    pub async fn observe(&self) -> Vec<Result<Observation>> {
        let observations =
            self.members
                .iter()
                .zip(&self.programs)
                .map(|(member, programs)| async {
                    let pid = programs[0].pid().context("it is not running")?;
                    let answer = timeout(OBSERVE_TIMEOUT, self.software.observe(member, pid)).await;
                    answer.map_err(|_| anyhow!("it does not answer"))?
                });
        join_all(observations).await
    }

    /// The member that most take for the proposer, or the leader.
    pub async fn proposer(&self) -> Option<&Member> {
        proposer_of(&self.observe().await).map(|index| &self.members[index])
    }
}

fn proposer_of(seen: &[Result<Observation>]) -> Option<usize> {
    let id = agreed_proposer(seen.iter().flatten().map(|seen| seen.proposer_id))?;
    seen.iter()
        .position(|seen| seen.as_ref().is_ok_and(|seen| seen.id == id))
}
