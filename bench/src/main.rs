//! Measures Baxos beside etcd, and writes the figures of `docs/performance.md`. Start it with `bench/run`.

mod cases;
mod etcd;
mod figures;
mod goals;
mod machine;
mod measure;
mod network;
mod plots;
mod store;
mod tables;

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use baxos_lab::testbed::Live;
use clap::{Parser, value_parser};
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
};

use crate::{
    cases::{Case, System},
    figures::Figures,
    measure::measure,
    store::Store,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MOST_REPEATS: u32 = 20;

/// Measures Baxos beside etcd. Each result is saved as it ends, and the page is written from all saved results.
#[derive(Parser)]
struct Options {
    /// Only these cases, or those whose names start with these words, such as `attack` or `paper-rate`
    #[arg(value_name = "CASE")]
    cases: Vec<String>,
    /// Only these systems
    #[arg(long, value_delimiter = ',')]
    systems: Vec<System>,
    /// How often each is measured. Every case has its first run before any has its second
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=MOST_REPEATS.into()))]
    repeats: u32,
    /// Measure for this long, in place of each case's own time
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// How many of the cases that only wait on the emulated network may run at once; etcd counts as two
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=16))]
    jobs: u32,
    /// Keep the saved results of the chosen cases, and measure only what is missing
    #[arg(long)]
    resume: bool,
    /// Where results are saved
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    results: PathBuf,
    /// The page whose figures are replaced; its plots go to `plots` beside it
    #[arg(long, value_name = "FILE", default_value = "docs/performance.md")]
    page: PathBuf,
    /// List the chosen cases, and stop
    #[arg(long)]
    list: bool,
    /// Measure nothing, and write the page from the saved results
    #[arg(long, conflicts_with = "list")]
    page_only: bool,
    /// The `baxos` to measure
    #[arg(long, value_name = "FILE", env = "BAXOS_BINARY")]
    binary: PathBuf,
}

impl Options {
    fn chosen(&self) -> Result<Vec<(Case, System)>> {
        let all = cases::all()?;
        let names = |word: &str, case: &Case| {
            case.name == word || case.name.starts_with(&format!("{word}-"))
        };
        if let Some(word) = self
            .cases
            .iter()
            .find(|word| !all.iter().any(|case| names(word, case)))
        {
            bail!("there is no case {word}; --list shows them");
        }
        let mut chosen = Vec::new();
        for mut case in all
            .into_iter()
            .filter(|case| self.cases.is_empty() || self.cases.iter().any(|it| names(it, case)))
        {
            if let Some(duration) = self.duration {
                case = case.lasting(duration);
            }
            case.experiment
                .validate()
                .map_err(anyhow::Error::msg)
                .with_context(|| case.name.clone())?;
            let systems = case
                .systems
                .iter()
                .filter(|system| self.systems.is_empty() || self.systems.contains(system));
            chosen.extend(systems.map(|system| (case.clone(), *system)));
        }
        ensure!(
            !chosen.is_empty(),
            "none of these cases is measured on these systems"
        );
        Ok(chosen)
    }
}

fn main() -> Result<()> {
    let mut options = Options::parse();
    options.binary = std::path::absolute(&options.binary)?;
    let (chosen, store) = (options.chosen()?, Store(options.results.clone()));
    if options.list {
        for group in chosen.chunk_by(|(a, _), (b, _)| a.name == b.name) {
            let (case, systems) = (
                &group[0].0,
                group
                    .iter()
                    .map(|(_, system)| system.key())
                    .collect::<Vec<_>>(),
            );
            println!(
                "{:<18} {:>4}  {}",
                case.name,
                case.experiment.workload.duration.to_string(),
                systems.join(", ")
            );
        }
        return Ok(());
    }
    let page = fs::read_to_string(&options.page)
        .with_context(|| format!("cannot read {}", options.page.display()))?;
    let mut outcome = Ok(());
    if !options.page_only {
        // Before any thread exists, so that all of them are inside.
        network::isolate()?;
        outcome = tokio::runtime::Runtime::new()?.block_on(measure_all(&options, &chosen, &store));
    }
    let figures = Figures::load(&store, &cases::all()?)?;
    if figures.runs().next().is_some() {
        let plots = plots::write(&figures, &options.page.with_file_name("plots"))?;
        store::write(&options.page, &tables::fill(&page, &figures, &plots)?)?;
        println!(
            "{}\nThe figures are in {}",
            goals::table(&figures),
            options.page.display()
        );
    }
    outcome
}

/// Goes on after a run that fails, and stops at an interrupt.
async fn measure_all(options: &Options, chosen: &[(Case, System)], store: &Store) -> Result<()> {
    fs::create_dir_all(&store.0)?;
    for (case, system) in chosen.iter().filter(|_| !options.resume) {
        store
            .files(&case.name, *system)
            .iter()
            .try_for_each(fs::remove_file)?;
    }
    let (live, machine, room) = (
        Live::new(false),
        machine::describe(&options.binary),
        Semaphore::new(options.jobs as usize),
    );
    let rounds = (1..=options.repeats).flat_map(|repeat| {
        chosen
            .iter()
            .map(move |(case, system)| (case, *system, repeat))
    });
    let missing =
        rounds.filter(|(case, system, repeat)| !store.path(&case.name, *system, *repeat).exists());
    let (live, machine, room) = (&live, &machine, &room);
    // The semaphore is fair, so runs start in this order.
    let runs = missing.map(|(case, system, repeat)| async move {
        let weight = if system.mode().is_some() { 1 } else { 2 };
        let _turn = room
            .acquire_many(if case.light {
                options.jobs.min(weight)
            } else {
                options.jobs
            })
            .await?;
        let name = format!("{} on {}, run {repeat}", case.name, system.title());
        let mut run = measure(case, system, &options.binary, live)
            .await
            .with_context(|| name.clone())?;
        run.notes.push(format!("{}{machine}", store::MACHINE_NOTE));
        store::write(&store.path(&case.name, system, repeat), &run.to_json())?;
        ensure!(
            run.consistent != Some(false),
            "{name}: THE REPLICAS ENDED IN DIFFERENT STATES"
        );
        anyhow::Ok(format!("{name:<44} {}", figures::headline(&run)))
    });
    let mut runs: FuturesUnordered<_> = runs.collect();
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    let (total, mut failures) = (runs.len(), 0);
    loop {
        tokio::select! {
            ended = runs.next() => match ended {
                Some(Ok(line)) => live.say(&format!("{:>3}/{total} {line}", total - runs.len())),
                Some(Err(cause)) => {
                    failures += 1;
                    live.say(&format!("error: {cause:#}"));
                }
                None if failures == 0 => return Ok(()),
                None => bail!("{failures} of {total} runs failed"),
            },
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        }
    }
    bail!(
        "interrupted with {} runs to go; --resume measures those",
        runs.len()
    )
}
