//! The etcd v3 API on the `kv` state machine.

use std::time::Duration;

use crate::application::Application;

#[derive(clap::Args)]
#[group(id = "etcd-options")]
#[command(next_help_heading = "Key-value store (the default state machine)")]
pub(crate) struct Options {
    /// Beyond this much data, history included, only reads, deletes and compaction pass
    #[arg(long, value_name = "BYTES", default_value_t = 2 << 30)]
    quota_bytes: u64,
    /// Compact the history that is older than this
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    compact_after: Option<Duration>,
    /// Compact all but this many of the newest revisions
    #[arg(long, value_name = "COUNT")]
    keep_revisions: Option<u64>,
}

pub(crate) fn open(_options: &Options) -> anyhow::Result<Application> {
    anyhow::bail!("the kv state machine is not built yet")
}
