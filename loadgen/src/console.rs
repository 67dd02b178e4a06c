//! What is shown on a terminal: live progress on standard error, and outcomes on standard output.

use std::{
    collections::BTreeMap,
    io::{self, IsTerminal, Write},
    time::Duration,
};

use anyhow::{Context, Result};
use baxos_results::{Run, Scope, Summary};
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::task::AbortOnDropHandle;

use crate::{Meter, Reading};

const SECOND: Duration = Duration::from_secs(1);
/// How often a log that is no terminal gets a line.
const LOG_PERIOD: Duration = Duration::from_secs(5);

/// The figures that every table gives for some requests.
pub const FIGURES: [&str; 6] = [
    "Requests",
    "Answers/s",
    "p50",
    "p99",
    "Within 1 s",
    "Failed",
];

pub fn figures(summary: &Summary) -> Vec<String> {
    // Rounded down, so that 100% means all.
    let within = (summary.percent_within(SECOND) * 10.0).floor() / 10.0;
    vec![
        summary.requests().to_string(),
        format!("{:.0}", summary.throughput()),
        summary.describe_quantile(0.5),
        summary.describe_quantile(0.99),
        if summary.requests() == 0 {
            "-".to_owned()
        } else {
            format!("{within:.1}%")
        },
        summary.total.failed.to_string(),
    ]
}

/// A row of some names, then [`figures`].
pub fn row(names: &[&str], summary: &Summary) -> Vec<String> {
    names
        .iter()
        .map(|name| (*name).to_owned())
        .chain(figures(summary))
        .collect()
}

/// Each client, all together, and the two sides of an attack.
pub fn breakdown(run: &Run) -> Vec<Vec<String>> {
    let alone = |client| run.summarize(std::slice::from_ref(client), Scope::All, 0..u64::MAX);
    let mut rows: Vec<_> = run
        .clients
        .iter()
        .map(|client| row(&[&client.name], &alone(client)))
        .collect();
    if run.clients.len() > 1 {
        rows.push(row(&["all"], &run.summary(Scope::All)));
    }
    if !run.windows.is_empty() {
        rows.push(row(
            &["under attack: victims"],
            &run.summary_under_attack(Scope::Victims),
        ));
        rows.push(row(
            &["under attack: the rest"],
            &run.summary_under_attack(Scope::Bystanders),
        ));
    }
    rows
}

/// Why requests failed, and who moved to another replica.
pub fn incidents(run: &Run) -> Vec<String> {
    let mut causes = BTreeMap::<&str, u64>::new();
    for (cause, count) in run.clients.iter().flat_map(|client| &client.errors) {
        *causes.entry(cause).or_default() += count;
    }
    let moved: Vec<_> = run
        .clients
        .iter()
        .filter(|it| it.failovers > 0)
        .map(|client| client.name.as_str())
        .collect();
    let moved = (!moved.is_empty())
        .then(|| format!("Moved to another replica for a time: {}.", moved.join(", ")));
    causes
        .into_iter()
        .map(|(cause, count)| format!("{count} failed: {cause}"))
        .chain(moved)
        .collect()
}

/// Aligned columns: the first `names` to the left, the rest to the right.
pub fn table(header: &[&str], names: usize, rows: &[Vec<String>]) -> String {
    let header: Vec<_> = header.iter().map(|title| (*title).to_owned()).collect();
    let rows = || [&header].into_iter().chain(rows);
    let width = |column: usize| {
        rows()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cell = |(column, text): (usize, &String)| match width(column) {
            width if column < names => format!("  {text:<width$}"),
            width => format!("  {text:>width$}"),
        };
        row.iter()
            .enumerate()
            .map(cell)
            .collect::<String>()
            .trim_end()
            .to_owned()
    };
    rows().map(line).collect::<Vec<_>>().join("\n")
}

/// A finished run.
pub fn outcome(run: &Run) -> String {
    let header = [&["Client"][..], &FIGURES].concat();
    let mut lines = vec![
        format!("{} ({}): {}", run.name, run.system, run.workload),
        table(&header, 1, &breakdown(run)),
    ];
    lines.extend(run.verdicts.iter().map(|verdict| {
        format!(
            "  {}  {} ({})",
            if verdict.passed { "pass" } else { "FAIL" },
            verdict.expected,
            verdict.measured
        )
    }));
    lines.extend(
        incidents(run)
            .iter()
            .chain(&run.notes)
            .map(|line| format!("  {line}")),
    );
    lines.join("\n")
}

/// Writes a line to standard output. Unlike `println!`, it does not panic when the reader has gone.
pub fn print(text: &str) -> Result<()> {
    writeln!(io::stdout(), "{text}").context("cannot write to standard output")
}

/// Standard error, shared by live tables and single lines.
#[derive(Clone)]
pub struct Live {
    /// On a terminal.
    screen: Option<MultiProgress>,
    /// Elsewhere, whether progress is logged now and then.
    logs: bool,
}

/// Takes a table off the screen when dropped.
pub struct Watch {
    bar: ProgressBar,
    _task: AbortOnDropHandle<()>,
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

impl Live {
    pub fn new(logs: bool) -> Self {
        let screen = io::stderr()
            .is_terminal()
            .then(|| MultiProgress::with_draw_target(ProgressDrawTarget::stderr()));
        Self {
            screen: screen.filter(|screen| !screen.is_hidden()),
            logs,
        }
    }

    pub fn say(&self, line: &str) {
        self.aside(|| writeln!(io::stderr(), "{line}").ok());
    }

    /// Runs something that prints, with the tables out of its way.
    pub fn aside<T>(&self, action: impl FnOnce() -> T) -> T {
        match &self.screen {
            Some(screen) => screen.suspend(action),
            None => action(),
        }
    }

    /// Shows what the clients see, each second. `remark` tells what is happening to a member.
    pub fn watch(
        &self,
        title: String,
        (start, duration): (Instant, Duration),
        meter: Meter,
        remark: impl Fn(&str) -> String + Send + 'static,
    ) -> Watch {
        let style = ProgressStyle::with_template("\n{prefix:.bold}  {bar:20} {pos}/{len} s\n{msg}");
        let bar = ProgressBar::hidden()
            .with_style(style.expect("the template is valid"))
            .with_prefix(title.clone());
        bar.set_length(duration.as_secs());
        let bar = self
            .screen
            .as_ref()
            .map_or(bar.clone(), |screen| screen.add(bar));
        let (live, drawn) = (self.clone(), bar.clone());
        let task = tokio::spawn(async move {
            let period = if live.screen.is_some() {
                SECOND
            } else {
                LOG_PERIOD
            };
            let mut ticks = interval_at(start, period);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
            ticks.tick().await;
            meter.read(period);
            loop {
                let elapsed = (ticks.tick().await - start).as_secs();
                let readings = meter.read(period);
                if live.screen.is_some() {
                    drawn.set_position(elapsed.min(duration.as_secs()));
                    drawn.set_message(live_table(&readings, &remark));
                } else if live.logs {
                    let cell = |it: &Reading| {
                        format!("  {} {}", it.name, it.recent.describe_quantile(0.5))
                    };
                    live.say(&format!(
                        "{title} at {elapsed} s, p50:{}",
                        readings.iter().map(cell).collect::<String>()
                    ));
                }
            }
        });
        Watch {
            bar,
            _task: AbortOnDropHandle::new(task),
        }
    }
}

fn live_table(readings: &[Reading], remark: impl Fn(&str) -> String) -> String {
    let row = |Reading {
                   name,
                   replica,
                   recent,
                   waiting,
               }: &Reading| {
        vec![
            format!("{name:<14}"),
            format!("{:<18}", remark(replica)),
            format!("{:.0}", recent.throughput()),
            format!("{:>8}", recent.describe_quantile(0.5)),
            format!("{:>8}", recent.describe_quantile(0.99)),
            waiting.to_string(),
        ]
    };
    table(
        &["Client", "", "Answers/s", "p50", "p99", "Waiting"],
        2,
        &readings.iter().map(row).collect::<Vec<_>>(),
    )
}
