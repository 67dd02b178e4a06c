//! The plots of the performance page.

use std::{fs, path::Path};

use anyhow::Result;
use baxos_lab::report::{
    chart::{BarGroup, Bars, Lines, Point, Series},
    timeline::Measure,
};
use baxos_results::{Run, Scope};

use crate::{
    cases::{COMPARED, MODES, RATES, RIVALS, SIZES, SWEEP_MS, System, delay_case, rate_case},
    figures::{CPU, Figures, Metric, P50, P99, THROUGHPUT, bandwidths},
};

const MEDIAN: Measure = Measure::Quantile(0.5);

/// A plot that was written.
pub(crate) struct Plot {
    /// That of its file, without `.svg`.
    pub(crate) name: &'static str,
    pub(crate) title: String,
}

impl Plot {
    /// The part of the page that shows it.
    pub(crate) fn part(&self) -> &str {
        self.name.split('-').next().unwrap_or_default()
    }
}

struct Drawing {
    title: String,
    svg: String,
}

/// Draws what was measured and removes the rest.
pub(crate) fn write(figures: &Figures, directory: &Path) -> Result<Vec<Plot>> {
    fs::create_dir_all(directory)?;
    let mut plots = Vec::new();
    let mut save = |name, drawing: Option<Drawing>| -> Result<()> {
        let file = directory.join(format!("{name}.svg"));
        if let Some(Drawing { title, svg }) = drawing {
            fs::write(file, svg)?;
            plots.push(Plot { name, title });
        } else if file.exists() {
            fs::remove_file(file)?;
        }
        Ok(())
    };

    let runs = first_runs(figures, "attack-4s", COMPARED);
    let title = "4 s delay: median latency without the victims, ms";
    let chart = MEDIAN.side_by_side(title, &runs, Scope::Bystanders);
    save("attacks-4s", lines(chart))?;
    save("sweep", lines(sweep(figures)))?;
    save("throughput", lines(throughput(figures)))?;

    let over_time = |case, measure: Measure, title| {
        let runs = first_runs(figures, case, MODES);
        lines(measure.side_by_side(title, &runs, Scope::All))
    };
    let title = "4 s delay: answers a second";
    save(
        "timeline-delay",
        over_time("paper-delay", Measure::Throughput, title),
    )?;
    let title = "4 s delay: median latency of all clients, ms";
    save("timeline-latency", over_time("paper-delay", MEDIAN, title))?;
    let title = "Crash: answers a second";
    save(
        "timeline-crash",
        over_time("paper-crash", Measure::Throughput, title),
    )?;

    save("bandwidth", bars(bandwidth(figures)))?;
    let title = "YCSB-A: CPU for each request on each replica, µs";
    save("ycsb", bars(by_size(figures, "paper-ycsb", CPU, title)))?;
    let title = "YCSB-A: answers a second, all replicas on one machine";
    let chart = by_size(figures, "paper-peak", THROUGHPUT, title);
    save("peak", bars(chart))?;
    Ok(plots)
}

fn first_runs(figures: &Figures, case: &str, systems: &[System]) -> Vec<Run> {
    systems
        .iter()
        .filter_map(|system| figures.of(case, *system).first().cloned())
        .collect()
}

/// `None` if nothing was measured.
fn lines(mut chart: Lines) -> Option<Drawing> {
    chart.series.retain(|series| !series.points.is_empty());
    (!chart.series.is_empty()).then(|| Drawing {
        svg: chart.svg(),
        title: chart.title,
    })
}

/// `None` if nothing was measured.
fn bars(chart: Bars) -> Option<Drawing> {
    (!chart.groups.is_empty()).then(|| Drawing {
        svg: chart.svg(),
        title: chart.title,
    })
}

fn sweep(figures: &Figures) -> Lines {
    let mut series = Vec::new();
    for (quantile, metric) in [("p99", P99), ("p50", P50)] {
        for &system in RIVALS {
            let point = |&millis: &u64| {
                let y = figures.median(&delay_case(millis), system, metric)?;
                Some(Point {
                    x: millis as f64,
                    y,
                })
            };
            series.push(Series {
                name: format!("{} {quantile}", system.title()),
                points: SWEEP_MS.iter().filter_map(point).collect(),
            });
        }
    }
    Lines {
        title: "Latency without the victims, ms".to_owned(),
        x_label: "delay on the proposer, ms".to_owned(),
        log_x: true,
        log_y: true,
        series,
        shades: Vec::new(),
    }
}

fn throughput(figures: &Figures) -> Lines {
    let mut series = Vec::new();
    for &system in MODES {
        let point = |&rate: &u32| {
            let x = figures.median(&rate_case(rate), system, THROUGHPUT)?;
            let y = figures.median(&rate_case(rate), system, P50)?;
            Some(Point { x, y })
        };
        series.push(Series {
            name: system.title().to_owned(),
            points: RATES.iter().filter_map(point).collect(),
        });
    }
    Lines {
        title: "Median latency by throughput, ms".to_owned(),
        x_label: "answers a second".to_owned(),
        log_y: true,
        series,
        ..Lines::default()
    }
}

fn bandwidth(figures: &Figures) -> Bars {
    let runs = first_runs(figures, "paper-bandwidth", MODES);

    let mut groups: Vec<BarGroup> = Vec::new();
    for run in &runs {
        for (replica, rate) in run.replicas.iter().zip(bandwidths(run)) {
            match groups.iter_mut().find(|it| it.label == replica.region) {
                Some(group) => group.values.push(rate),
                None => groups.push(BarGroup {
                    label: replica.region.clone(),
                    values: vec![rate],
                }),
            }
        }
    }
    Bars {
        title: "Sent and received by each replica, kB/s".to_owned(),
        names: runs.iter().map(|run| run.system.clone()).collect(),
        groups,
    }
}

fn by_size(figures: &Figures, case: &str, metric: Metric, title: &str) -> Bars {
    let group = |size: &u32| {
        let median = figures.median(&format!("{case}-{size}"), System::Cooperative, metric)?;
        Some(BarGroup {
            label: format!("{size} replicas"),
            values: vec![median],
        })
    };
    Bars {
        title: title.to_owned(),
        names: Vec::new(),
        groups: SIZES.iter().filter_map(group).collect(),
    }
}
