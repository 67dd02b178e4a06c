//! Bootstrap: how a blank replica comes to belong to a cluster: it founds one, or joins the first
//! that calls it by its id.
//!
//! A cluster is only founded when *all* its first members answer that they are blank, so none of
//! them founds a second while another has data or cannot be asked. If they have all lost their
//! disks, members added since may still have the data: those go on calling, and while they do,
//! `--initial-cluster` founds nothing. A new disk has a new id, so it joins only once it is added
//! as a new member.

use std::{collections::HashMap, io::Read, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use baxos_consensus::{Member, MemberId, Membership, MembershipSchedule, Refusal, Version};
use baxos_engine::{Disk, SNAPSHOT, StateMachine};
use baxos_proto::admin::{Phase, StatusResponse};
use baxos_proto::peer::Hello;
use futures::future::join_all;
use tokio::sync::mpsc;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep};

use crate::driver::wall_ms;
use crate::peers::{Callee, Route, fetch_snapshot};
use crate::replica::{BootstrapRequest, Replica};

/// How many choices may be in flight: one every 3 ms over the longest round trips on Earth.
const WINDOW: u64 = 128;
/// A member that takes longer to give its status is asked again.
const ASK_TIMEOUT: Duration = Duration::from_secs(3);
/// Between rounds of asking: short, since a new cluster's first clients wait for the last round.
const ASK_INTERVAL: Duration = Duration::from_millis(100);
/// The first round waits longer than a peer does between calls, so that an existing cluster is
/// heard first.
const LISTEN_FIRST: Duration = Duration::from_millis(1300);
/// A cluster that has not called for this long is taken to be gone.
const CALL_MEMORY: Duration = Duration::from_secs(60);
/// Members start and join at slightly different times, so a blocker is only logged once it has
/// lasted.
const QUIET_FOR: Duration = Duration::from_secs(2);
/// Causes may quote changing addresses, so only this many are remembered.
const MAX_BLOCKERS: usize = 32;

const REPLACE_HINT: &str = "If this member has lost its data, take it out with `baxos member remove` and bring it back with `baxos member add`";

/// An entry of `--initial-cluster`.
#[derive(Clone)]
pub(crate) struct InitialMember {
    name: String,
    address: String,
}

impl InitialMember {
    /// Reads `NAME=HOST:PORT`.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let (name, address) = baxos_proto::named_address(text)?;
        Ok(Self { name, address })
    }

    fn with_id(&self, id: u64) -> Member {
        voter(id, &self.name, &self.address)
    }
}

/// Checks `--initial-cluster`.
pub(crate) fn check_initial(name: &str, initial: &[InitialMember]) -> anyhow::Result<()> {
    let listed = initial.is_empty() || initial.iter().any(|member| member.name == name);
    ensure!(
        listed,
        "--initial-cluster does not list this member, {name}"
    );

    // The real ids are not known yet.
    let members = (1..).zip(initial).map(|(id, member)| member.with_id(id));
    match Membership::found(members) {
        Err(Refusal::Taken(twin)) => {
            bail!("--initial-cluster lists the name or the address of {twin} twice")
        }
        founders => founders.map(drop).context("--initial-cluster is wrong"),
    }
}

pub(crate) fn voter(id: u64, name: &str, address: &str) -> Member {
    Member {
        id: MemberId(id),
        name: name.to_owned(),
        address: address.to_owned(),
        learner: false,
    }
}

/// Ends when the disk holds a first snapshot.
pub(crate) async fn run(
    replica: &Arc<Replica>,
    machine: &mut dyn StateMachine,
    initial: &[InitialMember],
    mut requests: mpsc::Receiver<BootstrapRequest>,
) {
    let began_at = Instant::now();
    let mut blockers = Blockers::default();
    if initial.is_empty() && replica.status().phase() == Phase::Blank {
        tracing::info!(
            "this member has no data and no --initial-cluster, so it waits to be made part of a cluster"
        );
    }

    // A failure may have come after the rename. The disk has the last word, so bootstrap never
    // happens twice.
    while !replica.disk.path(SNAPSHOT).exists() {
        let own_turn = async {
            sleep(ASK_INTERVAL.max(LISTEN_FIRST.saturating_sub(began_at.elapsed()))).await;
            founders_if_first(replica, initial).await
        };
        let outcome = tokio::select! {
            Some(request) = requests.recv() => match request {
                BootstrapRequest::Join(hello) => join(replica, &hello).await,
                BootstrapRequest::Found(members, outcome) => {
                    drop(outcome.send(found(replica, machine, members).await));
                    continue;
                }
                BootstrapRequest::Restore(backup, outcome) => {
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
            blockers.note(replica, format!("{cause:#}"));
        }
    }
}

/// When each recent cause of failure is due to be logged, unless it has been.
#[derive(Default)]
struct Blockers(HashMap<String, Option<Instant>>);

impl Blockers {
    fn note(&mut self, replica: &Replica, cause: String) {
        let reason = format!("it has no cluster: {cause}");
        replica.edit_status(|status| status.unready_reason = reason);

        if self.0.len() > MAX_BLOCKERS {
            self.0.clear();
        }
        let now = Instant::now();
        let due = self.0.entry(cause.clone()).or_insert(Some(now + QUIET_FOR));
        if due.take_if(|at| *at <= now).is_some() {
            tracing::warn!(cause, "this member has no cluster yet");
        }
    }
}

/// The status of a replica that must be blank, and be who we think it is.
async fn ask_blank(replica: &Replica, name: &str, address: &str) -> anyhow::Result<StatusResponse> {
    if name == replica.name {
        return Ok(StatusResponse::clone(&replica.status()));
    }
    let status = match replica.ask_status(name, address, ASK_TIMEOUT).await {
        Ok(status) => status,
        Err(failure) => {
            let cause = baxos_proto::describe(&failure);
            bail!("waiting for {name} at {address}: {cause}");
        }
    };

    ensure!(
        status.name == name,
        "{address} is {}, not {name}",
        status.name
    );
    ensure!(
        status.phase() == Phase::Blank,
        "{name} already belongs to cluster {:016x}. {REPLACE_HINT}",
        status.cluster_id
    );
    let theirs = &status.state_machine;
    let ours = &replica.status().state_machine;
    ensure!(theirs == ours, "{name} runs {theirs}, not {ours}");
    Ok(status)
}

/// Asks all at once. Of several failures it gives the first in order, so that the cause is the same
/// in each round.
async fn ask_all(
    questions: impl Iterator<Item = impl Future<Output = anyhow::Result<StatusResponse>>>,
) -> anyhow::Result<Vec<StatusResponse>> {
    join_all(questions).await.into_iter().collect()
}

/// The first members, if it falls to this one to found: it has the backup, or else the first name.
async fn founders_if_first(
    replica: &Replica,
    initial: &[InitialMember],
) -> anyhow::Result<Vec<Member>> {
    let questions = initial
        .iter()
        .map(|member| ask_blank(replica, &member.name, &member.address));
    let statuses = ask_all(questions).await?;

    if let Some(call) = &*replica.misdirected_call.lock()
        && call.at.elapsed() < CALL_MEMORY
    {
        let caller = &call.caller;
        bail!(
            "{caller} knows a member at this address whose disk this is not. {REPLACE_HINT}; or stop that cluster"
        );
    }

    let first = statuses
        .iter()
        .min_by_key(|status| (!status.has_backup, &status.name));
    let founder = &first.context("no members")?.name;
    ensure!(
        *founder == replica.name,
        "waiting for {founder} to found the cluster"
    );

    let founders = initial
        .iter()
        .zip(&statuses)
        .map(|(member, status)| member.with_id(status.member_id));
    Ok(founders.collect())
}

/// Writes the first snapshot of a new cluster. The other members then join it.
async fn found(
    replica: &Replica,
    machine: &mut dyn StateMachine,
    members: Vec<Member>,
) -> anyhow::Result<()> {
    let is_listed = members.iter().any(|member| member.id == replica.id);
    ensure!(is_listed, "{} is not among the members", replica.name);

    let questions = members
        .iter()
        .map(|member| ask_blank(replica, &member.name, &member.address));
    let statuses = ask_all(questions).await?;
    for (member, status) in members.iter().zip(&statuses) {
        let name = &member.name;
        ensure!(
            status.member_id == member.id.0,
            "{name} has id {:016x}, not {:016x}",
            status.member_id,
            member.id.0
        );
        ensure!(
            replica.status().has_backup || !status.has_backup,
            "{name} has a backup, so it must found"
        );
    }

    // The newest version that all know. A release that knows only the first reports zero.
    let newest = statuses.iter().map(|status| status.newest_cluster_version);
    let version = Version(newest.min().context("no members")?).max(Version::V1);
    let schedule = MembershipSchedule::new(Membership::found(members)?, WINDOW);
    let cluster_id = rand::random_range(1..=u64::MAX);

    let disk = &*replica.disk;
    block_in_place(|| {
        baxos_engine::found(disk, machine, cluster_id, schedule, version, wall_ms())
    })?;
    tracing::info!(cluster = format!("{cluster_id:016x}"), "founded a cluster");
    Ok(())
}

/// Takes the snapshot of the member that called.
async fn join(replica: &Replica, hello: &Hello) -> anyhow::Result<()> {
    let cluster_id = hello.cluster_id;
    let route = Route::new(replica, cluster_id, "", Callee::sender_of(hello));
    let staged = fetch_snapshot(replica, route).await;
    let staged = staged.map_err(|cause| anyhow!("cannot fetch a snapshot: {cause}"))?;

    let theirs = &staged.header.kind;
    let ours = &replica.status().state_machine;
    ensure!(
        theirs == ours,
        "the cluster runs {theirs}, and this replica {ours}"
    );

    block_in_place(|| staged.join(&*replica.disk))?;
    tracing::info!(cluster = format!("{cluster_id:016x}"), "joined a cluster");
    Ok(())
}

fn restore(
    replica: &Replica,
    kind: &'static str,
    backup: Box<dyn Read + Send>,
) -> anyhow::Result<()> {
    block_in_place(|| baxos_engine::stage_backup(&*replica.disk, backup, Some(kind)))?;
    replica.edit_status(|status| status.has_backup = true);
    Ok(())
}
