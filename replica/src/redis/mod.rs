//! Replicates a stock Redis, and speaks its protocol to clients.
//!
//! A client's `connection` parses requests, its `session` sorts them, and `exchange` sends them as a `batch` to the
//! `machine` of every member. There the `store` runs each by its entry in the `table`, through the `pipeline` to Redis.

mod backend;
mod batch;
mod connection;
mod cursor;
mod draw;
mod exchange;
mod expiry;
mod float;
mod freeze;
mod image;
mod key_index;
mod machine;
mod password;
mod pipeline;
mod quota;
mod request;
mod resp;
mod session;
mod shared;
mod store;
mod table;

use std::sync::{Arc, atomic::Ordering::Relaxed};
use std::{net::SocketAddr, path::PathBuf, time::Duration};

use futures::{Stream, StreamExt};
use tokio::{io::AsyncWriteExt, sync::Semaphore};

use self::{machine::Machine, password::Password, quota::Quota, session::Rules, shared::Shared};
use crate::listener::{self, Connection};
use crate::{application::Application, handle::Handle};

/// As in Redis.
const MAX_CLIENTS: usize = 10_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[group(id = "redis-options")]
#[command(next_help_heading = "Redis")]
pub(crate) struct Options {
    /// Replicate the Redis at this address (HOST:PORT, or the path of a Unix socket). Its contents are replaced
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
    let shared = Arc::<Shared>::default();
    let password = options
        .redis_password_file
        .clone()
        .map(Password::open)
        .transpose()?;
    let quota = Quota::new(options.redis_quota_bytes, shared.clone());
    let rules = Arc::new(Rules {
        password,
        quota,
        shared: shared.clone(),
    });
    Ok(Some(Application {
        machine: Box::new(Machine::new(address.clone(), shared.clone())),
        serve: Box::new(move |frontage| {
            let sockets = listener::listen("--listen-redis", listen, frontage.tls)?;
            let (stopping, handle) = (frontage.handle.stopping().clone(), frontage.handle);
            tokio::spawn(stopping.clone().run_until_cancelled_owned(accept(
                sockets,
                handle.clone(),
                rules,
            )));
            tokio::spawn(stopping.run_until_cancelled_owned(sweep(handle, shared)));
            Ok(())
        }),
    }))
}

async fn accept(
    sockets: impl Stream<Item = Connection> + Unpin,
    handle: Handle,
    rules: Arc<Rules>,
) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    let mut sockets = sockets.zip(futures::stream::iter(1..));
    while let Some((
        Connection {
            mut socket,
            place: at_port,
        },
        id,
    )) = sockets.next().await
    {
        let (place, handle, rules) = (
            places.clone().try_acquire_owned(),
            handle.clone(),
            rules.clone(),
        );
        handle.tasks().clone().spawn(async move {
            let served = match &place {
                Ok(_) => connection::serve(socket, id, handle, rules).await,
                Err(_) => {
                    socket
                        .write_all(&resp::error("ERR max number of clients reached"))
                        .await
                }
            };
            drop(at_port);
            if let Err(error) = served {
                tracing::debug!(%error, "lost a Redis client");
            }
        });
    }
}

/// Frees the memory of expired keys in an idle cluster, where no command would move the log's time past them.
async fn sweep(handle: Handle, shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let overdue_ms = handle
            .time()
            .elapsed_ms
            .saturating_sub(SWEEP_INTERVAL.as_millis() as u64);
        if (1..=overdue_ms).contains(&shared.next_deadline_ms.load(Relaxed)) {
            exchange::write(&handle, Vec::new()).await;
        }
    }
}
