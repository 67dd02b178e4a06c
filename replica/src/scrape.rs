//! The `/metrics` page. Metrics that mirror the replica's state are read when they are scraped.

use std::sync::{Arc, atomic::AtomicU64};
use std::time::Duration;

use baxos_engine::Disk;
use http::StatusCode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::metrics::{Label, Metrics, NamedPeer, NodeState};
use crate::{http::Routes, replica::Replica, status, tls::Tls};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) fn add_page(routes: &mut Routes, replica: Arc<Replica>, client_tls: Option<Tls>) {
    routes.add_page("metrics", OPEN_METRICS, move || {
        let replica = replica.clone();
        let client_tls = client_tls.clone();
        // Rendering reads the disk, which may hang.
        let text = tokio::task::spawn_blocking(move || render(&replica, client_tls.as_ref()));
        async { (StatusCode::OK, text.await.unwrap_or_default()) }
    });
}

fn render(replica: &Replica, client_tls: Option<&Tls>) -> String {
    let node = replica.metrics.node.lock().clone();

    let mut registry = Registry::with_prefix("baxos");
    register_requests(&mut registry, &replica.metrics);
    register_counters(&mut registry, &node);
    register_gauges(&mut registry, replica, &node);
    register_peers(&mut registry, node.peers);
    register_certificates(&mut registry, replica.peer_tls.as_ref(), client_tls);

    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)
        .expect("a string takes any text");
    text
}

fn register_requests(registry: &mut Registry, metrics: &Metrics) {
    registry.register(
        "request_duration_seconds",
        "Time to answer a request",
        metrics.requests.clone(),
    );
    registry.register(
        "requests_failed",
        "Requests that got no answer",
        metrics.failures.clone(),
    );
    registry.register(
        "batch_commands",
        "Commands in each batch that this member sealed",
        metrics.batches.clone(),
    );
    registry.register(
        "sync_duration_seconds",
        "Time to write and sync the log",
        metrics.syncs.clone(),
    );
}

fn register_counters(registry: &mut Registry, node: &NodeState) {
    registry.register(
        "choices_won",
        "Choices decided on this member's proposal",
        ConstCounter::new(node.counters.choices_won),
    );
    registry.register(
        "collisions",
        "Tries that lost to another, or timed out",
        ConstCounter::new(node.counters.collisions),
    );
    registry.register(
        "backoff_seconds",
        "Backoff drawn after collisions",
        ConstCounter::new(node.counters.backoff_time.as_secs_f64()),
    );
    registry.register(
        "files_repaired",
        "Damaged files that were rewritten",
        ConstCounter::new(node.files_repaired),
    );
    registry.register(
        "writes_expired",
        "Writes that were ordered too late to run",
        ConstCounter::new(node.writes_expired),
    );
}

fn register_gauges(registry: &mut Registry, replica: &Replica, node: &NodeState) {
    let status = replica.status();
    let free_bytes = replica.disk.free_bytes().map(|bytes| bytes as f64);
    let mut gauge = |name, help, level: f64| registry.register(name, help, ConstGauge::new(level));

    gauge(
        "backoff_level",
        "The exponent of the next backoff",
        f64::from(node.counters.backoff_level),
    );
    gauge(
        "apply_lag_choices",
        "Choices that are delivered and not yet applied",
        node.apply_lag as f64,
    );
    gauge(
        "has_majority",
        "Whether this member is in touch with a majority",
        f64::from(status.has_majority),
    );
    gauge(
        "ready",
        "Whether this member is ready for clients",
        f64::from(status.ready),
    );
    gauge(
        "disk_bytes",
        "Size of the data directory",
        status::disk_bytes(replica) as f64,
    );
    gauge(
        "disk_free_bytes",
        "Free space for the data directory",
        free_bytes.unwrap_or(f64::NAN),
    );
    gauge(
        "space_alarm",
        "Whether writes are refused for want of space",
        f64::from(!status.low_on_space.is_empty()),
    );
    gauge(
        "cluster_version",
        "The cluster version, as far as this member knows",
        f64::from(status.cluster_version),
    );
}

fn register_peers(registry: &mut Registry, peers: Vec<NamedPeer>) {
    let round_trips = Family::<Label, Gauge<f64, AtomicU64>>::default();
    let sent = Family::<Label, Counter>::default();
    let received = Family::<Label, Counter>::default();
    for NamedPeer { name, peer } in peers {
        let label = [("peer", name)];
        let seconds = Duration::from_micros(peer.round_trip_micros).as_secs_f64();
        round_trips.get_or_create(&label).set(seconds);
        sent.get_or_create(&label).inc_by(peer.sent_bytes);
        received.get_or_create(&label).inc_by(peer.received_bytes);
    }

    registry.register(
        "peer_round_trip_seconds",
        "Newest round trip; it grows while the peer is silent",
        round_trips,
    );
    registry.register("peer_sent_bytes", "Protocol bytes sent to a peer", sent);
    registry.register(
        "peer_received_bytes",
        "Protocol bytes received from a peer",
        received,
    );
}

fn register_certificates(registry: &mut Registry, peer: Option<&Tls>, client: Option<&Tls>) {
    let expiries = Family::<Label, Gauge>::default();
    for (purpose, tls) in [("peer", peer), ("client", client)] {
        if let Some(expiry) = tls.and_then(Tls::expiry) {
            let label = [("use", purpose.to_owned())];
            expiries.get_or_create(&label).set(expiry);
        }
    }
    registry.register(
        "certificate_expiry_timestamp_seconds",
        "When the certificate in use expires",
        expiries,
    );
}
