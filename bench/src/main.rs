//! Measures Baxos beside etcd, and writes the figures of `docs/performance.md` and the README.
//! Start it with `bench/run`.
//!
//! It brings a network of real packets and real etcd to the testbed of `baxos-lab`, and must not
//! know a replica's insides.

mod cases;
mod etcd;
mod figures;
mod machine;
mod markdown;
mod measure;
mod network;
mod plots;
mod readme;
mod schedule;
mod store;
mod tables;

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use baxos_loadgen::console::{self, Live};
use clap::{Parser, value_parser};
use tokio::runtime::Runtime;

use crate::{
    cases::{Case, System},
    figures::Figures,
    measure::measure,
    store::{MAX_REPEATS, Store},
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PAGE: &str = "docs/performance.md";
const README: &str = "README.md";

/// Measures Baxos beside etcd. Each result is saved as it ends, and the page is written from all
/// saved results.
#[derive(Parser)]
struct Options {
    /// Only these cases, or those whose names start with these words, such as `attack` or
    /// `paper-rate`
    #[arg(value_name = "CASE")]
    cases: Vec<String>,
    /// Only these systems
    #[arg(long, value_delimiter = ',')]
    systems: Vec<System>,
    /// How often each is measured. Every case has its first run before any has its second
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=MAX_REPEATS.into()))]
    repeats: u32,
    /// Measure for this long, in place of each case's own time
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// How many of the cases that only wait on the emulated network may run at once; etcd counts as
    /// two
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=16))]
    jobs: u32,
    /// Keep the saved results of the chosen cases, and measure only what is missing
    #[arg(long)]
    resume: bool,
    /// Where results are saved
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    results: PathBuf,
    /// The page whose figures are replaced; its plots go to `plots` beside it. The README follows
    /// only the default
    #[arg(long, value_name = "FILE", default_value = PAGE)]
    page: PathBuf,
    /// List the chosen cases, and stop
    #[arg(long)]
    list: bool,
    /// Measure nothing, and write the page from the saved results
    #[arg(long, conflicts_with = "list")]
    page_only: bool,
    /// In place of the cases, run this manifest's experiment on real packets, and fail unless it
    /// passes
    #[arg(long, value_name = "FILE", conflicts_with_all = ["cases", "systems", "duration", "list", "page_only"])]
    manifest: Option<PathBuf>,
    /// The `baxos` to measure
    #[arg(long, value_name = "FILE", env = "BAXOS_BINARY")]
    binary: PathBuf,
}

impl Options {
    /// The cases to measure, each with only the chosen systems.
    fn chosen(&self) -> Result<Vec<Case>> {
        let mut cases = cases::all()?;
        for word in &self.cases {
            let exists = cases.iter().any(|case| case.answers_to(word));
            ensure!(exists, "there is no case {word}; --list shows them");
        }
        if !self.cases.is_empty() {
            cases.retain(|case| self.cases.iter().any(|word| case.answers_to(word)));
        }

        for case in &mut cases {
            if let Some(duration) = self.duration {
                case.scale_to(duration);
            }
            let valid = case.experiment.validate().map_err(anyhow::Error::msg);
            valid.with_context(|| case.name.clone())?;
            if !self.systems.is_empty() {
                case.systems.retain(|system| self.systems.contains(system));
            }
        }

        cases.retain(|case| !case.systems.is_empty());
        ensure!(
            !cases.is_empty(),
            "none of these cases is measured on these systems"
        );
        Ok(cases)
    }
}

fn main() -> Result<()> {
    let mut options = Options::parse();
    options.binary = std::path::absolute(&options.binary)?;
    let store = Store::new(options.results.clone());
    if let Some(manifest) = &options.manifest {
        return run_manifest(manifest, &options.binary, &store);
    }

    let chosen = options.chosen()?;
    if options.list {
        list(&chosen);
        return Ok(());
    }

    // Read first, so that hours of measuring do not end with nowhere to write.
    let page = read(&options.page)?;
    let mut outcome = Ok(());
    if !options.page_only {
        outcome = isolated_runtime()?.block_on(schedule::measure_all(&options, &chosen, &store));
    }
    publish(&page, &options.page, &store)?;
    outcome
}

/// The network namespace comes before any thread exists, so that all of them are inside.
fn isolated_runtime() -> Result<Runtime> {
    network::isolate()?;
    Ok(Runtime::new()?)
}

fn read(file: &Path) -> Result<String> {
    fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))
}

fn list(cases: &[Case]) {
    for case in cases {
        let duration = case.experiment.workload.duration.to_string();
        let systems: Vec<_> = case.systems.iter().copied().map(System::key).collect();
        println!("{:<18} {duration:>4}  {}", case.name, systems.join(", "));
    }
}

/// This is how an experiment with packet loss runs without Kubernetes.
fn run_manifest(file: &Path, binary: &Path, store: &Store) -> Result<()> {
    let case = Case::read(file)?;
    let system = case.systems[0];

    let run = isolated_runtime()?.block_on(measure(&case, system, 1, binary, &Live::quiet()))?;
    store.save(&format!("manifest-{}", case.name), system, 1, &run)?;
    console::print(&console::outcome(&run))?;
    ensure!(
        run.passed(),
        "not every expectation of {} was met",
        run.name
    );
    Ok(())
}

/// Writes the page and its plots from all saved results, and the README's figures from the page.
fn publish(page: &str, file: &Path, store: &Store) -> Result<()> {
    let figures = Figures::load(store, &cases::all()?)?;
    if figures.runs().next().is_none() {
        return Ok(());
    }

    let plots = plots::write(&figures, &file.with_file_name("plots"))?;
    let page = tables::fill(page, &figures, &plots)?;
    store::write(file, &page)?;
    if file == PAGE {
        let readme = Path::new(README);
        store::write(readme, &readme::fill(&read(readme)?, &page)?)?;
    }
    println!("The figures are in {}", file.display());
    Ok(())
}
