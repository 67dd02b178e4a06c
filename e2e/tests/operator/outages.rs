//! Nodes and the API server fail, or are taken out of service. Each test needs the built-in cluster
//! to itself.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Cmd, Writer, eventually, kubectl, test_cluster};
use serde_json::json;

use crate::stage::*;

const ON_FIRST_NODE: &str = r"--set nodeSelector.kubernetes\.io/hostname=node1";

/// Prints what changes when a pod is replaced, or one of its containers restarts.
const GET_RUNS: &str = "get pods -o \
    jsonpath={.items[*].metadata.uid}{.items[*].status.containerStatuses[*].containerID}";

/// Runs `test` while a node is dead. The other tests need it back, however this one ends.
async fn without_node(node: &str, test: impl Future<Output = Result<()>>) -> Result<()> {
    let number = node.trim_start_matches("node");
    test_cluster("stop-node").arg(number).await?;
    let outcome = test.await;
    test_cluster("start-node").arg(number).await?;
    eventually(node, async || {
        kubectl("wait --for condition=Ready node").arg(node).await
    })
    .await?;
    outcome
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn unreachable_regions_are_not_taken_for_lost_and_nothing_is_scaled_away_without_a_majority()
-> Result<()> {
    with_operator("regions", ON_FIRST_NODE, async |ns| {
        let four = regions(&["us-east-1", "eu-west-1", "us-west-1", "ap-east-1"]);
        drop(start(ns, json!({"replicas": 4, "regions": four})).await?);
        let writer = Writer::start(&[host(ns, "demo-us-east-1-0", CLIENT_PORT)])?;
        let members = voters(ns).await?;
        let objects = async || each(ns, "pods,pvc -l baxos.dev/cluster=demo", "uid").await;
        let before = objects().await?;

        let without_a_majority = async {
            change(ns, json!({"replicas": 3})).await?;
            let complaint = "demo-us-west-1-0: it does not answer";
            wait_for_reason(ns, "demo", "NoMajority", complaint).await?;
            ns.wait_condition(DEMO, "Available", false).await?;

            ensure!(objects().await? == before, "an object was removed");
            ensure!(voters(ns).await?.len() == 4, "a voter was removed");
            let survivor = ns.get("pod/demo-us-east-1-0").await?;
            let restarts = &survivor["status"]["containerStatuses"][0]["restartCount"];
            ensure!(*restarts == 0, "liveness needed a majority");
            Ok(())
        };
        without_node("node5", async {
            writer.wait_for_more(20).await?;
            without_node("node3", without_a_majority).await
        })
        .await?;

        ns.wait_ready("demo").await?;
        let now = voters(ns).await?;
        assert_eq!(now.len(), 3, "{now:?}");
        assert!(now.iter().all(|(name, id)| members[name] == *id), "{now:?}");
        finish(ns, writer).await
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn a_pod_on_a_dead_node_holds_a_rollout_and_says_so_until_a_person_gives_the_node_up()
-> Result<()> {
    with_operator("dead-node", ON_FIRST_NODE, async |ns| {
        drop(start(ns, json!({})).await?);
        let pods = ns.pods("demo").await?;
        let members = voters(ns).await?;
        let victim = pods
            .iter()
            .find(|pod| pod.node != "node1")
            .context("all are on one node")?;
        let others: Vec<_> = pods.iter().filter(|pod| pod.name != victim.name).collect();
        let endpoints = others.iter().map(|pod| host(ns, &pod.name, CLIENT_PORT));
        let writer = Writer::start(&Vec::from_iter(endpoints))?;

        without_node(&victim.node, async {
            wait_for_reason(ns, "demo", "MemberNotReady", "it does not answer").await?;
            change(ns, json!({"pod": {"annotations": {"restart": "1"}}})).await?;
            wait_for_reason(ns, "demo", "Updating", "its pod is stopping").await?;
            // Only to spare the test the 30 s of grace.
            ns.kubectl("delete pod --grace-period 1 --wait=false")
                .arg(&victim.name)
                .await?;
            let stuck = format!("stuck terminating on {}", victim.node);
            wait_for_reason(ns, "demo", "Updating", &stuck).await?;
            let uids = each(ns, PODS, "uid").await?;
            ensure!(
                others.iter().all(|pod| uids.contains(&pod.uid)),
                "the rollout went on"
            );

            // As docs/operations.md says.
            kubectl("delete node").arg(&victim.node).await?;
            ns.kubectl("delete pvc --wait=false")
                .arg(format!("data-{}", victim.name))
                .await?;
            ns.kubectl("delete pod --force --ignore-not-found")
                .arg(&victim.name)
                .await?;
            wait_replaced(ns, &members, &[&victim.name]).await?;
            for pod in ns.pods("demo").await? {
                let annotations = &pod.json["metadata"]["annotations"];
                ensure!(annotations["restart"] == "1", "not all restarted");
            }
            Ok(())
        })
        .await?;
        finish(ns, writer).await
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn nodes_are_drained_one_after_another_and_the_budget_holds_the_majority() -> Result<()> {
    with_operator("drain", "", async |ns| {
        let three = regions(&["us-east-1", "eu-west-1", "us-west-1"]);
        let writer = start(ns, json!({"regions": three})).await?;
        let pods = ns.pods("demo").await?;
        let members = voters(ns).await?;
        let drain =
            |index: usize| kubectl("drain --force --delete-emptydir-data").arg(&pods[index].node);

        let drain_all = async {
            drain(0).await?;
            for next in 1..3 {
                // The evicted member has no other node in its region, so it stays down.
                let too_early = drain(next).words("--timeout 3s");
                too_early.fails_with("disruption budget").await?;
                let uids = each(ns, PODS, "uid").await?;
                ensure!(uids.contains(&pods[next].uid), "two members are down");

                writer.wait_for_more(20).await?;
                kubectl("uncordon").arg(&pods[next - 1].node).await?;
                drain(next).await?;
            }
            anyhow::Ok(())
        };
        let outcome = drain_all.await;
        let nodes = pods.iter().map(|pod| &pod.node);
        kubectl("uncordon").args(nodes).await?;
        outcome?;

        for (now, before) in ns.wait_ready("demo").await?.iter().zip(&pods) {
            assert_ne!(now.uid, before.uid);
        }
        assert_eq!(voters(ns).await?, members);
        finish(ns, writer).await
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn members_serve_on_without_the_api_server_and_the_operator_resumes_after_it() -> Result<()> {
    with_operator("api-outage", "", async |ns| {
        let writer = start(ns, json!({})).await?;
        let pods = ns.pods("demo").await?;
        let nodes: BTreeSet<_> = pods.iter().map(|pod| &pod.node).collect();
        assert_eq!(nodes.len(), 3, "the members are not spread over nodes");
        let runs = ns.kubectl(GET_RUNS).await?;
        let members = voters(ns).await?;

        let operator = ns
            .get("pods -l app.kubernetes.io/name=baxos-operator")
            .await?;
        let operator_ip = text(&operator["items"][0]["status"]["podIP"]);
        let metrics = format!("http://{operator_ip}:2381/metrics");
        let wait_for_leader = async |value: u8| {
            let expected = format!("baxos_operator_leader {value}");
            eventually("the operator to notice", async || {
                let wget = Cmd::new("busybox").words("wget -q -Y off -O -");
                let page = wget.arg(&metrics).await?;
                ensure!(page.contains(&expected), "{page}");
                Ok(())
            })
            .await
        };

        test_cluster("stop-api").await?;
        let outage = async {
            kubectl("get nodes").refusal().await?;
            wait_for_leader(0).await?;
            writer.wait_for_more(100).await?;
            // A new client needs DNS, the Service and a linearizable read.
            let service = ns.service("demo", CLIENT_PORT);
            writer.written().verify(&service).await
        };
        let outcome = outage.await;
        test_cluster("start-api").await?;
        outcome?;

        wait_for_leader(1).await?;
        change(ns, json!({"networkPolicy": {}})).await?;
        ns.wait_ready("demo").await?;
        ns.get("networkpolicy/demo").await?;
        assert_eq!(ns.kubectl(GET_RUNS).await?, runs, "something was restarted");
        assert_eq!(voters(ns).await?, members, "a member was replaced");
        assert_eq!(writer.written().failures, [""; 0]);

        // Kubernetes' own controllers have to be back too.
        change(ns, json!({"replicas": 4})).await?;
        finish(ns, writer).await
    })
    .await
}
