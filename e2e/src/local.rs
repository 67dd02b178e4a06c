//! A cluster of replicas on this machine, which a test starts, kills and moves one by one.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use baxos_lab::harness::{self, Peer, ReplicaFlags, Sidecar};
use baxos_proto::{EXIT_CORRUPT, admin::StatusResponse, channel};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::{Cmd, DEFAULT_TIMEOUT, Process, baxos, eventually, free_address};

/// A member finds damage as it starts, or as soon as a peer answers.
const CORRUPT_EXIT_TIMEOUT: Duration = Duration::from_secs(30);

/// `baxos replica` with these flags, for a replica that is no part of a [`LocalCluster`].
pub fn replica(flags: &ReplicaFlags) -> Cmd {
    baxos("").args(flags.args())
}

/// The whole response to a plain HTTP request, with its status line and headers.
pub async fn http_get(address: &str, path: &str) -> Result<String> {
    let mut socket = TcpStream::connect(address).await?;
    let request = format!("GET {path} HTTP/1.0\r\n\r\n");
    socket.write_all(request.as_bytes()).await?;

    let mut response = String::new();
    socket.read_to_string(&mut response).await?;
    Ok(response)
}

/// Replicas `m0`, `m1`, ... on loopback, each with a data directory that outlives its process.
pub struct LocalCluster {
    members: Vec<Member>,
    /// The first so many members bootstrap the cluster.
    founders: usize,
    directory: TempDir,
}

struct Member {
    client: SocketAddr,
    peer: SocketAddr,
    metrics: SocketAddr,
    process: Option<Process>,
}

impl Member {
    fn new() -> Self {
        Self {
            client: free_address(),
            peer: free_address(),
            metrics: free_address(),
            process: None,
        }
    }
}

fn member_name(index: usize) -> String {
    format!("m{index}")
}

impl LocalCluster {
    /// Chooses addresses for `size` founders, and starts none of them.
    pub fn new(size: usize) -> Result<Self> {
        Ok(Self {
            members: (0..size).map(|_| Member::new()).collect(),
            founders: size,
            directory: TempDir::new()?,
        })
    }

    /// Starts `size` founders with further `flags`, and waits until they are ready.
    pub async fn start(size: usize, flags: &str) -> Result<Self> {
        let mut cluster = Self::new(size)?;
        cluster.start_members(0..size, flags)?;
        cluster.wait_ready().await?;
        Ok(cluster)
    }

    /// Starts a member, or starts it again. `adjust` adds flags or environment to its
    /// `baxos replica`.
    pub fn start_member(&mut self, index: usize, adjust: impl FnOnce(Cmd) -> Cmd) -> Result<()> {
        self.spawn(index, adjust(replica(&self.flags(index))))
    }

    /// Starts these members with further `flags`, and does not wait for them.
    pub fn start_members(
        &mut self,
        indices: impl IntoIterator<Item = usize>,
        flags: &str,
    ) -> Result<()> {
        for index in indices {
            self.start_member(index, |replica| replica.words(flags))?;
        }
        Ok(())
    }

    /// Like [`Self::start_member`], for a member whose state machine is a process that the test
    /// runs.
    pub fn start_member_beside(
        &mut self,
        index: usize,
        sidecar: Sidecar,
        adjust: impl FnOnce(Cmd) -> Cmd,
    ) -> Result<()> {
        let mut flags = self.flags(index);
        flags.sidecar = Some(sidecar);
        self.spawn(index, adjust(replica(&flags)))
    }

    fn spawn(&mut self, index: usize, command: Cmd) -> Result<()> {
        self.members[index].process = Some(command.spawn()?);
        Ok(())
    }

    fn flags(&self, index: usize) -> ReplicaFlags {
        let member = &self.members[index];
        let name = member_name(index);
        let mut flags = ReplicaFlags::new(&name, self.data_dir(index), member.client, member.peer);
        flags.metrics = Some(member.metrics);
        if index < self.founders {
            let founders = (0..self.founders).map(|founder| self.as_peer(founder));
            flags.initial_cluster = founders.collect();
        }
        flags
    }

    fn as_peer(&self, index: usize) -> Peer {
        Peer {
            name: member_name(index),
            address: self.members[index].peer,
        }
    }

    /// Starts the next replica, which waits to be added to the cluster, and returns its index once
    /// it answers.
    pub async fn start_newcomer(&mut self) -> Result<usize> {
        let index = self.members.len();
        self.members.push(Member::new());
        self.start_member(index, |replica| replica)?;
        self.wait_answering(index).await?;
        Ok(index)
    }

    /// Puts a backup into the data directory of a member that has not started yet.
    pub async fn restore(&self, index: usize, backup: impl AsRef<Path>) -> Result<()> {
        let restore = baxos("snapshot restore").arg(backup.as_ref());
        restore.arg("--data-dir").arg(self.data_dir(index)).await?;
        Ok(())
    }

    /// Gives a member other ports from its next start on, as on another host. Its data directory
    /// stays.
    pub fn relocate(&mut self, index: usize) {
        assert!(self.members[index].process.is_none(), "m{index} still runs");
        self.members[index] = Member::new();
    }

    /// Kills a member with SIGKILL.
    pub async fn kill(&mut self, index: usize) -> Result<()> {
        self.take_process(index)?.kill().await
    }

    /// Waits for a member to exit as one with damaged data does, and returns all that it printed.
    pub async fn exits_as_corrupt(&mut self, index: usize) -> Result<String> {
        let mut process = self.take_process(index)?;
        let status = timeout(CORRUPT_EXIT_TIMEOUT, process.wait())
            .await
            .with_context(|| format!("m{index} runs on"))??;

        let is_corrupt = status.code() == Some(EXIT_CORRUPT.into());
        ensure!(is_corrupt, "m{index} ended with {status}");
        Ok(process.log())
    }

    fn take_process(&mut self, index: usize) -> Result<Process> {
        let process = self.members[index].process.take();
        process.context("it is not running")
    }

    /// A member's latest process. Panics if it was never started, or was killed since.
    pub fn process(&mut self, index: usize) -> &mut Process {
        let process = self.members[index].process.as_mut();
        process.expect("the member was started")
    }

    /// Waits until a member answers on its admin API, ready or not.
    pub async fn wait_answering(&self, index: usize) -> Result<()> {
        let what = format!("m{index} to answer");
        eventually(&what, async || self.status(index).await).await?;
        Ok(())
    }

    /// Waits until every member that was started, and not killed, is ready.
    pub async fn wait_ready(&self) -> Result<()> {
        for (index, member) in self.members.iter().enumerate() {
            if member.process.is_some() {
                harness::wait_ready(&self.as_peer(index), DEFAULT_TIMEOUT).await?;
            }
        }
        Ok(())
    }

    /// Asks a member once, without TLS.
    pub async fn status(&self, index: usize) -> Result<StatusResponse> {
        harness::status(channel(&self.peer(index), None)?).await
    }

    /// The member whose try won most recently, as m0 sees it.
    pub async fn proposer(&self) -> Result<usize> {
        eventually("a proposer", async || {
            let status = self.status(0).await?;
            let member = status
                .members
                .iter()
                .find(|member| member.id == status.proposer_id)
                .context("there is none")?;
            Ok(member.name.trim_start_matches('m').parse()?)
        })
        .await
    }

    /// The value of one of a member's metrics that has no labels.
    pub async fn metric(&self, index: usize, name: &str) -> Result<f64> {
        let page = http_get(&self.metrics(index), "/metrics").await?;
        let value = page
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
            .with_context(|| format!("m{index} has no metric {name}"))?;
        Ok(value.parse()?)
    }

    /// `HOST:PORT` at which a member serves clients.
    pub fn client(&self, index: usize) -> String {
        self.members[index].client.to_string()
    }

    /// `HOST:PORT` at which a member serves its peers and the admin API.
    pub fn peer(&self, index: usize) -> String {
        self.members[index].peer.to_string()
    }

    /// `HOST:PORT` at which a member serves metrics and health checks.
    pub fn metrics(&self, index: usize) -> String {
        self.members[index].metrics.to_string()
    }

    /// Where a member keeps its log and snapshot. The replica makes it at its first start.
    pub fn data_dir(&self, index: usize) -> PathBuf {
        self.directory.path().join(member_name(index))
    }
}
