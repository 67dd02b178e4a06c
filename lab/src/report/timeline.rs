//! Runs over time.

use std::collections::BTreeSet;

use baxos_results::{Client, Run, Scope, Summary};

use super::chart::{Lines, Point, Series, Shade};

/// More points than a chart has room for only make the page larger.
const MAX_POINTS: u64 = 300;

/// What a timeline shows.
#[derive(Clone, Copy)]
pub enum Measure {
    /// Answers a second.
    Throughput,
    /// This quantile of latency, from 0 to 1, in milliseconds.
    Quantile(f64),
}

impl Measure {
    fn of(self, summary: &Summary) -> f64 {
        match self {
            Self::Throughput => summary.throughput(),
            Self::Quantile(_) if summary.requests() == 0 => f64::NAN,
            Self::Quantile(quantile) => summary
                .quantile(quantile)
                .map_or(f64::INFINITY, |it| it.as_secs_f64() * 1e3),
        }
    }

    /// Some clients of a run.
    pub(crate) fn series(self, name: &str, run: &Run, clients: &[Client], scope: Scope) -> Series {
        let end_ms = run.duration().as_millis() as u64;
        // A point covers whole intervals of every client.
        let interval_ms = clients.iter().map(|it| it.interval_ms).fold(1, u64::max);
        let min_step_ms = end_ms.div_ceil(MAX_POINTS).max(1);
        let step_ms = min_step_ms.next_multiple_of(interval_ms);

        let mut points = Vec::new();
        for from in (0..end_ms).step_by(step_ms as usize) {
            let to = from.saturating_add(step_ms).min(end_ms);
            points.push(Point {
                x: from.midpoint(to) as f64 / 1e3,
                y: self.of(&run.summarize(clients, scope, from..to)),
            });
        }
        Series {
            name: name.to_owned(),
            points,
        }
    }

    /// A chart with the attacks of `runs` shaded.
    pub fn chart(self, title: &str, series: Vec<Series>, runs: &[Run]) -> Lines {
        Lines {
            title: title.to_owned(),
            x_label: "seconds".to_owned(),
            log_x: false,
            log_y: matches!(self, Self::Quantile(_)),
            series,
            shades: shades(runs),
        }
    }

    /// Each run as one line.
    pub fn side_by_side(self, title: &str, runs: &[Run], scope: Scope) -> Lines {
        let systems: BTreeSet<_> = runs.iter().map(|run| &run.system).collect();
        let systems_differ = systems.len() == runs.len();

        let line = |run: &Run| {
            let name = if systems_differ {
                &run.system
            } else {
                &run.name
            };
            self.series(name, run, &run.clients, scope)
        };
        self.chart(title, runs.iter().map(line).collect(), runs)
    }
}

/// Windows that overlap become one shade.
fn shades(runs: &[Run]) -> Vec<Shade> {
    let mut windows: Vec<_> = runs.iter().flat_map(|run| &run.windows).collect();
    windows.sort_by_key(|window| window.from_ms);

    let mut shades: Vec<Shade> = Vec::new();
    for window in windows {
        let from = window.from_ms as f64 / 1e3;
        let to = window.to_ms as f64 / 1e3;
        let label = format!("{} on {}", window.fault, window.victims.join(", "));
        match shades.last_mut() {
            Some(last) if from < last.to => {
                last.to = last.to.max(to);
                last.label += &format!("\n{label}");
            }
            _ => shades.push(Shade { from, to, label }),
        }
    }
    shades
}
