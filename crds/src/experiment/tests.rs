use super::*;

fn validate(yaml: &str) -> Result<(), String> {
    serde_saphyr::from_str::<BaxosExperimentSpec>(&format!("{{cluster: demo, {yaml}}}"))
        .unwrap()
        .validate()
}

#[test]
fn a_rate_and_a_kind_of_load_are_enough() {
    assert_eq!(validate("workload: {rate: 10, kv: {}}"), Ok(()));
}

#[test]
fn a_wrong_field_is_named() {
    let late = "attacks: [{at: 40s, target: {proposer: {}}, crash: {}}]";
    for (yaml, complaint) in [
        ("workload: {rate: 10}", "workload: give exactly one"),
        ("workload: {rate: 0, echo: {}}", "rate is 0"),
        (
            "workload: {rate: 1, kv: {readPercent: 101}}",
            "readPercent is 101",
        ),
        (
            &format!("workload: {{rate: 1, kv: {{}}}}, {late}"),
            "attacks[0] ends at 70s",
        ),
        (
            "workload: {rate: 1, kv: {}}, expect: [{clients: Others}]",
            "expect[0]: give at least one",
        ),
        (
            "workload: {rate: 1, kv: {}}, expect: [{during: Attack, p99: 1s}]",
            "has no attack",
        ),
    ] {
        let error = validate(yaml).unwrap_err();
        assert!(error.contains(complaint), "{yaml}: {error}");
    }
}

#[test]
fn an_expectation_counts_only_its_own_clients_and_time() {
    use std::time::Duration;

    use crate::results::{Client, Interval, Run};

    let yaml = "{cluster: demo, workload: {rate: 1, kv: {}, duration: 20s},
        attacks: [{at: 10s, duration: 10s, target: {pods: [a]}, delay: {latency: 2s}}],
        expect: [{clients: Others, during: Attack, p99: 1s}, {during: Attack, answered: {percent: 60}},
                 {answered: {percent: 60}}]}";
    let spec: BaxosExperimentSpec = serde_saphyr::from_str(yaml).unwrap();
    let client = |replica: &str, attacked_millis| {
        let second = |millis| {
            let mut interval = Interval::default();
            interval.latency.record(Duration::from_millis(millis));
            interval
        };
        let intervals = (0..20)
            .map(|index| second(if index < 10 { 100 } else { attacked_millis }))
            .collect();
        Client {
            replica: replica.to_owned(),
            duration_ms: 20_000,
            interval_ms: 1000,
            intervals,
            ..Client::default()
        }
    };
    let window = spec.attacks[0].attack.result_window(
        Duration::from_secs(10)..Duration::from_secs(20),
        &["a".into()],
    );
    let clients = vec![client("a", 2100), client("b", 150)];
    let run = Run {
        clients,
        windows: vec![window],
        consistent: Some(true),
        ..Run::default()
    };
    let passed = |run: &Run| {
        spec.judge(run)
            .iter()
            .map(|verdict| verdict.passed)
            .collect::<Vec<_>>()
    };
    assert_eq!(passed(&run), [true, false, true, true]);
    assert_eq!(
        passed(&Run {
            consistent: None,
            ..run
        })
        .last(),
        Some(&false)
    );
}
