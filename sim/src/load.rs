//! Steady traffic, and how long it took.

use std::{fmt, time::Duration};

use rand::RngExt;

use crate::{Call, Cluster, FOREVER, pick};

/// Calls that arrive at random, whether or not earlier ones have been answered.
#[derive(Clone, Debug)]
pub struct Load {
    /// Each call goes to one of these, at random.
    pub hosts: Vec<usize>,
    /// At each host.
    pub per_second: f64,
    /// From 0 to 1. The other calls are puts.
    pub read_share: f64,
    /// What each put is padded to.
    pub value_bytes: usize,
}

impl Load {
    /// Only small puts.
    pub fn writes(hosts: impl IntoIterator<Item = usize>, per_second: f64) -> Self {
        Self {
            hosts: hosts.into_iter().collect(),
            per_second,
            read_share: 0.0,
            value_bytes: 8,
        }
    }

    /// As many gets as small puts.
    pub fn mixed(hosts: impl IntoIterator<Item = usize>, per_second: f64) -> Self {
        Self {
            read_share: 0.5,
            ..Self::writes(hosts, per_second)
        }
    }
}

impl Cluster {
    /// Runs under a load, and returns the ids of its calls.
    pub fn run_under(&mut self, load: &Load, duration: Duration) -> std::ops::Range<usize> {
        let first = self.calls().len();
        let end = self.now + duration;
        loop {
            // Exponential gaps make a Poisson process.
            let rate = load.per_second * load.hosts.len() as f64;
            let gap = -(1.0 - self.random.random::<f64>()).ln() / rate;
            self.run_for(Duration::from_secs_f64(gap).min(end - self.now));
            if self.now == end {
                return first..self.calls().len();
            }

            let host = pick(&mut self.random, &load.hosts);
            let key = pick(&mut self.random, &["a", "b", "c"]);
            if self.random.random_bool(load.read_share) {
                self.get(host, key);
            } else {
                self.put_with(host, key, load.value_bytes, 0);
            }
        }
    }
}

/// How long some calls took. One that did not succeed counts as endless.
pub struct Latencies {
    sorted: Vec<Duration>,
}

impl Latencies {
    /// Panics if there are no calls, since any bound would then hold.
    pub fn of<'a>(calls: impl IntoIterator<Item = &'a Call>) -> Self {
        let latency = |call: &Call| {
            if call.is_done() {
                call.ended_at - call.began_at
            } else {
                FOREVER
            }
        };
        let mut latencies: Vec<_> = calls.into_iter().map(latency).collect();
        assert!(!latencies.is_empty(), "there were no calls to measure");
        latencies.sort_unstable();
        Self { sorted: latencies }
    }

    /// Huge if any call did not succeed.
    pub fn mean(&self) -> Duration {
        self.sorted.iter().sum::<Duration>() / self.sorted.len() as u32
    }

    /// The latency at this rank, rounded down to that of a real call.
    pub fn percentile(&self, percent: usize) -> Duration {
        self.sorted[(self.sorted.len() - 1) * percent / 100]
    }

    /// [`FOREVER`] if any call did not succeed.
    pub fn max(&self) -> Duration {
        self.percentile(100)
    }

    /// The share of the calls, from 0 to 1, that succeeded in this time.
    pub fn share_within(&self, limit: Duration) -> f64 {
        self.sorted.partition_point(|&latency| latency <= limit) as f64 / self.sorted.len() as f64
    }
}

impl fmt::Display for Latencies {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in [
            ("mean", self.mean()),
            ("p50", self.percentile(50)),
            ("p99", self.percentile(99)),
            ("max", self.max()),
        ] {
            if value < FOREVER / self.sorted.len() as u32 {
                write!(formatter, "{name} {} ms, ", value.as_millis())?;
            }
        }
        write!(
            formatter,
            "{:.1}% within 1 s",
            100.0 * self.share_within(Duration::from_secs(1))
        )
    }
}
