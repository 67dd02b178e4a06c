//! Replicates the user's own application.

mod remote;

use std::time::Duration;

use anyhow::Context;

use crate::{application::Application, commands};

#[derive(clap::Args)]
#[group(id = "app-options")]
#[command(next_help_heading = "Own application")]
pub(crate) struct Options {
    /// Replicate the application whose gRPC service is at this address
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["echo", "etcd-options"])]
    app: Option<String>,
    /// An application that is silent for this long in a call is restored from the last snapshot
    #[arg(long, value_name = "DURATION", requires = "app", default_value = "60s", value_parser = humantime::parse_duration)]
    app_timeout: Duration,
}

/// The application, if the flags ask for it.
pub(crate) fn open(options: &Options) -> anyhow::Result<Option<Application>> {
    let Some(address) = &options.app else {
        return Ok(None);
    };
    let remote = remote::Remote::new(address, options.app_timeout).context("--app is wrong")?;
    Ok(Some(commands::application(remote)))
}
