//! The plots of the page. A plot's name starts with that of the part that shows it.

use std::{fs, path::Path};

use anyhow::Result;
use baxos_crds::results::{Run, Scope};
use baxos_lab::report::{
    chart::{Bars, Lines, Series},
    timeline::Measure,
};

use crate::{
    cases::{FOUR, MODES, RATES, RIVALS, SIZES, SWEEP, System, rate_case},
    figures::{CPU, Figures, Metric, P50, P99, THROUGHPUT, bandwidths},
    tables::sweep_case,
};

/// A title and an SVG, unless nothing was measured.
type Plot = Option<(String, String)>;

/// Draws what was measured and removes the rest. Returns the names and titles of those drawn.
pub(crate) fn write(figures: &Figures, directory: &Path) -> Result<Vec<(&'static str, String)>> {
    let (median, all, others) = (Measure::Quantile(0.5), Scope::All, Scope::Bystanders);
    let over_time = |case, systems, measure, scope, title| {
        over_time(figures, case, systems, measure, scope, title)
    };
    let plots = [
        (
            "attacks-4s",
            over_time(
                "attack-4s",
                FOUR,
                median,
                others,
                "4 s delay: median latency without the victims, ms",
            ),
        ),
        ("sweep", sweep(figures)),
        ("throughput", throughput(figures)),
        (
            "timeline-delay",
            over_time(
                "paper-delay",
                MODES,
                Measure::Throughput,
                all,
                "4 s delay: answers a second",
            ),
        ),
        (
            "timeline-latency",
            over_time(
                "paper-delay",
                MODES,
                median,
                all,
                "4 s delay: median latency of all clients, ms",
            ),
        ),
        (
            "timeline-crash",
            over_time(
                "paper-crash",
                MODES,
                Measure::Throughput,
                all,
                "Crash: answers a second",
            ),
        ),
        ("bandwidth", bandwidth(figures)),
        (
            "ycsb",
            by_size(
                figures,
                "paper-ycsb",
                CPU,
                "YCSB-A: CPU for each request on each replica, µs",
            ),
        ),
        (
            "peak",
            by_size(
                figures,
                "paper-peak",
                THROUGHPUT,
                "YCSB-A: answers a second, all replicas on one machine",
            ),
        ),
    ];
    fs::create_dir_all(directory)?;
    let mut drawn = Vec::new();
    for (name, plot) in plots {
        let file = directory.join(format!("{name}.svg"));
        if let Some((title, svg)) = plot {
            fs::write(file, svg)?;
            drawn.push((name, title));
        } else if file.exists() {
            fs::remove_file(file)?;
        }
    }
    Ok(drawn)
}

fn first_runs(figures: &Figures, case: &str, systems: &[System]) -> Vec<Run> {
    systems
        .iter()
        .filter_map(|system| figures.of(case, *system).first().cloned())
        .collect()
}

fn lines(mut chart: Lines) -> Plot {
    chart.series.retain(|series| !series.points.is_empty());
    (!chart.series.is_empty()).then(|| (chart.title.clone(), chart.svg()))
}

fn over_time(
    figures: &Figures,
    case: &str,
    systems: &[System],
    measure: Measure,
    scope: Scope,
    title: &str,
) -> Plot {
    lines(measure.side_by_side(title, &first_runs(figures, case, systems), scope))
}

fn sweep(figures: &Figures) -> Plot {
    let line = |system: System, (name, metric): (&str, Metric)| {
        let point = |(latency, millis): &(&str, u32)| {
            Some((
                f64::from(*millis),
                figures.median(&sweep_case(latency), system, metric)?,
            ))
        };
        Series {
            name: format!("{} {name}", system.title()),
            points: SWEEP.iter().filter_map(point).collect(),
        }
    };
    let series = [("p99", P99), ("p50", P50)]
        .into_iter()
        .flat_map(|it| RIVALS.iter().map(move |system| line(*system, it)));
    let (title, x_label) = (
        "Latency without the victims, ms".to_owned(),
        "delay on the proposer, ms".to_owned(),
    );
    lines(Lines {
        title,
        x_label,
        log_x: true,
        log_y: true,
        series: series.collect(),
        shades: Vec::new(),
    })
}

fn throughput(figures: &Figures) -> Plot {
    let line = |system: &System| {
        let point = |rate: &u32| {
            let median = |metric| figures.median(&rate_case(*rate), *system, metric);
            Some((median(THROUGHPUT)?, median(P50)?))
        };
        Series {
            name: system.title().to_owned(),
            points: RATES.iter().filter_map(point).collect(),
        }
    };
    let (title, x_label) = (
        "Median latency by throughput, ms".to_owned(),
        "answers a second".to_owned(),
    );
    lines(Lines {
        title,
        x_label,
        log_y: true,
        series: MODES.iter().map(line).collect(),
        ..Lines::default()
    })
}

fn bandwidth(figures: &Figures) -> Plot {
    let runs = first_runs(figures, "paper-bandwidth", MODES);
    let regions = runs
        .first()?
        .replicas
        .iter()
        .map(|replica| replica.region.clone())
        .enumerate();
    let rows = regions
        .map(|(index, region)| {
            (
                region,
                runs.iter().map(|run| bandwidths(run)[index]).collect(),
            )
        })
        .collect();
    let (title, names) = (
        "Sent and received by each replica, kB/s".to_owned(),
        runs.iter().map(|run| run.system.clone()),
    );
    Some((
        title.clone(),
        Bars {
            title,
            names: names.collect(),
            rows,
        }
        .svg(),
    ))
}

fn by_size(figures: &Figures, case: &str, metric: Metric, title: &str) -> Plot {
    let row = |size: &u32| {
        Some((
            format!("{size} replicas"),
            vec![figures.median(&format!("{case}-{size}"), System::Cooperative, metric)?],
        ))
    };
    let rows: Vec<_> = SIZES.iter().filter_map(row).collect();
    (!rows.is_empty()).then(|| {
        (
            title.to_owned(),
            Bars {
                title: title.to_owned(),
                names: Vec::new(),
                rows,
            }
            .svg(),
        )
    })
}
