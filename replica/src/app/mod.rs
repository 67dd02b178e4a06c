//! Replicates the user's own application.

use crate::application::Application;

#[derive(clap::Args)]
#[group(id = "app-options")]
#[command(next_help_heading = "Own application")]
pub(crate) struct Options {
    /// Replicate the application whose gRPC service is at this address
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "echo")]
    app: Option<String>,
}

/// The application, if the flags ask for it.
pub(crate) fn open(_options: &Options) -> anyhow::Result<Option<Application>> {
    Ok(None)
}
