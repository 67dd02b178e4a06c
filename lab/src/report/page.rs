//! The HTML page. Every text from a result passes through `escape`.

use std::slice;

use baxos_crds::results::{Replica, Run, Scope};

use super::{
    ATTACK_TITLE, attack_rows,
    chart::{Bars, number},
    escape,
    timeline::Measure,
};
use baxos_loadgen::console::{FIGURES, breakdown, incidents, row};

const STYLE: &str = include_str!("page.css");
/// The page needs nothing from anywhere, and this makes sure that it gets nothing.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
const METHOD: &str = "Latency runs from when a request was due, and is drawn at that time. A failed request counts as \
    slower than any other. Throughput counts answers when they arrive. A client is a victim from a second before a \
    fault on its own replica until a second after the last delayed packet has arrived.";
const MEDIAN: Measure = Measure::Quantile(0.5);
const TAIL: Measure = Measure::Quantile(0.99);

pub(super) fn render(runs: &[Run]) -> String {
    let names: Vec<_> = runs.iter().map(|run| run.name.as_str()).collect();
    let title = escape(&format!("Baxos report: {}", names.join(", ")));
    let sections: String = runs.iter().map(section).collect();
    format!(
        r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{title}</title><style>{STYLE}</style></head>
<body><h1>Baxos report</h1>
{}{sections}<footer>{METHOD}</footer></body></html>
"#,
        overview(runs)
    )
}

fn overview(runs: &[Run]) -> String {
    let header = [&["Run", "System"][..], &FIGURES].concat();
    let whole: Vec<_> = runs
        .iter()
        .map(|run| row(&[&run.name, &run.system], &run.summary(Scope::All)))
        .collect();
    let mut html = table("The whole run, all clients", &header, 2, &whole);
    let attacked = attack_rows(runs);
    html.extend(
        attacked
            .as_ref()
            .map(|rows| table(ATTACK_TITLE, &header, 2, rows)),
    );
    let mut lines = vec![
        Measure::Throughput.side_by_side("Answers a second", runs, Scope::All),
        MEDIAN.side_by_side("Median latency, ms", runs, Scope::All),
    ];
    lines.extend(attacked.map(|_| {
        TAIL.side_by_side(
            "p99 without the victims' clients, ms",
            runs,
            Scope::Bystanders,
        )
    }));
    lines.push(TAIL.side_by_side("p99 of all clients, ms", runs, Scope::All));
    format!(
        "<section id=\"overview\">{html}{}</section>\n",
        charts(lines.iter().map(|chart| chart.svg()))
    )
}

fn section(run: &Run) -> String {
    let badge = |passed| {
        if passed {
            r#"<b class="pass">Passed</b>"#
        } else {
            r#"<b class="fail">Failed</b>"#
        }
    };
    let outcome = run.verdicts.first().map_or("", |_| {
        badge(run.verdicts.iter().all(|verdict| verdict.passed))
    });
    let started = i64::try_from(run.started_unix_ms / 1000)
        .ok()
        .and_then(|it| jiff::Timestamp::from_second(it).ok());
    let started = started
        .map(|time| format!(" from {}", time.strftime("%Y-%m-%d %H:%M UTC")))
        .unwrap_or_default();
    let lead = format!(
        "{}: {}; for {} s{started}.",
        run.system,
        run.workload,
        number(run.duration().as_secs_f64())
    );
    let mut html = format!(
        "<h2>{} {outcome}</h2><p>{}</p>\n",
        escape(&run.name),
        escape(&lead)
    );

    let verdicts = run.verdicts.iter().map(|verdict| {
        format!(
            "<li>{} {} ({})</li>",
            badge(verdict.passed),
            escape(&verdict.expected),
            escape(&verdict.measured)
        )
    });
    html += &format!(
        "<ul class=\"verdicts\">{}</ul>\n",
        verdicts.collect::<String>()
    );
    html += &table(
        "Clients",
        &[&["Client"][..], &FIGURES].concat(),
        1,
        &breakdown(run),
    );
    html += &charts(client_charts(run).into_iter().chain(replica_charts(run)));
    let pulses = run.windows.iter().map(|window| {
        let [from, to] =
            [window.from_ms, window.to_ms].map(|millis| format!("{:.1} s", millis as f64 / 1e3));
        vec![window.fault.clone(), window.victims.join(", "), from, to]
    });
    if !run.windows.is_empty() {
        html += &table(
            "Attacks",
            &["Fault", "Victims", "From", "To"],
            2,
            &pulses.collect::<Vec<_>>(),
        );
    }
    let notes: String = incidents(run)
        .iter()
        .chain(&run.notes)
        .map(|note| format!("<li>{}</li>", escape(note)))
        .collect();
    format!("<section class=\"run\">{html}<ul class=\"notes\">{notes}</ul></section>\n")
}

fn client_charts(run: &Run) -> Vec<String> {
    let apart = |measure: Measure, title| {
        let lines = run
            .clients
            .iter()
            .map(|it| measure.series(&it.name, run, slice::from_ref(it), Scope::All));
        measure
            .chart(title, lines.collect(), slice::from_ref(run))
            .svg()
    };
    let sides = |measure: Measure, title| {
        let sides = [("the rest", Scope::Bystanders), ("victims", Scope::Victims)];
        let lines = sides.map(|(name, scope)| measure.series(name, run, &run.clients, scope));
        measure
            .chart(title, lines.into(), slice::from_ref(run))
            .svg()
    };
    let mut charts = Vec::new();
    if run.clients.len() > 1 {
        charts.push(apart(Measure::Throughput, "Answers a second, by client"));
        charts.push(apart(MEDIAN, "Median latency by client, ms"));
    }
    if !run.windows.is_empty() {
        charts.push(sides(MEDIAN, "Victims beside the rest: median, ms"));
        charts.push(sides(TAIL, "Victims beside the rest: p99, ms"));
    }
    charts
}

fn replica_charts(run: &Run) -> Vec<String> {
    let total = |counter: fn(&Replica) -> u64| {
        run.replicas
            .iter()
            .map(|it| counter(it) as f64)
            .sum::<f64>()
    };
    let bars = |title: &str, names: &[&str], values: &dyn Fn(&Replica) -> Vec<f64>| {
        let rows = run
            .replicas
            .iter()
            .map(|replica| (replica.name.clone(), values(replica)))
            .collect();
        Bars {
            title: title.to_owned(),
            names: names.iter().map(|name| (*name).to_owned()).collect(),
            rows,
        }
        .svg()
    };
    let (won, seconds) = (
        total(|replica| replica.choices_won),
        run.duration().as_secs_f64(),
    );
    let mut charts = Vec::new();
    if won > 0.0 {
        charts.push(bars("Share of choices won, %", &[], &|it| {
            vec![100.0 * it.choices_won as f64 / won]
        }));
    }
    if total(|replica| replica.sent_bytes) > 0.0 && seconds > 0.0 {
        let rates = |it: &Replica| {
            [it.sent_bytes, it.received_bytes]
                .map(|bytes| bytes as f64 / 1e3 / seconds)
                .into()
        };
        charts.push(bars(
            "Bandwidth between replicas, kB/s",
            &["sent", "received"],
            &rates,
        ));
    }
    charts
}

fn charts(charts: impl Iterator<Item = String>) -> String {
    format!(
        "<div class=\"charts\">{}</div>\n",
        charts.collect::<String>()
    )
}

/// The first `names` columns hold words, and the rest figures.
fn table(caption: &str, header: &[&str], names: usize, rows: &[Vec<String>]) -> String {
    let line = |tag: &str, cells: Vec<&str>| {
        let cell = |(column, text)| {
            format!(
                "<{tag}{}>{}</{tag}>",
                if column < names {
                    ""
                } else {
                    " class=\"figure\""
                },
                escape(text)
            )
        };
        format!(
            "<tr>{}</tr>\n",
            cells.into_iter().enumerate().map(cell).collect::<String>()
        )
    };
    let body: String = rows
        .iter()
        .map(|row| line("td", row.iter().map(String::as_str).collect()))
        .collect();
    format!(
        "<div class=\"table\"><table><caption>{caption}</caption>{}{body}</table></div>\n",
        line("th", header.into())
    )
}
