//! Manifests that are wrong, and clusters that cannot be what they ask for.

use anyhow::{Result, ensure};
use baxos_e2e::{eventually, in_namespace, install_crds};
use serde_json::{Value, json};

use crate::stage::*;

/// The specs that `baxos-crds` refuses without an API server, each with what it says.
const REFUSED: &str = include_str!("../../../crds/tests/refused.yaml");

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn the_api_server_refuses_what_the_offline_check_refuses_and_changes_that_cannot_be_made()
-> Result<()> {
    install_crds().await?;
    in_namespace("admission", async |ns| {
        for case in serde_saphyr::from_str::<Vec<Value>>(REFUSED)? {
            let name = case["name"].as_str().unwrap_or("demo");
            let refusal = ns
                .apply_cluster(name, case["spec"].clone())
                .refusal()
                .await?;
            assert!(refusal.contains(&text(&case["says"])), "{case}: {refusal}");
        }

        ns.apply_cluster("demo", json!({"replicas": 3})).await?;
        for (spec, says) in [
            (json!({"storage": {"size": "8G"}}), "volumes cannot shrink"),
            (
                json!({"stateMachine": {"kv": null, "echo": {}}}),
                "cannot be changed: make another cluster",
            ),
            (
                json!({"tls": {"peerSecretName": "own"}}),
                "peerSecretName cannot be changed",
            ),
        ] {
            let patch = ns.patch(DEMO, json!({"spec": spec}));
            patch.fails_with(says).await?;
        }
        let scale = ns.kubectl("scale baxoscluster demo --replicas=0");
        scale.fails_with("from 3 to 9").await?;

        let explain = ns.kubectl("explain baxoscluster.spec.storage.whenDeleted");
        assert!(explain.await?.contains("resumes the cluster"));
        Ok(())
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn a_cluster_that_cannot_run_says_why_and_disturbs_no_other() -> Result<()> {
    with_operator("mistakes", "", async |ns| {
        // The schema lets a number through, and the Rust type does not.
        let unfit = json!({"regions": regions(&["a"]), "experiments": {"wan": 7}});
        ns.apply_cluster("unfit", unfit).await?;
        ns.apply_cluster("shaped", json!({"experiments": {"enabled": true}}))
            .await?;
        wait_for_reason(ns, "unfit", "InvalidSpec", "wan must be aws").await?;
        wait_for_reason(ns, "shaped", "Starting", "violates PodSecurity").await?;

        let redis = json!({"passwordSecret": {"name": "absent", "key": "password"}});
        ns.apply_cluster("secretless", json!({"stateMachine": {"redis": redis}}))
            .await?;
        let complaint = r#"secret "absent" not found"#;
        wait_for_reason(ns, "secretless", "Starting", complaint).await?;
        ns.kubectl("delete baxoscluster shaped secretless").await?;

        ns.apply_cluster("lost", json!({"regions": regions(&["atlantis"])}))
            .await?;
        let complaint = "waits for a node with topology.kubernetes.io/region=atlantis";
        wait_for_reason(ns, "lost", "Starting", complaint).await?;
        ns.kubectl("delete baxoscluster lost").await?;

        ns.kubectl("create service clusterip demo --tcp 80").await?;
        let typos = json!({
            "regions": regions(&["atlantis"]),
            "storage": {"storageClassName": "no-such-class"},
        });
        ns.apply_cluster("demo", typos).await?;
        wait_for_reason(ns, "demo", "WriteFailed", "there is already a Service demo").await?;
        let foreign_service = ns.get("service/demo").await?;
        assert_eq!(foreign_service["spec"]["ports"][0]["port"], 80);
        ns.kubectl("delete service demo").await?;
        wait_for_reason(ns, "demo", "Starting", r#""no-such-class" not found"#).await?;

        let long = "a-region-with-a-name-that-is-far-too-long-for-a-statefulset";
        let nodes = json!({"topology.kubernetes.io/region": "us-east-1"});
        let region = json!({"name": long, "nodeSelector": nodes});
        change(ns, json!({"regions": [region]})).await?;
        eventually("claims of the wrong class", async || {
            let claims = each(ns, "pvc -l baxos.dev/cluster=demo", "name").await?;
            ensure!(claims.len() == 6);
            Ok(())
        })
        .await?;
        change(ns, json!({"storage": {"storageClassName": null}})).await?;
        for pod in ns.wait_ready("demo").await? {
            assert!(pod.name.starts_with("demo-a-region"), "{pod:?}");
            assert_eq!(pod.name.len(), 54, "{pod:?}");
        }
        Ok(())
    })
    .await
}
