use std::path::Path;

use super::*;

const CLUSTER: &str = "apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata: {name: demo}
spec: {replicas: 3, experiments: {enabled: true}}
";

/// What would run, or the errors.
fn judge(text: &str) -> Result<String, String> {
    let mut manifests = Manifests::default();
    let errors = manifests.add(Path::new("my.yaml"), text);
    if !errors.is_empty() {
        return Err(errors.join("\n"));
    }
    manifests
        .check()
        .and_then(|()| software(&manifests))
        .map_err(|cause| format!("{cause:#}"))?;
    Ok([listing(&manifests)]
        .into_iter()
        .chain(manifests.caveats())
        .collect::<Vec<_>>()
        .join("\n"))
}

fn beside_cluster(kind: &str, spec: &str) -> String {
    format!(
        "{CLUSTER}---\napiVersion: baxos.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: it}}\nspec: {{{spec}}}\n"
    )
}

#[test]
fn the_output_of_kubectl_get_is_a_manifest() {
    let list = "apiVersion: v1
items:
- apiVersion: baxos.dev/v1alpha1
  kind: BaxosCluster
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {\"kind\":\"BaxosCluster\"}
    creationTimestamp: \"2026-01-02T03:04:05Z\"
    generation: 1
    name: demo
    namespace: default
    resourceVersion: \"812\"
  spec:
    regions:
    - name: north
    - name: south
  status:
    readyReplicas: 3
kind: List
metadata:
  resourceVersion: \"\"
";
    assert_eq!(
        judge(list).unwrap(),
        "BaxosCluster demo (Cooperative, kv): demo-north-0, demo-north-1, demo-south-0"
    );
}

#[test]
fn empty_documents_repeats_and_other_kinds_are_passed_over() {
    let namespace = "apiVersion: v1\nkind: Namespace\nmetadata: {name: lab}";
    let listed = judge(&format!(
        "---\n# nothing\n---\n{namespace}\n---\n{CLUSTER}---\n{CLUSTER}---\n"
    ))
    .unwrap();
    assert_eq!(
        listed,
        "BaxosCluster demo (Cooperative, kv): demo-0, demo-1, demo-2\nmy.yaml: Namespace lab is skipped"
    );
}

#[test]
fn each_refusal_names_the_file_and_the_cause() {
    let attack = |spec: &str| beside_cluster("BaxosAttack", &format!("cluster: demo, {spec}"));
    let machine = |spec: &str| CLUSTER.replace("replicas: 3", &format!("stateMachine: {{{spec}}}"));
    let cases = [
        (
            CLUSTER.replace("replicas", "replica"),
            "BaxosCluster demo: spec.replica: unknown field",
        ),
        (CLUSTER.replace('3', "2"), "spec.replicas: give from 3 to 9"),
        (
            CLUSTER.replace("BaxosCluster", "BaxosKluster"),
            "kind: must be",
        ),
        (
            CLUSTER.replace("kind", "type"),
            "document 1: not a Kubernetes resource",
        ),
        (
            "just words".to_owned(),
            "document 1: not a Kubernetes resource",
        ),
        (CLUSTER.replace("true}}", "true}"), "not valid YAML"),
        (
            format!("{CLUSTER}---\n{}", CLUSTER.replace('3', "5")),
            "metadata.name: already taken",
        ),
        (
            attack("target: {random: {}}, loss: {percent: 30}"),
            "cannot emulate packet loss",
        ),
        (
            attack("target: {pods: [demo-7]}, crash: {}"),
            "matches none of demo-0, demo-1, demo-2",
        ),
        (
            attack("target: {random: {count: 2}}, crash: {}"),
            "set allowMajority",
        ),
        (
            attack("target: {random: {}}, crash: {}").replace("true", "false"),
            "has not set experiments.enabled",
        ),
        (
            attack("target: {random: {}}, crash: {}").replace("cluster: demo", "cluster: x"),
            "x is not among",
        ),
        (
            beside_cluster(
                "BaxosExperiment",
                "cluster: demo, workload: {rate: 1, echo: {}}",
            ),
            "demo runs kv",
        ),
        (
            machine("app: {image: mine}"),
            "spec.stateMachine.app.command: give one",
        ),
        (
            machine("redis: {passwordSecret: {name: s, key: k}}"),
            "passwordSecret: the Secret s is not among",
        ),
    ];
    for (text, cause) in cases {
        let refusal = judge(&text).unwrap_err();
        assert!(
            refusal.starts_with("my.yaml: ") && refusal.contains(cause),
            "{refusal}"
        );
    }
}
