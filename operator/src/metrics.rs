//! The operator's own metrics and health checks.

use std::{net::SocketAddr, sync::Arc, time::Instant};

use anyhow::Context as _;
use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::{encoding::text::encode, registry::Registry};
use tracing::{Instrument, field::Empty};

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels<const N: usize> = [(&'static str, &'static str); N];

pub(crate) struct Metrics {
    registry: Arc<Registry>,
    reconciles: Family<Labels<2>, Counter>,
    durations: Family<Labels<1>, Histogram>,
    leader: Gauge,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let reconciles = Family::default();
        let durations = Family::new_with_constructor(duration_histogram as fn() -> Histogram);
        let leader = Gauge::default();

        let mut registry = Registry::with_prefix("baxos_operator");
        registry.register(
            "reconciles",
            "Passes over one resource, by outcome",
            reconciles.clone(),
        );
        registry.register(
            "reconcile_duration_seconds",
            "How long a pass took",
            durations.clone(),
        );
        registry.register(
            "leader",
            "1 while this operator holds the Lease",
            leader.clone(),
        );
        Self {
            registry: Arc::new(registry),
            reconciles,
            durations,
            leader,
        }
    }

    pub(crate) fn set_leader(&self, leader: bool) {
        self.leader.set(leader.into());
    }

    /// Runs one pass in a span of its own, and counts it. The pass may fill in the span's `object`
    /// and `step`.
    pub(crate) async fn record<T, E>(
        &self,
        controller: &'static str,
        pass: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let began = Instant::now();
        let span = tracing::info_span!(
            parent: None,
            "reconcile",
            controller,
            object = Empty,
            step = Empty,
            outcome = Empty,
        );
        let result = pass.instrument(span.clone()).await;

        let outcome = if result.is_ok() { "ok" } else { "error" };
        span.record("outcome", outcome);
        self.reconciles
            .get_or_create(&[("controller", controller), ("outcome", outcome)])
            .inc();
        self.durations
            .get_or_create(&[("controller", controller)])
            .observe(began.elapsed().as_secs_f64());
        result
    }

    /// Serves in the background. Health depends on neither the Lease nor the API server: a restart
    /// fixes neither.
    pub(crate) fn serve(&self, address: SocketAddr) -> anyhow::Result<()> {
        let listener =
            baxos_proto::listen(address).with_context(|| format!("cannot listen on {address}"))?;

        let registry = self.registry.clone();
        let metrics = async move || {
            let mut text = String::new();
            encode(&mut text, &registry).expect("a String takes any text");
            ([(CONTENT_TYPE, OPENMETRICS)], text)
        };
        let healthy = get(async || "ok\n");
        let routes = Router::new()
            .route("/metrics", get(metrics))
            .route("/livez", healthy.clone())
            .route("/readyz", healthy);

        tokio::spawn(axum::serve(listener, routes).into_future());
        Ok(())
    }
}

/// Buckets from 10 ms to 20 s, which is above the longest call that a pass makes.
fn duration_histogram() -> Histogram {
    Histogram::new(exponential_buckets(0.01, 2.0, 12))
}
