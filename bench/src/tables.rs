//! The generated parts of the performance page.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use baxos_crds::Span;
use baxos_results::Run;

use crate::{
    cases::{self, ATTACKED, COMPARED, MODES, OURS, QUIET, RIVALS, System},
    figures::{self, Figures, Metric, show},
    markdown,
    plots::Plot,
    store::{self, MACHINE_NOTE, PROPOSER_NOTE, SHAPER_NOTE},
};

/// Starts the line under a table that gives the number and the length of its runs.
pub(crate) const RUNS: &str = "Runs: ";

/// One figure of each row.
#[derive(Clone, Copy)]
pub(crate) struct Column {
    pub(crate) title: &'static str,
    metric: Metric,
}

const fn column(title: &'static str, metric: Metric) -> Column {
    Column { title, metric }
}

pub(crate) const MEAN: Column = column("Mean, ms", figures::MEAN);
pub(crate) const SLOWEST: Column = column("Slowest, ms", figures::SLOWEST);
pub(crate) const WITHIN: Column = column("% within 1 s", figures::WITHIN);
pub(crate) const THROUGHPUT: Column = column("Answers a second", figures::THROUGHPUT);
pub(crate) const MEMORY: Column = column("MB a replica", figures::MEMORY);
const P50: Column = column("p50, ms", figures::P50);
const P99: Column = column("p99, ms", figures::P99);
const ALL_WITHIN: Column = column("% within 1 s, victims too", figures::ALL_WITHIN);
const ALL_THROUGHPUT: Column = column("Answers a second, victims too", figures::THROUGHPUT);
const BUSIEST: Column = column("Busiest, times the mean", figures::BUSIEST);
const DEVIATION: Column = column("Deviation, kB/s", figures::DEVIATION);
const CPU: Column = column("CPU a request a replica, µs", figures::CPU);
const MACHINE_BUSY: Column = column("CPU, %", figures::MACHINE_BUSY);

/// The page with its generated parts replaced.
pub(crate) fn fill(page: &str, figures: &Figures, plots: &[Plot]) -> Result<String> {
    markdown::replace_parts(page, |name| {
        let mut text = match name {
            "machine" => machine(figures),
            "quiet" => layout(name)?.render(figures) + &leaders(figures),
            _ => layout(name)?.render(figures),
        };
        for plot in plots.iter().filter(|plot| plot.part() == name) {
            text += &format!("\n![{}](plots/{}.svg)\n", plot.title, plot.name);
        }
        Ok(text)
    })
}

/// A case, with what a table calls it.
struct Titled {
    case: String,
    title: String,
}

/// A row for each case and each system on which that was measured.
struct Table {
    /// The title over the cases.
    subject: &'static str,
    cases: Vec<Titled>,
    /// A single one gets no column.
    systems: &'static [System],
    columns: &'static [Column],
    /// The line under the table says how busy the machine was, to show that the figures are the
    /// network's.
    notes_cpu: bool,
}

fn layout(part: &str) -> Result<Table> {
    let table = match part {
        "quiet" => Table::new("Request", QUIET, &[MEAN, P50, P99])
            .case("quiet-put", "Put")
            .case("quiet-get", "Get")
            .noting_cpu(),
        "first" => Table::new("First winner", OURS, &[MEAN, P50, P99])
            .cases("first", cases::REGIONS)
            .noting_cpu(),
        "attacks" => Table::new("Attack", ATTACKED, &[WITHIN, P50, P99, SLOWEST, ALL_WITHIN])
            .case("attack-4s", "4 s delay")
            .case("attack-500ms", "500 ms delay")
            .case("attack-loss", "30% loss")
            .case("attack-kill", "Killed")
            .noting_cpu(),
        "sweep" => {
            // The rows of the table of attacks are not given twice.
            let delays = cases::SWEEP_MS
                .into_iter()
                .filter(|millis| !cases::MAIN_DELAYS_MS.contains(millis));
            Table::new("Delay", RIVALS, &[WITHIN, P50, P99])
                .cases("sweep", delays.map(Span::from_millis))
                .case("sweep-ingress", "4s, inbound")
                .case("sweep-two", "4s, two victims")
                .noting_cpu()
        }
        "loopback" => Table::new("Load", COMPARED, &[THROUGHPUT, MEAN, P99, MEMORY])
            .case("loopback-put", "Puts, 900 clients")
            .case("loopback-get", "Gets, 900 clients")
            .case("loopback-one", "Puts, one client")
            .case("loopback-memory", "Puts, 3,000 a second"),
        "throughput" => {
            let mut table = Table::new("Offered", MODES, &[THROUGHPUT, P50, P99, MACHINE_BUSY]);
            for rate in cases::RATES {
                let offered = show(cases::total_rate(rate).into());
                table = table.case(&cases::rate_case(rate), &offered);
            }
            table
        }
        "timeline" => Table::new("Attack", MODES, &[ALL_THROUGHPUT, WITHIN, P50, P99])
            .case("paper-delay", "4 s delay")
            .case("paper-crash", "Crash")
            .noting_cpu(),
        "bandwidth" => Table::new("Commands", MODES, &[BUSIEST, DEVIATION, THROUGHPUT])
            .case("paper-bandwidth", "1 kB"),
        "ycsb" => Table::new("Replicas", OURS, &[THROUGHPUT, P50, P99, CPU])
            .cases("paper-ycsb", cases::SIZES),
        "peak" => Table::new("Replicas", OURS, &[THROUGHPUT, P50, P99, MACHINE_BUSY])
            .cases("paper-peak", cases::SIZES),
        _ => bail!("the page has a part {part}, which is not known"),
    };
    Ok(table)
}

impl Table {
    fn new(subject: &'static str, systems: &'static [System], columns: &'static [Column]) -> Self {
        Self {
            subject,
            cases: Vec::new(),
            systems,
            columns,
            notes_cpu: false,
        }
    }

    fn case(mut self, case: &str, title: &str) -> Self {
        self.cases.push(Titled {
            case: case.to_owned(),
            title: title.to_owned(),
        });
        self
    }

    /// The cases named `PREFIX-TITLE`.
    fn cases(mut self, prefix: &str, titles: impl IntoIterator<Item: ToString>) -> Self {
        for title in titles {
            let title = title.to_string();
            self = self.case(&format!("{prefix}-{title}"), &title);
        }
        self
    }

    fn noting_cpu(mut self) -> Self {
        self.notes_cpu = true;
        self
    }

    fn render(&self, figures: &Figures) -> String {
        let names_systems = self.systems.len() > 1;
        let mut header = vec![self.subject];
        header.extend(names_systems.then_some("System"));
        header.extend(self.columns.iter().map(|column| column.title));

        let mut rows = Vec::new();
        let mut caption = Caption::default();
        for Titled { case, title } in &self.cases {
            for &system in self.systems {
                let runs = figures.of(case, system);
                if runs.is_empty() {
                    continue;
                }
                caption.add(title, runs);

                let mut row = vec![title.clone()];
                row.extend(names_systems.then(|| system.title().to_owned()));
                for column in self.columns {
                    let spread = figures.spread(case, system, column.metric);
                    row.extend(spread.map(|spread| spread.to_string()));
                }
                rows.push(row);
            }
        }
        if rows.is_empty() {
            return "Not measured.\n".to_owned();
        }

        let mut text = markdown::table(&header, &rows);
        text += &format!("\n{RUNS}{}.", caption.lengths.join("; "));
        if self.notes_cpu {
            text += &format!(" CPU: {}%.", caption.busy_range());
        }
        text + "\n"
    }
}

/// What the rows of a table have in common.
#[derive(Default)]
struct Caption {
    /// The number and the length of the first row's runs, then of each case that differs from that.
    lengths: Vec<String>,
    /// How busy the machine was in each run.
    busy: Vec<f64>,
}

impl Caption {
    fn add(&mut self, title: &str, runs: &[Run]) {
        let seconds = show(runs[0].duration().as_secs_f64());
        let length = format!("{} × {seconds} s", runs.len());
        let exception = format!("{title}, {length}");
        if self.lengths.is_empty() {
            self.lengths.push(length);
        } else if self.lengths[0] != length && !self.lengths.contains(&exception) {
            self.lengths.push(exception);
        }
        self.busy.extend(runs.iter().map(figures::MACHINE_BUSY));
    }

    fn busy_range(&self) -> String {
        let min = self.busy.iter().copied().fold(f64::NAN, f64::min);
        let max = self.busy.iter().copied().fold(f64::NAN, f64::max);
        format!("{}–{}", show(min), show(max))
    }
}

/// What follows `start` in the runs' notes, each text once.
fn distinct<'a>(runs: impl Iterator<Item = &'a Run>, start: &str) -> Vec<&'a str> {
    let texts: BTreeSet<_> = runs.filter_map(|run| store::note(run, start)).collect();
    texts.into_iter().collect()
}

fn machine(figures: &Figures) -> String {
    let machines = distinct(figures.runs(), MACHINE_NOTE).join(". Other runs were on ");
    let mut text = format!("{MACHINE_NOTE}{machines}.");
    for note in distinct(figures.runs(), SHAPER_NOTE) {
        let backend = note.trim_end_matches(").");
        text += &format!(" The shaper's back end was `{backend}`.");
    }

    let count = |state| figures.runs().filter(|run| run.consistent == state).count();
    let all = figures.runs().count();
    let equal = count(Some(true));
    text += &format!(" The replicas' states were equal after {equal} of {all} runs");
    if equal < all {
        text += &format!(", and DIFFERENT after {}", count(Some(false)));
    }
    text + ".\n"
}

/// Where the leader is decides much of a system's latency.
fn leaders(figures: &Figures) -> String {
    let mut places = Vec::new();
    for &system in QUIET {
        let regions = distinct(figures.of("quiet-put", system).iter(), PROPOSER_NOTE);
        if !regions.is_empty() {
            places.push(format!("{}: {}", system.title(), regions.join(" or ")));
        }
    }
    if places.is_empty() {
        return String::new();
    }
    format!("The puts' first proposer was, for {}.\n", places.join("; "))
}
