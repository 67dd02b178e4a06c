//! Headline figures, and judging them.

use std::{ops::Range, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Client, Interval, Run, Window};

/// A pulse also catches the requests that are under way when it starts, and TCP takes a moment to
/// recover from it.
const MARGIN_MS: u64 = 1000;

/// Whose requests count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Every client, all the time.
    All,
    /// Clients while their own replica is not a victim.
    Bystanders,
    /// Clients from a second before a fault on their own replica to a second after its last delayed
    /// packet.
    Victims,
}

/// Some requests, taken together.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// The requests, as if of one interval.
    pub total: Interval,
    /// The time that they cover.
    pub span: Duration,
}

impl Window {
    /// Whether `client` counts as a victim of this pulse in one of its intervals.
    fn harms(&self, client: &Client, during: &Range<u64>) -> bool {
        let end = self
            .to_ms
            .saturating_add(self.delay_ms)
            .saturating_add(MARGIN_MS);
        // Judged at the interval's middle, so that a pulse a few milliseconds off the grid claims
        // no further interval.
        let middle = during.start.midpoint(during.end);
        let near = (self.from_ms.saturating_sub(MARGIN_MS)..end).contains(&middle);
        self.victims.contains(&client.replica) && (near || during.contains(&self.from_ms))
    }
}

impl Run {
    /// The whole run.
    pub fn summary(&self, scope: Scope) -> Summary {
        self.summarize(&self.clients, scope, 0..u64::MAX)
    }

    /// From the start of the first attack to the end of the last; the whole run if there was none.
    pub fn summary_under_attack(&self, scope: Scope) -> Summary {
        let from = self.windows.iter().map(|window| window.from_ms).min();
        let to = self.windows.iter().map(|window| window.to_ms).max();
        self.summarize(
            &self.clients,
            scope,
            from.unwrap_or(0)..to.unwrap_or(u64::MAX),
        )
    }

    /// The intervals of some of the clients whose middles lie in a range of milliseconds.
    pub fn summarize(&self, clients: &[Client], scope: Scope, range_ms: Range<u64>) -> Summary {
        let mut summary = Summary::default();
        for client in clients {
            let mut span_ms = 0;
            for (index, interval) in (0u64..).zip(&client.intervals) {
                let start = index.saturating_mul(client.interval_ms);
                let end = start
                    .saturating_add(client.interval_ms)
                    .min(client.duration_ms);
                if !range_ms.contains(&start.midpoint(end)) {
                    continue;
                }

                span_ms += end.saturating_sub(start);
                if self.is_in_scope(client, &(start..end), scope) {
                    summary.total.merge(interval);
                }
            }
            summary.span = summary.span.max(Duration::from_millis(span_ms));
        }
        summary
    }

    fn is_in_scope(&self, client: &Client, during: &Range<u64>, scope: Scope) -> bool {
        let is_victim = || self.windows.iter().any(|it| it.harms(client, during));
        match scope {
            Scope::All => true,
            Scope::Victims => is_victim(),
            Scope::Bystanders => !is_victim(),
        }
    }
}

impl Summary {
    /// Answered or failed.
    pub fn requests(&self) -> u64 {
        self.total.latency.count().saturating_add(self.total.failed)
    }

    /// Answers a second.
    pub fn throughput(&self) -> f64 {
        if self.span.is_zero() {
            0.0
        } else {
            self.total.arrived as f64 / self.span.as_secs_f64()
        }
    }

    /// A failed request counts as slower than any other: `None` if the quantile falls on one, or
    /// there is no request.
    pub fn quantile(&self, quantile: f64) -> Option<Duration> {
        let rank = (self.requests() as f64 * quantile).ceil() as u64;
        self.total.latency.at_rank(rank.max(1))
    }

    /// The share of all requests that were answered in time, from 0 to 100.
    pub fn percent_within(&self, limit: Duration) -> f64 {
        self.percent(self.total.latency.count_within(limit))
    }

    fn percent_failed(&self) -> f64 {
        self.percent(self.total.failed)
    }

    fn percent(&self, count: u64) -> f64 {
        100.0 * count as f64 / self.requests().max(1) as f64
    }

    /// A quantile for people: `166 ms`, `failed`, or `-` without requests.
    pub fn describe_quantile(&self, quantile: f64) -> String {
        match self.quantile(quantile) {
            Some(latency) => format_latency(latency),
            None if self.requests() == 0 => "-".to_owned(),
            None => "failed".to_owned(),
        }
    }
}

/// Milliseconds, with no more digits than were measured.
fn format_latency(latency: Duration) -> String {
    let millis = latency.as_secs_f64() * 1e3;
    let decimals = match millis {
        ..1.0 => 2,
        ..10.0 => 1,
        _ => 0,
    };
    format!("{millis:.decimals$} ms")
}

/// One expectation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    /// A limit on latency. A failed request is over any limit.
    QuantileAtMost {
        /// From 0 to 1.
        quantile: f64,
        /// The highest latency that passes.
        limit: Duration,
    },
    /// A floor on the share of requests that are answered in time.
    AnsweredWithin {
        /// How soon an answer must come.
        limit: Duration,
        /// From 0 to 100.
        percent: f64,
    },
    /// A floor on answers a second.
    ThroughputAtLeast(f64),
    /// A limit on the share of requests that fail.
    FailedAtMost {
        /// From 0 to 100.
        percent: f64,
    },
}

/// Whether an expectation was met.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// The expectation in words.
    pub expected: String,
    /// What was found, in words.
    pub measured: String,
    /// Whether that meets the expectation.
    pub passed: bool,
}

impl Check {
    /// No expectation is met by a summary without requests.
    pub fn judge(self, summary: &Summary) -> Verdict {
        let mut verdict = self.compare(summary);
        if summary.requests() == 0 {
            verdict.measured = "no requests".to_owned();
            verdict.passed = false;
        }
        verdict
    }

    fn compare(self, summary: &Summary) -> Verdict {
        match self {
            Self::QuantileAtMost { quantile, limit } => {
                // Rounded, so that 0.999 reads 99.9 and not 99.89999.
                let percentile = (quantile * 1e5).round() / 1e3;
                Verdict {
                    expected: format!("p{percentile} at most {}", format_latency(limit)),
                    measured: summary.describe_quantile(quantile),
                    passed: summary.quantile(quantile).is_some_and(|it| it <= limit),
                }
            }
            Self::AnsweredWithin { limit, percent } => {
                let share = summary.percent_within(limit);
                Verdict {
                    expected: format!("{percent}% within {}", format_latency(limit)),
                    measured: format!("{share:.2}%"),
                    passed: share >= percent,
                }
            }
            Self::ThroughputAtLeast(rate) => {
                let throughput = summary.throughput();
                Verdict {
                    expected: format!("at least {rate} a second"),
                    measured: format!("{throughput:.0} a second"),
                    passed: throughput >= rate,
                }
            }
            Self::FailedAtMost { percent } => {
                let share = summary.percent_failed();
                Verdict {
                    expected: format!("at most {percent}% failed"),
                    measured: format!("{share:.2}%"),
                    passed: share <= percent,
                }
            }
        }
    }
}
