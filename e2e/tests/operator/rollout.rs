//! Changes that restart the members.

use anyhow::{Result, ensure};
use baxos_e2e::eventually;
use serde_json::json;

use crate::stage::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn a_bad_change_stops_at_one_member_and_a_good_one_rolls_through_the_sick_member_first()
-> Result<()> {
    with_operator("roll", "", async |ns| {
        let writer = start(ns, json!({"regions": regions(&["us-east-1", "eu-west-1", "us-west-1"])})).await?;
        let (sets, members) = (each(ns, "statefulsets", "uid").await?, voters(ns).await?);
        let pods = each(ns, PODS, "uid").await?;
        let untouched = async || anyhow::Ok(each(ns, PODS, "uid").await?.intersection(&pods).count());

        let nowhere = json!([{"matchExpressions": [{"key": "no-such-label", "operator": "Exists"}]}]);
        let affinity =
            json!({"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": nowhere}}});
        change(ns, json!({"pod": {"affinity": affinity}})).await?;
        wait_for_reason(ns, "demo", "Updating", "nodes are available").await?;
        change(ns, json!({"pod": {"affinity": null}})).await?;
        ns.wait_ready("demo").await?;
        assert_eq!(untouched().await?, 2);

        change(ns, json!({"image": "localhost/baxos:missing"})).await?;
        wait_for_reason(ns, "demo", "Updating", "cannot pull the image localhost/baxos:missing").await?;
        writer.wait_for_more(20).await?;
        assert_eq!(untouched().await?, 2);

        let settings = json!({"labels": {"team": "a"}, "resources": {"requests": {"memory": "80Mi"}}});
        let tracing = json!({"endpoint": "http://127.0.0.1:4317", "sampleRatio": 0});
        let earlier = events(ns, &["Updating"]).await?.len();
        change(ns, json!({"image": "localhost/baxos:next", "pod": settings, "tracing": tracing})).await?;
        let updated = eventually("every pod to be updated", async || {
            let pods = ns.pods("demo").await?;
            assert!(pods.iter().filter(|pod| pod.ready).count() >= 2, "two members are down at once");
            ensure!(pods.len() == 3 && pods.iter().all(|pod| pod.json["metadata"]["labels"]["team"] == "a"));
            Ok(pods)
        });
        let replica = updated.await?[0].json["spec"]["containers"][0].clone();
        assert_eq!(replica["image"], "localhost/baxos:next");
        assert_eq!(replica["resources"]["requests"]["memory"], "80Mi");
        assert!(replica["env"].to_string().contains("OTEL_EXPORTER_OTLP_ENDPOINT"));
        ns.wait_ready("demo").await?;
        let steps = events(ns, &["Updating"]).await?.split_off(earlier);
        let restarts: Vec<_> = steps.iter().filter(|step| step.starts_with("restarting")).collect();
        assert!(restarts.len() == 3 && restarts[0].ends_with("which does not serve"), "{restarts:?}");
        assert_eq!((each(ns, "statefulsets", "uid").await?, voters(ns).await?), (sets, members));
        finish(ns, writer).await
    })
    .await
}
