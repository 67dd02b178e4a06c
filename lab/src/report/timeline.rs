//! Runs over time.

use baxos_crds::results::{Client, Run, Scope, Summary};

use super::chart::{Lines, Series, Shade};

/// More points than a chart has room for only make the page larger.
const MOST_POINTS: u64 = 300;

/// What a timeline shows.
#[derive(Clone, Copy)]
pub enum Measure {
    Throughput,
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
        let (end, widest) = (
            run.duration().as_millis() as u64,
            clients.iter().map(|it| it.interval_ms).max(),
        );
        let step = end
            .div_ceil(MOST_POINTS)
            .max(1)
            .next_multiple_of(widest.unwrap_or(1).max(1));
        let point = |from: u64| {
            let to = from.saturating_add(step).min(end);
            (
                from.midpoint(to) as f64 / 1e3,
                self.of(&run.summarize(clients, scope, from..to)),
            )
        };
        Series {
            name: name.to_owned(),
            points: (0..end).step_by(step as usize).map(point).collect(),
        }
    }

    /// A chart with the attacks of `runs` shaded.
    pub fn chart(self, title: &str, series: Vec<Series>, runs: &[Run]) -> Lines {
        let (x_label, log_y) = ("seconds".to_owned(), matches!(self, Self::Quantile(_)));
        Lines {
            title: title.to_owned(),
            x_label,
            log_x: false,
            log_y,
            series,
            shades: shades(runs),
        }
    }

    /// Each run as one line.
    pub fn side_by_side(self, title: &str, runs: &[Run], scope: Scope) -> Lines {
        let systems_differ = runs
            .iter()
            .all(|run| runs.iter().filter(|it| it.system == run.system).count() == 1);
        let line = |run: &Run| {
            self.series(
                if systems_differ {
                    &run.system
                } else {
                    &run.name
                },
                run,
                &run.clients,
                scope,
            )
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
        let (from, to) = (window.from_ms as f64 / 1e3, window.to_ms as f64 / 1e3);
        let label = format!("{} on {}", window.fault, window.victims.join(", "));
        match shades.last_mut() {
            Some(last) if from < last.to => {
                (last.to, last.label) = (last.to.max(to), format!("{}\n{label}", last.label))
            }
            _ => shades.push(Shade { from, to, label }),
        }
    }
    shades
}
