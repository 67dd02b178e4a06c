//! Real etcd as the software of a testbed.

use std::{collections::BTreeSet, ffi::OsString, fs, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baxos_lab::testbed::{Cluster, Member, Observation, Program, Software};
use baxos_proto::{
    channel, describe,
    etcd::{HashKvRequest, StatusRequest, maintenance_client::MaintenanceClient},
};
use baxos_results::Replica;
use futures::{FutureExt, future::BoxFuture};
use tokio::{process::Command, time::sleep};

/// As etcd's tuning guide advises: a heartbeat of about a round trip, and an election timeout of
/// ten or more.
const WAN_TUNING: [&str; 2] = ["--heartbeat-interval=250", "--election-timeout=5000"];
/// `/proc` counts CPU time in hundredths of a second.
const TICK_MICROS: u64 = 10_000;
/// Where `utime` stands in `/proc/PID/stat`, counted from the field after the name. `stime` follows
/// it.
const UTIME_FIELD: usize = 11;
/// A transfer takes a few round trips, and fails while the new leader is still catching up.
const MOVE_ATTEMPTS: u32 = 20;
const MOVE_PAUSE: Duration = Duration::from_millis(300);

/// The `etcd` on the `PATH`.
pub(crate) struct Etcd {
    /// Names it in results.
    pub(crate) name: String,
    /// Otherwise it runs with its default timeouts.
    pub(crate) tuned_for_wan: bool,
}

impl Software for Etcd {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn programs(
        &self,
        member: &Member,
        members: &[Member],
        directory: &Path,
    ) -> Result<Vec<Program>> {
        let Member {
            identity,
            client,
            peer,
            ..
        } = member;
        let initial_cluster: Vec<_> = members
            .iter()
            .map(|it| format!("{}=http://{}", it.identity.name, it.peer))
            .collect();
        let flags = format!(
            "etcd --name={} --initial-cluster={} --log-level=warn \
             --listen-client-urls=http://{client} --advertise-client-urls=http://{client} \
             --listen-peer-urls=http://{peer} --initial-advertise-peer-urls=http://{peer} --data-dir",
            identity.name,
            initial_cluster.join(",")
        );
        let mut words: Vec<_> = flags.split(' ').map(OsString::from).collect();
        words.push(directory.join(&identity.name).into());
        if self.tuned_for_wan {
            words.extend(WAN_TUNING.map(OsString::from));
        }

        Ok(vec![Program {
            name: identity.name.clone(),
            words,
            ..Program::default()
        }])
    }

    fn observe<'a>(&'a self, member: &'a Member, pid: u32) -> BoxFuture<'a, Result<Observation>> {
        async move {
            let mut client = MaintenanceClient::new(channel(&member.client.to_string(), None)?);
            let answer = client.status(StatusRequest {}).await;
            let status = answer.map_err(|it| anyhow!(describe(&it)))?.into_inner();

            Ok(Observation {
                id: status.header.unwrap_or_default().member_id,
                is_voter: !status.is_learner,
                proposer_id: status.leader,
                unready: (status.leader == 0).then(|| "it has no leader".to_owned()),
                counters: usage(pid).with_context(|| format!("cannot read /proc/{pid}"))?,
            })
        }
        .boxed()
    }

    fn compare<'a>(&'a self, members: &'a [Member]) -> BoxFuture<'a, Result<bool>> {
        async move {
            let mut revisions = BTreeSet::new();
            let mut hashes = BTreeSet::new();
            for member in members {
                let mut client = MaintenanceClient::new(channel(&member.client.to_string(), None)?);
                let answer = client.hash_kv(HashKvRequest::default()).await?.into_inner();
                revisions.insert(answer.header.unwrap_or_default().revision);
                hashes.insert(answer.hash);
            }
            ensure!(revisions.len() == 1, "they are at different revisions");
            Ok(hashes.len() == 1)
        }
        .boxed()
    }
}

/// The CPU time and the resident memory of a process.
fn usage(pid: u32) -> Option<Replica> {
    let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}")).ok();

    let stat = read("stat")?;
    let (_name, fields) = stat.rsplit_once(") ")?;
    let mut times = fields.split(' ').skip(UTIME_FIELD).map(str::parse::<u64>);
    let ticks = times.next()?.ok()? + times.next()?.ok()?;

    let status = read("status")?;
    let (_, resident) = status.split_once("VmRSS:")?;
    let resident_kib: u64 = resident.split_whitespace().next()?.parse().ok()?;

    Some(Replica {
        cpu_micros: ticks * TICK_MICROS,
        memory_bytes: resident_kib << 10,
        ..Replica::default()
    })
}

/// Makes a member the leader.
pub(crate) async fn move_leader(cluster: &Cluster, to: usize) -> Result<()> {
    let mut last_error = String::new();
    for _ in 0..MOVE_ATTEMPTS {
        let id = cluster.observe().await.swap_remove(to)?.id;
        match cluster.proposer().await {
            Some(leader) if leader.client == cluster.members[to].client => return Ok(()),
            Some(leader) => {
                let words = [
                    format!("--endpoints={}", leader.client),
                    "move-leader".to_owned(),
                    format!("{id:x}"),
                ];
                let output = Command::new("etcdctl")
                    .args(words)
                    .output()
                    .await
                    .context("cannot run etcdctl")?;
                last_error = String::from_utf8_lossy(&output.stderr).into_owned();
            }
            None => {}
        }
        sleep(MOVE_PAUSE).await;
    }
    bail!("etcd's leader did not move: {last_error}")
}
