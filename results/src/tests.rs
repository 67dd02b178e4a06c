use super::*;

const SECOND: Duration = Duration::from_secs(1);

fn client(replica: &str, seconds: u64, latencies_ms: impl Iterator<Item = u64>) -> Client {
    let mut interval = Interval::default();
    for millis in latencies_ms {
        interval.latency.record(Duration::from_millis(millis));
        interval.arrived += 1;
    }
    let intervals = vec![interval; seconds as usize];
    Client {
        replica: replica.into(),
        duration_ms: seconds * 1000,
        interval_ms: 1000,
        intervals,
        ..Client::default()
    }
}

fn run(clients: Vec<Client>) -> Run {
    Run {
        clients,
        ..Run::default()
    }
}

#[test]
fn quantiles_are_within_one_percent_and_the_mean_is_exact() {
    let summary = run(vec![client("a", 1, 1..=2000)]).summary(Scope::All);
    for quantile in [0.01, 0.5, 0.9, 0.99, 1.0] {
        let ratio = summary.quantile(quantile).unwrap().as_secs_f64() / (2.0 * quantile);
        assert!((0.99..=1.01).contains(&ratio), "{quantile}: {ratio}");
    }
    assert_eq!(
        summary.total.latency.mean(),
        Some(Duration::from_micros(1_000_500))
    );
    assert_eq!(summary.percent_within(SECOND), 50.0);
    assert_eq!(summary.throughput(), 2000.0);
}

#[test]
fn a_failure_is_slower_than_any_answer() {
    let mut client = client("a", 1, 1..=98);
    client.intervals[0].failed = 2;
    let summary = run(vec![client]).summary(Scope::All);
    assert_eq!(summary.percent_within(SECOND), 98.0);
    let verdict = Check::QuantileAtMost {
        quantile: 0.99,
        limit: 100 * SECOND,
    }
    .judge(&summary);
    assert!(!verdict.passed);
    assert_eq!(verdict.measured, "failed");
    assert!(Check::FailedAtMost { percent: 2.0 }.judge(&summary).passed);
}

#[test]
fn nothing_measured_meets_no_expectation() {
    assert!(
        !Check::FailedAtMost { percent: 1.0 }
            .judge(&Summary::default())
            .passed
    );
}

#[test]
fn a_client_is_a_victim_until_its_delayed_packets_have_arrived() {
    let mut run = run(vec![client("a", 20, 5000..5001), client("b", 20, 100..101)]);
    let victims = vec!["a".to_owned()];
    run.windows = vec![Window {
        from_ms: 5003,
        to_ms: 9004,
        delay_ms: 4000,
        victims,
        ..Window::default()
    }];
    assert_eq!(run.summary(Scope::Victims).requests(), 10);
    assert_eq!(run.summary(Scope::Bystanders).requests(), 30);
    let others = run.summary_under_attack(Scope::Bystanders);
    assert_eq!(others.requests(), 4);
    assert_eq!(others.percent_within(SECOND), 100.0);
    assert_eq!(others.span, 4 * SECOND);
}

#[test]
fn a_long_run_is_widened_to_fit_and_keeps_its_figures() {
    let client = client("a", 301, (1..8000).step_by(40));
    let long = run(vec![client; 9]);
    let text = long.to_json();
    assert!(text.len() <= MAX_BYTES);
    let read = Run::from_json(&text).unwrap();
    assert!(read.clients[0].interval_ms > 1000);
    assert_eq!(read.summary(Scope::All), long.summary(Scope::All));
}

#[test]
fn other_files_are_refused_with_the_cause() {
    let error = |text| Run::from_json(text).unwrap_err().to_string();
    assert!(error("{}").contains("missing field `format`"));
    assert!(error(r#"{"format":2,"clients":7}"#).contains("format 2"));
    assert!(error(r#"{"format":1,"clients":[{"name":"x"}]}"#).contains("\"x\""));
    let bucket = r#"{"format":1,"clients":[{"intervals":[{"latency":{"buckets":[9999,1],"sumMicros":0,"maxMicros":0}}]}]}"#;
    assert!(error(bucket).contains("out of range"));
}
