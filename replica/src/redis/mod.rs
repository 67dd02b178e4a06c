//! Replicates a stock Redis, and speaks its protocol to clients.

use crate::application::Application;

#[derive(clap::Args)]
#[group(id = "redis-options")]
#[command(next_help_heading = "Redis")]
pub(crate) struct Options {
    /// Replicate the Redis at this address (HOST:PORT, or the path of a Unix socket). Its contents are replaced
    #[arg(long, value_name = "ADDR", requires = "listen_redis", conflicts_with_all = ["app", "echo"])]
    redis: Option<String>,
    /// Where Redis clients connect
    #[arg(long, value_name = "IP:PORT", requires = "redis")]
    listen_redis: Option<std::net::SocketAddr>,
}

/// The application, if the flags ask for it.
pub(crate) fn open(_options: &Options) -> anyhow::Result<Option<Application>> {
    Ok(None)
}
