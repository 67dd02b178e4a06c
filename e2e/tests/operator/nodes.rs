//! Whole regions fall silent.

use anyhow::Result;
use baxos_e2e::{Namespace, Writer, in_namespace, kubectl, test_cluster};
use serde_json::json;

use crate::stage::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn unreachable_regions_are_not_taken_for_lost_and_nothing_is_scaled_away_without_a_majority() -> Result<()> {
    if test_cluster("").is_none() {
        eprintln!("SKIPPED: this test stops nodes, which it does only on the test cluster");
        return Ok(());
    }
    let _nodes = NODES.write().await;
    in_namespace("nodes", async |ns| {
        ns.install_operator(r"--set nodeSelector.kubernetes\.io/hostname=node1").await?;
        let four = regions(&["us-east-1", "eu-west-1", "us-west-1", "ap-east-1"]);
        drop(start(ns, json!({"replicas": 4, "regions": four})).await?);
        let writer = Writer::start(&[host(ns, "demo-us-east-1-0", CLIENT_PORT)])?;
        let members = voters(ns).await?;

        let mut stopped = Vec::new();
        let outcome = lose_regions(ns, &writer, &mut stopped).await;
        // The other suites need their nodes, however this ended.
        for node in stopped {
            test_cluster(&format!("start-node {node}")).expect("it was checked").await?;
        }
        outcome?;
        ns.wait_ready("demo").await?;
        let now = voters(ns).await?;
        assert!(now.len() == 3 && now.iter().all(|(name, id)| members[name] == *id), "{now:?}");
        finish(ns, writer).await?;
        kubectl("wait nodes --all --for condition=Ready --timeout 3m").await.map(drop)
    })
    .await
}

async fn lose_regions(ns: &Namespace, writer: &Writer, stopped: &mut Vec<u32>) -> Result<()> {
    let mut stop = async |node| {
        test_cluster(&format!("stop-node {node}")).expect("it was checked").await?;
        stopped.push(node);
        anyhow::Ok(())
    };
    let objects = async || each(ns, "pods,pvc -l baxos.dev/cluster=demo", "uid").await;
    let before = objects().await?;
    stop(5).await?;
    writer.wait_for_more(20).await?;
    stop(3).await?;
    change(ns, json!({"replicas": 3})).await?;
    wait_for_reason(ns, "demo", "NoMajority", "demo-us-west-1-0: it does not answer").await?;
    ns.wait_condition(DEMO, "Available", false).await?;
    anyhow::ensure!(objects().await? == before && voters(ns).await?.len() == 4, "something was removed");
    let survivor = ns.get("pod/demo-us-east-1-0").await?;
    anyhow::ensure!(survivor["status"]["containerStatuses"][0]["restartCount"] == 0, "liveness needed a majority");
    Ok(())
}
