//! `baxos`: the one binary. Parses arguments and hands over.

mod admin;
mod import;
mod telemetry;

use std::{io::Write, process::ExitCode};

use clap::{CommandFactory, Parser};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Leaderless consensus that keeps serving when a replica is slowed.
#[derive(Parser)]
#[command(name = "baxos", version)]
enum Command {
    /// Run manifests as processes of this machine, without Kubernetes
    Local(baxos_lab::local::Options),
    /// Send load to a cluster and measure it
    Bench(Box<baxos_loadgen::Options>),
    /// Turn results into one HTML page
    Report(baxos_lab::report::Options),
    /// Run one replica
    Replica(Box<baxos_replica::Options>),
    /// Show every member of a cluster, and fail unless all voters are ready
    Status(admin::status::Options),
    /// Change who the members are, one at a time; `status` lists them
    Member(admin::member::Options),
    /// Save a backup, or start a new cluster from one
    Snapshot(admin::snapshot::Options),
    /// Copy the keys and leases of a running etcd into an empty cluster
    Import(Box<import::Options>),
    /// Run the Kubernetes operator
    Operator(baxos_operator::Options),
    /// Print the CustomResourceDefinitions, for `kubectl apply --server-side -f -`
    Crds,
    /// Run the sidecar that delays and drops a replica's packets
    Shaper(baxos_shaper::Options),
    /// Print a script that makes a shell complete these commands
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Local(options) => baxos_lab::local::run(options).await,
        Command::Bench(options) => baxos_loadgen::run(*options).await,
        Command::Report(options) => baxos_lab::report::run(options).await,
        Command::Replica(options) => baxos_replica::run(*options).await,
        Command::Status(options) => admin::status::run(options).await,
        Command::Member(options) => admin::member::run(options).await,
        Command::Snapshot(options) => admin::snapshot::run(options).await,
        Command::Import(options) => import::run(*options).await,
        Command::Operator(options) => baxos_operator::run(options).await,
        Command::Crds => {
            for (_, yaml) in baxos_crds::manifests() {
                write!(std::io::stdout(), "---\n{yaml}")?;
            }
            Ok(())
        }
        Command::Shaper(options) => baxos_shaper::run(options).await,
        Command::Completions { shell } => {
            // Through a buffer, because the generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "baxos", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}

fn run_in_runtime(command: Command) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(async {
        let _telemetry = telemetry::start()?;
        run(command).await
    });
    // A thread that waits on a hung disk must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn main() -> ExitCode {
    let command = Command::parse();
    let is_replica = matches!(command, Command::Replica(_));
    if is_replica {
        abort_on_panic();
    }
    rustls::crypto::aws_lc_rs::default_provider()
        .install_default()
        .expect("no provider is installed yet");

    let Err(error) = run_in_runtime(command) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error:#}");
    let is_corrupt = error
        .downcast_ref()
        .is_some_and(baxos_engine::StorageError::is_data_loss);
    if is_replica && is_corrupt {
        baxos_proto::EXIT_CORRUPT.into()
    } else {
        ExitCode::FAILURE
    }
}

/// A broken invariant stops the replica, whichever thread finds it and however the binary was
/// built.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
