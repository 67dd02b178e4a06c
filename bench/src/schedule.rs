//! The order of the runs, and how many share the machine.

use anyhow::{Context, Result, bail, ensure};
use baxos_loadgen::console::Live;
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
};

use crate::{
    Options,
    cases::{Case, System},
    figures, machine,
    measure::measure,
    store::{MACHINE_NOTE, Store},
};

/// How many of `--jobs` a light run of etcd counts as.
const ETCD_JOBS: u32 = 2;

/// What all runs share.
struct Runner<'a> {
    options: &'a Options,
    store: &'a Store,
    live: Live,
    machine: String,
    /// A permit for each of `--jobs`. It is fair, so runs start in the order in which they ask.
    jobs: Semaphore,
}

/// Goes on after a run that fails, and stops at an interrupt.
pub(crate) async fn measure_all(options: &Options, cases: &[Case], store: &Store) -> Result<()> {
    // So that a run does not end with nowhere to put its result.
    std::fs::create_dir_all(&options.results)?;
    if !options.resume {
        for case in cases {
            store.forget(case)?;
        }
    }
    let runner = Runner {
        options,
        store,
        live: Live::quiet(),
        machine: machine::describe(&options.binary),
        jobs: Semaphore::new(options.jobs as usize),
    };

    let mut runs = FuturesUnordered::new();
    for repeat in 1..=options.repeats {
        for case in cases {
            for &system in &case.systems {
                if !store.has(&case.name, system, repeat) {
                    runs.push(runner.run(case, system, repeat));
                }
            }
        }
    }

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let total = runs.len();
    let mut failures = 0;
    loop {
        let ended = tokio::select! {
            ended = runs.next() => ended,
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        };
        let done = total - runs.len();
        match ended {
            Some(Ok(line)) => runner.live.say(&format!("{done:>3}/{total} {line}")),
            Some(Err(cause)) => {
                failures += 1;
                runner.live.say(&format!("error: {cause:#}"));
            }
            None if failures == 0 => return Ok(()),
            None => bail!("{failures} of {total} runs failed"),
        }
    }
    let left = runs.len();
    bail!("interrupted with {left} runs to go; --resume measures those")
}

impl Runner<'_> {
    /// Waits for its turn, measures, saves the result, and gives a line for the terminal.
    async fn run(&self, case: &Case, system: System, repeat: u32) -> Result<String> {
        let jobs = match system.mode() {
            _ if !case.light => self.options.jobs,
            Some(_) => 1,
            None => ETCD_JOBS.min(self.options.jobs),
        };
        let _turn = self.jobs.acquire_many(jobs).await?;

        let name = format!("{} on {}, run {repeat}", case.name, system.title());
        let run = measure(case, system, repeat, &self.options.binary, &self.live).await;
        let mut run = run.with_context(|| name.clone())?;
        run.notes.push(format!("{MACHINE_NOTE}{}", self.machine));
        self.store.save(&case.name, system, repeat, &run)?;

        ensure!(
            run.consistent != Some(false),
            "{name}: THE REPLICAS ENDED IN DIFFERENT STATES"
        );
        Ok(format!("{name:<44} {}", figures::headline(&run)))
    }
}
