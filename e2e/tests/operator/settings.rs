//! What the spec says reaches the running pods and their volumes, and outlasts a hand edit.

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Namespace, eventually, kubectl};
use serde_json::{Value, json};

use crate::stage::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn settings_reach_the_pods_hand_edits_are_put_right_and_then_nothing_is_written() -> Result<()>
{
    with_operator("settings", "", async |ns| {
        // These two are in no namespace, so they take its name, and go with it.
        let uid = kubectl("get namespace -o jsonpath={.metadata.uid}").arg(ns.name()).await?;
        let owner = json!({"apiVersion": "v1", "kind": "Namespace", "name": ns.name(), "uid": uid});
        let metadata = json!({"name": ns.name(), "ownerReferences": [owner]});
        let priority =
            json!({"apiVersion": "scheduling.k8s.io/v1", "kind": "PriorityClass", "metadata": metadata, "value": 1234});
        ns.apply(priority).await?;
        let mut class = kubectl("get storageclasses -o json").json().await?["items"][0].take();
        (class["metadata"], class["allowVolumeExpansion"]) = (metadata, true.into());
        ns.apply(class).await?;
        ns.kubectl(
            "create secret docker-registry registry --docker-server localhost --docker-username a --docker-password b",
        )
        .await?;

        let in_asia = json!({"key": "topology.kubernetes.io/region", "operator": "In", "values": ["ap-east-1"]});
        let terms = json!({"nodeSelectorTerms": [{"matchExpressions": [in_asia]}]});
        let toleration = json!({"key": "dedicated", "operator": "Equal", "value": "baxos", "effect": "NoExecute"});
        let pod = json!({
            "labels": {"team": "a"},
            "annotations": {"example.com/owner": "team a"},
            // The API server rewrites both quantities, which must not look like an edit.
            "resources": {"requests": {"cpu": "0.02"}, "limits": {"memory": "1024Mi"}},
            "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}},
            "tolerations": [toleration],
            "imagePullSecrets": [{"name": "registry"}],
            "priorityClassName": ns.name(),
        });
        let (storage, backup) =
            (json!({"storageClassName": ns.name()}), json!({"schedule": "@yearly", "claimName": "b"}));
        let writer = start(ns, json!({"pod": pod, "storage": storage, "networkPolicy": {}, "backup": backup})).await?;
        let in_asia = kubectl("get nodes -o name -l topology.kubernetes.io/region=ap-east-1").await?;
        for running in ns.wait_ready("demo").await? {
            let (metadata, spec) = (&running.json["metadata"], &running.json["spec"]);
            assert!(metadata["labels"]["team"] == "a" && metadata["annotations"]["example.com/owner"] == "team a");
            assert!(in_asia.contains(&running.node), "{}", running.node);
            assert!(spec["tolerations"].as_array().unwrap().contains(&toleration));
            assert_eq!((&spec["imagePullSecrets"], &spec["priority"]), (&pod["imagePullSecrets"], &json!(1234)));
            // As the kubelet has set them.
            let resources = &running.json["status"]["containerStatuses"][0]["resources"];
            assert!(resources["requests"]["cpu"] == "20m" && resources["limits"]["memory"] == "1Gi", "{resources}");
        }

        let pods = each(ns, PODS, "uid").await?;
        the_policy_selects_the_members_and_the_operator(ns).await?;
        change(ns, json!({"storage": {"size": "9Gi"}})).await?;
        ns.wait_ready("demo").await?;
        let sizes = ns.kubectl("get pvc -o jsonpath={.items[*].spec.resources.requests.storage}").await?;
        assert_eq!(sizes, "9Gi 9Gi 9Gi");
        hand_edits_are_put_right(ns).await?;
        a_pass_needs_no_right_to_write(ns).await?;
        assert_eq!(each(ns, PODS, "uid").await?, pods, "a pod was restarted");
        finish(ns, writer).await
    })
    .await
}

/// The test cluster enforces no policy, so this only has the API server evaluate the selectors.
async fn the_policy_selects_the_members_and_the_operator(ns: &Namespace) -> Result<()> {
    let selected = async |kind: &str, selector: &Value| {
        let labels = selector["matchLabels"]
            .as_object()
            .context("no labels")?
            .iter();
        let labels =
            Vec::from_iter(labels.map(|(key, value)| format!("{key}={}", text(value)))).join(",");
        anyhow::Ok(
            Vec::from_iter(each(ns, &format!("{kind} -l {labels}"), "name").await?).join(" "),
        )
    };
    let policy = ns.get("networkpolicy/demo").await?["spec"].take();
    let trusted = &policy["ingress"][0]["from"];
    assert_eq!(
        selected("pods", &policy["podSelector"]).await?,
        "demo-0 demo-1 demo-2"
    );
    assert_eq!(
        selected("pods", &trusted[0]["podSelector"]).await?,
        "demo-0 demo-1 demo-2"
    );
    assert_eq!(
        selected("namespaces", &trusted[2]["namespaceSelector"]).await?,
        ns.name()
    );
    assert!(
        selected("pods", &trusted[2]["podSelector"])
            .await?
            .starts_with("baxos-operator-")
    );
    assert_eq!(policy["ingress"][1]["ports"][0]["port"], CLIENT_PORT);
    Ok(())
}

async fn hand_edits_are_put_right(ns: &Namespace) -> Result<()> {
    let edits = [
        ("pdb/demo", "replace", "/spec/minAvailable", json!(0)),
        ("networkpolicy/demo", "remove", "/spec/ingress", Value::Null),
        (
            "cronjob/demo-backup",
            "replace",
            "/spec/schedule",
            json!("@monthly"),
        ),
        (
            "statefulset/demo",
            "replace",
            "/spec/template/spec/containers/0/image",
            json!("localhost/wrong"),
        ),
        (
            "statefulset/demo",
            "remove",
            "/spec/template/spec/containers/0/livenessProbe",
            Value::Null,
        ),
        // These two cannot be merged with what the operator wants: two ports would have one name.
        (
            "statefulset/demo",
            "replace",
            "/spec/template/spec/containers/0/ports/0/containerPort",
            json!(1234),
        ),
        ("service/demo", "replace", "/spec/ports/0/port", json!(1234)),
        (
            "statefulset/demo",
            "remove",
            "/metadata/labels/baxos.dev~1group",
            Value::Null,
        ),
        (
            "service/demo-peers",
            "remove",
            "/metadata/labels/baxos.dev~1cluster",
            Value::Null,
        ),
        (
            "service/demo",
            "replace",
            "/spec/selector",
            json!({"app": "other"}),
        ),
    ];
    ns.kubectl("annotate service demo example.com/added=kept")
        .await?;
    for (object, operation, path, value) in edits {
        let before = ns.get(object).await?.pointer(path).cloned().context(path)?;
        let patch = json!([{"op": operation, "path": path, "value": value}]).to_string();
        ns.kubectl("patch --type json")
            .arg(object)
            .arg("--patch")
            .arg(patch)
            .await?;
        if ["pdb", "networkpolicy", "cronjob"]
            .iter()
            .any(|kind| object.starts_with(kind))
        {
            prompt_a_pass(ns).await?;
        }
        eventually(&format!("{path} of {object} to be put right"), async || {
            let now = ns.get(object).await?;
            ensure!(
                now.pointer(path) == Some(&before),
                "it is {:?}",
                now.pointer(path)
            );
            Ok(())
        })
        .await?;
    }
    assert_eq!(
        ns.get("service/demo").await?["metadata"]["annotations"]["example.com/added"],
        "kept"
    );
    assert!(
        ns.kubectl("get events --field-selector reason=SpecReset")
            .await?
            .contains("the Service demo clashed")
    );

    let owned =
        "pdb/demo networkpolicy/demo cronjob/demo-backup statefulset/demo service/demo-peers";
    ns.kubectl("delete --cascade=orphan").words(owned).await?;
    eventually("the deleted objects", async || ns.get(owned).await).await?;
    ns.wait_ready("demo").await.map(drop)
}

/// Spares the test the wait for the pass that comes every 30 s.
async fn prompt_a_pass(ns: &Namespace) -> Result<()> {
    let stamp = format!("example.com/prompt={}", rand::random::<u64>());
    ns.kubectl("annotate --overwrite service demo-peers")
        .arg(stamp)
        .await
        .map(drop)
}

/// A write that changes nothing leaves no trace, unless it is refused.
async fn a_pass_needs_no_right_to_write(ns: &Namespace) -> Result<()> {
    let rules = json!([
        {"apiGroups": ["*"], "resources": ["*"], "verbs": ["get", "list", "watch"]},
        {"apiGroups": ["baxos.dev"], "resources": ["baxosclusters/status"], "verbs": ["patch"]},
    ]);
    ns.patch(
        &format!("role/baxos-operator-{}", ns.name()),
        json!({"rules": rules}),
    )
    .await?;
    // This takes a whole pass to be observed, and asks for no write.
    change(ns, json!({"storage": {"whenScaled": "Retain"}})).await?;
    ns.wait_ready("demo").await.map(drop)
}
