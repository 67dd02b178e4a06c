//! One connection to one replica, whatever the protocol.

use std::{ops::Range, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use baxos_proto::Address;
use rustls::ClientConfig;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    time::timeout,
};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::{grpc, mix::Mix, redis};

/// Time for two handshakes with the far side of the world.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// How requests travel.
#[derive(Clone)]
pub(crate) enum Protocol {
    /// A gRPC call for each request.
    Calls,
    /// One gRPC stream of echo commands.
    Stream,
    /// One pipeline of Redis commands.
    Redis { password: Option<String> },
}

/// TCP, with TLS or without.
pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// Requests are known by number. The connection draws what they say.
pub(crate) enum Event {
    Answered(u64),
    Failed(u64, String),
    /// The last event: what is still unanswered never will be.
    Lost(String),
}

/// A protocol's side of a [`Session`]. Both queues are bounded by the client's limit on requests in
/// flight.
pub(crate) struct WorkerContext {
    pub(crate) mix: Mix,
    pub(crate) requests: UnboundedReceiver<Range<u64>>,
    pub(crate) events: Reporter,
}

/// Tells the client what became of each request.
#[derive(Clone)]
pub(crate) struct Reporter(UnboundedSender<Event>);

impl Reporter {
    pub(crate) fn outcome(&self, number: u64, outcome: Result<(), String>) {
        let event = match outcome {
            Ok(()) => Event::Answered(number),
            Err(cause) => Event::Failed(number, cause),
        };
        // Nobody listens once the session is dropped, which also ends the task that calls this.
        self.0.send(event).ok();
    }
}

/// Dropping it closes the connection.
pub(crate) struct Session {
    requests: UnboundedSender<Range<u64>>,
    events: UnboundedReceiver<Event>,
    in_flight: u64,
    _task: AbortOnDropHandle<()>,
}

impl Session {
    pub(crate) async fn open(
        address: &Address,
        tls: Option<Arc<ClientConfig>>,
        protocol: Protocol,
        mix: Mix,
    ) -> Result<Self> {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let origin = format!("{scheme}://{address}");
        let socket = timeout(CONNECT_TIMEOUT, connect(address, tls)).await;
        let socket = socket.context("cannot connect in time")??;

        let (requests, inbox) = unbounded_channel();
        let (outbox, events) = unbounded_channel();
        let context = WorkerContext {
            mix,
            requests: inbox,
            events: Reporter(outbox.clone()),
        };
        let task = tokio::spawn(async move {
            let ended = match protocol {
                Protocol::Calls => grpc::calls(socket, &origin, context).await,
                Protocol::Stream => grpc::stream(socket, &origin, context).await,
                Protocol::Redis { password } => redis::pipeline(socket, password, context).await,
            };
            if let Err(cause) = ended {
                outbox.send(Event::Lost(format!("{cause:#}"))).ok();
            }
        });
        Ok(Self {
            requests,
            events,
            in_flight: 0,
            _task: AbortOnDropHandle::new(task),
        })
    }

    pub(crate) fn send(&mut self, numbers: Range<u64>) {
        self.in_flight += numbers.end - numbers.start;
        // If the connection has ended, the next event says so.
        self.requests.send(numbers).ok();
    }

    pub(crate) fn in_flight(&self) -> u64 {
        self.in_flight
    }

    /// Waits for the next event.
    pub(crate) async fn event(&mut self) -> Event {
        let event = self.events.recv().await;
        self.in_flight = self.in_flight.saturating_sub(1);
        event.unwrap_or_else(|| Event::Lost("the connection was closed".to_owned()))
    }

    /// The next event, if it is already there.
    pub(crate) fn ready_event(&mut self) -> Option<Event> {
        let event = self.events.try_recv().ok()?;
        self.in_flight = self.in_flight.saturating_sub(1);
        Some(event)
    }

    /// Sends `count` requests, `window` at a time. Fails if one does, or nothing is answered for
    /// `limit`.
    pub(crate) async fn complete(
        &mut self,
        count: u64,
        window: u64,
        limit: Duration,
    ) -> Result<()> {
        let mut sent = count.min(window);
        self.send(0..sent);
        while self.in_flight > 0 {
            let Ok(event) = timeout(limit, self.event()).await else {
                bail!("no answer within {}", humantime::format_duration(limit));
            };
            if let Event::Failed(_, cause) | Event::Lost(cause) = event {
                bail!(cause);
            }
            if sent < count {
                self.send(sent..sent + 1);
                sent += 1;
            }
        }
        Ok(())
    }
}

async fn connect(address: &Address, tls: Option<Arc<ClientConfig>>) -> Result<Box<dyn Socket>> {
    let socket = TcpStream::connect((address.host.to_str().as_ref(), address.port)).await?;
    socket.set_nodelay(true)?;
    let Some(tls) = tls else {
        return Ok(Box::new(socket));
    };

    let handshake = TlsConnector::from(tls).connect(address.host.clone(), socket);
    Ok(Box::new(handshake.await?))
}
