//! `baxos report`, as Chromium shows it.

use std::{fs, time::Duration};

use anyhow::{Context, Result};
use baxos_crds::results::{Client, Interval, Replica, Run, Verdict, Window};
use baxos_e2e::{Cmd, baxos};
use serde_json::{Value, json};
use tempfile::TempDir;

const MARKUP: &str = "</title><img src=x>\"&amp;";

/// Three clients for 20 s, with two pulses on the first, of whose requests one then fails each
/// second.
fn sample(name: &str, slow_ms: u64) -> Run {
    let regions = [MARKUP, "eu-west-1", "ap-northeast-1"];
    let client = |region: &str| {
        let interval = |second| {
            let mut interval = Interval {
                arrived: 10,
                ..Interval::default()
            };
            let attacked = (5..15).contains(&second);
            let latency = Duration::from_millis(if attacked { slow_ms } else { 100 });
            for _ in 0..10 {
                interval.latency.record(latency);
            }
            interval.failed = u64::from(attacked && region == MARKUP);
            interval
        };
        Client {
            name: region.to_owned(),
            replica: region.to_owned(),
            duration_ms: 20_000,
            interval_ms: 1000,
            intervals: (0..20).map(interval).collect(),
            errors: [(MARKUP.to_owned(), 1)].into(),
            ..Client::default()
        }
    };
    let window = |from_ms| Window {
        fault: MARKUP.into(),
        from_ms,
        to_ms: from_ms + 4000,
        delay_ms: 0,
        victims: vec![MARKUP.into()],
    };
    let replica = |name: &str| Replica {
        name: name.into(),
        choices_won: 5,
        sent_bytes: 9000,
        ..Replica::default()
    };
    Run {
        name: name.to_owned(),
        system: name.to_owned(),
        workload: MARKUP.to_owned(),
        clients: regions.map(client).into(),
        windows: [5000, 10_000].map(window).into(),
        replicas: regions.map(replica).into(),
        verdicts: vec![Verdict {
            expected: MARKUP.into(),
            measured: MARKUP.into(),
            passed: slow_ms < 1000,
        }],
        notes: vec![MARKUP.to_owned()],
        ..Run::default()
    }
}

#[tokio::test]
#[ignore = "needs Chromium: run `make test`"]
async fn chromium_shows_every_chart_legibly_and_text_stays_text() -> Result<()> {
    let scratch = TempDir::new()?;
    let path = |name| scratch.path().join(name);
    fs::write(path("a.json"), sample("quick", 200).to_json())?;
    fs::write(path("inspect.html"), include_str!("inspect.html"))?;
    baxos("report a.json -")
        .stdin(sample(MARKUP, 4000).to_json())
        .dir(scratch.path())
        .await?;

    let flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --allow-file-access-from-files";
    let chromium = Cmd::new("chromium")
        .words(flags)
        .arg("--host-resolver-rules=MAP * ~NOTFOUND");
    let chromium = chromium
        .arg(format!("--user-data-dir={}", path("profile").display()))
        .arg("--dump-dom");
    let dom = chromium.arg(path("inspect.html")).await?;
    let found = dom
        .rsplit_once("</pre>")
        .and_then(|(before, _)| before.rsplit_once("<pre>"))
        .context(dom.clone())?
        .1;
    let pages: [Value; 2] = serde_json::from_str(found)?;

    for page in pages {
        assert_eq!(page["foreign"], 0);
        assert_eq!(page["scrollsSideways"], false);
        assert_eq!(
            page["headings"],
            json!(["quick Passed", format!("{MARKUP} Failed")])
        );
        assert_eq!(
            page["rows"][4],
            json!([
                "quick", "quick", "180", "20", "199 ms", "199 ms", "100.0%", "0"
            ])
        );
        let charts = page["charts"].as_array().context("no charts")?;
        let drawn = |chart: &Value| {
            json!([
                chart["title"],
                chart["series"],
                chart["bars"],
                chart["attacks"]
            ])
        };
        let of_each_run = [
            json!(["Answers a second, by client", 3, 0, 2]),
            json!(["Median latency by client, ms", 3, 0, 2]),
            json!(["Victims beside the rest: median, ms", 2, 0, 2]),
            json!(["Victims beside the rest: p99, ms", 2, 0, 2]),
            json!(["Share of choices won, %", 0, 3, 0]),
            json!(["Bandwidth between replicas, kB/s", 0, 6, 0]),
        ];
        let (side_by_side, rest) = charts.split_at(4);
        assert!(
            side_by_side
                .iter()
                .all(|chart| chart["series"] == 2 && chart["attacks"] == 2),
            "{side_by_side:?}"
        );
        assert_eq!(
            rest.iter().map(drawn).collect::<Vec<_>>(),
            [of_each_run.clone(), of_each_run].concat()
        );
        for chart in charts {
            assert_eq!(chart["illegible"], json!([]), "{}", chart["title"]);
        }
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn a_file_that_is_no_result_is_named_and_no_result_is_overwritten() -> Result<()> {
    let scratch = TempDir::new()?;
    let result = sample("quick", 200).to_json();
    fs::write(scratch.path().join("whole.json"), &result)?;
    fs::write(scratch.path().join("cut.json"), &result[..result.len() / 2])?;
    for (words, cause) in [
        ("report whole.json cut.json", "cut.json: not a Baxos result"),
        ("report absent.json", "cannot read absent.json"),
        ("report whole.json -o ./whole.json", "would overwrite"),
    ] {
        let refusal = baxos(words).dir(scratch.path()).refusal().await?;
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert_eq!(fs::read_dir(scratch.path())?.count(), 2);
    let kept = fs::read_to_string(scratch.path().join("whole.json"))?;
    assert_eq!(kept, result);
    Ok(())
}
