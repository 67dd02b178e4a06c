//! TCP listeners, with or without TLS.

use std::time::{Duration, Instant};
use std::{io, net::SocketAddr, pin::Pin, sync::Arc};

use anyhow::Context;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_rustls::TlsAcceptor;
use tokio_stream::wrappers::ReceiverStream;

use crate::tls::Tls;

/// Accepted connections that their server has not taken yet.
const BACKLOG: usize = 1024;
/// On each port.
const MAX_CONNECTIONS: u64 = 1 << 16;
/// The open files are shared among four ports and the replica itself, so that callers cannot take
/// those that the log needs.
const FILE_SHARES: u64 = 5;
/// A port that stays full is logged this often.
const WARNING_PERIOD: Duration = Duration::from_secs(60);
/// Long enough for a TLS handshake over a link with seconds of delay.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// After this much silence the kernel starts to probe, so that a vanished caller frees its memory.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Accepting mostly fails for want of files or memory, which trying again at once would not bring
/// back.
const ACCEPT_RETRY: Duration = Duration::from_millis(200);

/// The connections to one address, as they come.
pub(crate) type Port = ReceiverStream<Connection>;

/// An accepted socket, past its TLS handshake if there is one.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

pub(crate) type Socket = Pin<Box<dyn Duplex>>;

pub(crate) struct Connection {
    pub(crate) socket: Socket,
    /// Its share of the port's limit, to be held until the socket is closed.
    pub(crate) permit: OwnedSemaphorePermit,
}

/// Listens on `address`, which came from `flag`, until the stream is dropped.
pub(crate) fn listen(flag: &str, address: SocketAddr, tls: Option<Tls>) -> anyhow::Result<Port> {
    let listener = baxos_proto::listen(address)
        .with_context(|| format!("cannot listen on {address} ({flag})"))?;
    let limit = MAX_CONNECTIONS.min(raise_open_file_limit()? / FILE_SHARES);

    let (sender, receiver) = mpsc::channel(BACKLOG);
    tokio::spawn(accept(listener, address, limit, tls, sender));
    Ok(ReceiverStream::new(receiver))
}

async fn accept(
    listener: TcpListener,
    address: SocketAddr,
    limit: u64,
    tls: Option<Tls>,
    sender: mpsc::Sender<Connection>,
) {
    let permits = Arc::new(Semaphore::new(limit as usize));
    let mut warned_at: Option<Instant> = None;

    loop {
        let accepted = tokio::select! {
            () = sender.closed() => return,
            accepted = listener.accept() => accepted,
        };
        let socket = match accepted {
            Ok((socket, _)) => socket,
            Err(error) => {
                tracing::warn!(%address, %error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };

        if let Ok(permit) = permits.clone().try_acquire_owned() {
            tokio::spawn(handshake(socket, permit, tls.clone(), sender.clone()));
        } else if warned_at.is_none_or(|at| at.elapsed() >= WARNING_PERIOD) {
            warned_at = Some(Instant::now());
            tracing::warn!(%address, limit, "too many connections; closing new ones");
        }
    }
}

/// Raises the process's limit, which is often 1,024, as far as the system allows.
fn raise_open_file_limit() -> anyhow::Result<u64> {
    let (soft, hard) =
        getrlimit(Resource::RLIMIT_NOFILE).context("cannot read the limit on open files")?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard))
}

async fn handshake(
    socket: TcpStream,
    permit: OwnedSemaphorePermit,
    tls: Option<Tls>,
    sender: mpsc::Sender<Connection>,
) {
    let handshake = async {
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        io::Result::<Socket>::Ok(match tls {
            Some(tls) => Box::pin(TlsAcceptor::from(tls.server()).accept(socket).await?),
            None => Box::pin(socket),
        })
    };
    match tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await {
        Ok(Ok(socket)) => drop(sender.send(Connection { socket, permit }).await),
        Ok(Err(error)) => tracing::debug!(%error, "refused a connection"),
        Err(_) => tracing::debug!("a TLS handshake timed out"),
    }
}
