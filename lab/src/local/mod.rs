//! `baxos local`: manifests as processes of this machine.

mod check;
mod manifests;
#[cfg(test)]
mod tests;

use std::{env, fs, fs::File, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, ensure};
use baxos_crds::attack::BaxosAttack;
use baxos_experiment::victims::MAX_PENDING;
use baxos_loadgen::console::{self, Live};
use baxos_results::Run;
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
    testbed::{self, AttackOrder, Baxos, Cluster, Environment, Loopback, Network, Proxies, Tuning},
};

/// Runs manifests on this machine.
#[derive(clap::Args)]
pub struct Options {
    /// Manifests: files, directories, or - for standard input
    #[arg(short = 'f', long = "filename", value_name = "MANIFEST", required = true, num_args = 1..)]
    files: Vec<PathBuf>,
    /// The first replica serves clients on this port, and the others on those after it [default:
    /// any free ports]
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

    let live = Live::with_progress_log();
    for caveat in manifests.caveats() {
        live.say(&format!("note: {caveat}"));
    }
    if options.dry_run {
        return console::print(&listing(&manifests));
    }
    options.check_outputs(&manifests)?;

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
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
        let environment = Environment {
            directory: found.directory.clone(),
            secrets: manifests.secrets.clone(),
        };
        Baxos::new(binary.clone(), &found.resource.spec, &environment)
            .with_context(|| found.origin.clone())
    });
    software.collect()
}

/// What `--dry-run` prints: a line for each resource.
fn listing(manifests: &Manifests) -> String {
    let mut lines = Vec::new();
    for Found { resource, .. } in &manifests.clusters {
        let name = resource.name_any();
        let mode = resource.spec.consensus.mode;
        let machine = resource.spec.state_machine.kind();
        let identities = testbed::identities(resource);
        let members = Vec::from_iter(identities.into_iter().map(|it| it.name)).join(", ");
        lines.push(format!(
            "BaxosCluster {name} ({mode:?}, {machine}): {members}"
        ));
    }

    for Found { resource, .. } in &manifests.attacks {
        let spec = &resource.spec;
        lines.push(format!(
            "BaxosAttack {} on {}: {} for {}",
            resource.name_any(),
            spec.cluster,
            spec.attack.describe(),
            spec.attack.duration
        ));
    }

    for Found { resource, .. } in &manifests.experiments {
        let spec = &resource.spec;
        let mut line = format!(
            "BaxosExperiment {} on {}: {} a second for {}",
            resource.name_any(),
            spec.cluster,
            spec.workload.rate,
            spec.workload.duration
        );
        for timed in &spec.attacks {
            line += &format!(", {} at {}", timed.attack.describe(), timed.at);
        }
        lines.push(line);
    }
    lines.join("\n")
}

/// Starts the clusters, and runs the attacks and the experiments on them. Without experiments it
/// never ends.
async fn serve(
    options: &Options,
    manifests: &Manifests,
    software: Vec<Baxos>,
    live: &Live,
) -> Result<()> {
    let clusters = start_clusters(manifests, software, options.port, live).await?;
    for cluster in &clusters {
        console::print(&endpoints(cluster))?;
    }

    let mut attacks = Vec::new();
    for cluster in &clusters {
        for Found { resource, .. } in &manifests.attacks {
            if resource.spec.cluster == cluster.name {
                attacks.push(attack(cluster, resource, live));
            }
        }
    }
    let attacks = async {
        try_join_all(attacks).await?;
        std::future::pending().await
    };
    if manifests.experiments.is_empty() {
        console::print("Ctrl-C stops the replicas and deletes their data.")?;
        return attacks.await;
    }

    let experiments = clusters
        .iter()
        .map(|cluster| experiments(cluster, manifests, options));
    let runs = tokio::select! {
        failure = attacks => return failure,
        runs = try_join_all(experiments) => runs?.concat(),
    };
    conclude(&runs, options)
}

async fn start_clusters(
    manifests: &Manifests,
    software: Vec<Baxos>,
    mut next_port: Option<u16>,
    live: &Live,
) -> Result<Vec<Arc<Cluster>>> {
    let mut starts = Vec::new();
    for (Found { resource, .. }, software) in manifests.clusters.iter().zip(software) {
        let replicas = resource.spec.replicas;
        let network: Box<dyn Network> = if resource.spec.experiments.enabled {
            Box::new(Proxies::new(replicas as usize))
        } else {
            Box::new(Loopback)
        };
        let start = Cluster::start(
            resource,
            Box::new(software),
            network,
            next_port,
            live.clone(),
        );
        starts.push(start);
        next_port = next_port.map(|port| port.saturating_add(replicas as u16));
    }
    try_join_all(starts).await
}

/// Tells a user how to reach a cluster that is ready.
fn endpoints(cluster: &Cluster) -> String {
    let header = ["Member", "Clients", "Peers and admin", "Metrics"];
    let mut rows = Vec::new();
    let mut endpoints = Vec::new();
    for member in &cluster.members {
        rows.push(vec![
            member.identity.name.clone(),
            member.endpoint.to_string(),
            member.peer.to_string(),
            member.metrics.to_string(),
        ]);
        endpoints.push(member.endpoint.to_string());
    }

    format!(
        "{} is ready. Its logs are in {}\n{}\n  Endpoints: {}\n",
        cluster.name,
        cluster.directory().display(),
        console::table(&header, header.len(), &rows),
        endpoints.join(",")
    )
}

/// Carries out an attack that is no part of an experiment.
async fn attack(cluster: &Cluster, manifest: &BaxosAttack, live: &Live) -> Result<()> {
    let name = manifest.name_any();
    let now = Instant::now();
    let order = AttackOrder {
        name: name.clone(),
        attack: &manifest.spec.attack,
        origin: now,
        due: now,
        give_up: now + MAX_PENDING,
        announce: &|news| live.say(&format!("{name}: {news}")),
    };

    match cluster.attack(order).await?.failure {
        Some(cause) => live.say(&format!("{name} never took effect: {cause}")),
        None => live.say(&format!("{name} is over")),
    }
    Ok(())
}

/// A cluster's experiments take turns.
async fn experiments(
    cluster: &Arc<Cluster>,
    manifests: &Manifests,
    options: &Options,
) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    for found in &manifests.experiments {
        let spec = &found.resource.spec;
        if spec.cluster != cluster.name {
            continue;
        }

        let name = found.resource.name_any();
        let run = cluster.experiment(&name, spec, Tuning::default()).await;
        let run = run.with_context(|| found.origin.clone())?;
        if let Some(directory) = &options.results {
            let file = directory.join(format!("{name}.json"));
            fs::write(&file, run.to_json() + "\n")
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        runs.push(run);
    }
    Ok(runs)
}

/// Prints the results and writes the report. An error names the experiments that failed.
fn conclude(runs: &[Run], options: &Options) -> Result<()> {
    for run in runs {
        console::print(&format!("\n{}", console::outcome(run)))?;
    }
    if runs.len() > 1
        && let Some(rows) = report::attack_rows(runs)
    {
        let names = ["Experiment", "System"];
        let table = console::table(&console::header(&names), names.len(), &rows);
        console::print(&format!("\n{}\n{table}", report::ATTACK_TITLE))?;
    }

    if let Some(file) = &options.report {
        report::write(runs, file)?;
        let file = std::path::absolute(file)?;
        console::print(&format!("\nThe report is {}", file.display()))?;
    }

    let failed: Vec<_> = runs
        .iter()
        .filter(|run| !run.passed())
        .map(|run| run.name.as_str())
        .collect();
    ensure!(
        failed.is_empty(),
        "not every expectation of {} was met",
        failed.join(" and ")
    );
    Ok(())
}
