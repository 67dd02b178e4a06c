//! How a blank replica comes to belong to a cluster: it founds one, or joins the first that calls it by its id.
//!
//! A cluster is only founded when *all* its first members answer that they are blank, so none of them founds a
//! second while another has data or cannot be asked. If they have all lost their disks, members added since may
//! still have the data: those go on calling, and while they do, `--initial-cluster` founds nothing. A new disk has
//! a new id, so it joins only once it is added as a new member.

use std::{collections::HashMap, io::Read, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use baxos_consensus::{Member, MemberId, Membership, MembershipSchedule, Refusal, Version};
use baxos_engine::StateMachine;
use baxos_proto::admin::{Phase, StatusRequest, StatusResponse, admin_client::AdminClient};
use baxos_proto::peer::Hello;
use futures::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep, timeout};

use crate::peers::{Route, fetch_snapshot};
use crate::{driver::wall_ms, replica::Replica};

/// How many choices may be in flight: one every 3 ms over the longest round trips on Earth.
const WINDOW: u64 = 128;
const ASK_TIMEOUT: Duration = Duration::from_secs(3);
const ASK_INTERVAL: Duration = Duration::from_millis(100);
/// Longer than a peer waits between calls.
const LISTEN_FIRST: Duration = Duration::from_millis(1300);
/// A cluster that has not called for this long is taken to be gone.
const CALL_MEMORY: Duration = Duration::from_secs(60);
/// Members start and join at slightly different times, so a hindrance is only worth a word once it has lasted.
const QUIET_FOR: Duration = Duration::from_secs(2);
const MAX_HINDRANCES: usize = 32;

const REPLACE: &str = "If this member has lost its data, take it out with `baxos member remove` and bring it back with `baxos member add`";

type Outcome = oneshot::Sender<anyhow::Result<()>>;

/// These are handled one at a time, so a replica is born only once.
pub(crate) enum Birth {
    Found(Vec<Member>, Outcome),
    Join(Hello),
    Restore(Box<dyn Read + Send>, Outcome),
}

/// Checks `--initial-cluster`.
pub(crate) fn check_initial(name: &str, initial: &[(String, String)]) -> anyhow::Result<()> {
    let listed = initial.is_empty() || initial.iter().any(|(listed, _)| listed == name);
    ensure!(
        listed,
        "--initial-cluster does not list this member, {name}"
    );
    let members = initial
        .iter()
        .zip(1..)
        .map(|((name, address), id)| member(id, name, address));
    match Membership::found(members) {
        Err(Refusal::Taken(twin)) => {
            bail!("--initial-cluster lists the name or the address of {twin} twice")
        }
        founders => founders.map(drop).context("--initial-cluster is wrong"),
    }
}

pub(crate) fn member(id: u64, name: &str, address: &str) -> Member {
    Member {
        id: MemberId(id),
        name: name.to_owned(),
        address: address.to_owned(),
        learner: false,
    }
}

/// Ends when the disk holds a first snapshot.
pub(crate) async fn wait(
    replica: &Arc<Replica>,
    machine: &mut dyn StateMachine,
    initial: &[(String, String)],
    mut births: mpsc::Receiver<Birth>,
) {
    let (began_at, mut hindrances) = (Instant::now(), Hindrances::default());
    if initial.is_empty() && replica.status().phase() == Phase::Blank {
        tracing::info!(
            "this member has no data and no --initial-cluster, so it waits to be made part of a cluster"
        );
    }
    // A failure may have come after the rename. The disk has the last word, and a second birth is never tried.
    while !baxos_engine::Disk::path(&*replica.disk, baxos_engine::SNAPSHOT).exists() {
        let own_turn = async {
            sleep(ASK_INTERVAL.max(LISTEN_FIRST.saturating_sub(began_at.elapsed()))).await;
            founders_if_first(replica, initial).await
        };
        let outcome = tokio::select! {
            Some(birth) = births.recv() => match birth {
                Birth::Join(hello) => join(replica, &hello).await,
                Birth::Found(members, outcome) => {
                    drop(outcome.send(found(replica, machine, members).await));
                    continue;
                }
                Birth::Restore(backup, outcome) => {
                    drop(outcome.send(restore(replica, machine.kind(), backup)));
                    continue;
                }
            },
            founders = own_turn, if !initial.is_empty() => match founders {
                Ok(founders) => found(replica, machine, founders).await,
                Err(cause) => Err(cause),
            },
        };
        if let Err(cause) = outcome {
            hindrances.note(replica, format!("{cause:#}"));
        }
    }
}

/// When each recent cause is due to be logged, unless it has been.
#[derive(Default)]
struct Hindrances(HashMap<String, Option<Instant>>);

impl Hindrances {
    fn note(&mut self, replica: &Replica, cause: String) {
        let reason = format!("it has no cluster: {cause}");
        replica
            .status
            .send_modify(|status| Arc::make_mut(status).unready_reason = reason);
        if self.0.len() > MAX_HINDRANCES {
            self.0.clear();
        }
        let due = self
            .0
            .entry(cause.clone())
            .or_insert(Some(Instant::now() + QUIET_FOR));
        if due.take_if(|at| *at <= Instant::now()).is_some() {
            tracing::warn!(cause, "this member has no cluster yet");
        }
    }
}

/// The status of a replica that must be blank, and be who we think it is.
async fn ask_blank(replica: &Replica, name: &str, address: &str) -> anyhow::Result<StatusResponse> {
    if name == replica.name {
        return Ok(StatusResponse::clone(&replica.status()));
    }
    let mut client = AdminClient::new(replica.dial(name, address)?);
    let status = match timeout(ASK_TIMEOUT, client.status(StatusRequest {})).await {
        Ok(Ok(status)) => status.into_inner(),
        Ok(Err(status)) => bail!(
            "waiting for {name} at {address}: {}",
            baxos_proto::describe(&status)
        ),
        Err(_) => bail!("waiting for {name} at {address}: it does not answer"),
    };
    ensure!(
        status.name == name,
        "{address} is {}, not {name}",
        status.name
    );
    ensure!(
        status.phase() == Phase::Blank,
        "{name} already belongs to cluster {:016x}. {REPLACE}",
        status.cluster_id
    );
    let own = replica.status();
    ensure!(
        status.state_machine == own.state_machine,
        "{name} runs {}, not {}",
        status.state_machine,
        own.state_machine
    );
    Ok(status)
}

async fn ask_all<'a>(
    replica: &Replica,
    members: impl Iterator<Item = (&'a str, &'a str)>,
) -> anyhow::Result<Vec<StatusResponse>> {
    join_all(members.map(|(name, address)| ask_blank(replica, name, address)))
        .await
        .into_iter()
        .collect()
}

/// The first members, if it falls to this one to found: it has the backup, or else the first name.
async fn founders_if_first(
    replica: &Replica,
    initial: &[(String, String)],
) -> anyhow::Result<Vec<Member>> {
    let statuses = ask_all(
        replica,
        initial.iter().map(|(name, address)| (&**name, &**address)),
    )
    .await?;
    if let Some((caller, _)) = replica
        .missed_by
        .lock()
        .as_ref()
        .filter(|(_, at)| at.elapsed() < CALL_MEMORY)
    {
        bail!(
            "{caller} knows a member at this address whose disk this is not. {REPLACE}; or stop that cluster"
        );
    }
    let first = statuses
        .iter()
        .min_by_key(|status| (!status.has_backup, &status.name))
        .context("no members")?;
    ensure!(
        first.name == replica.name,
        "waiting for {} to found the cluster",
        first.name
    );
    Ok(statuses
        .iter()
        .zip(initial)
        .map(|(status, (name, address))| member(status.member_id, name, address))
        .collect())
}

async fn found(
    replica: &Replica,
    machine: &mut dyn StateMachine,
    members: Vec<Member>,
) -> anyhow::Result<()> {
    ensure!(
        members.iter().any(|member| member.id == replica.id),
        "{} is not among the members",
        replica.name
    );
    let statuses = ask_all(
        replica,
        members
            .iter()
            .map(|member| (&*member.name, &*member.address)),
    )
    .await?;
    let known_to_all = statuses
        .iter()
        .map(|status| Version(status.newest_cluster_version).max(Version::V1))
        .min();
    let version = known_to_all.context("no members")?;
    for (member, status) in members.iter().zip(statuses) {
        ensure!(
            status.member_id == member.id.0,
            "{} has id {:016x}, not {}",
            member.name,
            status.member_id,
            member.id
        );
        ensure!(
            replica.status().has_backup || !status.has_backup,
            "{} has a backup, so it must found",
            member.name
        );
    }
    let (schedule, cluster_id) = (
        MembershipSchedule::new(Membership::found(members)?, WINDOW),
        rand::random_range(1..=u64::MAX),
    );
    block_in_place(|| {
        baxos_engine::found(
            &*replica.disk,
            machine,
            cluster_id,
            schedule,
            version,
            wall_ms(),
        )
    })?;
    tracing::info!(cluster = format!("{cluster_id:016x}"), "founded a cluster");
    Ok(())
}

async fn join(replica: &Replica, hello: &Hello) -> anyhow::Result<()> {
    let route = Route::new(
        replica,
        hello.cluster_id,
        "",
        (
            MemberId(hello.from_id),
            &hello.from_name,
            &hello.from_address,
        ),
    );
    let staged = fetch_snapshot(replica, route)
        .await
        .map_err(anyhow::Error::msg)
        .context("cannot fetch a snapshot")?;
    let (kind, own) = (&staged.header.kind, replica.status());
    ensure!(
        *kind == own.state_machine,
        "the cluster runs {kind}, and this replica {}",
        own.state_machine
    );
    block_in_place(|| staged.join(&*replica.disk))?;
    tracing::info!(
        cluster = format!("{:016x}", hello.cluster_id),
        "joined a cluster"
    );
    Ok(())
}

fn restore(
    replica: &Replica,
    kind: &'static str,
    backup: Box<dyn Read + Send>,
) -> anyhow::Result<()> {
    block_in_place(|| baxos_engine::stage_backup(&*replica.disk, backup, Some(kind)))?;
    replica
        .status
        .send_modify(|status| Arc::make_mut(status).has_backup = true);
    Ok(())
}
