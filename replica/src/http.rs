//! Serves gRPC, and a few plain HTTP paths, on a port.
//!
//! This stands in for tonic's server, which gives each call a task and several layers of boxes. For
//! a small request those cost more than replicating it.

use std::{collections::HashMap, convert::Infallible, pin::pin, sync::Arc};

use baxos_proto::WINDOW_BYTES;
use futures::{FutureExt, Stream, StreamExt, channel::mpsc, future::BoxFuture};
use http::{Request, Response, StatusCode, header::CONTENT_TYPE};
use hyper::{body::Incoming, rt::Executor, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tokio::task::coop::unconstrained;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::{Status, body::Body, server::NamedService};
use tower::Service;
use tracing::{Instrument, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::listener::Connection;

/// On one connection: as many as the replica takes requests. The client holds back further ones.
const MAX_CALLS: u32 = 1 << 16;
/// In a connection's life, for frames of calls that have ended. Each waits in memory until the
/// client reads it.
const MAX_RESETS: usize = 1 << 18;

/// A response on its way, in the form that generated gRPC servers give.
pub(crate) type Answer = BoxFuture<'static, Result<Response<Body>, Infallible>>;
type Handler = Box<dyn Fn(Request<Incoming>) -> Answer + Send + Sync>;

/// What a port serves, by the first segment of the path.
#[derive(Default)]
pub(crate) struct Routes {
    handlers: Vec<(&'static str, Handler)>,
    traced: bool,
}

impl Routes {
    /// Routes whose requests are traced, as a part of the caller's trace.
    pub(crate) fn traced() -> Self {
        Self {
            traced: true,
            ..Self::default()
        }
    }

    /// Adds a handler for every path whose first segment is `name`.
    pub(crate) fn add(
        &mut self,
        name: &'static str,
        handler: impl Fn(Request<Incoming>) -> Answer + Send + Sync + 'static,
    ) -> &mut Self {
        self.handlers.push((name, Box::new(handler)));
        self
    }

    /// Adds a generated gRPC server. Those are always ready, so it is not asked.
    pub(crate) fn add_service<S>(&mut self, service: S) -> &mut Self
    where
        S: Service<Request<Incoming>, Future = Answer>
            + NamedService
            + Clone
            + Send
            + Sync
            + 'static,
    {
        self.add(S::NAME, move |request| service.clone().call(request))
    }

    /// Adds `/name`, which answers with text of this media type.
    pub(crate) fn add_page<F>(
        &mut self,
        name: &'static str,
        media_type: &'static str,
        page: impl Fn() -> F + Send + Sync + 'static,
    ) -> &mut Self
    where
        F: Future<Output = (StatusCode, String)> + Send + 'static,
    {
        self.add(name, move |_| {
            page()
                .map(move |(code, page)| Ok(text(code, media_type, page)))
                .boxed()
        })
    }

    fn answer(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Body>, Infallible>> + use<> {
        let span = if self.traced {
            request_span(&request)
        } else {
            Span::none()
        };
        let name = request.uri().path().split('/').nth(1);
        let answer = match self.handlers.iter().find(|(known, _)| Some(*known) == name) {
            Some((_, handler)) => handler(request),
            None => futures::future::ok(not_found(&request)).boxed(),
        };
        answer.instrument(span)
    }
}

pub(crate) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

fn text(code: StatusCode, media_type: &'static str, text: String) -> Response<Body> {
    let response = Response::builder()
        .status(code)
        .header(CONTENT_TYPE, media_type);
    response
        .body(Body::new(text))
        .expect("the media type is a constant")
}

fn not_found(request: &Request<Incoming>) -> Response<Body> {
    let content_type = request.headers().get(CONTENT_TYPE);
    if content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc")) {
        return Status::unimplemented("").into_http();
    }

    let message = "this port does not serve that path\n".to_owned();
    text(StatusCode::NOT_FOUND, PLAIN_TEXT, message)
}

/// The span is disabled, and costs nothing, unless traces are exported.
fn request_span(request: &Request<Incoming>) -> Span {
    let span = tracing::debug_span!(
        "request",
        otel.name = request.uri().path(),
        otel.kind = "server"
    );
    if span.is_disabled() {
        return span;
    }

    let mut headers = HashMap::new();
    for name in ["traceparent", "tracestate"] {
        if let Some(value) = request.headers().get(name)
            && let Ok(value) = value.to_str()
        {
            headers.insert(name.to_owned(), value.to_owned());
        }
    }
    drop(span.set_parent(TraceContextPropagator::new().extract(&headers)));
    span
}

/// Takes connections until `stopping`, then lets each finish its calls.
pub(crate) async fn serve(
    port: impl Stream<Item = Connection>,
    routes: Routes,
    stopping: CancellationToken,
) {
    let routes = Arc::new(routes);
    let connections = TaskTracker::new();

    // The port is dropped with this block, so that it stops listening while the connections finish.
    {
        let mut port = pin!(port.take_until(stopping.cancelled()));
        while let Some(connection) = port.next().await {
            let stopping = stopping.child_token();
            connections.spawn(serve_connection(connection, routes.clone(), stopping));
        }
    }
    connections.close();
    connections.wait().await;
}

/// Hands a connection's calls to its own task. They then never contend for its lock, and the
/// answers to a whole batch leave in one write. So a handler must not block: that would stop its
/// connection.
#[derive(Clone)]
struct Calls(mpsc::UnboundedSender<BoxFuture<'static, ()>>);

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for Calls {
    fn execute(&self, call: F) {
        drop(self.0.unbounded_send(call.boxed()));
    }
}

async fn serve_connection(
    connection: Connection,
    routes: Arc<Routes>,
    stopping: CancellationToken,
) {
    let Connection {
        socket,
        permit: _permit,
    } = connection;
    let (executor, calls) = mpsc::unbounded();
    let mut builder = Builder::new(Calls(executor));
    builder.http1().timer(TokioTimer::new());
    builder
        .http2()
        .auto_date_header(false)
        .max_concurrent_streams(MAX_CALLS)
        // An honest client may cancel many calls at once, and must not lose its watches for that.
        .max_pending_accept_reset_streams(MAX_CALLS as usize)
        .max_local_error_reset_streams(MAX_RESETS)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES);

    let service = service_fn(move |request| routes.answer(request));
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), service));
    // The calls must not use up the task's budget, or the connection would starve. Each yields by
    // itself.
    let mut calls = pin!(unconstrained(calls.for_each_concurrent(None, |call| call)));
    let mut stopped = pin!(stopping.cancelled().fuse());

    let ended = loop {
        tokio::select! {
            biased;
            () = &mut calls => unreachable!("the builder holds a sender"),
            ended = &mut connection => break ended,
            () = &mut stopped => connection.as_mut().graceful_shutdown(),
        }
    };
    if let Err(error) = ended {
        tracing::debug!(%error, "a connection failed");
    }
}
