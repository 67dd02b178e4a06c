//! A cluster that is left alone, paused, deleted and applied again; and the operator's own life.

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Namespace, eventually, kubectl};
use serde_json::json;

use crate::stage::*;

const OWNED: &str =
    "pods,pvc,statefulsets,services,secrets,pdb,networkpolicies -l baxos.dev/cluster=demo";

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn a_cluster_rests_pauses_and_resumes_over_its_volumes_until_the_spec_lets_them_go()
-> Result<()> {
    with_operator("lifecycle", "--set replicas=2", async |ns| {
        let writer = start(ns, json!({"networkPolicy": {}})).await?;
        let members = voters(ns).await?;
        let table = ns.kubectl("get bxc demo --no-headers").await?;
        let columns: Vec<_> = table.split_whitespace().take(5).collect();
        assert_eq!(columns, ["demo", "3", "3", "True", "Ready"]);
        a_standby_takes_over_and_writes_nothing(ns).await?;

        let claims = each(ns, "pvc", "uid").await?;
        change(ns, json!({"paused": true, "replicas": 5})).await?;
        wait_for_reason(ns, "demo", "Paused", "growing the StatefulSet demo to 5").await?;
        assert_eq!(ns.get("statefulset/demo").await?["spec"]["replicas"], 3);

        // At once, so that the new resource meets the remains of the old.
        ns.kubectl("delete").arg(DEMO).await?;
        ns.apply_cluster("demo", json!({"storage": {"whenDeleted": "Delete"}}))
            .await?;
        ns.wait_ready("demo").await?;
        assert_eq!(voters(ns).await?, members);
        assert_eq!(each(ns, "pvc", "uid").await?, claims);
        finish(ns, writer).await?;

        ns.kubectl("delete").arg(DEMO).await?;
        let writer = start(ns, json!({})).await?;
        assert!(each(ns, "pvc", "uid").await?.is_disjoint(&claims));
        finish(ns, writer).await?;
        kubectl("delete namespace --timeout 3m")
            .arg(ns.name())
            .await
            .map(drop)
    })
    .await
}

async fn a_standby_takes_over_and_writes_nothing(ns: &Namespace) -> Result<()> {
    let holder = async || {
        let lease = ns.get("lease/baxos-operator").await?;
        anyhow::Ok(text(&lease["spec"]["holderIdentity"]))
    };
    let versions = async || {
        let own = ns.get(DEMO).await?["metadata"]["resourceVersion"].take();
        anyhow::Ok((own, each(ns, OWNED, "resourceVersion").await?))
    };

    // Kubernetes' own controllers are the last to write, when they count the ready pods.
    ns.kubectl("wait statefulset/demo --for=jsonpath={.status.availableReplicas}=3 --timeout 3m")
        .await?;
    ns.kubectl("wait pdb/demo --for=jsonpath={.status.currentHealthy}=3 --timeout 3m")
        .await?;
    let first = holder().await?;
    let before = versions().await?;

    ns.kubectl("delete pod").arg(&first).await?;
    eventually("a whole reconcile by the next operator", async || {
        let next = holder().await?;
        ensure!(
            !next.is_empty() && next != first,
            "{next:?} holds the Lease"
        );

        let pod = format!("/api/v1/namespaces/{}/pods/{next}", ns.name());
        let metrics = kubectl("get --raw")
            .arg(format!("{pod}:2381/proxy/metrics"))
            .await?;
        ensure!(metrics.contains("baxos_operator_leader 1"));
        metrics
            .find(r#"baxos_operator_reconciles_total{controller="cluster",outcome="ok"}"#)
            .context("no reconcile yet")
    })
    .await?;
    assert_eq!(
        versions().await?,
        before,
        "a settled cluster was written to"
    );
    Ok(())
}
