//! The state machine of the paper's micro-benchmark.

use crate::application::Application;

#[derive(clap::Args)]
#[group(id = "echo-options")]
#[command(next_help_heading = "Micro-benchmark")]
pub(crate) struct Options {
    /// Run the echo state machine, which stores nothing
    #[arg(long)]
    echo: bool,
}

/// The application, if the flags ask for it.
pub(crate) fn open(_options: &Options) -> anyhow::Result<Option<Application>> {
    Ok(None)
}
