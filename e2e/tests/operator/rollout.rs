//! Changes that restart the members.

use anyhow::{Result, ensure};
use baxos_e2e::{Namespace, Pod, eventually};
use serde_json::json;

use crate::stage::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn a_bad_change_stops_at_one_member_and_a_good_one_replaces_it_first() -> Result<()> {
    with_operator("roll", "", async |ns| {
        let regions = regions(&["us-east-1", "eu-west-1", "us-west-1"]);
        let writer = start(ns, json!({"regions": regions})).await?;
        let sets = each(ns, "statefulsets", "uid").await?;
        let members = voters(ns).await?;
        let first_pods = each(ns, PODS, "uid").await?;
        let untouched = async || {
            let pods = each(ns, PODS, "uid").await?;
            anyhow::Ok(pods.intersection(&first_pods).count())
        };

        make_unschedulable_and_revert(ns).await?;
        assert_eq!(untouched().await?, 2);

        change(ns, json!({"image": "localhost/baxos:missing"})).await?;
        let cause = "cannot pull the image localhost/baxos:missing";
        wait_for_reason(ns, "demo", "Updating", cause).await?;
        writer.wait_for_more(20).await?;
        assert_eq!(untouched().await?, 2);

        roll_out_a_good_change(ns).await?;
        assert_eq!(each(ns, "statefulsets", "uid").await?, sets);
        assert_eq!(voters(ns).await?, members);
        finish(ns, writer).await
    })
    .await
}

async fn make_unschedulable_and_revert(ns: &Namespace) -> Result<()> {
    let nowhere = json!({"matchExpressions": [{"key": "no-such-label", "operator": "Exists"}]});
    let affinity = json!({"nodeAffinity": {
        "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [nowhere]},
    }});
    change(ns, json!({"pod": {"affinity": affinity}})).await?;
    wait_for_reason(ns, "demo", "Updating", "nodes are available").await?;

    change(ns, json!({"pod": {"affinity": null}})).await?;
    ns.wait_ready("demo").await.map(drop)
}

/// Starts with one member down.
async fn roll_out_a_good_change(ns: &Namespace) -> Result<()> {
    let earlier_steps = events(ns, &["Updating"]).await?.len();
    // These replace the default requests. Without one for CPU, a pod has the least weight that
    // there is, and on a busy node it answers neither its probes nor the operator.
    let requests = json!({"cpu": "60m", "memory": "80Mi"});
    let spec = json!({
        "image": "localhost/baxos:next",
        "pod": {"labels": {"team": "a"}, "resources": {"requests": requests}},
        "tracing": {"endpoint": "http://127.0.0.1:4317", "sampleRatio": 0},
    });
    change(ns, spec).await?;

    let is_updated = |pod: &Pod| pod.json["metadata"]["labels"]["team"] == "a";
    let pods = eventually("every pod to be updated", async || {
        let pods = ns.pods("demo").await?;
        let ready = pods.iter().filter(|pod| pod.ready).count();
        assert!(ready >= 2, "two members are down at once");
        ensure!(pods.len() == 3 && pods.iter().all(is_updated));
        Ok(pods)
    })
    .await?;

    let replica = &pods[0].json["spec"]["containers"][0];
    assert_eq!(replica["image"], "localhost/baxos:next");
    assert_eq!(replica["resources"]["requests"], requests);
    let variables = replica["env"].to_string();
    assert!(variables.contains("OTEL_EXPORTER_OTLP_ENDPOINT"));

    ns.wait_ready("demo").await?;
    let mut restarts = events(ns, &["Updating"]).await?.split_off(earlier_steps);
    restarts.retain(|step| step.starts_with("restarting"));
    assert_eq!(restarts.len(), 3, "{restarts:?}");
    let first = &restarts[0];
    assert!(first.ends_with("which does not serve"), "{restarts:?}");
    Ok(())
}
