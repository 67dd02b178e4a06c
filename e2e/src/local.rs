//! Replicas, and other servers, as processes of this machine.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::PathBuf,
    process::{self, ExitStatus, Stdio},
    sync::atomic::{AtomicU16, Ordering},
};

use anyhow::{Context, Result, ensure};
use baxos_proto::{
    EXIT_CORRUPT,
    admin::{StatusRequest, StatusResponse, admin_client::AdminClient},
    channel,
};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::{NamedTempFile, TempDir};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    process::Child,
    time::timeout,
};

use crate::{Cmd, PATIENCE, baxos, eventually};

/// A loopback address that nothing listens on, and that stays free while its server is down.
///
/// Ports lie below those that the kernel hands out, and each process starts at a block of its own.
pub fn free_address() -> SocketAddr {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let first = 10_000 + (process::id() % 100) as u16 * 200;
    let mut candidates = (0..1000).map(|_| {
        (
            Ipv4Addr::LOCALHOST,
            first + TAKEN.fetch_add(1, Ordering::Relaxed),
        )
    });
    candidates
        .find(|address| TcpListener::bind(address).is_ok())
        .expect("a loopback port is free")
        .into()
}

/// A server in the background. When dropped it is killed, and the end of its output is shown if the test fails.
pub struct Process {
    child: Child,
    line: String,
    log: NamedTempFile,
}

impl Cmd {
    /// Starts it in the background.
    pub fn spawn(mut self) -> Result<Process> {
        let (line, log) = (self.line(), NamedTempFile::new()?);
        self.command
            .stdin(Stdio::null())
            .stdout(log.as_file().try_clone()?)
            .stderr(log.as_file().try_clone()?);
        let child = self
            .command
            .spawn()
            .with_context(|| format!("cannot start `{line}`"))?;
        Ok(Process { child, line, log })
    }
}

impl Process {
    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap_or_default()).into_owned()
    }

    /// Waits until it has printed these words.
    pub async fn says(&self, words: &str) -> Result<()> {
        eventually(&format!("`{}` to say {words:?}", self.line), async || {
            ensure!(self.log().contains(words), "it has not");
            Ok(())
        })
        .await
    }

    /// The client addresses of the first cluster that `baxos local` reports as ready.
    pub async fn endpoints(&self) -> Result<Vec<String>> {
        eventually("the endpoints", async || {
            let log = self.log();
            let line = log
                .split_once("Endpoints: ")
                .and_then(|(_, rest)| rest.split_once('\n'));
            Ok(line
                .with_context(|| log.clone())?
                .0
                .split(',')
                .map(str::to_owned)
                .collect())
        })
        .await
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(
            Pid::from_raw(self.child.id().context("it has ended")?.try_into()?),
            signal,
        )?)
    }

    /// Sends SIGKILL, and waits until it is gone.
    pub async fn kill(&mut self) -> Result<()> {
        Ok(self.child.kill().await?)
    }

    /// Waits until it ends.
    pub async fn wait(&mut self) -> Result<ExitStatus> {
        Ok(timeout(PATIENCE, self.child.wait())
            .await
            .with_context(|| format!("`{}` did not end", self.line))??)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        // The test runner shows this only for a test that fails.
        println!(
            "--- {}\n{}",
            self.line,
            lines[lines.len().saturating_sub(30)..].join("\n")
        );
    }
}

/// Replicas `m0`, `m1`, ... on loopback, each with a data directory that outlives its process.
pub struct LocalCluster {
    members: Vec<Member>,
    /// The first so many members found the cluster.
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
        (0..size)
            .try_for_each(|index| cluster.start_member(index, |replica| replica.words(flags)))?;
        cluster.wait_ready().await?;
        Ok(cluster)
    }

    /// Starts a member, or starts it again. `adjust` adds flags or environment to its `baxos replica`.
    pub fn start_member(&mut self, index: usize, adjust: impl FnOnce(Cmd) -> Cmd) -> Result<()> {
        let Member {
            client,
            peer,
            metrics,
            ..
        } = self.members[index];
        let mut replica = baxos(&format!("replica --name m{index}"))
            .words(&format!("--listen-client {client} --listen-peer {peer} --listen-metrics {metrics} --data-dir"))
            .arg(self.data_dir(index));
        if index < self.founders {
            let founders: Vec<_> = (0..self.founders)
                .map(|index| format!("m{index}={}", self.peer(index)))
                .collect();
            replica = replica.arg("--initial-cluster").arg(founders.join(","));
        }
        self.members[index].process = Some(adjust(replica).spawn()?);
        Ok(())
    }

    /// Starts the next replica, which waits to be added to the cluster, and returns its index once it answers.
    pub async fn start_newcomer(&mut self) -> Result<usize> {
        let index = self.members.len();
        self.members.push(Member::new());
        self.start_member(index, |replica| replica)?;
        eventually(&format!("m{index} to answer"), async || {
            self.status(index).await
        })
        .await?;
        Ok(index)
    }

    /// Gives a member other ports from its next start on, as on another host. Its data directory stays.
    pub fn relocate(&mut self, index: usize) {
        assert!(self.members[index].process.is_none(), "m{index} still runs");
        self.members[index] = Member::new();
    }

    /// Kills a member with SIGKILL.
    pub async fn kill(&mut self, index: usize) -> Result<()> {
        self.members[index]
            .process
            .take()
            .context("it is not running")?
            .kill()
            .await
    }

    /// Waits for a member to exit as one with damaged data does, and returns all that it printed.
    pub async fn exits_as_corrupt(&mut self, index: usize) -> Result<String> {
        let mut process = self.members[index]
            .process
            .take()
            .context("it is not running")?;
        let status = timeout(PATIENCE / 6, process.wait())
            .await
            .with_context(|| format!("m{index} runs on"))??;
        ensure!(
            status.code() == Some(EXIT_CORRUPT.into()),
            "m{index} ended with {status}"
        );
        Ok(process.log())
    }

    pub fn process(&mut self, index: usize) -> &mut Process {
        self.members[index]
            .process
            .as_mut()
            .expect("the member was started")
    }

    /// Waits until every member that was started, and not killed, is ready.
    pub async fn wait_ready(&self) -> Result<()> {
        for index in (0..self.members.len()).filter(|&index| self.members[index].process.is_some())
        {
            eventually(&format!("m{index} to be ready"), async || {
                let status = self.status(index).await?;
                ensure!(status.ready, "{}", status.unready_reason);
                Ok(())
            })
            .await?;
        }
        Ok(())
    }

    pub async fn status(&self, index: usize) -> Result<StatusResponse> {
        Ok(AdminClient::new(channel(&self.peer(index), None)?)
            .status(StatusRequest {})
            .await?
            .into_inner())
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
        let mut socket = TcpStream::connect(self.members[index].metrics).await?;
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
        let mut page = String::new();
        socket.read_to_string(&mut page).await?;

        let value = page
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value
            .with_context(|| format!("m{index} has no metric {name}"))?
            .parse()?)
    }

    pub fn client(&self, index: usize) -> String {
        self.members[index].client.to_string()
    }

    pub fn peer(&self, index: usize) -> String {
        self.members[index].peer.to_string()
    }

    pub fn metrics(&self, index: usize) -> String {
        self.members[index].metrics.to_string()
    }

    pub fn data_dir(&self, index: usize) -> PathBuf {
        self.directory.path().join(format!("m{index}"))
    }
}
