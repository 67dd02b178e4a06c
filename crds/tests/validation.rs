//! Manifests are judged without an API server. The operator's suite gives the same ones to a real one.

use baxos_crds::{Invalid, Manifest, validate};
use serde_json::{Value, json};

fn judge(kind: &str, name: &str, spec: &Value) -> Result<Manifest, Invalid> {
    validate(
        json!({"apiVersion": "baxos.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}),
    )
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
        let refusal = judge(
            "BaxosCluster",
            case["name"].as_str().unwrap_or("demo"),
            &case["spec"],
        )
        .unwrap_err();
        assert!(
            refusal.to_string().contains(case["says"].as_str().unwrap()),
            "{case}: {refusal}"
        );
    }
}

/// The API server cannot compare `wan` with the regions, so on Kubernetes it is the operator that says this.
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
