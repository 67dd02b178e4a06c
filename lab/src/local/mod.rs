//! `baxos local`: manifests as processes of this machine.

mod check;
mod manifests;
#[cfg(test)]
mod tests;

use std::{env, fs, fs::File, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use baxos_crds::{attack::BaxosAttack, results::Run};
use futures::future::try_join_all;
use kube::ResourceExt;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::Instant,
};

#[doc(hidden)]
pub use self::manifests::{Found, Manifests};
use crate::{
    report,
    testbed::{self, Baxos, Cluster, Loopback, Network, Proxies, Surroundings, Tuning},
};
use baxos_loadgen::console::{self, Live};

/// Runs manifests on this machine.
#[derive(clap::Args)]
pub struct Options {
    /// Manifests: files, directories, or - for standard input
    #[arg(short = 'f', long = "filename", value_name = "MANIFEST", required = true, num_args = 1..)]
    files: Vec<PathBuf>,
    /// The first replica serves clients on this port, and the others on those after it [default: any free ports]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// Save each experiment's result here, as NAME.json
    #[arg(long, value_name = "DIR")]
    results: Option<PathBuf>,
    /// Write the experiments' report to this HTML file
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Check the manifests and list what would run, without starting it
    #[arg(long)]
    dry_run: bool,
}

/// Runs until the experiments are over or, if there are none, until it is interrupted.
pub async fn run(options: Options) -> Result<()> {
    let manifests = Manifests::read(&options.files)?;
    manifests.check()?;
    let software = software(&manifests)?;
    let live = Live::new(true);
    manifests
        .caveats()
        .iter()
        .for_each(|caveat| live.say(&format!("note: {caveat}")));
    if options.dry_run {
        return console::print(&listing(&manifests));
    }
    options.check_outputs(&manifests)?;

    let [interrupt, terminate, hangup] = [
        SignalKind::interrupt(),
        SignalKind::terminate(),
        SignalKind::hangup(),
    ]
    .map(signal);
    let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
    // Dropping the clusters, with the future that holds them, is what cleans up.
    tokio::select! {
        outcome = serve(&options, &manifests, software, &live) => return outcome,
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        _ = hangup.recv() => {}
    }
    ensure!(
        manifests.experiments.is_empty(),
        "interrupted before the experiments were over"
    );
    Ok(())
}

impl Options {
    /// So that a long experiment does not end with nowhere to put its result.
    fn check_outputs(&self, manifests: &Manifests) -> Result<()> {
        let wanted = self.results.is_some() || self.report.is_some();
        ensure!(
            !wanted || !manifests.experiments.is_empty(),
            "--results and --report need a BaxosExperiment"
        );
        if let Some(directory) = &self.results {
            fs::create_dir_all(directory)
                .with_context(|| format!("cannot make {}", directory.display()))?;
            tempfile::tempfile_in(directory)
                .with_context(|| format!("cannot write in {}", directory.display()))?;
        }
        if let Some(file) = &self.report {
            let directory = std::path::absolute(file)?.with_file_name("");
            let writable = if file.exists() {
                File::options().append(true).open(file)
            } else {
                tempfile::tempfile_in(directory)
            };
            writable.with_context(|| format!("cannot write {}", file.display()))?;
        }
        let replicas: u32 = manifests
            .clusters
            .iter()
            .map(|found| found.resource.spec.replicas)
            .sum();
        let last = self.port.map_or(0, |first| u32::from(first) + replicas - 1);
        ensure!(
            last <= u16::MAX.into(),
            "--port leaves no room for {replicas} replicas"
        );
        Ok(())
    }
}

fn software(manifests: &Manifests) -> Result<Vec<Baxos>> {
    let binary = env::current_exe().context("cannot find this program's own file")?;
    let software = manifests.clusters.iter().map(|found| {
        let surroundings = Surroundings {
            directory: found.directory.clone(),
            secrets: manifests.secrets.clone(),
        };
        Baxos::new(binary.clone(), &found.resource.spec, &surroundings)
            .with_context(|| found.origin.clone())
    });
    software.collect()
}

fn listing(manifests: &Manifests) -> String {
    let clusters = manifests.clusters.iter().map(|Found { resource, .. }| {
        let members: Vec<_> = testbed::identities(resource)
            .into_iter()
            .map(|member| member.name)
            .collect();
        let (mode, machine) = (
            resource.spec.consensus.mode,
            resource.spec.state_machine.kind(),
        );
        format!(
            "BaxosCluster {} ({mode:?}, {machine}): {}",
            resource.name_any(),
            members.join(", ")
        )
    });
    let attacks = manifests.attacks.iter().map(|Found { resource, .. }| {
        let (cluster, attack) = (&resource.spec.cluster, &resource.spec.attack);
        format!(
            "BaxosAttack {} on {cluster}: {} for {}",
            resource.name_any(),
            attack.describe(),
            attack.duration
        )
    });
    let experiments = manifests.experiments.iter().map(|Found { resource, .. }| {
        let (spec, load) = (&resource.spec, &resource.spec.workload);
        let attacks: String = spec
            .attacks
            .iter()
            .map(|it| format!(", {} at {}", it.attack.describe(), it.at))
            .collect();
        let name = resource.name_any();
        format!(
            "BaxosExperiment {name} on {}: {} a second for {}{attacks}",
            spec.cluster, load.rate, load.duration
        )
    });
    clusters
        .chain(attacks)
        .chain(experiments)
        .collect::<Vec<_>>()
        .join("\n")
}

async fn serve(
    options: &Options,
    manifests: &Manifests,
    software: Vec<Baxos>,
    live: &Live,
) -> Result<()> {
    let mut next_port = options.port;
    let starts =
        manifests
            .clusters
            .iter()
            .zip(software)
            .map(|(Found { resource, .. }, software)| {
                let replicas = resource.spec.replicas;
                let network: Box<dyn Network> = if resource.spec.experiments.enabled {
                    Box::new(Proxies::new(replicas as usize))
                } else {
                    Box::new(Loopback)
                };
                let first_port = next_port;
                next_port = next_port.map(|port| port.saturating_add(replicas as u16));
                Cluster::start(
                    resource,
                    Box::new(software),
                    network,
                    first_port,
                    live.clone(),
                )
            });
    let clusters = try_join_all(starts).await?;
    clusters
        .iter()
        .try_for_each(|cluster| console::print(&endpoints(cluster)))?;

    let attacks = clusters.iter().flat_map(|cluster| {
        let own = manifests
            .attacks
            .iter()
            .filter(|found| found.resource.spec.cluster == cluster.name);
        own.map(|found| attack(cluster, &found.resource, live))
    });
    let attacks = async {
        try_join_all(attacks).await?;
        std::future::pending().await
    };
    if manifests.experiments.is_empty() {
        console::print("Ctrl-C stops the replicas and deletes their data.")?;
        return attacks.await;
    }
    let runs = tokio::select! {
        failure = attacks => return failure,
        runs = try_join_all(clusters.iter().map(|cluster| experiments(cluster, manifests, options))) => runs?.concat(),
    };
    conclude(&runs, options)
}

fn endpoints(cluster: &Cluster) -> String {
    let row = |member: &testbed::Member| {
        let addresses =
            [member.endpoint, member.peer, member.metrics].map(|address| address.to_string());
        [member.identity.name.clone()]
            .into_iter()
            .chain(addresses)
            .collect()
    };
    let rows: Vec<_> = cluster.members.iter().map(row).collect();
    let all: Vec<_> = cluster
        .members
        .iter()
        .map(|member| member.endpoint.to_string())
        .collect();
    format!(
        "{} is ready. Its logs are in {}\n{}\n  Endpoints: {}\n",
        cluster.name,
        cluster.directory().display(),
        console::table(
            &["Member", "Clients", "Peers and admin", "Metrics"],
            4,
            &rows
        ),
        all.join(",")
    )
}

async fn attack(cluster: &Cluster, manifest: &BaxosAttack, live: &Live) -> Result<()> {
    let (name, attack, now) = (manifest.name_any(), &manifest.spec.attack, Instant::now());
    let announce = |victims: &[String]| {
        live.say(&format!(
            "{name}: {} on {}",
            attack.describe(),
            victims.join(", ")
        ))
    };
    let record = cluster.attack(&name, attack, (now, now), announce).await?;
    live.say(&match record.refusal {
        Some(refusal) if record.windows.is_empty() => {
            format!("{name} never took effect: {refusal}")
        }
        Some(refusal) => format!("{name} is over. A pulse was left out: {refusal}"),
        None => format!("{name} is over"),
    });
    Ok(())
}

/// A cluster's experiments take turns.
async fn experiments(
    cluster: &Arc<Cluster>,
    manifests: &Manifests,
    options: &Options,
) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    for found in manifests
        .experiments
        .iter()
        .filter(|found| found.resource.spec.cluster == cluster.name)
    {
        let name = found.resource.name_any();
        let run = cluster
            .experiment(&name, &found.resource.spec, Tuning::default())
            .await;
        let run = run.with_context(|| found.origin.clone())?;
        if let Some(file) = options
            .results
            .as_ref()
            .map(|directory| directory.join(format!("{name}.json")))
        {
            fs::write(&file, run.to_json() + "\n")
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        runs.push(run);
    }
    Ok(runs)
}

fn conclude(runs: &[Run], options: &Options) -> Result<()> {
    runs.iter()
        .try_for_each(|run| console::print(&format!("\n{}", console::outcome(run))))?;
    if let Some(rows) = report::attack_rows(runs).filter(|_| runs.len() > 1) {
        let header = [&["Experiment", "System"][..], &console::FIGURES].concat();
        console::print(&format!(
            "\n{}\n{}",
            report::ATTACK_TITLE,
            console::table(&header, 2, &rows)
        ))?;
    }
    if let Some(file) = &options.report {
        report::write(runs, file)?;
        console::print(&format!(
            "\nThe report is {}",
            std::path::absolute(file)?.display()
        ))?;
    }
    let failed = runs
        .iter()
        .filter(|run| run.verdicts.iter().any(|verdict| !verdict.passed));
    match &failed.map(|run| run.name.as_str()).collect::<Vec<_>>()[..] {
        [] => Ok(()),
        names => bail!("not every expectation of {} was met", names.join(" and ")),
    }
}
