//! What the spec says reaches the running pods and their volumes, and outlasts a hand edit.

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Namespace, Pod, eventually, kubectl};
use serde_json::{Value, json};

use crate::stage::*;

const PRIORITY: u64 = 1234;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn settings_reach_the_pods_hand_edits_are_undone_and_then_nothing_is_written() -> Result<()> {
    with_operator("settings", "", async |ns| {
        create_what_the_spec_names(ns).await?;
        let settings = pod_settings(ns);
        let spec = json!({
            "pod": settings,
            "storage": {"storageClassName": ns.name()},
            "networkPolicy": {},
            "backup": {"schedule": "@yearly", "claimName": "b"},
        });
        let writer = start(ns, spec).await?;

        let nodes_in_asia =
            kubectl("get nodes -o name -l topology.kubernetes.io/region=ap-east-1").await?;
        for pod in ns.wait_ready("demo").await? {
            assert!(nodes_in_asia.contains(&pod.node), "{}", pod.node);
            assert_has_settings(&pod, &settings);
        }

        let pods = each(ns, PODS, "uid").await?;
        the_policy_selects_the_members_and_the_operator(ns).await?;

        change(ns, json!({"storage": {"size": "9Gi"}})).await?;
        ns.wait_ready("demo").await?;
        let sizes = ns
            .kubectl("get pvc -o jsonpath={.items[*].spec.resources.requests.storage}")
            .await?;
        assert_eq!(sizes, "9Gi 9Gi 9Gi");

        hand_edits_are_undone(ns).await?;
        a_reconcile_needs_no_right_to_write(ns).await?;
        assert_eq!(each(ns, PODS, "uid").await?, pods, "a pod was restarted");
        finish(ns, writer).await
    })
    .await
}

/// A PriorityClass, a StorageClass whose volumes can grow, and a pull Secret.
async fn create_what_the_spec_names(ns: &Namespace) -> Result<()> {
    // The classes are in no namespace, so they take this one's name, and go with it.
    let uid = kubectl("get namespace -o jsonpath={.metadata.uid}")
        .arg(ns.name())
        .await?;
    let owner = json!({"apiVersion": "v1", "kind": "Namespace", "name": ns.name(), "uid": uid});
    let metadata = json!({"name": ns.name(), "ownerReferences": [owner]});

    let priority = json!({
        "apiVersion": "scheduling.k8s.io/v1",
        "kind": "PriorityClass",
        "metadata": metadata,
        "value": PRIORITY,
    });
    ns.apply(priority).await?;

    let mut class = kubectl("get storageclasses -o json").json().await?["items"][0].take();
    class["metadata"] = metadata;
    class["allowVolumeExpansion"] = true.into();
    ns.apply(class).await?;

    ns.kubectl("create secret docker-registry registry --docker-server localhost")
        .words("--docker-username a --docker-password b")
        .await?;
    Ok(())
}

/// The value of `spec.pod`.
fn pod_settings(ns: &Namespace) -> Value {
    let in_asia = json!({
        "key": "topology.kubernetes.io/region",
        "operator": "In",
        "values": ["ap-east-1"],
    });
    let terms = json!({"nodeSelectorTerms": [{"matchExpressions": [in_asia]}]});
    json!({
        "labels": {"team": "a"},
        "annotations": {"example.com/owner": "team a"},
        // The API server rewrites both quantities, which must not look like an edit.
        "resources": {"requests": {"cpu": "0.02"}, "limits": {"memory": "1024Mi"}},
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}},
        "tolerations": [
            {"key": "dedicated", "operator": "Equal", "value": "baxos", "effect": "NoExecute"},
        ],
        "imagePullSecrets": [{"name": "registry"}],
        "priorityClassName": ns.name(),
    })
}

fn assert_has_settings(pod: &Pod, settings: &Value) {
    let metadata = &pod.json["metadata"];
    assert_eq!(metadata["labels"]["team"], "a");
    assert_eq!(metadata["annotations"]["example.com/owner"], "team a");

    let spec = &pod.json["spec"];
    let tolerations = spec["tolerations"].as_array().unwrap();
    assert!(tolerations.contains(&settings["tolerations"][0]));
    assert_eq!(spec["imagePullSecrets"], settings["imagePullSecrets"]);
    assert_eq!(spec["priority"], PRIORITY);

    // As the kubelet has set them.
    let resources = &pod.json["status"]["containerStatuses"][0]["resources"];
    assert_eq!(resources["requests"]["cpu"], "20m");
    assert_eq!(resources["limits"]["memory"], "1Gi");
}

/// The names of the objects of a kind that a selector matches, with spaces between.
async fn selected(ns: &Namespace, kind: &str, selector: &Value) -> Result<String> {
    let mut labels = Vec::new();
    for (key, value) in selector["matchLabels"].as_object().context("no labels")? {
        labels.push(format!("{key}={}", text(value)));
    }
    let names = each(ns, &format!("{kind} -l {}", labels.join(",")), "name").await?;
    Ok(Vec::from_iter(names).join(" "))
}

/// The test cluster enforces no policy, so this only has the API server evaluate the selectors.
async fn the_policy_selects_the_members_and_the_operator(ns: &Namespace) -> Result<()> {
    let policy = ns.get("networkpolicy/demo").await?["spec"].take();
    let trusted = &policy["ingress"][0]["from"];

    let protected = selected(ns, "pods", &policy["podSelector"]).await?;
    assert_eq!(protected, "demo-0 demo-1 demo-2");
    let peers = selected(ns, "pods", &trusted[0]["podSelector"]).await?;
    assert_eq!(peers, "demo-0 demo-1 demo-2");

    let namespaces = selected(ns, "namespaces", &trusted[2]["namespaceSelector"]).await?;
    assert_eq!(namespaces, ns.name());
    let operator = selected(ns, "pods", &trusted[2]["podSelector"]).await?;
    assert!(operator.starts_with("baxos-operator-"));
    assert_eq!(policy["ingress"][1]["ports"][0]["port"], CLIENT_PORT);
    Ok(())
}

/// A change that a person makes to one of the operator's objects.
struct Edit {
    object: &'static str,
    /// A JSON pointer.
    path: String,
    /// `None` removes the field.
    value: Option<Value>,
}

fn replace(object: &'static str, path: &str, value: Value) -> Edit {
    Edit {
        object,
        path: path.to_owned(),
        value: Some(value),
    }
}

fn remove(object: &'static str, path: &str) -> Edit {
    Edit {
        object,
        path: path.to_owned(),
        value: None,
    }
}

/// Makes the edit, and waits until the field is as it was.
async fn expect_undone(ns: &Namespace, edit: Edit) -> Result<()> {
    let Edit {
        object,
        path,
        value,
    } = edit;
    let original = ns.get(object).await?;
    let before = original.pointer(&path).with_context(|| path.clone())?;

    let operation = if value.is_some() { "replace" } else { "remove" };
    let patch = json!([{"op": operation, "path": path, "value": value}]).to_string();
    ns.kubectl("patch --type json")
        .args([object, "--patch", &patch])
        .await?;
    let unwatched = ["pdb", "networkpolicy", "cronjob"];
    if unwatched.iter().any(|kind| object.starts_with(kind)) {
        prompt_a_reconcile(ns).await?;
    }

    eventually(&format!("{path} of {object} to be restored"), async || {
        let found = ns.get(object).await?;
        let now = found.pointer(&path);
        ensure!(now == Some(before), "it is {now:?}");
        Ok(())
    })
    .await
}

async fn hand_edits_are_undone(ns: &Namespace) -> Result<()> {
    const SET: &str = "statefulset/demo";
    let container = |field| format!("/spec/template/spec/containers/0/{field}");
    let edits = [
        replace("pdb/demo", "/spec/minAvailable", json!(0)),
        remove("networkpolicy/demo", "/spec/ingress"),
        replace("cronjob/demo-backup", "/spec/schedule", json!("@monthly")),
        replace(SET, &container("image"), json!("localhost/wrong")),
        remove(SET, &container("livenessProbe")),
        // These two cannot be merged with what the operator wants: two ports would have one name.
        replace(SET, &container("ports/0/containerPort"), json!(1234)),
        replace("service/demo", "/spec/ports/0/port", json!(1234)),
        remove(SET, "/metadata/labels/baxos.dev~1group"),
        remove("service/demo-peers", "/metadata/labels/baxos.dev~1cluster"),
        replace("service/demo", "/spec/selector", json!({"app": "other"})),
    ];
    ns.kubectl("annotate service demo example.com/added=kept")
        .await?;
    for edit in edits {
        expect_undone(ns, edit).await?;
    }

    let service = ns.get("service/demo").await?;
    let annotations = &service["metadata"]["annotations"];
    assert_eq!(annotations["example.com/added"], "kept");
    let resets = ns.kubectl("get events --field-selector reason=SpecReset");
    assert!(resets.await?.contains("the Service demo clashed"));

    let owned =
        "pdb/demo networkpolicy/demo cronjob/demo-backup statefulset/demo service/demo-peers";
    ns.kubectl("delete --cascade=orphan").words(owned).await?;
    eventually("the deleted objects", async || ns.get(owned).await).await?;
    ns.wait_ready("demo").await.map(drop)
}

/// Spares the test the wait for the reconcile that comes every 30 s.
async fn prompt_a_reconcile(ns: &Namespace) -> Result<()> {
    let stamp = format!("example.com/prompt={}", rand::random::<u64>());
    ns.kubectl("annotate --overwrite service demo-peers")
        .arg(stamp)
        .await
        .map(drop)
}

/// A write that changes nothing leaves no trace, unless it is refused.
async fn a_reconcile_needs_no_right_to_write(ns: &Namespace) -> Result<()> {
    let rules = json!([
        {"apiGroups": ["*"], "resources": ["*"], "verbs": ["get", "list", "watch"]},
        {"apiGroups": ["baxos.dev"], "resources": ["baxosclusters/status"], "verbs": ["patch"]},
    ]);
    let role = format!("role/baxos-operator-{}", ns.name());
    ns.patch(&role, json!({"rules": rules})).await?;

    // This takes a whole reconcile to be observed, and asks for no write.
    change(ns, json!({"storage": {"whenScaled": "Retain"}})).await?;
    ns.wait_ready("demo").await.map(drop)
}
