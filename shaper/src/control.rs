//! The control port: gRPC, for callers with a certificate from the peers' authority and nobody
//! else.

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

/// Keeps a listener that has run out of file descriptors from spinning.
pub(crate) const ACCEPT_RETRY: Duration = Duration::from_millis(200);
/// With [`MAX_HANDSHAKES`], this bounds what callers without a certificate can hold.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES: usize = 256;
/// Some 500 bytes for each rule of the largest plan.
const MAX_PLAN_BYTES: usize = 1 << 20;
/// Frees the connection of an operator whose node has vanished.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// A plan to carry out, and who waits for that.
pub(crate) struct PlanRequest {
    pub(crate) plan: Plan,
    pub(crate) reply: oneshot::Sender<Report>,
}

/// The files of the control port's TLS.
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
        let pem = Pem::read(Some(&self.ca), Some((&self.certificate, &self.key)))?;
        Ok(pem.server()?.into())
    }

    async fn handshake(&self, socket: TcpStream) -> anyhow::Result<TlsStream<TcpStream>> {
        socket.set_nodelay(true)?;
        let handshake = self.acceptor()?.accept(socket);
        Ok(timeout(HANDSHAKE_TIMEOUT, handshake).await??)
    }
}

struct Service {
    requests: mpsc::Sender<PlanRequest>,
}

#[tonic::async_trait]
impl Shaper for Service {
    async fn apply(&self, request: Request<wire::Plan>) -> Result<Response<Report>, Status> {
        let plan = Plan::accept(request.get_ref())
            .map_err(|error| Status::invalid_argument(error.to_string()))?;

        let (reply, report) = oneshot::channel();
        self.requests.send(PlanRequest { plan, reply }).await.ok();
        match report.await {
            Ok(report) => Ok(Response::new(report)),
            Err(_) => Err(Status::unavailable(
                "the shaper is stopping; its log says why",
            )),
        }
    }
}

/// Passes each valid plan on to `requests`. Ends only with an error.
pub(crate) async fn serve(
    address: SocketAddr,
    credentials: Credentials,
    requests: mpsc::Sender<PlanRequest>,
) -> anyhow::Result<()> {
    // Unusable files end the process now, and do not merely refuse each caller.
    credentials.acceptor()?;

    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}"))?;
    let (admitted, connections) = mpsc::channel(1);
    tokio::spawn(accept(listener, credentials, admitted));

    let service = ShaperServer::new(Service { requests }).max_decoding_message_size(MAX_PLAN_BYTES);
    let connections = ReceiverStream::new(connections).map(io::Result::Ok);
    Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .serve_with_incoming(service, connections)
        .await?;
    Ok(())
}

async fn accept(
    listener: TcpListener,
    credentials: Credentials,
    admitted: mpsc::Sender<TlsStream<TcpStream>>,
) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        let Ok((socket, caller)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };

        let credentials = credentials.clone();
        let admitted = admitted.clone();
        tokio::spawn(async move {
            match credentials.handshake(socket).await {
                Ok(connection) => drop(admitted.send(connection).await),
                Err(error) => {
                    tracing::warn!(%caller, error = format!("{error:#}"), "refused a caller")
                }
            }
            drop(permit);
        });
    }
}
