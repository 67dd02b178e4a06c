//! One run of one case on one system.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use baxos_crds::{cluster::BaxosCluster, wan::Wan};
use baxos_lab::testbed::{
    Baxos, Cluster, Environment, Live, Loopback, Member, Network, Software, Tuning,
};
use baxos_results::Run;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    cases::{Case, System},
    etcd,
    machine::Ticks,
    network::Namespaces,
    store::{BUSY_NOTE, PROPOSER_NOTE},
};

/// Lets TCP open its windows, and a better-placed replica take over.
const WAN_WARMUP: Duration = Duration::from_secs(3);
const LOOPBACK_WARMUP: Duration = Duration::from_secs(1);
const FIRST_WIN_TIMEOUT: Duration = Duration::from_secs(30);
const POLL_PAUSE: Duration = Duration::from_millis(50);
/// More than there are clients, so that no two clients of any two repeats share a seed.
const SEEDS_PER_REPEAT: u64 = 100;

/// Each run has a cluster of its own.
pub(crate) async fn measure(
    case: &Case,
    system: System,
    repeat: u32,
    binary: &Path,
    live: &Live,
) -> Result<Run> {
    let mut manifest = case.cluster.clone();
    if let Some(mode) = system.mode() {
        manifest.spec.consensus.mode = mode;
    }
    let wan = manifest.spec.experiments.wan.as_ref();

    // 1. Start the cluster, with the proposer or the leader that the case asks for.
    let mut regions = manifest.spec.regions.iter();
    let first_winner = regions.position(|it| Some(it.name.as_str()) == case.first_winner);
    let favourite = watch::Sender::new(first_winner);
    let network: Box<dyn Network> = if manifest.spec.experiments.enabled {
        Box::new(Namespaces::new(manifest.spec.replicas as usize, favourite.subscribe()).await?)
    } else {
        Box::new(Loopback)
    };
    let software = software(&manifest, system, binary)?;
    let cluster = Cluster::start(&manifest, software, network, None, live.clone()).await?;

    if let Some(region) = case.first_winner {
        await_win(&cluster, region).await?;
        favourite.send_replace(None);
        cluster.enforce().await?;
    }
    if system.mode().is_none() {
        etcd::move_leader(&cluster, etcd_leader(system, wan, &cluster.members)).await?;
    }

    // 2. Run the experiment, and watch the machine meanwhile.
    let warmup = match wan {
        Some(_) => WAN_WARMUP,
        None => LOOPBACK_WARMUP,
    };
    let tuning = Tuning {
        warmup: Some(warmup),
        callers: case.callers,
        seed_offset: u64::from(repeat) * SEEDS_PER_REPEAT,
    };
    let experiment = cluster.experiment(&case.name, &case.experiment, tuning);
    let notes = async {
        sleep(warmup).await;
        Ok(take_notes(&cluster, case.experiment.workload.duration.0).await)
    };
    let (mut run, notes) = tokio::try_join!(experiment, notes)?;

    ensure!(
        case.experiment.attacks.is_empty() || !run.windows.is_empty(),
        "the attack never took effect"
    );
    run.notes.extend(notes);
    Ok(run)
}

fn software(manifest: &BaxosCluster, system: System, binary: &Path) -> Result<Box<dyn Software>> {
    if system.mode().is_some() {
        let baxos = Baxos::new(binary.to_owned(), &manifest.spec, &Environment::default())?;
        return Ok(Box::new(baxos));
    }
    Ok(Box::new(etcd::Etcd {
        name: system.title().to_owned(),
        tuned_for_wan: manifest.spec.experiments.wan.is_some() && system != System::EtcdDefault,
    }))
}

/// Who is proposing now, and how busy the machine is for `duration`.
async fn take_notes(cluster: &Cluster, duration: Duration) -> [String; 2] {
    let proposer = cluster.proposer().await;
    let region = proposer.map_or("none", |member| &member.identity.region);

    let ticks = Ticks::now();
    sleep(duration).await;
    [
        format!("{PROPOSER_NOTE}{region}"),
        format!("{BUSY_NOTE}{}", ticks.busy_percent_since()),
    ]
}

async fn await_win(cluster: &Cluster, region: &str) -> Result<()> {
    let is_there = |member: &Member| member.identity.region == region;
    let won = async {
        while !cluster.proposer().await.is_some_and(is_there) {
            sleep(POLL_PAUSE).await;
        }
    };
    timeout(FIRST_WIN_TIMEOUT, won)
        .await
        .with_context(|| format!("{region} never became the proposer"))
}

/// The position of the member that is to lead.
fn etcd_leader(system: System, wan: Option<&Wan>, members: &[Member]) -> usize {
    // On loopback the first member leads, so that the single client is at the leader.
    let Some(wan) = wan else {
        return 0;
    };

    let mut best_first: Vec<_> = (0..members.len()).collect();
    best_first.sort_by_key(|&leader| mean_write_time(wan, &members[leader], members));
    match system {
        System::EtcdWorst => best_first[members.len() - 1],
        _ => best_first[0],
    }
}

/// For a write to go to `leader`, from there to a quorum, and back.
fn mean_write_time(wan: &Wan, leader: &Member, members: &[Member]) -> Duration {
    let one_way = |from: &Member, to: &Member| {
        wan.one_way(&from.identity.region, &to.identity.region)
            .unwrap_or_default()
    };
    let round_trip = |other| one_way(leader, other) + one_way(other, leader);
    let mut round_trips: Vec<_> = members.iter().map(round_trip).collect();
    round_trips.sort();

    let to_quorum = round_trips[members.len() / 2];
    let to_leader = round_trips.iter().sum::<Duration>() / members.len() as u32;
    to_quorum + to_leader
}
