//! Latencies in buckets 2% wide, stored sparsely so that a whole run fits in a ConfigMap.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

/// Each bucket's upper edge is this many times the one before.
const GROWTH: f64 = 1.02;
/// The bucket that ends at exactly one second, so that the share answered within 1 s is exact.
const ONE_SECOND_BUCKET: u16 = 700;
/// Ends after more than a day.
const MAX_BUCKET: u16 = 1300;

/// A distribution of latencies. The mean is exact, and a quantile is within 1%.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct Histogram {
    /// By bucket; an empty one has no entry.
    counts: BTreeMap<u16, u64>,
    sum_micros: u64,
    max_micros: u64,
}

fn bucket(latency: Duration) -> u16 {
    let steps = (latency.as_secs_f64().ln() / GROWTH.ln()).ceil();
    (steps + f64::from(ONE_SECOND_BUCKET)).clamp(0.0, f64::from(MAX_BUCKET)) as u16
}

/// The latency that stands for a whole bucket.
fn middle(bucket: u16) -> Duration {
    Duration::from_secs_f64(GROWTH.powf(f64::from(bucket) - f64::from(ONE_SECOND_BUCKET) - 0.5))
}

impl Histogram {
    /// Adds one latency.
    pub fn record(&mut self, latency: Duration) {
        let micros = u64::try_from(latency.as_micros()).unwrap_or(u64::MAX);
        *self.counts.entry(bucket(latency)).or_default() += 1;
        self.sum_micros = self.sum_micros.saturating_add(micros);
        self.max_micros = self.max_micros.max(micros);
    }

    /// Adds all the latencies of `other`.
    pub fn merge(&mut self, other: &Self) {
        for (bucket, count) in &other.counts {
            *self.counts.entry(*bucket).or_default() += count;
        }
        self.sum_micros = self.sum_micros.saturating_add(other.sum_micros);
        self.max_micros = self.max_micros.max(other.max_micros);
    }

    /// How many latencies were recorded.
    pub fn count(&self) -> u64 {
        self.counts.values().sum()
    }

    /// `None` if none was recorded.
    pub fn mean(&self) -> Option<Duration> {
        self.sum_micros
            .checked_div(self.count())
            .map(Duration::from_micros)
    }

    /// The exact highest latency; zero if none was recorded.
    pub fn max(&self) -> Duration {
        Duration::from_micros(self.max_micros)
    }

    /// The latency at this position in rising order, counted from 1.
    pub(super) fn at_rank(&self, rank: u64) -> Option<Duration> {
        let mut seen = 0;
        for (bucket, count) in &self.counts {
            seen += count;
            if seen >= rank {
                return Some(middle(*bucket).min(self.max()));
            }
        }
        None
    }

    /// How many latencies are `limit` at most.
    pub(super) fn count_within(&self, limit: Duration) -> u64 {
        self.counts
            .iter()
            .take_while(|(bucket, _)| middle(**bucket) <= limit)
            .map(|(_, count)| count)
            .sum()
    }
}

/// A histogram in the result format.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Stored {
    /// Pairs: the distance from the bucket before, then the count.
    buckets: Vec<u32>,
    sum_micros: u64,
    max_micros: u64,
}

impl From<Histogram> for Stored {
    fn from(histogram: Histogram) -> Self {
        let mut buckets = Vec::new();
        let mut previous = 0;
        for (bucket, count) in histogram.counts {
            buckets.push(u32::from(bucket - previous));
            buckets.push(u32::try_from(count).unwrap_or(u32::MAX));
            previous = bucket;
        }

        Self {
            buckets,
            sum_micros: histogram.sum_micros,
            max_micros: histogram.max_micros,
        }
    }
}

impl TryFrom<Stored> for Histogram {
    type Error = &'static str;

    fn try_from(stored: Stored) -> Result<Self, Self::Error> {
        let (pairs, []) = stored.buckets.as_chunks::<2>() else {
            return Err("a latency bucket has no count");
        };

        let mut counts = BTreeMap::new();
        let mut bucket = 0u32;
        for [distance, count] in pairs {
            bucket = bucket.saturating_add(*distance);
            if bucket > u32::from(MAX_BUCKET) {
                return Err("a latency bucket is out of range");
            }
            *counts.entry(bucket as u16).or_default() += u64::from(*count);
        }
        Ok(Self {
            counts,
            sum_micros: stored.sum_micros,
            max_micros: stored.max_micros,
        })
    }
}
