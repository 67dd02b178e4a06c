//! One run of one case on one system.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use baxos_crds::{results::Run, wan::Wan};
use baxos_lab::testbed::{
    Baxos, Cluster, Live, Loopback, Member, Network, Software, Surroundings, Tuning,
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    cases::{Case, System},
    etcd,
    machine::Ticks,
    network::Namespaces,
    store,
};

/// Lets TCP open its windows, and a better-placed replica take over.
const WAN_WARMUP: Duration = Duration::from_secs(3);
const LOOPBACK_WARMUP: Duration = Duration::from_secs(1);
const FIRST_WIN_PATIENCE: Duration = Duration::from_secs(30);

/// Each run has a cluster of its own.
pub(crate) async fn measure(
    case: &Case,
    system: System,
    binary: &Path,
    live: &Live,
) -> Result<Run> {
    let mut manifest = case.cluster.clone();
    let wan = manifest.spec.experiments.wan.clone();
    let software: Box<dyn Software> = match system.mode() {
        Some(mode) => {
            manifest.spec.consensus.mode = mode;
            Box::new(Baxos::new(
                binary.to_owned(),
                &manifest.spec,
                &Surroundings::default(),
            )?)
        }
        None => {
            let tuned_for_wan = wan.is_some() && system != System::EtcdDefault;
            Box::new(etcd::Etcd {
                name: system.title().to_owned(),
                tuned_for_wan,
            })
        }
    };
    let regions = || {
        manifest
            .spec
            .regions
            .iter()
            .map(|region| region.name.as_str())
    };
    let favourite = watch::Sender::new(
        case.first_winner
            .and_then(|first| regions().position(|it| it == first)),
    );
    let network: Box<dyn Network> = if wan.is_some() {
        Box::new(Namespaces::new(manifest.spec.replicas as usize, favourite.subscribe()).await?)
    } else {
        Box::new(Loopback)
    };
    let cluster = Cluster::start(&manifest, software, network, None, live.clone()).await?;
    if let Some(region) = case.first_winner {
        await_win(&cluster, region).await?;
        favourite.send_replace(None);
        cluster.enforce().await?;
    }
    if system.mode().is_none() {
        // On loopback the first member leads, so that the single client is at the leader.
        let ranked = wan
            .as_ref()
            .map_or(vec![0], |wan| by_merit(wan, &cluster.members));
        etcd::move_leader(
            &cluster,
            ranked[if system == System::EtcdWorst {
                ranked.len() - 1
            } else {
                0
            }],
        )
        .await?;
    }

    let warmup = if wan.is_some() {
        WAN_WARMUP
    } else {
        LOOPBACK_WARMUP
    };
    let watch = async {
        sleep(warmup).await;
        let (proposer, ticks) = (cluster.proposer().await, Ticks::now());
        sleep(case.experiment.workload.duration.0).await;
        Ok((
            proposer.map_or("none", |member| &member.identity.region),
            ticks.busy_percent_since(),
        ))
    };
    let experiment = cluster.experiment(
        &case.name,
        &case.experiment,
        Tuning {
            warmup,
            callers: case.callers,
        },
    );
    let (mut run, (proposer, busy)) = tokio::try_join!(experiment, watch)?;
    ensure!(
        case.experiment.attacks.is_empty() || !run.windows.is_empty(),
        "the attack never took effect"
    );
    run.notes.extend([
        format!("{}{proposer}", store::PROPOSER_NOTE),
        format!("{}{busy}", store::BUSY_NOTE),
    ]);
    Ok(run)
}

async fn await_win(cluster: &Cluster, region: &str) -> Result<()> {
    let won = async {
        while cluster
            .proposer()
            .await
            .is_none_or(|member| member.identity.region != region)
        {
            sleep(Duration::from_millis(50)).await;
        }
    };
    timeout(FIRST_WIN_PATIENCE, won)
        .await
        .with_context(|| format!("{region} never became the proposer"))
}

/// The members' positions, from the best leader to the worst: by the mean time for a write to go to the leader,
/// from there to a majority, and back.
fn by_merit(wan: &Wan, members: &[Member]) -> Vec<usize> {
    let latency = |leader: &usize| {
        let here = &members[*leader].identity.region;
        let round_trip = |other: &Member| {
            let there = &other.identity.region;
            wan.one_way(here, there)
                .into_iter()
                .chain(wan.one_way(there, here))
                .sum::<Duration>()
        };
        let mut round_trips: Vec<_> = members.iter().map(round_trip).collect();
        round_trips.sort();
        round_trips[members.len() / 2] + round_trips.iter().sum::<Duration>() / members.len() as u32
    };
    let mut positions: Vec<_> = (0..members.len()).collect();
    positions.sort_by_key(latency);
    positions
}
