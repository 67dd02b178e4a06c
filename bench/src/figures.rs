//! From saved runs to figures with their spread.

use std::{collections::BTreeMap, fmt, time::Duration};

use anyhow::Result;
use baxos_lab::report::chart::number;
use baxos_results::{Replica, Run, Scope, Summary};

use crate::{
    cases::{Case, System},
    store::{self, Store},
};

/// One figure of one run. A latency is in milliseconds, and infinite if it falls on a failed
/// request.
pub(crate) type Metric = fn(&Run) -> f64;

/// Under attack, the clients whose own replica is not a victim; otherwise all.
fn counted(run: &Run) -> Summary {
    run.summary_under_attack(Scope::Bystanders)
}

fn millis(latency: Option<Duration>) -> f64 {
    latency.map_or(f64::INFINITY, |latency| latency.as_secs_f64() * 1e3)
}

fn mean_of(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn mean_per_replica(run: &Run, value: fn(&Replica) -> u64) -> f64 {
    let values: Vec<_> = run.replicas.iter().map(|it| value(it) as f64).collect();
    mean_of(&values)
}

/// Rounded down to a tenth, so that 100 means all.
fn percent_within_a_second(summary: &Summary) -> f64 {
    (summary.percent_within(Duration::from_secs(1)) * 10.0).floor() / 10.0
}

/// Sent and received by each replica, in kB/s.
pub(crate) fn bandwidths(run: &Run) -> Vec<f64> {
    let seconds = run.duration().as_secs_f64();
    let rate = |it: &Replica| (it.sent_bytes + it.received_bytes) as f64 / 1e3 / seconds;
    run.replicas.iter().map(rate).collect()
}

pub(crate) const MEAN: Metric = |run| millis(counted(run).total.latency.mean());
pub(crate) const P50: Metric = |run| millis(counted(run).quantile(0.5));
pub(crate) const P99: Metric = |run| millis(counted(run).quantile(0.99));
pub(crate) const SLOWEST: Metric = |run| millis(counted(run).quantile(1.0));
pub(crate) const WITHIN: Metric = |run| percent_within_a_second(&counted(run));
/// The victims' clients too.
pub(crate) const ALL_WITHIN: Metric =
    |run| percent_within_a_second(&run.summary_under_attack(Scope::All));
/// Of all clients, while any attack lasts.
pub(crate) const THROUGHPUT: Metric = |run| run.summary_under_attack(Scope::All).throughput();
/// In MB.
pub(crate) const MEMORY: Metric = |run| mean_per_replica(run, |it| it.memory_bytes) / 1e6;
/// Microseconds for each request on each replica.
pub(crate) const CPU: Metric = |run| {
    let answers = run.summary(Scope::All).total.arrived;
    mean_per_replica(run, |it| it.cpu_micros) / answers as f64
};
/// The highest bandwidth of a replica, over the mean.
pub(crate) const BUSIEST: Metric = |run| {
    let rates = bandwidths(run);
    rates.iter().copied().fold(0.0, f64::max) / mean_of(&rates)
};
/// The standard deviation of the replicas' bandwidths.
pub(crate) const DEVIATION: Metric = |run| {
    let rates = bandwidths(run);
    let mean = mean_of(&rates);
    let squares: Vec<_> = rates.iter().map(|rate| (rate - mean).powi(2)).collect();
    mean_of(&squares).sqrt()
};
/// In percent of all cores.
pub(crate) const MACHINE_BUSY: Metric = |run| {
    let percent = store::note(run, store::BUSY_NOTE).unwrap_or_default();
    percent.parse().unwrap_or(f64::NAN)
};

/// A line for the terminal.
pub(crate) fn headline(run: &Run) -> String {
    let of = |metric: Metric| show(metric(run));
    let mut line = format!(
        "{:>7}/s, mean {}, p50 {}, p99 {} ms, {}% within 1 s, CPU {}%",
        of(THROUGHPUT),
        of(MEAN),
        of(P50),
        of(P99),
        of(WITHIN),
        of(MACHINE_BUSY)
    );
    if store::note(run, "The generator fell behind").is_some() {
        line += "; the generator fell behind";
    }
    line
}

/// A figure as the page has it.
pub(crate) fn show(value: f64) -> String {
    if value.is_finite() {
        number(value)
    } else {
        "failed".to_owned()
    }
}

/// One figure over the repeats, in rising order. It is never empty.
pub(crate) struct Spread(Vec<f64>);

impl Spread {
    pub(crate) fn median(&self) -> f64 {
        self.0[(self.0.len() - 1) / 2].midpoint(self.0[self.0.len() / 2])
    }
}

/// The median, then the least and the most unless they read the same.
impl fmt::Display for Spread {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let median = show(self.median());
        let least = show(self.0[0]);
        let most = show(self.0[self.0.len() - 1]);
        if least == most {
            formatter.write_str(&median)
        } else {
            write!(formatter, "{median} ({least}–{most})")
        }
    }
}

/// Every saved run, by case and system.
pub(crate) struct Figures {
    runs: BTreeMap<String, BTreeMap<System, Vec<Run>>>,
}

impl Figures {
    pub(crate) fn load(store: &Store, cases: &[Case]) -> Result<Self> {
        let mut runs = BTreeMap::new();
        for case in cases {
            let mut by_system = BTreeMap::new();
            for &system in &case.systems {
                by_system.insert(system, store.runs(&case.name, system)?);
            }
            runs.insert(case.name.clone(), by_system);
        }
        Ok(Self { runs })
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.values().flat_map(BTreeMap::values).flatten()
    }

    /// The repeats, in order.
    pub(crate) fn of(&self, case: &str, system: System) -> &[Run] {
        let repeats = self.runs.get(case).and_then(|it| it.get(&system));
        repeats.map_or(&[], Vec::as_slice)
    }

    pub(crate) fn spread(&self, case: &str, system: System, metric: Metric) -> Option<Spread> {
        let mut values: Vec<_> = self.of(case, system).iter().map(metric).collect();
        values.sort_by(f64::total_cmp);
        (!values.is_empty()).then_some(Spread(values))
    }

    pub(crate) fn median(&self, case: &str, system: System, metric: Metric) -> Option<f64> {
        self.spread(case, system, metric)
            .map(|spread| spread.median())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_gives_the_median_and_both_ends() {
        assert_eq!(
            Spread(vec![140.0, 150.0, 1900.0]).to_string(),
            "150 (140–1,900)"
        );
        assert_eq!(
            Spread(vec![140.0, f64::INFINITY]).to_string(),
            "failed (140–failed)"
        );
        assert_eq!(Spread(vec![7.0, 7.0]).to_string(), "7");
    }
}
