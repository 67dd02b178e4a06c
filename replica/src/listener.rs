//! TCP listeners, with or without TLS.

use std::{io, net::SocketAddr, pin::Pin, time::Duration};

use anyhow::Context;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::{net::TcpListener, net::TcpStream, sync::mpsc};
use tokio_rustls::TlsAcceptor;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::server::Connected;

use crate::tls::Tls;

const BACKLOG: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// After this much silence the kernel starts to probe, so that a vanished caller frees its memory.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// An accepted socket, past its TLS handshake if there is one.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

pub(crate) type Connection = Pin<Box<dyn Duplex>>;

impl Connected for Connection {
    type ConnectInfo = ();
    fn connect_info(&self) {}
}

/// Listens on `address`, which came from `flag`, until the stream is dropped.
///
/// `[::]` takes IPv4 too, and falls back to it on a host without IPv6, so one address suits every network.
pub(crate) fn listen(flag: &str, address: SocketAddr, tls: Option<Tls>) -> anyhow::Result<ReceiverStream<Connection>> {
    let listener = bind(address).with_context(|| format!("cannot listen on {address} ({flag})"))?;
    let (sender, receiver) = mpsc::channel(BACKLOG);
    tokio::spawn(async move {
        loop {
            tokio::select! {
                () = sender.closed() => return,
                accepted = listener.accept() => match accepted {
                    Ok((socket, _)) => drop(tokio::spawn(admit(socket, tls.clone(), sender.clone()))),
                    Err(error) => {
                        tracing::warn!(%address, %error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(200)).await;
                    }
                },
            }
        }
    });
    Ok(ReceiverStream::new(receiver))
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match Socket::new(Domain::for_address(address), Type::STREAM, None) {
        Err(_) if address.is_ipv6() && address.ip().is_unspecified() => return bind(([0; 4], address.port()).into()),
        socket => socket?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG as i32)?;
    TcpListener::from_std(socket.into())
}

async fn admit(socket: TcpStream, tls: Option<Tls>, sender: mpsc::Sender<Connection>) {
    let handshake = async {
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        io::Result::<Connection>::Ok(match tls {
            Some(tls) => Box::pin(TlsAcceptor::from(tls.server()).accept(socket).await?),
            None => Box::pin(socket),
        })
    };
    match tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await {
        Ok(Ok(connection)) => drop(sender.send(connection).await),
        Ok(Err(error)) => tracing::debug!(%error, "refused a connection"),
        Err(_) => tracing::debug!("a TLS handshake timed out"),
    }
}
