//! The HTML page. Every text from a result passes through `escape`.

use std::slice;

use baxos_loadgen::console::{breakdown, header, incidents, row};
use baxos_results::{Run, Scope};

use super::{
    ATTACK_TITLE, attack_rows,
    chart::{BarGroup, Bars, number},
    escape,
    timeline::Measure,
};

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

/// All runs side by side.
fn overview(runs: &[Run]) -> String {
    let names = ["Run", "System"];
    let header = header(&names);
    let whole: Vec<_> = runs
        .iter()
        .map(|run| row(&[&run.name, &run.system], &run.summary(Scope::All)))
        .collect();

    let mut html = table("The whole run, all clients", &header, names.len(), &whole);
    let mut lines = vec![
        Measure::Throughput.side_by_side("Answers a second", runs, Scope::All),
        MEDIAN.side_by_side("Median latency, ms", runs, Scope::All),
    ];
    if let Some(attacked) = attack_rows(runs) {
        html += &table(ATTACK_TITLE, &header, names.len(), &attacked);
        let title = "p99 without the victims' clients, ms";
        lines.push(TAIL.side_by_side(title, runs, Scope::Bystanders));
    }
    lines.push(TAIL.side_by_side("p99 of all clients, ms", runs, Scope::All));

    html += &charts(lines.iter().map(|chart| chart.svg()));
    format!("<section id=\"overview\">{html}</section>\n")
}

/// One run in detail.
fn section(run: &Run) -> String {
    let mut html = heading(run);
    html += &verdicts(run);
    html += &table("Clients", &header(&["Client"]), 1, &breakdown(run));
    html += &charts(client_charts(run).into_iter().chain(replica_charts(run)));
    if !run.windows.is_empty() {
        html += &pulses(run);
    }

    let mut notes = String::new();
    for note in incidents(run).iter().chain(&run.notes) {
        notes += &format!("<li>{}</li>", escape(note));
    }
    format!("<section class=\"run\">{html}<ul class=\"notes\">{notes}</ul></section>\n")
}

fn badge(passed: bool) -> &'static str {
    if passed {
        r#"<b class="pass">Passed</b>"#
    } else {
        r#"<b class="fail">Failed</b>"#
    }
}

fn heading(run: &Run) -> String {
    let name = escape(&run.name);
    let outcome = if run.verdicts.is_empty() {
        ""
    } else {
        badge(run.passed())
    };

    let seconds = number(run.duration().as_secs_f64());
    let mut lead = format!("{}: {}; for {seconds} s", run.system, run.workload);
    if let Ok(second) = i64::try_from(run.started_unix_ms / 1000)
        && let Ok(started) = jiff::Timestamp::from_second(second)
    {
        lead += &format!(" from {}", started.strftime("%Y-%m-%d %H:%M UTC"));
    }
    format!("<h2>{name} {outcome}</h2><p>{}.</p>\n", escape(&lead))
}

fn verdicts(run: &Run) -> String {
    let mut items = String::new();
    for verdict in &run.verdicts {
        let words = escape(&format!("{} ({})", verdict.expected, verdict.measured));
        items += &format!("<li>{} {words}</li>", badge(verdict.passed));
    }
    format!("<ul class=\"verdicts\">{items}</ul>\n")
}

fn pulses(run: &Run) -> String {
    let seconds = |millis: u64| format!("{:.1} s", millis as f64 / 1e3);
    let mut rows = Vec::new();
    for window in &run.windows {
        rows.push(vec![
            window.fault.clone(),
            window.victims.join(", "),
            seconds(window.from_ms),
            seconds(window.to_ms),
        ]);
    }
    table("Attacks", &["Fault", "Victims", "From", "To"], 2, &rows)
}

fn client_charts(run: &Run) -> Vec<String> {
    let mut charts = Vec::new();
    if run.clients.len() > 1 {
        charts.push(by_client(
            run,
            Measure::Throughput,
            "Answers a second, by client",
        ));
        charts.push(by_client(run, MEDIAN, "Median latency by client, ms"));
    }
    if !run.windows.is_empty() {
        charts.push(by_side(run, MEDIAN, "Victims beside the rest: median, ms"));
        charts.push(by_side(run, TAIL, "Victims beside the rest: p99, ms"));
    }
    charts
}

fn by_client(run: &Run, measure: Measure, title: &str) -> String {
    let mut lines = Vec::new();
    for client in &run.clients {
        lines.push(measure.series(&client.name, run, slice::from_ref(client), Scope::All));
    }
    measure.chart(title, lines, slice::from_ref(run)).svg()
}

fn by_side(run: &Run, measure: Measure, title: &str) -> String {
    let lines = vec![
        measure.series("the rest", run, &run.clients, Scope::Bystanders),
        measure.series("victims", run, &run.clients, Scope::Victims),
    ];
    measure.chart(title, lines, slice::from_ref(run)).svg()
}

fn replica_charts(run: &Run) -> Vec<String> {
    let choices: f64 = run.replicas.iter().map(|it| it.choices_won as f64).sum();
    let seconds = run.duration().as_secs_f64();
    let rate = |bytes: u64| bytes as f64 / 1e3 / seconds;

    let mut shares = Bars {
        title: "Share of choices won, %".to_owned(),
        ..Bars::default()
    };
    let mut bandwidth = Bars {
        title: "Bandwidth between replicas, kB/s".to_owned(),
        names: vec!["sent".to_owned(), "received".to_owned()],
        groups: Vec::new(),
    };
    for replica in &run.replicas {
        shares.groups.push(BarGroup {
            label: replica.name.clone(),
            values: vec![100.0 * replica.choices_won as f64 / choices],
        });
        bandwidth.groups.push(BarGroup {
            label: replica.name.clone(),
            values: vec![rate(replica.sent_bytes), rate(replica.received_bytes)],
        });
    }

    let mut charts = Vec::new();
    if choices > 0.0 {
        charts.push(shares.svg());
    }
    if seconds > 0.0 && run.replicas.iter().any(|it| it.sent_bytes > 0) {
        charts.push(bandwidth.svg());
    }
    charts
}

fn charts(charts: impl Iterator<Item = String>) -> String {
    let charts: String = charts.collect();
    format!("<div class=\"charts\">{charts}</div>\n")
}

/// The first `names` columns hold words, and the rest figures.
fn table(caption: &str, header: &[&str], names: usize, rows: &[Vec<String>]) -> String {
    let mut body = table_row("th", header, names);
    for row in rows {
        body += &table_row("td", row, names);
    }
    format!("<div class=\"table\"><table><caption>{caption}</caption>{body}</table></div>\n")
}

fn table_row(tag: &str, cells: &[impl AsRef<str>], names: usize) -> String {
    let mut html = String::new();
    for (column, text) in cells.iter().enumerate() {
        let class = if column < names {
            ""
        } else {
            " class=\"figure\""
        };
        html += &format!("<{tag}{class}>{}</{tag}>", escape(text.as_ref()));
    }
    format!("<tr>{html}</tr>\n")
}
