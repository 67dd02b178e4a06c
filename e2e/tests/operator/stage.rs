//! A cluster named `demo` under load, and ways to look at it and to hurt it.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
pub(crate) use baxos_e2e::{CLIENT_PORT, PEER_PORT};
use baxos_e2e::{Namespace, Writer, eventually, in_namespace};
use baxos_proto::admin::{Phase, StatusRequest, admin_client::AdminClient};
use baxos_proto::{Pem, channel};
use serde_json::{Value, json};

pub(crate) const DEMO: &str = "baxoscluster/demo";
pub(crate) const PODS: &str = "pods -l baxos.dev/cluster=demo";

/// Runs `test` beside an operator, in a namespace that enforces the `restricted` standard.
pub(crate) async fn with_operator(
    name: &str,
    flags: &str,
    test: impl AsyncFnOnce(&Namespace) -> Result<()>,
) -> Result<()> {
    in_namespace(name, async |ns| {
        ns.kubectl("label namespace")
            .arg(ns.name())
            .arg("pod-security.kubernetes.io/enforce=restricted")
            .await?;
        ns.install_operator(flags).await?;
        test(ns).await
    })
    .await
}

/// The value of `spec.regions`.
pub(crate) fn regions(names: &[&str]) -> Value {
    names.iter().map(|name| json!({"name": name})).collect()
}

/// Applies `demo`, and gives a client that writes through its Service.
pub(crate) async fn start(ns: &Namespace, spec: Value) -> Result<Writer> {
    ns.apply_cluster("demo", spec).await?;
    ns.wait_ready("demo").await?;
    let writer = Writer::start(&[ns.service("demo", CLIENT_PORT)])?;
    writer.wait_for_more(10).await?;
    Ok(writer)
}

/// Checks that writes go on, that none was lost, and that the replicas agree with each other and
/// with the status.
pub(crate) async fn finish(ns: &Namespace, writer: Writer) -> Result<()> {
    writer.wait_for_more(10).await?;
    let written = writer.stop().await;
    let pods = ns.wait_ready("demo").await?;

    let status = ns.get(DEMO).await?["status"].take();
    let tls = secret(ns, "demo-peer-tls").await?.client()?;
    for pod in &pods {
        written.verify(&pod.address(CLIENT_PORT)).await?;
        let address = host(ns, &pod.name, PEER_PORT);
        let mut admin = AdminClient::new(channel(&address, Some(tls.clone()))?);
        let own = admin.status(StatusRequest {}).await?.into_inner();
        assert_eq!(status["clusterId"], format!("{:016x}", own.cluster_id));
        assert_eq!(own.phase(), Phase::Voter);
        assert_eq!(own.members.len(), pods.len());
    }
    Ok(())
}

/// `HOST:PORT` of one of `demo`'s pods, by the name that outlives it.
pub(crate) fn host(ns: &Namespace, pod: &str, port: u16) -> String {
    ns.service(&format!("{pod}.demo-peers"), port)
}

/// Merges these fields into `demo`'s spec.
pub(crate) async fn change(ns: &Namespace, spec: Value) -> Result<()> {
    ns.patch(DEMO, json!({"spec": spec})).await.map(drop)
}

/// Waits until the `Ready` condition of the present spec has this reason, and these words in its
/// message.
pub(crate) async fn wait_for_reason(
    ns: &Namespace,
    cluster: &str,
    reason: &str,
    words: &str,
) -> Result<()> {
    eventually(&format!("{cluster} to say {reason}: {words}"), async || {
        let found = ns.get(&format!("baxoscluster/{cluster}")).await?;
        let ready = &found["status"]["conditions"][0];
        let says = ready["reason"] == reason && text(&ready["message"]).contains(words);
        let is_current = ready["observedGeneration"] == found["metadata"]["generation"];
        ensure!(says && is_current, "{ready}");
        Ok(())
    })
    .await
}

/// The id of each voter, by name.
pub(crate) async fn voters(ns: &Namespace) -> Result<BTreeMap<String, String>> {
    let members = ns.get(DEMO).await?["status"]["members"].take();
    let mut voters = BTreeMap::new();
    for member in members.as_array().context("no members")? {
        if member["role"] == "Voter" {
            voters.insert(text(&member["name"]), text(&member["id"]));
        }
    }
    Ok(voters)
}

/// Waits until each of `pods` votes under another id than `before`, and the cluster is ready.
pub(crate) async fn wait_replaced(
    ns: &Namespace,
    before: &BTreeMap<String, String>,
    pods: &[&str],
) -> Result<()> {
    eventually("new members", async || {
        let now = voters(ns).await?;
        for &pod in pods {
            let is_new = now.get(pod).is_some_and(|id| *id != before[pod]);
            ensure!(is_new, "{now:?}");
        }
        Ok(())
    })
    .await?;
    ns.wait_ready("demo").await.map(drop)
}

/// One field of the metadata of each of `objects`, such as `pvc`.
pub(crate) async fn each(ns: &Namespace, objects: &str, field: &str) -> Result<BTreeSet<String>> {
    let list = ns.get(objects).await?;
    let items = list["items"].as_array().context("not a list")?;
    let values = items.iter().map(|item| text(&item["metadata"][field]));
    Ok(values.collect())
}

/// The messages of the events of `demo` that have one of `reasons`, oldest first.
pub(crate) async fn events(ns: &Namespace, reasons: &[&str]) -> Result<Vec<String>> {
    let list = ns
        .get("events --field-selector involvedObject.kind=BaxosCluster,involvedObject.name=demo")
        .await?;
    let all = list["items"].as_array().context("not a list")?.iter();
    let mut events: Vec<_> = all
        .filter(|event| reasons.iter().any(|reason| event["reason"] == *reason))
        .collect();

    events.sort_by_key(|event| {
        let version = text(&event["metadata"]["resourceVersion"]);
        version.parse::<u64>().ok()
    });
    Ok(events.iter().map(|event| text(&event["message"])).collect())
}

/// The three files of a TLS Secret.
pub(crate) async fn secret(ns: &Namespace, name: &str) -> Result<Pem> {
    let template = r#"go-template={{range $file, $text := .data}}{{base64decode $text}}|{{end}}"#;
    let files = ns
        .kubectl("get secret")
        .arg(name)
        .arg("-o")
        .arg(template)
        .await?;
    let [ca, certificate, key, _] = files.split('|').collect::<Vec<_>>()[..] else {
        anyhow::bail!("{name} lacks files")
    };
    Ok(Pem {
        ca: ca.into(),
        certificate: certificate.into(),
        key: key.into(),
    })
}

/// The operator gets no time to finish its reconcile.
pub(crate) async fn kill_operator(ns: &Namespace) -> Result<()> {
    ns.kubectl("delete pod -l app.kubernetes.io/name=baxos-operator --grace-period 1 --wait=false")
        .await
        .map(drop)
}

/// Runs a shell script in the top directory of a claim's volume, and gives its output.
pub(crate) async fn on_volume(ns: &Namespace, claim: &str, script: &str) -> Result<String> {
    let container = json!({
        "name": "shell",
        "image": "localhost/busybox:test",
        "command": ["/bin/busybox", "sh", "-ec", format!("cd /volume; {script}")],
        "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [{"name": "volume", "mountPath": "/volume"}],
    });
    let pod = json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"generateName": "visitor-"},
        "spec": {
            "restartPolicy": "Never",
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": 65532,
                "runAsGroup": 65532,
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [container],
            "volumes": [{"name": "volume", "persistentVolumeClaim": {"claimName": claim}}],
        },
    });

    let name = ns
        .kubectl("create -o name -f -")
        .stdin(pod.to_string())
        .await?;
    ns.kubectl("wait --for=jsonpath={.status.phase}=Succeeded --timeout 3m")
        .arg(&name)
        .await?;
    let output = ns.kubectl("logs").arg(&name).await?;

    // Even a pod that has ended holds its claim.
    ns.kubectl("delete --wait=false").arg(&name).await?;
    Ok(output)
}

/// Runs `script` on the volume of each of `pods`, and then restarts them all at once.
///
/// The operator is paused meanwhile. A running replica finds the damage by itself, and could
/// otherwise be replaced before the next volume is reached.
pub(crate) async fn damage(ns: &Namespace, pods: &[&str], script: &str) -> Result<()> {
    change(ns, json!({"paused": true})).await?;
    eventually("the operator to pause", async || {
        let cluster = ns.get(DEMO).await?;
        ensure!(cluster["status"]["observedGeneration"] == cluster["metadata"]["generation"]);
        Ok(())
    })
    .await?;

    let visits = pods
        .iter()
        .map(async |pod| on_volume(ns, &format!("data-{pod}"), script).await);
    futures::future::try_join_all(visits).await?;
    ns.kubectl("delete pod --grace-period 1").args(pods).await?;
    change(ns, json!({"paused": false})).await
}

/// A JSON string's content. Anything else is empty.
pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}
