use std::time::Duration;

use baxos_crds::{
    Span,
    attack::{AttackPhase, Candidate, Effect, Link},
    wan::Wan,
};
use baxos_experiment::victims::ClusterView;
use baxos_proto::shaper::{Measurement, Plan, Report, Rule};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{
    evidence::{Answers, Evidence},
    plan::{Fault, Host, Network},
    state::{AttackState, ClusterState},
};

fn at(millis: i64) -> Timestamp {
    Timestamp::from_millisecond(millis).unwrap()
}

fn state(attack: Value) -> AttackState {
    let attack = serde_json::from_value(attack).unwrap();
    AttackState {
        id: "id".to_owned(),
        attack,
        status: Default::default(),
        created: at(0),
        cancelled: false,
        cluster: ClusterState::Available,
    }
}

fn view(proposer: &str) -> ClusterView {
    let replicas = ["a", "b", "c"]
        .map(|name| Candidate {
            name: name.to_owned(),
            ..Candidate::default()
        })
        .into();
    ClusterView {
        replicas,
        proposer: Some(proposer.to_owned()),
        down: Vec::new(),
    }
}

fn confirmed() -> Evidence {
    Evidence {
        backend: Some("netem".to_owned()),
        ..Evidence::default()
    }
}

fn silent() -> Evidence {
    Evidence {
        silent: vec!["a: refused".to_owned()],
        ..Evidence::default()
    }
}

/// An attack's phase, and the reason of its condition `Injected`.
#[derive(Debug, PartialEq)]
struct Shown {
    phase: AttackPhase,
    reason: String,
}

fn shown(phase: AttackPhase, reason: &str) -> Shown {
    Shown {
        phase,
        reason: reason.to_owned(),
    }
}

/// One pass of the controller.
fn pass(state: &mut AttackState, view: &ClusterView, evidence: &Evidence, millis: i64) -> Shown {
    state.advance(view, &[], at(millis));
    state.record_answers(evidence, at(millis), at(millis));
    shown(state.status.phase, &state.status.conditions[0].reason)
}

fn delay() -> Value {
    json!({"target": {"pods": ["a"]}, "delay": {"latency": "2s"}, "duration": "10s"})
}

#[test]
fn each_pulse_follows_the_proposer_and_the_attack_ends_once_its_packets_are_out() {
    let mut state = state(json!({
        "target": {"proposer": {}}, "delay": {"latency": "4s"}, "pulse": {"active": "4s", "idle": "1s"}, "duration": "9s",
    }));
    let mut victims_at = |proposer, millis| {
        pass(&mut state, &view(proposer), &confirmed(), millis);
        (
            state
                .strike(at(millis))
                .map(|strike| strike.victims.concat()),
            state.next_event(at(millis)),
        )
    };
    assert_eq!(victims_at("a", 0), (Some("a".into()), Some(at(4000))));
    assert_eq!(victims_at("b", 3000), (Some("a".into()), Some(at(4000))));
    assert_eq!(victims_at("b", 4000), (None, Some(at(5000))));
    assert_eq!(victims_at("b", 5000), (Some("b".into()), Some(at(9000))));
    assert_eq!(victims_at("c", 9000), (None, Some(at(13_250))));
    assert_eq!(state.status.phase, AttackPhase::Running);
    assert_eq!(
        pass(&mut state, &view("c"), &confirmed(), 13_250),
        shown(AttackPhase::Completed, "Injected")
    );
}

#[test]
fn an_attack_that_may_not_run_says_why_and_strikes_nobody() {
    let with = |key: &str, value: Value| {
        let mut attack = delay();
        attack[key] = value;
        state(attack)
    };
    for (mut state, phase, reason) in [
        (
            AttackState {
                cluster: ClusterState::NotOptedIn,
                ..state(delay())
            },
            AttackPhase::Refused,
            "NotOptedIn",
        ),
        (
            AttackState {
                cluster: ClusterState::Missing,
                ..state(delay())
            },
            AttackPhase::Pending,
            "NoCluster",
        ),
        (
            AttackState {
                cluster: ClusterState::Unavailable,
                ..state(delay())
            },
            AttackPhase::Pending,
            "ClusterUnavailable",
        ),
        (
            AttackState {
                created: at(-601_000),
                ..state(delay())
            },
            AttackPhase::Failed,
            "NeverStarted",
        ),
        (
            with("duration", json!("25h")),
            AttackPhase::Refused,
            "Invalid",
        ),
        (
            with("target", json!({"pods": ["z"]})),
            AttackPhase::Failed,
            "NoTarget",
        ),
        (
            with("target", json!({"pods": ["a", "b"]})),
            AttackPhase::Refused,
            "WouldLoseMajority",
        ),
    ] {
        assert_eq!(
            pass(&mut state, &view("a"), &confirmed(), 0),
            shown(phase, reason)
        );
        assert_eq!(state.strike(at(0)), None);
    }
}

#[test]
fn a_majority_takes_the_explicit_field() {
    let mut state =
        state(json!({"target": {"pods": ["a", "b"]}, "crash": {}, "allowMajority": true}));
    assert_eq!(
        pass(&mut state, &view("a"), &confirmed(), 0),
        shown(AttackPhase::Running, "Injected")
    );
}

#[test]
fn a_later_pulse_waits_while_another_replica_is_down() {
    let mut state = state(
        json!({"target": {"pods": ["a"]}, "crash": {}, "pulse": {"active": "4s", "idle": "1s"}}),
    );
    pass(&mut state, &view("a"), &confirmed(), 0);
    let weakened = ClusterView {
        down: vec!["b".to_owned()],
        ..view("a")
    };
    assert_eq!(
        pass(&mut state, &weakened, &confirmed(), 5000),
        shown(AttackPhase::Running, "WouldLoseMajority")
    );
    assert_eq!(state.strike(at(5000)), None);
    pass(&mut state, &view("a"), &confirmed(), 6000);
    assert_eq!(state.strike(at(6000)).unwrap().until.0, at(9000));
}

#[test]
fn an_attack_that_no_shaper_confirmed_fails() {
    let mut state = state(delay());
    assert_eq!(
        pass(&mut state, &view("a"), &silent(), 0),
        shown(AttackPhase::Running, "ShaperUnreachable")
    );
    assert_eq!(
        pass(&mut state, &view("a"), &confirmed(), 20_000),
        shown(AttackPhase::Failed, "ShaperUnreachable")
    );
}

#[test]
fn a_deleted_attack_is_over_when_the_shapers_confirm_or_else_at_its_deadline() {
    for (evidence, over) in [(confirmed(), 3250), (silent(), 12_250)] {
        let mut state = state(delay());
        pass(&mut state, &view("a"), &confirmed(), 0);
        state.cancelled = true;
        assert_eq!(state.strike(at(1000)), None);
        for millis in [1000, over - 1] {
            assert_eq!(
                pass(&mut state, &view("a"), &evidence, millis).phase,
                AttackPhase::Running
            );
        }
        assert_eq!(
            pass(&mut state, &view("a"), &evidence, over).phase,
            AttackPhase::Completed
        );
    }
}

#[test]
fn probes_give_the_measured_delay_and_expose_a_fault_without_effect() {
    let evidence = |round_trip_micros| {
        let measurement = Measurement {
            attack: "id".to_owned(),
            answered: 9,
            lost: 1,
            round_trip_micros: Some(round_trip_micros),
            baseline_micros: Some(70_000),
            ..Measurement::default()
        };
        let report = Report {
            backend: "netem".to_owned(),
            measurements: vec![measurement],
        };
        let answers = Answers::from([
            ("a".to_owned(), Ok(report)),
            ("c".to_owned(), Err("no matter".to_owned())),
        ]);
        let links = [Link {
            from: "a".to_owned(),
            to: "b".to_owned(),
        }];
        Evidence::gather(
            "id",
            Effect::delay(Duration::from_secs(2)),
            &links,
            &answers,
        )
    };
    let mut state = state(delay());
    assert_eq!(
        pass(&mut state, &view("a"), &evidence(2_070_600), 0).reason,
        "Injected"
    );
    let measured = state.status.measured.clone().unwrap();
    assert_eq!(
        (measured.added_delay, measured.loss_percent),
        (Some(Span::from_millis(2001)), 10)
    );
    assert_eq!(
        pass(&mut state, &view("a"), &evidence(70_000), 20_000),
        shown(AttackPhase::Failed, "NoEffect")
    );
}

#[test]
fn a_plan_has_the_wan_the_faults_on_its_own_links_and_whole_round_trips_to_clients() {
    let host = |name: &str, region: &str, addresses: &[&str]| Host {
        name: name.to_owned(),
        region: region.to_owned(),
        addresses: addresses
            .iter()
            .map(|address| address.to_string())
            .collect(),
    };
    let replicas = [
        host("a", "us-east-1", &["a4"]),
        host("b", "eu-west-1", &["b4", "b6"]),
        host("c", "us-west-1", &[]),
    ];
    let clients = [
        host("near", "us-east-1", &["n4"]),
        host("far", "us-west-1", &["f4"]),
    ];
    let faults = [Fault {
        id: "crash".to_owned(),
        effect: Effect::CUT,
        links: vec![Link {
            from: "b".to_owned(),
            to: "a".to_owned(),
        }],
        crashed: vec!["b".to_owned()],
        remaining: Duration::from_secs(3),
    }];
    let network = Network {
        wan: Some(&Wan::Aws),
        replicas: &replicas,
        clients: &clients,
        faults: &faults,
    };
    let rules = |plan: &Plan| {
        let describe = |rule: &Rule| {
            let millis = rule.latency_micros / 1000;
            format!("{}{} {millis}ms {}", rule.attack, rule.address, rule.peer)
        };
        Vec::from_iter(plan.rules.iter().map(describe)).join(", ")
    };

    let bystander = network.plan(&replicas[0]);
    assert_eq!(
        rules(&bystander),
        "b4 35ms true, b6 35ms false, f4 64ms false"
    );
    assert_eq!(bystander.hold_micros, 0);

    let victim = network.plan(&replicas[1]);
    assert_eq!(
        rules(&victim),
        "a4 35ms true, crasha4 0ms false, n4 70ms false, f4 130ms false"
    );
    assert_eq!(victim.hold_micros, 3_000_000);
}
