//! What can go wrong around an attack. The cases share one cluster, and a client writes to it
//! throughout.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use baxos_e2e::{CLIENT_PORT, Namespace, Pod, Writer, eventually, in_namespace};
use serde_json::{Value, json};

use crate::lab::{Witness, inject, restarts, wait_measured, wait_status};

const WITNESS: &str = "lab-eu-west-1-0";
const VICTIM: &str = "lab-us-east-1-0";
const BYSTANDER: &str = "lab-us-west-1-0";
/// Round trips from the witness, in milliseconds.
const TO_VICTIM: u64 = 60;
const TO_BYSTANDER: u64 = 40;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn faults_add_up_follow_their_victim_and_end_on_time() -> Result<()> {
    in_namespace("faults", async |ns| {
        ns.install_operator("").await?;
        let regions = ["eu-west-1", "us-east-1", "us-west-1"].map(|name| json!({"name": name}));
        let wan = json!({
            "eu-west-1": {"us-east-1": "60ms", "us-west-1": "40ms"},
            "us-east-1": {"us-west-1": "10ms"},
        });
        let spec = json!({"regions": regions, "experiments": {"enabled": true, "wan": wan}});
        ns.apply_cluster("lab", spec).await?;
        ns.wait_ready("lab").await?;

        let witness = Witness::join(ns, &pod(ns, WITNESS).await?).await?;
        let endpoint = pod(ns, WITNESS).await?.address(CLIENT_PORT);
        let writer = Writer::start(&[&endpoint])?;

        what_may_not_run_is_refused(ns).await?;
        attacks_add_to_the_wan_and_a_deleted_one_is_gone_at_once(ns, &witness).await?;
        a_cut_restarts_nothing_and_ends_without_the_operator(ns, &witness).await?;
        a_crashed_replica_stays_down_and_another_fault_follows_it(ns, &witness).await?;

        ns.wait_ready("lab").await?;
        writer.wait_for_more(5).await?;
        let written = writer.stop().await;
        let victim = pod(ns, VICTIM).await?;
        written.verify(&victim.address(CLIENT_PORT)).await
    })
    .await
}

async fn pod(ns: &Namespace, name: &str) -> Result<Pod> {
    let pods = ns.pods("lab").await?;
    let found = pods.into_iter().find(|pod| pod.name == name);
    found.with_context(|| format!("no pod {name}"))
}

/// A long attack on the victim, with `fields` laid over it.
fn attack(fields: Value) -> Value {
    let mut spec = json!({"cluster": "lab", "target": {"pods": [VICTIM]}, "duration": "10m"});
    for (name, value) in fields.as_object().expect("an object") {
        spec[name] = value.clone();
    }
    spec
}

/// Applies an attack that must not be injected, and checks what its status says.
async fn expect_outcome(
    ns: &Namespace,
    name: &str,
    fields: Value,
    phase: &str,
    reason: &str,
) -> Result<()> {
    ns.apply_resource("BaxosAttack", name, attack(fields))
        .await?;
    let object = format!("baxosattack/{name}");
    let status = wait_status(ns, &object, |status| status["phase"].is_string()).await?;

    let injected = &status["conditions"][0];
    ensure!(status["phase"] == phase, "{status}");
    ensure!(injected["status"] == "False", "{status}");
    ensure!(injected["reason"] == reason, "{status}");
    Ok(())
}

async fn what_may_not_run_is_refused(ns: &Namespace) -> Result<()> {
    ns.apply_cluster("plain", json!({"paused": true})).await?;
    let opted_out = json!({"cluster": "plain", "crash": {}});
    expect_outcome(ns, "opted-out", opted_out, "Refused", "NotOptedIn").await?;
    let early = json!({"cluster": "absent", "crash": {}});
    expect_outcome(ns, "early", early, "Pending", "NoCluster").await?;
    let majority = json!({"target": {"random": {"count": 2}}, "crash": {}});
    expect_outcome(ns, "majority", majority, "Refused", "WouldLoseMajority").await?;
    let nobody = json!({"target": {"selector": {"matchLabels": {"a": "b"}}}, "crash": {}});
    expect_outcome(ns, "nobody", nobody, "Failed", "NoTarget").await?;

    let two_faults = attack(json!({"crash": {}, "partition": {}}));
    ns.apply_resource("BaxosAttack", "two", two_faults)
        .fails_with("exactly one of delay")
        .await?;
    let edit = json!({"spec": {"allowMajority": true}});
    ns.patch("baxosattack/majority", edit)
        .fails_with("cannot be changed")
        .await?;

    let echo = json!({"cluster": "lab", "workload": {"rate": 1, "echo": {}}});
    ns.apply_resource("BaxosExperiment", "echo", echo).await?;
    let has_failed = |status: &Value| status["phase"] == "Failed";
    let status = wait_status(ns, "baxosexperiment/echo", has_failed).await?;
    let message = status["message"].as_str().unwrap_or_default();
    ensure!(message.contains("but the cluster runs kv"), "{status}");
    Ok(())
}

async fn attacks_add_to_the_wan_and_a_deleted_one_is_gone_at_once(
    ns: &Namespace,
    witness: &Witness<'_>,
) -> Result<()> {
    let victim = pod(ns, VICTIM).await?;
    let bystander = pod(ns, BYSTANDER).await?;
    witness.expect(&victim, TO_VICTIM).await?;

    let status = inject(ns, "first", attack(json!({"delay": {"latency": "1s"}}))).await?;
    ensure!(status["victims"] == json!([VICTIM]), "{status}");
    ensure!(status["endsAt"].is_string(), "{status}");
    let backend = &status["backend"];
    ensure!(backend == "userspace" || backend == "netem", "{status}");
    wait_measured(ns, "first", 1000).await?;

    let by_label = json!({"selector": {"matchLabels": {"baxos.dev/region": "us-east-1"}}});
    let second = json!({"target": by_label, "delay": {"latency": "100ms", "direction": "Ingress"}});
    inject(ns, "second", attack(second)).await?;
    witness.expect(&victim, TO_VICTIM + 1100).await?;
    witness.expect(&bystander, TO_BYSTANDER).await?;
    let another = json!({"target": {"regions": ["us-west-1"]}, "loss": {"percent": 1}});
    expect_outcome(ns, "third", another, "Refused", "WouldLoseMajority").await?;

    ns.kubectl("delete baxosattack first").await?;
    let round_trip = witness.round_trip(&victim, 3).await?;
    ensure!(
        round_trip.is_some_and(|it| it.as_millis() < 1000),
        "the attack is gone, but not {round_trip:?}"
    );
    witness.expect(&victim, TO_VICTIM + 100).await
}

async fn a_cut_restarts_nothing_and_ends_without_the_operator(
    ns: &Namespace,
    witness: &Witness<'_>,
) -> Result<()> {
    let victim = pod(ns, VICTIM).await?;
    let began = Instant::now();
    let cut = json!({"partition": {"pods": [WITNESS]}, "duration": "15s"});
    inject(ns, "cut", attack(cut)).await?;

    // An operator that is scaled to zero would end the attack. This one is to come back, and finds
    // no node.
    let place_operator = |nodes| {
        let strategy = json!({"type": "Recreate", "rollingUpdate": null});
        let spec = json!({"strategy": strategy, "template": {"spec": {"nodeSelector": nodes}}});
        ns.patch("deployment/baxos-operator", json!({"spec": spec}))
    };
    place_operator(json!({"no-such-label": "true"})).await?;

    let round_trip = witness.round_trip(&victim, 1).await?;
    ensure!(
        round_trip.is_none() || began.elapsed().as_secs() >= 15,
        "the cut let a packet through"
    );
    witness
        .resolves("kubernetes.default.svc.cluster.local")
        .await?;
    kill_shaper(ns, &victim).await?;

    witness.expect(&victim, TO_VICTIM + 100).await?;
    ensure!(began.elapsed().as_secs() >= 15, "the cut ended early");

    place_operator(Value::Null).await?;
    let ended = ns
        .wait_condition("baxosattack/cut", "Recovered", true)
        .await?;
    ensure!(ended["status"]["phase"] == "Completed", "{ended}");
    eventually("no restart but that of the killed shaper", async || {
        let restarted: u64 = ns.pods("lab").await?.iter().map(restarts).sum();
        ensure!(restarted == 1, "{restarted} restarts");
        Ok(())
    })
    .await
}

/// SIGKILL, as from the kernel when memory runs out. It cannot be sent from inside the container,
/// so a pod that sees the node's processes picks the shaper that has the victim's volumes mounted.
async fn kill_shaper(ns: &Namespace, victim: &Pod) -> Result<()> {
    let is_ours = format!(
        "grep -q shaper /proc/$id/cmdline && grep -q {} /proc/$id/mountinfo",
        victim.uid
    );
    let script =
        format!("for id in $(pidof baxos); do {is_ours} && exec kill -9 $id; done; exit 1");
    let spec =
        json!({"nodeName": victim.node, "hostPID": true, "securityContext": {"runAsUser": 0}});

    ns.kubectl("run killer --image localhost/busybox:test --restart Never --overrides")
        .arg(json!({"spec": spec}).to_string())
        .words("--command -- /bin/busybox sh -c")
        .arg(script)
        .await?;
    ns.kubectl("wait pod/killer --for=jsonpath={.status.phase}=Succeeded --timeout 3m")
        .await
        .map(drop)
}

async fn a_crashed_replica_stays_down_and_another_fault_follows_it(
    ns: &Namespace,
    witness: &Witness<'_>,
) -> Result<()> {
    let before = pod(ns, VICTIM).await?;
    inject(ns, "crash", attack(json!({"crash": {}}))).await?;
    let replaced = eventually("a new pod that waits behind its shaper", async || {
        let pod = pod(ns, VICTIM).await?;
        let shaper = &pod.json["status"]["initContainerStatuses"][0];
        ensure!(
            pod.uid != before.uid && shaper["state"]["running"].is_object(),
            "{}",
            pod.json["status"]
        );
        Ok(pod)
    })
    .await?;

    // Longer than a shaper waits for its first plan.
    let seen = Instant::now();
    while seen.elapsed().as_secs() < 12 {
        let pod = pod(ns, VICTIM).await?;
        let waits = pod.json["status"]["containerStatuses"][0]["state"]["waiting"].is_object();
        ensure!(
            pod.uid == replaced.uid && waits,
            "the replica did not stay down: {}",
            pod.json["status"]
        );
        ensure!(
            witness.round_trip(&pod, 2).await?.is_none(),
            "the new address is not cut off"
        );
    }
    wait_status(ns, "baxosattack/crash", |status| {
        status["measured"]["lossPercent"] == 100
    })
    .await?;

    ns.kubectl("delete baxosattack crash").await?;
    witness.expect(&replaced, TO_VICTIM + 100).await?;
    ns.kubectl("delete baxosattack second").await?;
    witness.expect(&replaced, TO_VICTIM).await
}
