//! The control port: gRPC, for callers with a certificate from the peers' authority and nobody else.

use std::{io, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use baxos_proto::{
    Pem,
    shaper::{
        self as wire, Report,
        shaper_server::{Shaper, ShaperServer},
    },
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Semaphore, mpsc, oneshot},
    time::{sleep, timeout},
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_stream::{StreamExt, wrappers::ReceiverStream};
use tonic::{Request, Response, Status, transport::Server};

use crate::{Options, plan::Plan};

pub(crate) const ACCEPT_RETRY: Duration = Duration::from_millis(200);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MOST_HANDSHAKES: usize = 256;
const LARGEST_PLAN_BYTES: usize = 1 << 20;
/// Frees the connection of an operator whose node has vanished.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// A plan to carry out, and who waits for that.
pub(crate) struct Order {
    pub(crate) plan: Plan,
    pub(crate) reply: oneshot::Sender<Report>,
}

#[derive(Clone)]
pub(crate) struct Credentials {
    ca: PathBuf,
    certificate: PathBuf,
    key: PathBuf,
}

impl From<&Options> for Credentials {
    fn from(options: &Options) -> Self {
        Self {
            ca: options.ca.clone(),
            certificate: options.cert.clone(),
            key: options.key.clone(),
        }
    }
}

impl Credentials {
    /// Read for each connection, which is rare, so that renewed certificates need no watching.
    fn acceptor(&self) -> anyhow::Result<TlsAcceptor> {
        Ok(
            Pem::read(Some(&self.ca), Some((&self.certificate, &self.key)))?
                .server()?
                .into(),
        )
    }

    async fn admit(&self, socket: TcpStream) -> anyhow::Result<TlsStream<TcpStream>> {
        socket.set_nodelay(true)?;
        Ok(timeout(HANDSHAKE_TIMEOUT, self.acceptor()?.accept(socket)).await??)
    }
}

struct Service(mpsc::Sender<Order>);

#[tonic::async_trait]
impl Shaper for Service {
    async fn apply(&self, request: Request<wire::Plan>) -> Result<Response<Report>, Status> {
        let plan = Plan::accept(request.get_ref())
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        let (reply, report) = oneshot::channel();
        self.0.send(Order { plan, reply }).await.ok();
        report
            .await
            .map(Response::new)
            .map_err(|_| Status::unavailable("the shaper is stopping; its log says why"))
    }
}

pub(crate) async fn serve(
    address: SocketAddr,
    credentials: Credentials,
    orders: mpsc::Sender<Order>,
) -> anyhow::Result<()> {
    credentials.acceptor()?;
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}"))?;
    let (admitted, connections) = mpsc::channel(1);
    tokio::spawn(accept(listener, credentials, admitted));
    let service = ShaperServer::new(Service(orders)).max_decoding_message_size(LARGEST_PLAN_BYTES);
    let connections = ReceiverStream::new(connections).map(io::Result::Ok);
    Ok(Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .serve_with_incoming(service, connections)
        .await?)
}

async fn accept(
    listener: TcpListener,
    credentials: Credentials,
    admitted: mpsc::Sender<TlsStream<TcpStream>>,
) {
    let handshakes = Arc::new(Semaphore::new(MOST_HANDSHAKES));
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        let Ok((socket, caller)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        let (credentials, admitted) = (credentials.clone(), admitted.clone());
        tokio::spawn(async move {
            match credentials.admit(socket).await {
                Ok(connection) => drop(admitted.send(connection).await),
                Err(error) => {
                    tracing::warn!(%caller, error = format!("{error:#}"), "refused a caller")
                }
            }
            drop(permit);
        });
    }
}
