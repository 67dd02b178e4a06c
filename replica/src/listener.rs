//! TCP listeners, with or without TLS.

use std::time::{Duration, Instant};
use std::{io, net::SocketAddr, pin::Pin, sync::Arc};

use anyhow::Context;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_rustls::TlsAcceptor;
use tokio_stream::wrappers::ReceiverStream;

use crate::tls::Tls;

const BACKLOG: usize = 1024;
/// On each port.
const MAX_CONNECTIONS: u64 = 1 << 16;
/// The open files are shared among four ports and the replica itself, so that callers cannot take those that the log needs.
const FILE_SHARES: u64 = 5;
const WARNING_PERIOD: Duration = Duration::from_secs(60);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// After this much silence the kernel starts to probe, so that a vanished caller frees its memory.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// An accepted socket, past its TLS handshake if there is one.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

pub(crate) type Socket = Pin<Box<dyn Duplex>>;

pub(crate) struct Connection {
    pub(crate) socket: Socket,
    /// To be held until the socket is closed.
    pub(crate) place: OwnedSemaphorePermit,
}

/// Listens on `address`, which came from `flag`, until the stream is dropped.
pub(crate) fn listen(
    flag: &str,
    address: SocketAddr,
    tls: Option<Tls>,
) -> anyhow::Result<ReceiverStream<Connection>> {
    let listener = baxos_proto::listen(address)
        .with_context(|| format!("cannot listen on {address} ({flag})"))?;
    let limit = MAX_CONNECTIONS.min(most_open_files()? / FILE_SHARES);
    let (places, (sender, receiver)) = (
        Arc::new(Semaphore::new(limit as usize)),
        mpsc::channel(BACKLOG),
    );
    tokio::spawn(async move {
        let mut warned: Option<Instant> = None;
        loop {
            let accepted = tokio::select! {
                () = sender.closed() => return,
                accepted = listener.accept() => accepted,
            };
            match (accepted, places.clone().try_acquire_owned()) {
                (Ok((socket, _)), Ok(place)) => drop(tokio::spawn(admit(
                    socket,
                    place,
                    tls.clone(),
                    sender.clone(),
                ))),
                (Ok(_), Err(_)) if warned.is_some_and(|at| at.elapsed() < WARNING_PERIOD) => {}
                (Ok(_), Err(_)) => {
                    warned = Some(Instant::now());
                    tracing::warn!(%address, limit, "too many connections; closing new ones");
                }
                (Err(error), _) => {
                    tracing::warn!(%address, %error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    });
    Ok(ReceiverStream::new(receiver))
}

/// Raises the process's limit, which is often 1,024, as far as the system allows.
fn most_open_files() -> anyhow::Result<u64> {
    let (soft, hard) =
        getrlimit(Resource::RLIMIT_NOFILE).context("cannot read the limit on open files")?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard))
}

async fn admit(
    socket: TcpStream,
    place: OwnedSemaphorePermit,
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
        Ok(Ok(socket)) => drop(sender.send(Connection { socket, place }).await),
        Ok(Err(error)) => tracing::debug!(%error, "refused a connection"),
        Err(_) => tracing::debug!("a TLS handshake timed out"),
    }
}
