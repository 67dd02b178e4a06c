use std::time::Duration;

use baxos_crds::{
    Span,
    attack::{AttackPhase, Candidate, Effect, Link},
    wan::Wan,
};
use baxos_proto::shaper::{Measurement, Report};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{
    course::{Course, Field, Stage},
    evidence::{Answers, Evidence},
    plan::{Fault, Host, Network},
};

fn at(millis: i64) -> Timestamp {
    Timestamp::from_millisecond(millis).unwrap()
}

fn course(attack: Value) -> Course {
    let attack = serde_json::from_value(attack).unwrap();
    Course {
        attack,
        status: Default::default(),
        created: at(0),
        called_off: false,
        stage: Stage::Open,
    }
}

fn field(proposer: &str) -> Field {
    let replicas = ["a", "b", "c"]
        .map(|name| Candidate {
            name: name.to_owned(),
            ..Candidate::default()
        })
        .into();
    Field {
        replicas,
        proposer: Some(proposer.to_owned()),
        impaired: Vec::new(),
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

/// One pass of the controller. Gives the phase, and the reason of the condition `Injected`.
fn pass(
    course: &mut Course,
    field: &Field,
    evidence: &Evidence,
    millis: i64,
) -> (AttackPhase, String) {
    course.advance(field, at(millis));
    course.settle(evidence, at(millis), at(millis));
    (
        course.status.phase,
        course.status.conditions[0].reason.clone(),
    )
}

fn delay() -> Value {
    json!({"target": {"pods": ["a"]}, "delay": {"latency": "2s"}, "duration": "10s"})
}

#[test]
fn each_pulse_follows_the_proposer_and_the_attack_ends_once_its_packets_are_out() {
    let mut course = course(json!({
        "target": {"proposer": {}}, "delay": {"latency": "4s"}, "pulse": {"active": "4s", "idle": "1s"}, "duration": "9s",
    }));
    let mut victims_at = |proposer, millis| {
        pass(&mut course, &field(proposer), &confirmed(), millis);
        (
            course
                .strike(at(millis))
                .map(|strike| strike.victims.concat()),
            course.next_event(at(millis)),
        )
    };
    assert_eq!(victims_at("a", 0), (Some("a".into()), Some(at(4000))));
    assert_eq!(victims_at("b", 3000), (Some("a".into()), Some(at(4000))));
    assert_eq!(victims_at("b", 4000), (None, Some(at(5000))));
    assert_eq!(victims_at("b", 5000), (Some("b".into()), Some(at(9000))));
    assert_eq!(victims_at("c", 9000), (None, Some(at(13_250))));
    assert_eq!(course.status.phase, AttackPhase::Running);
    assert_eq!(
        pass(&mut course, &field("c"), &confirmed(), 13_250),
        (AttackPhase::Completed, "Injected".into())
    );
}

#[test]
fn an_attack_that_may_not_run_says_why_and_strikes_nobody() {
    let with = |key: &str, value: Value| {
        let mut attack = delay();
        attack[key] = value;
        course(attack)
    };
    for (mut course, phase, reason) in [
        (
            Course {
                stage: Stage::NotOptedIn,
                ..course(delay())
            },
            AttackPhase::Refused,
            "NotOptedIn",
        ),
        (
            Course {
                stage: Stage::Missing,
                ..course(delay())
            },
            AttackPhase::Pending,
            "NoCluster",
        ),
        (
            Course {
                stage: Stage::Unavailable,
                ..course(delay())
            },
            AttackPhase::Pending,
            "ClusterUnavailable",
        ),
        (
            Course {
                created: at(-601_000),
                ..course(delay())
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
            pass(&mut course, &field("a"), &confirmed(), 0),
            (phase, reason.into())
        );
        assert_eq!(course.strike(at(0)), None);
    }
}

#[test]
fn a_majority_takes_the_explicit_field() {
    let mut course =
        course(json!({"target": {"pods": ["a", "b"]}, "crash": {}, "allowMajority": true}));
    assert_eq!(
        pass(&mut course, &field("a"), &confirmed(), 0),
        (AttackPhase::Running, "Injected".into())
    );
}

#[test]
fn a_later_pulse_waits_while_another_replica_is_down() {
    let mut course = course(
        json!({"target": {"pods": ["a"]}, "crash": {}, "pulse": {"active": "4s", "idle": "1s"}}),
    );
    pass(&mut course, &field("a"), &confirmed(), 0);
    let weakened = Field {
        impaired: vec!["b".to_owned()],
        ..field("a")
    };
    assert_eq!(
        pass(&mut course, &weakened, &confirmed(), 5000),
        (AttackPhase::Running, "WouldLoseMajority".into())
    );
    assert_eq!(course.strike(at(5000)), None);
    pass(&mut course, &field("a"), &confirmed(), 6000);
    assert_eq!(course.strike(at(6000)).unwrap().until.0, at(9000));
}

#[test]
fn an_attack_that_no_shaper_confirmed_fails() {
    let mut course = course(delay());
    assert_eq!(
        pass(&mut course, &field("a"), &silent(), 0),
        (AttackPhase::Running, "ShaperUnreachable".into())
    );
    assert_eq!(
        pass(&mut course, &field("a"), &confirmed(), 20_000),
        (AttackPhase::Failed, "ShaperUnreachable".into())
    );
}

#[test]
fn a_deleted_attack_is_over_when_the_shapers_confirm_or_else_at_its_deadline() {
    for (evidence, over) in [(confirmed(), 3250), (silent(), 12_250)] {
        let mut course = course(delay());
        pass(&mut course, &field("a"), &confirmed(), 0);
        course.called_off = true;
        assert_eq!(course.strike(at(1000)), None);
        for millis in [1000, over - 1] {
            assert_eq!(
                pass(&mut course, &field("a"), &evidence, millis).0,
                AttackPhase::Running
            );
        }
        assert_eq!(
            pass(&mut course, &field("a"), &evidence, over).0,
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
    let mut course = course(delay());
    assert_eq!(
        pass(&mut course, &field("a"), &evidence(2_070_600), 0).1,
        "Injected"
    );
    let measured = course.status.measured.clone().unwrap();
    assert_eq!(
        (measured.added_delay, measured.loss_percent),
        (Some(Span::from_millis(2001)), 10)
    );
    assert_eq!(
        pass(&mut course, &field("a"), &evidence(70_000), 20_000),
        (AttackPhase::Failed, "NoEffect".into())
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
    let rules = |from| {
        let plan = network.plan(&replicas[from]);
        let rules = plan.rules.iter().map(|r| {
            format!(
                "{}{} {}ms {}",
                r.attack,
                r.address,
                r.latency_micros / 1000,
                r.peer
            )
        });
        (Vec::from_iter(rules).join(", "), plan.hold_micros)
    };
    assert_eq!(
        rules(0),
        ("b4 35ms true, b6 35ms false, f4 64ms false".into(), 0)
    );
    assert_eq!(
        rules(1),
        (
            "a4 35ms true, crasha4 0ms false, n4 70ms false, f4 130ms false".into(),
            3_000_000
        )
    );
}
