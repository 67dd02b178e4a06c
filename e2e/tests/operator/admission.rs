//! Manifests that are wrong, and clusters that cannot be what they ask for.

use anyhow::{Result, ensure};
use baxos_e2e::{eventually, in_namespace, install_crds};
use serde_json::{Value, json};

use crate::stage::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn the_api_server_refuses_what_the_offline_check_refuses_and_changes_that_cannot_be_made()
-> Result<()> {
    install_crds().await?;
    in_namespace("admission", async |ns| {
        for case in
            serde_saphyr::from_str::<Vec<Value>>(include_str!("../../../crds/tests/refused.yaml"))?
        {
            let refusal = ns
                .apply_cluster(
                    case["name"].as_str().unwrap_or("demo"),
                    case["spec"].clone(),
                )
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
            let refusal = ns.patch(DEMO, json!({"spec": spec})).refusal().await?;
            assert!(refusal.contains(says), "{refusal}");
        }
        assert!(
            ns.kubectl("scale baxoscluster demo --replicas=0")
                .refusal()
                .await?
                .contains("from 3 to 9")
        );
        assert!(
            ns.kubectl("explain baxoscluster.spec.storage.whenDeleted")
                .await?
                .contains("resumes the cluster")
        );
        Ok(())
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn a_cluster_that_cannot_run_says_why_and_disturbs_no_other() -> Result<()> {
    with_operator("mistakes", "", async |ns| {
        // The schema lets a number through, and the Rust type does not.
        ns.apply_cluster("unfit", json!({"regions": regions(&["a"]), "experiments": {"wan": 7}})).await?;
        ns.apply_cluster("shaped", json!({"experiments": {"enabled": true}})).await?;
        wait_for_reason(ns, "unfit", "InvalidSpec", "wan must be aws").await?;
        wait_for_reason(ns, "shaped", "Starting", "violates PodSecurity").await?;
        let redis = json!({"passwordSecret": {"name": "absent", "key": "password"}});
        ns.apply_cluster("secretless", json!({"stateMachine": {"redis": redis}})).await?;
        wait_for_reason(ns, "secretless", "Starting", r#"secret "absent" not found"#).await?;
        ns.kubectl("delete baxoscluster shaped secretless").await?;

        ns.apply_cluster("lost", json!({"regions": regions(&["atlantis"])})).await?;
        wait_for_reason(ns, "lost", "Starting", "waits for a node with topology.kubernetes.io/region=atlantis").await?;
        ns.kubectl("delete baxoscluster lost").await?;

        ns.kubectl("create service clusterip demo --tcp 80").await?;
        let typos = json!({"regions": regions(&["atlantis"]), "storage": {"storageClassName": "no-such-class"}});
        ns.apply_cluster("demo", typos).await?;
        wait_for_reason(ns, "demo", "WriteFailed", "there is already a Service demo").await?;
        assert_eq!(ns.get("service/demo").await?["spec"]["ports"][0]["port"], 80);
        ns.kubectl("delete service demo").await?;
        wait_for_reason(ns, "demo", "Starting", r#""no-such-class" not found"#).await?;

        let long = "a-region-with-a-name-that-is-far-too-long-for-a-statefulset";
        let region = json!({"name": long, "nodeSelector": {"topology.kubernetes.io/region": "us-east-1"}});
        change(ns, json!({"regions": [region]})).await?;
        eventually("claims of the wrong class", async || {
            ensure!(each(ns, "pvc -l baxos.dev/cluster=demo", "name").await?.len() == 6);
            Ok(())
        })
        .await?;
        change(ns, json!({"storage": {"storageClassName": null}})).await?;
        let pods = ns.wait_ready("demo").await?;
        assert!(pods.iter().all(|pod| pod.name.starts_with("demo-a-region") && pod.name.len() == 54), "{pods:?}");
        Ok(())
    })
    .await
}
