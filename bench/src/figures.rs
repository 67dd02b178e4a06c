//! From saved runs to figures with their spread.

use std::{collections::BTreeMap, fmt, time::Duration};

use anyhow::Result;
use baxos_crds::results::{Run, Scope, Summary};
use baxos_lab::report::chart::number;

use crate::{
    cases::{Case, System},
    store::{self, Store},
};

/// One figure of one run. A latency is in milliseconds, and infinite if it falls on a failed request.
pub(crate) type Metric = fn(&Run) -> f64;

/// Under attack, the clients whose own replica is not a victim; otherwise all.
fn counted(run: &Run) -> Summary {
    run.summary_under_attack(Scope::Bystanders)
}

fn millis(latency: Option<Duration>) -> f64 {
    latency.map_or(f64::INFINITY, |latency| latency.as_secs_f64() * 1e3)
}

fn mean_of(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len();
    values.sum::<f64>() / count as f64
}

/// Sent and received, in kB/s.
pub(crate) fn bandwidths(run: &Run) -> Vec<f64> {
    let kilobytes = run
        .replicas
        .iter()
        .map(|replica| (replica.sent_bytes + replica.received_bytes) as f64 / 1e3);
    kilobytes
        .map(|total| total / run.duration().as_secs_f64())
        .collect()
}

pub(crate) const MEAN: Metric = |run| millis(counted(run).total.latency.mean());
pub(crate) const P50: Metric = |run| millis(counted(run).quantile(0.5));
pub(crate) const P99: Metric = |run| millis(counted(run).quantile(0.99));
pub(crate) const SLOWEST: Metric = |run| millis(counted(run).quantile(1.0));
/// Rounded down, so that 100 means all.
pub(crate) const WITHIN: Metric =
    |run| (counted(run).percent_within(Duration::from_secs(1)) * 10.0).floor() / 10.0;
pub(crate) const ALL_WITHIN: Metric = |run| {
    (run.summary_under_attack(Scope::All)
        .percent_within(Duration::from_secs(1))
        * 10.0)
        .floor()
        / 10.0
};
pub(crate) const THROUGHPUT: Metric = |run| run.summary_under_attack(Scope::All).throughput();
/// In MB.
pub(crate) const MEMORY: Metric = |run| {
    mean_of(
        run.replicas
            .iter()
            .map(|replica| replica.memory_bytes as f64 / 1e6),
    )
};
/// Microseconds for each request on each replica.
pub(crate) const CPU: Metric = |run| {
    mean_of(run.replicas.iter().map(|replica| replica.cpu_micros as f64))
        / run.summary(Scope::All).total.arrived as f64
};
pub(crate) const BUSIEST: Metric =
    |run| bandwidths(run).into_iter().fold(0.0, f64::max) / mean_of(bandwidths(run).into_iter());
pub(crate) const DEVIATION: Metric = |run| {
    let mean = mean_of(bandwidths(run).into_iter());
    mean_of(
        bandwidths(run)
            .into_iter()
            .map(|rate| (rate - mean).powi(2)),
    )
    .sqrt()
};
pub(crate) const MACHINE_BUSY: Metric = |run| {
    store::note(run, store::BUSY_NOTE)
        .and_then(|percent| percent.parse().ok())
        .unwrap_or(f64::NAN)
};

/// A line for the terminal.
pub(crate) fn headline(run: &Run) -> String {
    let [rate, mean, p50, p99, within, busy] =
        [THROUGHPUT, MEAN, P50, P99, WITHIN, MACHINE_BUSY].map(|it| show(it(run)));
    let late = run
        .notes
        .iter()
        .any(|note| note.starts_with("The generator fell behind"));
    let late = if late {
        "; the generator fell behind"
    } else {
        ""
    };
    format!(
        "{rate:>7}/s, mean {mean}, p50 {p50}, p99 {p99} ms, {within}% within 1 s, CPU {busy}%{late}"
    )
}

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
        let [median, least, most] = [self.median(), self.0[0], self.0[self.0.len() - 1]].map(show);
        if least == most {
            formatter.write_str(&median)
        } else {
            write!(formatter, "{median} ({least}–{most})")
        }
    }
}

/// Every saved run, by case and system.
pub(crate) struct Figures(BTreeMap<(String, String), Vec<Run>>);

impl Figures {
    pub(crate) fn load(store: &Store, cases: &[Case]) -> Result<Self> {
        let pairs = cases
            .iter()
            .flat_map(|case| case.systems.iter().map(move |system| (&case.name, *system)));
        let runs = pairs
            .map(|(case, system)| Ok(((case.clone(), system.key()), store.runs(case, system)?)));
        Ok(Self(runs.collect::<Result<_>>()?))
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = &Run> {
        self.0.values().flatten()
    }

    pub(crate) fn of(&self, case: &str, system: System) -> &[Run] {
        self.0
            .get(&(case.to_owned(), system.key()))
            .map_or(&[], Vec::as_slice)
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
