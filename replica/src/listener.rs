//! TCP listeners, with or without TLS.

use std::{io, net::SocketAddr, pin::Pin, time::Duration};

use anyhow::Context;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::{net::TcpStream, sync::mpsc};
use tokio_rustls::TlsAcceptor;
use tokio_stream::wrappers::ReceiverStream;

use crate::tls::Tls;

const BACKLOG: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// After this much silence the kernel starts to probe, so that a vanished caller frees its memory.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// An accepted socket, past its TLS handshake if there is one.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

pub(crate) type Connection = Pin<Box<dyn Duplex>>;

/// Listens on `address`, which came from `flag`, until the stream is dropped.
pub(crate) fn listen(flag: &str, address: SocketAddr, tls: Option<Tls>) -> anyhow::Result<ReceiverStream<Connection>> {
    let listener = baxos_proto::listen(address).with_context(|| format!("cannot listen on {address} ({flag})"))?;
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
