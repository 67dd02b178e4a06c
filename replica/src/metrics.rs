//! What a replica counts as it runs. `scrape` serves it, with the metrics that mirror the replica's
//! state.

use std::time::Duration;

use baxos_consensus::Counters;
use baxos_engine::{Node, RequestError};
use baxos_proto::admin::Peer;
use parking_lot::Mutex;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family};

/// The one label of a family, as its name and value.
pub(crate) type Label = [(&'static str, String); 1];

/// The `kind` label of a request.
#[derive(Clone, Copy)]
pub(crate) enum RequestKind {
    Read,
    Write,
}

pub(crate) struct Metrics {
    pub(crate) requests: Family<Label, Histogram, fn() -> Histogram>,
    /// The members of `requests`, so that counting one looks nothing up.
    writes: Histogram,
    reads: Histogram,
    pub(crate) failures: Family<Label, Counter>,
    pub(crate) batches: Histogram,
    pub(crate) syncs: Histogram,
    pub(crate) node: Mutex<NodeState>,
}

/// A copy of the node's own counts, since no other task can reach the node.
#[derive(Clone, Default)]
pub(crate) struct NodeState {
    pub(crate) counters: Counters,
    /// Choices that are delivered and not yet applied.
    pub(crate) apply_lag: u64,
    pub(crate) files_repaired: u64,
    pub(crate) writes_expired: u64,
    pub(crate) peers: Vec<NamedPeer>,
}

/// A peer's entry in the status, with the name that labels its metrics.
#[derive(Clone)]
pub(crate) struct NamedPeer {
    pub(crate) name: String,
    pub(crate) peer: Peer,
}

/// From a quarter of a millisecond to 16 seconds.
fn durations() -> Histogram {
    Histogram::new(exponential_buckets(0.00025, 2.0, 17))
}

/// From one command to 8192.
fn batch_sizes() -> Histogram {
    Histogram::new(exponential_buckets(1.0, 2.0, 14))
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
        let writes = requests.get_or_create_owned(&[("kind", "write".to_owned())]);
        let reads = requests.get_or_create_owned(&[("kind", "read".to_owned())]);

        // A series that starts at zero lets the first failure show in a rate.
        let failures = Family::<Label, Counter>::default();
        for error in [
            RequestError::Overloaded,
            RequestError::NoMajority,
            RequestError::NoSpace,
            RequestError::TimedOut,
        ] {
            drop(failures.get_or_create(&reason(error)));
        }

        Self {
            requests,
            writes,
            reads,
            failures,
            batches: batch_sizes(),
            syncs: durations(),
            node: Mutex::default(),
        }
    }

    /// Counts a request that was answered.
    pub(crate) fn count_request(&self, kind: RequestKind, took: Duration) {
        let histogram = match kind {
            RequestKind::Read => &self.reads,
            RequestKind::Write => &self.writes,
        };
        histogram.observe(took.as_secs_f64());
    }

    pub(crate) fn count_failure(&self, error: RequestError) {
        self.failures.get_or_create(&reason(error)).inc();
    }

    pub(crate) fn count_batch(&self, entries: usize) {
        self.batches.observe(entries as f64);
    }

    pub(crate) fn count_sync(&self, took: Duration) {
        self.syncs.observe(took.as_secs_f64());
    }

    pub(crate) fn copy_from_node(&self, node: &Node, peers: Vec<NamedPeer>) {
        let delivered = node.core().synod().delivered();
        *self.node.lock() = NodeState {
            counters: node.core().counters(),
            apply_lag: delivered.0.saturating_sub(node.applied().0),
            files_repaired: node.files_repaired(),
            writes_expired: node.writes_expired(),
            peers,
        };
    }
}
