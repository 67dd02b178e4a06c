//! The generated parts of the page. Each stands between `<!-- begin NAME -->` and `<!-- end -->`.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use baxos_crds::results::Run;

use crate::{
    cases::{
        ATTACKED, FOUR, MODES, QUIET, RATES, REGIONS, RIVALS, SIZES, SWEEP, System, rate_case,
    },
    figures::*,
    store::{self, MACHINE_NOTE, PROPOSER_NOTE},
};

const BEGIN: &str = "<!-- begin ";
const END: &str = "<!-- end -->";
const NOTHING: &str = "Not measured.\n";

pub(crate) fn markdown(header: &[&str], rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return NOTHING.to_owned();
    }
    let rows: String = rows
        .iter()
        .map(|row| format!("| {} |\n", row.join(" | ")))
        .collect();
    format!(
        "| {} |\n|{}\n{rows}",
        header.join(" | "),
        "---|".repeat(header.len())
    )
}

/// The page with its generated parts replaced. `plots` names those that were drawn.
pub(crate) fn fill(page: &str, figures: &Figures, plots: &[(&str, String)]) -> Result<String> {
    let (mut done, mut rest) = (String::new(), page);
    while let Some((before, after)) = rest.split_once(BEGIN) {
        let (name, after) = after
            .split_once(" -->")
            .context("a begin marker is not closed")?;
        rest = after
            .split_once(END)
            .with_context(|| format!("the part {name} has no end marker"))?
            .1;
        let drawn = plots
            .iter()
            .filter(|(file, _)| file.split('-').next() == Some(name));
        let images: String = drawn
            .map(|(file, title)| format!("\n![{title}](plots/{file}.svg)\n"))
            .collect();
        done += &format!(
            "{before}{BEGIN}{name} -->\n{}{images}{END}",
            part(name, figures)?
        );
    }
    Ok(done + rest)
}

/// The case in which the proposer is delayed by this much.
pub(crate) fn sweep_case(latency: &str) -> String {
    format!(
        "{}-{latency}",
        if ["500ms", "4s"].contains(&latency) {
            "attack"
        } else {
            "sweep"
        }
    )
}

fn part(name: &str, figures: &Figures) -> Result<String> {
    let cases = |cases: &[(&str, &str)]| {
        cases
            .iter()
            .map(|(a, b)| ((*a).to_owned(), (*b).to_owned()))
            .collect()
    };
    let table = |first, cases: Vec<_>, systems, columns: &[_]| {
        table(figures, first, &cases, systems, columns)
    };
    let (mean, p50, p99) = (("Mean, ms", MEAN), ("p50, ms", P50), ("p99, ms", P99));
    let (within, rate, busy) = (
        ("% within 1 s", WITHIN),
        ("Answers a second", THROUGHPUT),
        ("CPU, %", MACHINE_BUSY),
    );
    let sizes = |case: &str| {
        SIZES
            .map(|size| (format!("{case}-{size}"), size.to_string()))
            .into()
    };
    Ok(match name {
        "machine" => machine(figures),
        "quiet" => {
            table(
                "Request",
                cases(&[("quiet-put", "Put"), ("quiet-get", "Get")]),
                QUIET,
                &[mean, p50, p99, busy],
            ) + &leaders(figures)
        }
        "first" => {
            let regions = REGIONS.map(|region| (format!("first-{region}"), region.to_owned()));
            table(
                "First winner",
                regions.into(),
                MODES,
                &[mean, p50, p99, busy],
            )
        }
        "attacks" => {
            let attacks = cases(&[
                ("attack-4s", "4 s delay"),
                ("attack-500ms", "500 ms delay"),
                ("attack-loss", "30% loss"),
                ("attack-kill", "Killed"),
            ]);
            let columns = [
                within,
                p50,
                p99,
                ("Slowest, ms", SLOWEST),
                ("% within 1 s, victims too", ALL_WITHIN),
                busy,
            ];
            table("Attack", attacks, ATTACKED, &columns)
        }
        "sweep" => {
            let mut attacks: Vec<_> = cases(&[
                ("sweep-ingress", "4s, inbound"),
                ("sweep-two", "4s, two victims"),
            ]);
            let delays = SWEEP
                .iter()
                .map(|(latency, _)| (sweep_case(latency), (*latency).to_owned()));
            // The rows of the table above are not given twice.
            attacks.splice(..0, delays.filter(|(case, _)| case.starts_with("sweep")));
            table("Delay", attacks, RIVALS, &[within, p50, p99, busy]) + &worst_case(figures)
        }
        "loopback" => {
            let loads = cases(&[
                ("loopback-put", "Puts, 900 clients"),
                ("loopback-get", "Gets, 900 clients"),
                ("loopback-one", "Puts, one client"),
                ("loopback-memory", "Puts, 3,000 a second"),
            ]);
            table(
                "Load",
                loads,
                FOUR,
                &[rate, mean, p99, ("MB a replica", MEMORY)],
            )
        }
        "throughput" => {
            let rates = RATES.map(|rate| (rate_case(rate), show(f64::from(5 * rate))));
            table("Offered", rates.into(), MODES, &[rate, p50, p99, busy])
        }
        "timeline" => {
            let attacks = cases(&[("paper-delay", "4 s delay"), ("paper-crash", "Crash")]);
            table(
                "Attack",
                attacks,
                MODES,
                &[
                    ("Answers a second, victims too", THROUGHPUT),
                    within,
                    p50,
                    p99,
                    busy,
                ],
            )
        }
        "bandwidth" => {
            let columns = [
                ("Busiest, times the mean", BUSIEST),
                ("Deviation, kB/s", DEVIATION),
                rate,
            ];
            table(
                "Commands",
                cases(&[("paper-bandwidth", "1 kB")]),
                MODES,
                &columns,
            )
        }
        "ycsb" => table(
            "Replicas",
            sizes("paper-ycsb"),
            MODES,
            &[rate, p50, p99, ("CPU a request a replica, µs", CPU)],
        ),
        "peak" => table(
            "Replicas",
            sizes("paper-peak"),
            MODES,
            &[rate, p50, p99, busy],
        ),
        _ => bail!("the page has a part {name}, which is not known"),
    })
}

/// A row for each case, given with its title, and each system on which it was measured.
fn table(
    figures: &Figures,
    first: &str,
    cases: &[(String, String)],
    systems: &[System],
    columns: &[(&str, Metric)],
) -> String {
    let row = |(case, title): &(String, String), system: System| {
        let runs = figures.of(case, system);
        let length = format!(
            "{} × {} s",
            runs.len(),
            show(runs.first()?.duration().as_secs_f64())
        );
        let cells = columns
            .iter()
            .filter_map(|(_, metric)| figures.spread(case, system, *metric));
        let cells = cells.map(|spread| spread.to_string());
        Some(
            [title.clone(), system.title().to_owned()]
                .into_iter()
                .chain(cells)
                .chain([length])
                .collect(),
        )
    };
    let header: Vec<_> = [first, "System"]
        .into_iter()
        .chain(columns.iter().map(|column| column.0))
        .chain(["Runs"])
        .collect();
    markdown(
        &header,
        cases
            .iter()
            .flat_map(|case| systems.iter().filter_map(|system| row(case, *system)))
            .collect(),
    )
}

fn distinct<'a>(runs: impl Iterator<Item = &'a Run>, note: &str) -> Vec<&'a str> {
    runs.filter_map(|run| store::note(run, note))
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}

fn machine(figures: &Figures) -> String {
    let count = |state| figures.runs().filter(|run| run.consistent == state).count();
    let shapers = distinct(
        figures.runs(),
        "The replicas ran on one machine, in network namespaces whose packets were shaped (",
    );
    let shapers: String = shapers
        .iter()
        .map(|name| {
            format!(
                " The shaper's back end was `{}`.",
                name.trim_end_matches(").")
            )
        })
        .collect();
    format!(
        "{MACHINE_NOTE}{}.{shapers} Of {} runs, the replicas ended in equal states after {}, in different states after {}, and \
         could not be compared after {}.\n",
        distinct(figures.runs(), MACHINE_NOTE).join(". Other runs were on "),
        figures.runs().count(),
        count(Some(true)),
        count(Some(false)),
        count(None),
    )
}

fn leaders(figures: &Figures) -> String {
    let places = |system: &System| {
        let regions = distinct(figures.of("quiet-put", *system).iter(), PROPOSER_NOTE);
        (!regions.is_empty() && *system != System::Paper)
            .then(|| format!("{}: {}", system.title(), regions.join(" or ")))
    };
    match QUIET.iter().filter_map(places).collect::<Vec<_>>() {
        places if places.is_empty() => String::new(),
        places => format!(
            "\nWho was proposing when the puts began. {}.\n",
            places.join("; ")
        ),
    }
}

fn worst_case(figures: &Figures) -> String {
    let others = ["attack-loss", "attack-kill", "sweep-ingress", "sweep-two"].map(str::to_owned);
    let cases = SWEEP
        .iter()
        .map(|(latency, _)| sweep_case(latency))
        .chain(others);
    let tails =
        cases.filter_map(|case| Some((figures.median(&case, System::Cooperative, P99)?, case)));
    let worst = tails.max_by(|a, b| a.0.total_cmp(&b.0));
    worst
        .map(|(_, case)| {
            format!("\nBy p99, the worst attack on Cooperative here or above is `{case}`.\n")
        })
        .unwrap_or_default()
}
