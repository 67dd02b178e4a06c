//! Replicas on loopback, each with a Redis of its own.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use baxos_crds::sidecar::redis_command;
use baxos_e2e::{Cmd, LocalCluster, Process, Sidecar, eventually, free_address};
use tempfile::TempDir;

use crate::resp::Client;

/// A script that sums up all that a Redis holds, so that two can be compared.
pub(crate) const CONTENTS: &str = include_str!("contents.lua");

/// A stock Redis, started as in a pod.
pub(crate) struct Server {
    pub(crate) process: Process,
    directory: TempDir,
}

impl Server {
    pub(crate) fn start() -> Result<Self> {
        let directory = TempDir::new()?;
        Ok(Self {
            process: Self::spawn(&directory)?,
            directory,
        })
    }

    fn spawn(directory: &TempDir) -> Result<Process> {
        let words = redis_command(&directory.path().join("socket").to_string_lossy());
        Cmd::new(&words[0]).args(&words[1..]).dir(directory).spawn()
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.directory.path().join("socket")
    }

    /// Kills it, and starts an empty one.
    pub(crate) async fn restart(&mut self) -> Result<()> {
        self.process.kill().await?;
        self.process = Self::spawn(&self.directory)?;
        Ok(())
    }

    /// A connection that bypasses the replica.
    pub(crate) async fn client(&self) -> Result<Client> {
        eventually("Redis to listen", async || {
            Client::unix(&self.socket()).await
        })
        .await
    }

    pub(crate) async fn contents(&self) -> Result<String> {
        self.client().await?.eval(CONTENTS).await
    }
}

/// Three members. Each list is by member.
pub(crate) struct RedisCluster {
    pub(crate) replicas: LocalCluster,
    pub(crate) servers: Vec<Server>,
    /// Where each replica serves Redis clients.
    pub(crate) addresses: Vec<String>,
    /// Where each replica is told to find its Redis.
    pub(crate) sockets: Vec<PathBuf>,
    flags: String,
}

impl RedisCluster {
    /// Three members whose replicas are not started yet.
    pub(crate) fn new(flags: &str) -> Result<Self> {
        let servers: Vec<_> = (0..3).map(|_| Server::start()).collect::<Result<_>>()?;
        let timeout = if flags.contains("--request-timeout") {
            ""
        } else {
            "--request-timeout 120s"
        };
        Ok(Self {
            replicas: LocalCluster::new(3)?,
            sockets: servers.iter().map(Server::socket).collect(),
            servers,
            addresses: (0..3).map(|_| free_address().to_string()).collect(),
            flags: format!("{timeout} {flags}"),
        })
    }

    pub(crate) async fn start(flags: &str) -> Result<Self> {
        let mut cluster = Self::new(flags)?;
        cluster.start_replicas().await?;
        Ok(cluster)
    }

    pub(crate) async fn start_replicas(&mut self) -> Result<()> {
        for index in 0..3 {
            self.start_replica(index)?;
        }
        self.replicas.wait_ready().await
    }

    pub(crate) fn start_replica(&mut self, index: usize) -> Result<()> {
        self.start_replica_with(index, |replica| replica)
    }

    pub(crate) fn start_replica_with(
        &mut self,
        index: usize,
        adjust: impl FnOnce(Cmd) -> Cmd,
    ) -> Result<()> {
        let sidecar = Sidecar::Redis {
            socket: self.sockets[index].clone(),
            listen: self.addresses[index].clone(),
            password_file: None,
        };
        let with_flags = |replica: Cmd| adjust(replica.words(&self.flags));
        self.replicas
            .start_member_beside(index, sidecar, with_flags)
    }

    /// Runs a script of [`Client::expect`] over a new connection to a member.
    pub(crate) async fn expect(&self, index: usize, script: &[&str]) -> Result<()> {
        self.client(index).await?.expect(script).await
    }

    /// A connection to a member, once it answers reads.
    pub(crate) async fn client(&self, index: usize) -> Result<Client> {
        eventually(&format!("m{index} to serve"), async || {
            let mut client = Client::tcp(&self.addresses[index]).await?;
            client.expect(&["EXISTS absent -> 0"]).await?;
            Ok(client)
        })
        .await
    }

    /// What all the Redis servers hold, once they and the replicas' digests agree.
    pub(crate) async fn settled_contents(&self) -> Result<String> {
        for index in 0..3 {
            self.client(index).await?;
        }
        crate::expect_equal_digests(&self.replicas.peer(0)).await?;

        let first = self.servers[0].contents().await?;
        for server in &self.servers[1..] {
            let other = server.contents().await?;
            ensure!(
                first == other && first.contains(" keys "),
                "one Redis has {first}, and another {other}"
            );
        }
        Ok(first)
    }
}
