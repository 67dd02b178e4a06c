//! Runs a range of seeds, or replays one.

use std::{process::ExitCode, time::Instant};

use baxos_sim::chaos::{self, OnFailure};
use clap::Parser;

/// Runs Baxos under simulated faults, and checks all that it does.
#[derive(Parser)]
struct Options {
    /// The first seed
    first: u64,
    /// How many seeds to run
    #[arg(default_value_t = 1)]
    count: u64,
    /// Print every fault, message and answer of the one seed
    #[arg(long, conflicts_with = "count")]
    trace: bool,
    /// Go on after a failure
    #[arg(long)]
    keep_going: bool,
}

fn main() -> ExitCode {
    let Options {
        first,
        count,
        trace,
        keep_going,
    } = Options::parse();
    if trace {
        print!("{}", chaos::trace(first));
        return ExitCode::SUCCESS;
    }

    let on_failure = if keep_going {
        OnFailure::KeepGoing
    } else {
        OnFailure::Stop
    };
    let began = Instant::now();
    let chaos::Tally {
        passed,
        failed,
        choices,
        answers,
        simulated,
    } = chaos::run_all(first..first.saturating_add(count), on_failure);
    println!(
        "{passed} seeds passed in {:.0?}: {choices} choices and {answers} answers in \
         {simulated:.0?} of simulated time",
        began.elapsed()
    );
    if failed.is_empty() {
        return ExitCode::SUCCESS;
    }
    println!("Failed: {failed:?}");
    ExitCode::FAILURE
}
