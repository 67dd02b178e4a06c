//! Manifests are judged without an API server. The operator's suite gives the same ones to a real
//! one.

use baxos_crds::{Invalid, Manifest, cluster::BaxosClusterSpec, validate};
use serde_json::{Value, json};

fn judge(kind: &str, name: &str, spec: &Value) -> Result<Manifest, Invalid> {
    validate(json!({
        "apiVersion": "baxos.dev/v1alpha1",
        "kind": kind,
        "metadata": {"name": name},
        "spec": spec,
    }))
}

fn flags(spec: Value) -> String {
    let Ok(Manifest::Cluster(cluster)) = judge("BaxosCluster", "demo", &spec) else {
        panic!("{spec} is refused")
    };
    cluster.spec.replica_flags().join(" ")
}

#[test]
fn each_wrong_manifest_is_refused_for_its_own_reason() {
    for case in serde_saphyr::from_str::<Vec<Value>>(include_str!("refused.yaml")).unwrap() {
        let name = case["name"].as_str().unwrap_or("demo");
        let refusal = judge("BaxosCluster", name, &case["spec"]).unwrap_err();
        assert!(
            refusal.to_string().contains(case["says"].as_str().unwrap()),
            "{case}: {refusal}"
        );
    }
}

/// The API server cannot compare `wan` with the regions, so on Kubernetes it is the operator that
/// says this.
#[test]
fn a_wan_must_cover_the_regions() {
    let spec = json!({"regions": [{"name": "a"}, {"name": "b"}], "experiments": {"enabled": true, "wan": "aws"}});
    assert!(
        judge("BaxosCluster", "demo", &spec)
            .unwrap_err()
            .to_string()
            .contains("between a and b")
    );
}

#[test]
fn what_is_left_out_or_null_takes_its_default() {
    assert_eq!(
        flags(json!({"replicas": 3, "consensus": null})),
        "--mode=cooperative --max-batch-delay=5ms"
    );
    let spec =
        json!({"consensus": {"mode": "MultiPaxos"}, "stateMachine": {"kv": {"quota": "1Mi"}}});
    assert_eq!(
        flags(spec),
        "--mode=multi-paxos --max-batch-delay=5ms --quota-bytes=1048576"
    );
}

#[test]
fn what_the_api_server_adds_is_accepted() {
    let metadata = json!({"name": "demo", "uid": "1", "generation": 2, "creationTimestamp": null});
    let stored = json!({"apiVersion": "baxos.dev/v1alpha1", "kind": "BaxosCluster", "metadata": metadata,
        "spec": {}, "status": {"replicas": 3}});
    assert!(matches!(validate(stored), Ok(Manifest::Cluster(_))));
}

#[test]
fn the_other_kinds_are_judged_too() {
    let attack = json!({"cluster": "demo", "target": {"proposer": {}}, "delay": {"latency": "4s"}});
    assert!(matches!(
        judge("BaxosAttack", "slow", &attack),
        Ok(Manifest::Attack(_))
    ));
    let idle = json!({"cluster": "demo", "workload": {"rate": 0, "kv": {}}});
    assert_eq!(
        judge("BaxosExperiment", "idle", &idle).unwrap_err().0,
        ["spec.workload.rate: must be at least 1"]
    );
    assert!(
        judge("Deployment", "other", &attack)
            .unwrap_err()
            .to_string()
            .starts_with("kind:")
    );
    assert!(
        validate(json!("text"))
            .unwrap_err()
            .to_string()
            .starts_with("apiVersion:")
    );
}

#[test]
fn values_at_the_limits_of_each_rule_are_accepted() {
    for spec in [
        json!({"replicas": 9, "consensus": {"maxBatchDelay": "1000ms"}}),
        json!({"consensus": {"maxBatchDelay": "0s"}, "tls": {"certificateLifetime": "8760h"}}),
        json!({"consensus": {"maxBatchDelay": "0.25ms"}, "tls": {"certificateLifetime": "59m60s"}}),
        json!({"stateMachine": {"kv": {"compactAfter": "1s"}}}),
        json!({"stateMachine": {"kv": {"compactAfter": "999999999h"}}}),
        json!({"stateMachine": {"app": {"image": "a", "port": 2382}}}),
        json!({"backup": {"claimName": "b", "schedule": "*/5 * * * MON"}}),
        json!({"restoreFrom": {"claimName": "b", "path": "a..b/c"}}),
        json!({"regions": [{"name": "us-east-1"}], "experiments": {"wan": "aws"}}),
    ] {
        let verdict = judge("BaxosCluster", &"a".repeat(40), &spec);
        assert!(verdict.is_ok(), "{spec}: {verdict:?}");
    }
}

/// The operator has no document, only the parsed spec.
#[test]
fn a_parsed_spec_is_held_to_the_rules() {
    for (spec, says) in [
        (json!({"replicas": 2}), "replicas: give from 3 to 9"),
        (json!({"replicas": 10}), "replicas: give from 3 to 9"),
        (
            json!({"experiments": {"wan": "aws"}}),
            "list some under regions",
        ),
    ] {
        let spec: BaxosClusterSpec = serde_json::from_value(spec).unwrap();
        let refusal = spec.validate().unwrap_err();
        assert!(refusal.contains(says), "{refusal}");
    }
}
