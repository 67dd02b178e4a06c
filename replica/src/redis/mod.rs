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
    /// Redis clients must give the password in this file, which is read again at each AUTH
    #[arg(long, value_name = "FILE", requires = "redis")]
    redis_password_file: Option<std::path::PathBuf>,
    /// While Redis uses more memory than this, commands that add data are refused
    #[arg(long, value_name = "BYTES", default_value_t = 2 << 30)]
    redis_quota_bytes: u64,
}

/// The application, if the flags ask for it.
pub(crate) fn open(_options: &Options) -> anyhow::Result<Option<Application>> {
    Ok(None)
}
