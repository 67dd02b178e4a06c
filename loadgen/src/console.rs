//! What is shown on a terminal: live progress on standard error, and outcomes on standard output.

use std::{
    collections::BTreeMap,
    io::{self, IsTerminal, Write},
    time::Duration,
};

use anyhow::{Context, Result};
use baxos_results::{Run, Scope, Summary};
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};
use tokio::time::{MissedTickBehavior, interval_at};
use tokio_util::task::AbortOnDropHandle;

use crate::{Generator, Reading};

const SECOND: Duration = Duration::from_secs(1);
/// How often a log that is no terminal gets a line.
const LOG_PERIOD: Duration = Duration::from_secs(5);

/// The figures that every table gives for some requests.
const FIGURES: [&str; 6] = [
    "Requests",
    "Answers/s",
    "p50",
    "p99",
    "Within 1 s",
    "Failed",
];

/// The titles over [`row`]s: those of the names, then those of the figures.
pub fn header<'a>(names: &[&'a str]) -> Vec<&'a str> {
    [names, &FIGURES].concat()
}

/// Some names, then the figures of `summary`.
pub fn row(names: &[&str], summary: &Summary) -> Vec<String> {
    // Rounded down, so that 100% means all.
    let within = (summary.percent_within(SECOND) * 10.0).floor() / 10.0;
    let within = match summary.requests() {
        0 => "-".to_owned(),
        _ => format!("{within:.1}%"),
    };

    let mut row: Vec<_> = names.iter().map(|name| name.to_string()).collect();
    row.extend([
        summary.requests().to_string(),
        format!("{:.0}", summary.throughput()),
        summary.describe_quantile(0.5),
        summary.describe_quantile(0.99),
        within,
        summary.total.failed.to_string(),
    ]);
    row
}

/// Each client, all together, and the two sides of an attack.
pub fn breakdown(run: &Run) -> Vec<Vec<String>> {
    let mut rows = Vec::new();
    for client in &run.clients {
        let alone = run.summarize(std::slice::from_ref(client), Scope::All, 0..u64::MAX);
        rows.push(row(&[&client.name], &alone));
    }
    if run.clients.len() > 1 {
        rows.push(row(&["all"], &run.summary(Scope::All)));
    }

    if !run.windows.is_empty() {
        let victims = run.summary_under_attack(Scope::Victims);
        let bystanders = run.summary_under_attack(Scope::Bystanders);
        rows.push(row(&["under attack: victims"], &victims));
        rows.push(row(&["under attack: the rest"], &bystanders));
    }
    rows
}

/// Why requests failed, and who moved to another replica.
pub fn incidents(run: &Run) -> Vec<String> {
    let mut causes = BTreeMap::<&str, u64>::new();
    let mut moved = Vec::new();
    for client in &run.clients {
        for (cause, count) in &client.errors {
            *causes.entry(cause).or_default() += count;
        }
        if client.failovers > 0 {
            moved.push(client.name.as_str());
        }
    }

    let mut lines = Vec::new();
    for (cause, count) in causes {
        lines.push(format!("{count} failed: {cause}"));
    }
    if !moved.is_empty() {
        let names = moved.join(", ");
        lines.push(format!("Moved to another replica for a time: {names}."));
    }
    lines
}

/// Aligned columns: the first `names` to the left, the rest to the right.
pub fn table(header: &[&str], names: usize, rows: &[Vec<String>]) -> String {
    let header: Vec<_> = header.iter().map(|title| title.to_string()).collect();
    let rows: Vec<_> = [&header].into_iter().chain(rows).collect();
    let width = |column: usize| {
        let lengths = rows.iter().map(|row| row[column].chars().count());
        lengths.max().unwrap_or(0)
    };

    let mut lines = Vec::new();
    for row in &rows {
        let mut line = String::new();
        for (column, text) in row.iter().enumerate() {
            let width = width(column);
            if column < names {
                line += &format!("  {text:<width$}");
            } else {
                line += &format!("  {text:>width$}");
            }
        }
        lines.push(line.trim_end().to_owned());
    }
    lines.join("\n")
}

/// A finished run: its figures, its verdicts and its notes.
pub fn outcome(run: &Run) -> String {
    let mut lines = vec![
        format!("{} ({}): {}", run.name, run.system, run.workload),
        table(&header(&["Client"]), 1, &breakdown(run)),
    ];
    for verdict in &run.verdicts {
        let mark = if verdict.passed { "pass" } else { "FAIL" };
        lines.push(format!(
            "  {mark}  {} ({})",
            verdict.expected, verdict.measured
        ));
    }
    for note in incidents(run).iter().chain(&run.notes) {
        lines.push(format!("  {note}"));
    }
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
    logs_progress: bool,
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
    /// Shows progress only on a terminal.
    pub fn quiet() -> Self {
        let screen = io::stderr()
            .is_terminal()
            .then(|| MultiProgress::with_draw_target(ProgressDrawTarget::stderr()));
        Self {
            screen: screen.filter(|screen| !screen.is_hidden()),
            logs_progress: false,
        }
    }

    /// Without a terminal, logs a line of progress now and then.
    pub fn with_progress_log() -> Self {
        Self {
            logs_progress: true,
            ..Self::quiet()
        }
    }

    /// Writes a line, with the tables out of its way.
    pub fn say(&self, line: &str) {
        let write = || drop(writeln!(io::stderr(), "{line}"));
        match &self.screen {
            Some(screen) => screen.suspend(write),
            None => write(),
        }
    }

    /// Shows what the clients see, each second. `remark` tells what is happening to a member.
    pub fn watch(
        &self,
        title: String,
        generator: &Generator,
        remark: impl Fn(&str) -> String + Send + 'static,
    ) -> Watch {
        let start = generator.start;
        let seconds = generator.duration.as_secs();
        let meter = generator.meter.clone();
        let bar = self.add_bar(&title, seconds);
        let period = match self.screen {
            Some(_) => SECOND,
            None => LOG_PERIOD,
        };

        let live = self.clone();
        let drawn = bar.clone();
        let task = tokio::spawn(async move {
            let mut ticks = interval_at(start, period);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
            // The first reading is of the warm-up.
            ticks.tick().await;
            meter.read(period);

            loop {
                let elapsed = (ticks.tick().await - start).as_secs();
                let readings = meter.read(period);
                if live.screen.is_some() {
                    drawn.set_position(elapsed.min(seconds));
                    drawn.set_message(live_table(&readings, &remark));
                } else if live.logs_progress {
                    live.say(&format!(
                        "{title} at {elapsed} s, p50:{}",
                        medians(&readings)
                    ));
                }
            }
        });
        Watch {
            bar,
            _task: AbortOnDropHandle::new(task),
        }
    }

    /// A progress bar with room for a table under it. Without a terminal it is hidden.
    fn add_bar(&self, title: &str, seconds: u64) -> ProgressBar {
        let style = ProgressStyle::with_template("\n{prefix:.bold}  {bar:20} {pos}/{len} s\n{msg}");
        let bar = ProgressBar::hidden()
            .with_style(style.expect("the template is valid"))
            .with_prefix(title.to_owned());
        bar.set_length(seconds);
        match &self.screen {
            Some(screen) => screen.add(bar),
            None => bar,
        }
    }
}

fn medians(readings: &[Reading]) -> String {
    let cell = |it: &Reading| format!("  {} {}", it.name, it.recent.describe_quantile(0.5));
    readings.iter().map(cell).collect()
}

/// Cells are padded, so that the columns stay where they are from one second to the next.
fn live_table(readings: &[Reading], remark: impl Fn(&str) -> String) -> String {
    let mut rows = Vec::new();
    for reading in readings {
        rows.push(vec![
            format!("{:<14}", reading.name),
            format!("{:<18}", remark(&reading.replica)),
            format!("{:.0}", reading.recent.throughput()),
            format!("{:>8}", reading.recent.describe_quantile(0.5)),
            format!("{:>8}", reading.recent.describe_quantile(0.99)),
            reading.waiting.to_string(),
        ]);
    }
    let header = ["Client", "", "Answers/s", "p50", "p99", "Waiting"];
    table(&header, 2, &rows)
}
