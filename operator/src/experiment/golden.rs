//! The objects that an experiment creates, beside the reviewed files in `golden/`.

use std::{env, fs, path::Path};

use baxos_crds::{cluster::BaxosCluster, experiment::BaxosExperiment, names::REGION_LABEL};
use baxos_results::Run;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use serde::Serialize;
use serde_json::{Value, from_value, json};

use super::{clients, journal::Journal};

const DOMAIN: &str = "demo-peers.lab.svc.cluster.local";

fn assert_golden(name: &str, objects: &[impl Serialize]) {
    let documents: Vec<_> = objects
        .iter()
        .map(|object| serde_saphyr::to_string(object).unwrap())
        .collect();
    let rendered = documents.join("---\n");

    let file = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("src/experiment/golden")
        .join(name);
    if env::var_os("BAXOS_REGENERATE").is_some() {
        fs::write(&file, &rendered).unwrap();
    }
    assert!(
        fs::read_to_string(file).is_ok_and(|stored| stored == rendered),
        "{name} differs: run the test with BAXOS_REGENERATE=1, and review the change"
    );
}

fn experiment(workload: Value) -> BaxosExperiment {
    let spec = json!({"cluster": "demo", "workload": workload});
    let mut experiment = BaxosExperiment::new("trial", from_value(spec).unwrap());
    experiment.metadata.uid = Some("0123-4567".to_owned());
    experiment
}

fn client_pods(workload: Value, cluster: Value, replicas: Value) -> Vec<Pod> {
    let cluster = BaxosCluster::new("demo", from_value(cluster).unwrap());
    let replicas: Vec<Pod> = from_value(replicas).unwrap();
    let start = Timestamp::UNIX_EPOCH;
    clients::render(&experiment(workload), &cluster, &replicas, DOMAIN, start).unwrap()
}

#[test]
fn without_regions_each_replica_gets_a_client() {
    let replicas = ["demo-0", "demo-1"].map(|name| {
        let container = json!({"name": "replica", "image": "baxos:1"});
        json!({"metadata": {"name": name}, "spec": {"containers": [container]}})
    });

    let pods = client_pods(json!({"rate": 200, "kv": {}}), json!({}), json!(replicas));

    assert_golden("clients-plain.yaml", &pods);
}

#[test]
fn a_region_gets_one_client_with_the_credentials_and_the_placement_of_its_replica() {
    let replica = |region: &str, ordinal: u32| {
        json!({
            "metadata": {
                "name": format!("demo-{region}-{ordinal}"),
                "labels": {REGION_LABEL: region},
            },
            "spec": {
                "nodeSelector": {"topology.kubernetes.io/region": region},
                "tolerations": [{"key": "dedicated", "operator": "Exists"}],
                "imagePullSecrets": [{"name": "registry"}],
                "securityContext": {"runAsUser": 65532, "fsGroup": 65532},
                "containers": [
                    {"name": "redis", "image": "redis:7"},
                    {
                        "name": "replica",
                        "image": "baxos:1",
                        "securityContext": {"readOnlyRootFilesystem": true},
                    },
                ],
            },
        })
    };
    let replicas = json!([
        replica("ap-east-1", 0),
        replica("eu-west-1", 0),
        replica("eu-west-1", 1),
        replica("us-east-1", 0),
    ]);
    let cluster = json!({
        "experiments": {"enabled": true, "wan": "aws"},
        "tls": {"clients": true},
        "stateMachine": {"redis": {"passwordSecret": {"name": "login", "key": "word"}}},
    });

    let pods = client_pods(json!({"rate": 50, "redis": {}}), cluster, replicas);

    assert_golden("clients-regions.yaml", &pods);
}

/// The journal is read from its stored form, since a new release of the operator may take over in
/// mid-run.
#[test]
fn the_config_map_holds_the_journal_and_at_the_end_the_result() {
    let journal = json!({
        "start": "2030-01-01T12:00:00Z",
        "clients": 3,
        "before": {"demo-0": ["containerd://1", {"name": "demo-0", "choicesWon": 7}]},
        "after": null,
        "launched": [0],
    });
    let journal: Journal = from_value(journal).unwrap();
    let experiment = experiment(json!({"rate": 200, "kv": {}}));

    let running = journal.config_map(&experiment, None);
    let finished = journal.config_map(&experiment, Some(&Run::default()));

    assert_golden("config-map.yaml", &[running, finished]);
}
