//! What Cooperative is meant to reach, judged on the medians of the repeats.

use crate::{
    cases::{
        RATES, REGIONS,
        System::{self, Cooperative, Etcd, MultiPaxos},
        rate_case,
    },
    figures::{
        BUSIEST, CPU, Figures, MEAN, MEMORY, Metric, P50, P99, SLOWEST, THROUGHPUT, WITHIN, show,
    },
    tables::markdown,
};

/// The paper gives the throughput that is reached under this median latency.
const SATURATED_MS: f64 = 300.0;

enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

/// The highest throughput at any offered rate whose median latency is acceptable.
fn peak(figures: &Figures, system: System) -> Option<f64> {
    let at = |rate: &u32| {
        let [latency, throughput] =
            [P50, THROUGHPUT].map(|it| figures.median(&rate_case(*rate), system, it));
        Some(if latency? <= SATURATED_MS {
            throughput?
        } else {
            0.0
        })
    };
    RATES.iter().filter_map(at).reduce(f64::max)
}

pub(crate) fn table(figures: &Figures) -> String {
    use Bound::{AtLeast, AtMost};
    let ours = |case, metric: Metric| figures.median(case, Cooperative, metric);
    let ratio = |a: Option<f64>, b: Option<f64>| Some(a? / b?);
    let against_etcd = |case, metric| ratio(ours(case, metric), figures.median(case, Etcd, metric));
    let streamed = peak(figures, Cooperative);
    let by_first_winner =
        REGIONS.map(|region| figures.median(&format!("first-{region}"), Cooperative, MEAN));
    let worst_start = by_first_winner
        .into_iter()
        .try_fold(0.0, |worst: f64, mean| Some(worst.max(mean?)));
    let goals = [
        (
            "Five regions: mean put, ms",
            ours("quiet-put", MEAN),
            AtMost(150.0),
        ),
        (
            "The same, after the worst first winner",
            worst_start,
            AtMost(150.0),
        ),
        (
            "Five regions: mean linearizable get, ms",
            ours("quiet-get", MEAN),
            AtMost(140.0),
        ),
        (
            "4 s delay: % within 1 s",
            ours("attack-4s", WITHIN),
            AtLeast(99.0),
        ),
        (
            "4 s delay: p50, times the quiet one",
            ratio(ours("attack-4s", P50), ours("quiet-put", P50)),
            AtMost(1.4),
        ),
        (
            "500 ms delay: p99, ms",
            ours("attack-500ms", P99),
            AtMost(700.0),
        ),
        (
            "30% loss: % within 1 s",
            ours("attack-loss", WITHIN),
            AtLeast(99.0),
        ),
        (
            "Proposer killed: slowest request, ms",
            ours("attack-kill", SLOWEST),
            AtMost(1000.0),
        ),
        (
            "Loopback: puts a second, times etcd's",
            against_etcd("loopback-put", THROUGHPUT),
            AtLeast(3.0),
        ),
        (
            "Loopback: memory after those puts, times etcd's",
            against_etcd("loopback-put", MEMORY),
            AtMost(0.5),
        ),
        (
            "Loopback: memory after equal writes, times etcd's",
            against_etcd("loopback-memory", MEMORY),
            AtMost(0.5),
        ),
        (
            "Loopback: gets a second, times etcd's",
            against_etcd("loopback-get", THROUGHPUT),
            AtLeast(2.0),
        ),
        (
            "Loopback: one client's mean put, times etcd's",
            against_etcd("loopback-one", MEAN),
            AtMost(1.0),
        ),
        (
            "Streamed 8 B commands a second, with p50 under 300 ms",
            streamed,
            AtLeast(100_000.0),
        ),
        // Where both keep up with the offered rate, they differ only by the chance of the arrivals.
        (
            "The same, times MultiPaxos's",
            ratio(streamed, peak(figures, MultiPaxos)),
            AtLeast(0.99),
        ),
        (
            "p99 at 12,500 a second, ms",
            ours("paper-rate-12500", P99),
            AtMost(235.0),
        ),
        (
            "Bandwidth of the busiest replica, times the mean",
            ours("paper-bandwidth", BUSIEST),
            AtMost(1.3),
        ),
        (
            "YCSB-A: CPU a request on each of 9 replicas, times that on 3",
            ratio(ours("paper-ycsb-9", CPU), ours("paper-ycsb-3", CPU)),
            AtMost(1.25),
        ),
    ];
    let row = |(name, measured, bound): (&str, Option<f64>, Bound)| {
        let (goal, met) = match bound {
            AtMost(limit) => (
                format!("≤ {}", show(limit)),
                measured.map(|value| value <= limit),
            ),
            AtLeast(limit) => (
                format!("≥ {}", show(limit)),
                measured.map(|value| value >= limit),
            ),
        };
        let verdict = met.map_or("not measured", |met| if met { "met" } else { "**missed**" });
        vec![
            name.to_owned(),
            goal,
            measured.map(show).unwrap_or_default(),
            verdict.to_owned(),
        ]
    };
    markdown(
        &["Cooperative", "Goal", "Measured", ""],
        goals.map(row).into(),
    )
}
