//! Prometheus metrics. Those that mirror the replica's state are read when they are scraped.

use std::{sync::Arc, time::Duration};

use baxos_consensus::Counters;
use baxos_engine::{Disk, Node};
use baxos_proto::admin::Peer;
use http::StatusCode;
use parking_lot::Mutex;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::ConstCounter, gauge::ConstGauge};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;

use crate::{handle::RequestError, http::Routes, replica::Replica, status, tls::Tls};

type Label = [(&'static str, String); 1];
type Level = Gauge<f64, std::sync::atomic::AtomicU64>;

pub(crate) struct Metrics {
    requests: Family<Label, Histogram, fn() -> Histogram>,
    /// The members of `requests`, so that counting one looks nothing up.
    writes: Histogram,
    reads: Histogram,
    failures: Family<Label, Counter>,
    batches: Histogram,
    syncs: Histogram,
    node: Mutex<NodeState>,
}

#[derive(Clone, Default)]
struct NodeState {
    counters: Counters,
    apply_lag: u64,
    files_repaired: u64,
    writes_expired: u64,
    peers: Vec<(String, Peer)>,
}

/// From a quarter of a millisecond to 16 seconds.
fn durations() -> Histogram {
    Histogram::new(exponential_buckets(0.00025, 2.0, 17))
}

fn reason(error: RequestError) -> Label {
    let reason = match error {
        RequestError::TooLarge => "too_large",
        RequestError::Overloaded => "overloaded",
        RequestError::NoMajority => "no_majority",
        RequestError::NoSpace => "no_space",
        RequestError::TimedOut => "timed_out",
        RequestError::Stopped => "stopped",
    };
    [("reason", reason.to_owned())]
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let requests =
            Family::<Label, Histogram, fn() -> Histogram>::new_with_constructor(durations);
        let [writes, reads] = ["write", "read"]
            .map(|kind| requests.get_or_create_owned(&[("kind", kind.to_owned())]));
        let failures = Family::<Label, Counter>::default();
        // A series that starts at zero lets the first failure show in a rate.
        for error in [
            RequestError::Overloaded,
            RequestError::NoMajority,
            RequestError::NoSpace,
            RequestError::TimedOut,
        ] {
            drop(failures.get_or_create(&reason(error)));
        }
        let batches = Histogram::new(exponential_buckets(1.0, 2.0, 14));
        Self {
            requests,
            writes,
            reads,
            failures,
            batches,
            syncs: durations(),
            node: Mutex::default(),
        }
    }

    pub(crate) fn count_request(
        &self,
        is_read: bool,
        took: Duration,
        error: Option<&RequestError>,
    ) {
        match error {
            Some(&error) => drop(self.failures.get_or_create(&reason(error)).inc()),
            None => if is_read { &self.reads } else { &self.writes }.observe(took.as_secs_f64()),
        }
    }

    pub(crate) fn count_batch(&self, entries: usize) {
        self.batches.observe(entries as f64);
    }

    pub(crate) fn count_sync(&self, took: Duration) {
        self.syncs.observe(took.as_secs_f64());
    }

    pub(crate) fn follow(&self, node: &Node, peers: Vec<(String, Peer)>) {
        *self.node.lock() = NodeState {
            counters: node.core().counters(),
            apply_lag: node
                .core()
                .synod()
                .delivered()
                .0
                .saturating_sub(node.applied().0),
            files_repaired: node.files_repaired(),
            writes_expired: node.writes_expired(),
            peers,
        };
    }
}

pub(crate) fn add_page(routes: &mut Routes, replica: Arc<Replica>, client_tls: Option<Tls>) {
    routes.add_page(
        "metrics",
        "application/openmetrics-text; version=1.0.0; charset=utf-8",
        move || {
            let (replica, client_tls) = (replica.clone(), client_tls.clone());
            let text = tokio::task::spawn_blocking(move || render(&replica, client_tls.as_ref()));
            async { (StatusCode::OK, text.await.unwrap_or_default()) }
        },
    );
}

fn render(replica: &Replica, client_tls: Option<&Tls>) -> String {
    let (metrics, status, mut registry) = (
        &replica.metrics,
        replica.status(),
        Registry::with_prefix("baxos"),
    );
    let NodeState {
        counters,
        apply_lag,
        files_repaired,
        writes_expired,
        peers,
    } = metrics.node.lock().clone();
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
    registry.register(
        "choices_won",
        "Choices decided on this member's proposal",
        ConstCounter::new(counters.choices_won),
    );
    registry.register(
        "collisions",
        "Tries that lost to another, or timed out",
        ConstCounter::new(counters.collisions),
    );
    let backoff_seconds = ConstCounter::new(counters.backoff_time.as_secs_f64());
    registry.register(
        "backoff_seconds",
        "Backoff drawn after collisions",
        backoff_seconds,
    );
    registry.register(
        "files_repaired",
        "Damaged files that were rewritten",
        ConstCounter::new(files_repaired),
    );
    registry.register(
        "writes_expired",
        "Writes that were ordered too late to run",
        ConstCounter::new(writes_expired),
    );

    let free = replica.disk.free_bytes().map(|bytes| bytes as f64);
    let levels = [
        (
            "backoff_level",
            "The exponent of the next backoff",
            f64::from(counters.backoff_level),
        ),
        (
            "apply_lag_choices",
            "Choices that are delivered and not yet applied",
            apply_lag as f64,
        ),
        (
            "has_majority",
            "Whether this member is in touch with a majority",
            f64::from(status.has_majority),
        ),
        (
            "ready",
            "Whether this member is ready for clients",
            f64::from(status.ready),
        ),
        (
            "disk_bytes",
            "Size of the data directory",
            status::disk_bytes(replica) as f64,
        ),
        (
            "disk_free_bytes",
            "Free space for the data directory",
            free.unwrap_or(f64::NAN),
        ),
        (
            "space_alarm",
            "Whether writes are refused for want of space",
            f64::from(!status.low_on_space.is_empty()),
        ),
        (
            "cluster_version",
            "The cluster version, as far as this member knows",
            f64::from(status.cluster_version),
        ),
    ];
    levels
        .into_iter()
        .for_each(|(name, help, level)| registry.register(name, help, ConstGauge::new(level)));

    let (round_trips, expiries) = (
        Family::<Label, Level>::default(),
        Family::<Label, Gauge>::default(),
    );
    let (sent, received) = (
        Family::<Label, Counter>::default(),
        Family::<Label, Counter>::default(),
    );
    for (name, peer) in peers {
        let label = [("peer", name)];
        round_trips
            .get_or_create(&label)
            .set(peer.round_trip_micros as f64 / 1e6);
        sent.get_or_create(&label).inc_by(peer.sent_bytes);
        received.get_or_create(&label).inc_by(peer.received_bytes);
    }
    for (purpose, tls) in [("peer", replica.peer_tls.as_ref()), ("client", client_tls)] {
        if let Some(expiry) = tls.and_then(Tls::expiry) {
            expiries
                .get_or_create(&[("use", purpose.to_owned())])
                .set(expiry);
        }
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
    registry.register(
        "certificate_expiry_timestamp_seconds",
        "When the certificate in use expires",
        expiries,
    );

    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)
        .expect("a string takes any text");
    text
}
