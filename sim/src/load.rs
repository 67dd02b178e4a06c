//! Steady traffic, and how long it took.

use std::{fmt, time::Duration};

use rand::RngExt;

use crate::{Call, Cluster, FOREVER, pick};

/// Calls that arrive at random, whether or not earlier ones have been answered.
#[derive(Clone, Debug)]
pub struct Load {
    pub hosts: Vec<usize>,
    /// At each host.
    pub per_second: f64,
    pub read_share: f64,
    pub value_bytes: usize,
}

impl Load {
    pub fn writes(hosts: impl IntoIterator<Item = usize>, per_second: f64) -> Self {
        Self {
            hosts: hosts.into_iter().collect(),
            per_second,
            read_share: 0.0,
            value_bytes: 8,
        }
    }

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
        let (first, end) = (self.calls().len(), self.now + duration);
        loop {
            let gap = -(1.0 - self.random.random::<f64>()).ln()
                / (load.per_second * load.hosts.len() as f64);
            self.run_for(Duration::from_secs_f64(gap).min(end - self.now));
            if self.now == end {
                return first..self.calls().len();
            }
            let (host, key) = (
                pick(&mut self.random, &load.hosts),
                pick(&mut self.random, &["a", "b", "c"]),
            );
            if self.random.random_bool(load.read_share) {
                self.get(host, key);
            } else {
                self.put_with(host, key, load.value_bytes, 0);
            }
        }
    }
}

/// Sorted. A call that did not succeed counts as endless.
pub struct Latencies(Vec<Duration>);

impl Latencies {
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
        Self(latencies)
    }

    pub fn mean(&self) -> Duration {
        self.0.iter().sum::<Duration>() / self.0.len() as u32
    }

    pub fn percentile(&self, percent: usize) -> Duration {
        self.0[(self.0.len() - 1) * percent / 100]
    }

    pub fn max(&self) -> Duration {
        self.percentile(100)
    }

    pub fn share_within(&self, limit: Duration) -> f64 {
        self.0.partition_point(|&latency| latency <= limit) as f64 / self.0.len() as f64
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
            if value < FOREVER / self.0.len() as u32 {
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
