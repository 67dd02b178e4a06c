//! The front end of `baxos-redis`: the sockets to the clients, and to the member's own Redis.
//!
//! Each client's `connection` sorts its requests into a `group` at a time, which `exchange` takes
//! to the state machine.

mod connection;
mod dialer;
mod exchange;
mod group;
mod password;
mod reservations;

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use baxos_redis::{Machine, Password, Quota, Rules, Shared, resp};
use futures::{Stream, StreamExt};
use tokio::{io::AsyncWriteExt, sync::Semaphore};

use self::{dialer::SocketDialer, exchange::Exchange, password::PasswordFile};
use crate::application::{Application, ServerContext};
use crate::handle::MAX_COMMAND_BYTES;
use crate::listener::{self, Connection};

/// As in Redis.
const MAX_CLIENTS: usize = 10_000;
/// How often an idle member looks for expired keys, and how overdue one must be before it acts.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

const _: () = assert!(resp::MAX_BATCH_BYTES <= MAX_COMMAND_BYTES);

#[derive(clap::Args)]
#[group(id = "redis-options")]
#[command(next_help_heading = "Redis")]
pub(crate) struct Options {
    /// Replicate the Redis at this address (HOST:PORT, or the path of a Unix socket). Its contents
    /// are replaced
    #[arg(long, value_name = "ADDR", requires = "listen_redis", conflicts_with_all = ["app", "echo", "etcd-options"])]
    redis: Option<String>,
    /// Where Redis clients connect
    #[arg(long, value_name = "IP:PORT", requires = "redis")]
    listen_redis: Option<SocketAddr>,
    /// Redis clients must give the password in this file, which is read again at each AUTH
    #[arg(long, value_name = "FILE", requires = "redis")]
    redis_password_file: Option<PathBuf>,
    /// While Redis uses more memory than this, commands that add data are refused
    #[arg(long, value_name = "BYTES", requires = "redis", default_value_t = 2 << 30)]
    redis_quota_bytes: u64,
}

/// The application, if the flags ask for it.
pub(crate) fn open(options: &Options) -> anyhow::Result<Option<Application>> {
    let (Some(address), Some(listen)) = (&options.redis, options.listen_redis) else {
        return Ok(None);
    };
    let password: Option<Box<dyn Password>> = match &options.redis_password_file {
        Some(path) => Some(Box::new(PasswordFile::open(path.clone())?)),
        None => None,
    };

    let shared = Arc::<Shared>::default();
    let machine = Machine::new(Box::new(SocketDialer::new(address)), shared.clone());
    let quota = Quota::new(options.redis_quota_bytes, shared.clone());
    let rules = Rules {
        password,
        quota,
        shared,
    };

    let serve = move |context: ServerContext<'_>| {
        let port = listener::listen("--listen-redis", listen, context.tls)?;
        let exchange = Arc::new(Exchange::new(context.handle.clone(), rules));
        context
            .handle
            .spawn_until_stopping(accept(port, exchange.clone()));
        context.handle.spawn_until_stopping(sweep(exchange));
        Ok(())
    };
    Ok(Some(Application {
        machine: Box::new(machine),
        serve: Box::new(serve),
    }))
}

/// Gives each client a task, and an id that counts from 1.
async fn accept(mut port: impl Stream<Item = Connection> + Unpin, exchange: Arc<Exchange>) {
    let client_permits = Arc::new(Semaphore::new(MAX_CLIENTS));
    let tasks = exchange.handle.tasks();
    let mut id = 0;

    while let Some(Connection { mut socket, permit }) = port.next().await {
        id += 1;
        let client_permit = client_permits.clone().try_acquire_owned();
        let exchange = exchange.clone();

        tasks.spawn(async move {
            let served = if client_permit.is_ok() {
                connection::serve(socket, id, exchange).await
            } else {
                let refusal = resp::error("ERR max number of clients reached");
                socket.write_all(&refusal).await
            };
            drop(permit);
            if let Err(error) = served {
                tracing::debug!(%error, "lost a Redis client");
            }
        });
    }
}

/// Frees the memory of expired keys in an idle cluster, where no command would move the log's time
/// past them.
async fn sweep(exchange: Arc<Exchange>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let now_ms = exchange.handle.time().elapsed_ms;
        let overdue_ms = now_ms.saturating_sub(SWEEP_INTERVAL.as_millis() as u64);
        if exchange.rules.shared.has_key_expired_by(overdue_ms) {
            exchange.write(Vec::new()).await;
        }
    }
}
