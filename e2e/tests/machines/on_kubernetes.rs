//! The examples, as sidecars in real pods.

use anyhow::{Context, Result, ensure};
use baxos_e2e::{CLIENT_PORT, Namespace, Pod, REDIS_PORT, baxos, eventually, in_namespace};
use futures::future::try_join_all;
use serde_json::json;

use crate::ledger::client;
use crate::redis::CONTENTS;
use crate::resp::Client;

/// Asks a pod's Redis itself, past the replica.
async fn contents(ns: &Namespace, pod: &Pod) -> Result<String> {
    let cli = format!(
        "exec {} -c redis -- redis-cli -s /run/redis/redis.sock EVAL",
        pod.name
    );
    ns.kubectl(&cli).arg(CONTENTS).arg("0").await
}

/// Waits until YCSB-A has updated a record.
async fn wait_for_updates(ns: &Namespace, pod: &Pod) -> Result<()> {
    let before = eventually("the contents", async || contents(ns, pod).await).await?;
    eventually("an update", async || {
        let now = contents(ns, pod).await?;
        ensure!(now != before && now.starts_with("201 keys"), "{now}");
        Ok(())
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn redis_scales_loses_a_pod_and_takes_an_attack_under_ycsb_a() -> Result<()> {
    in_namespace("redis", async |ns| {
        ns.install_operator("").await?;
        let read_example =
            ns.kubectl("create --dry-run=client -o json -f examples/redis/cluster.yaml");
        let mut example = read_example.json().await?;
        example["spec"]["experiments"] = json!({"enabled": true});
        ns.apply(example).await?;
        let pods = ns.wait_ready("sessions").await?;

        let service = ns.service("sessions", REDIS_PORT);
        eventually("the Service", async || {
            let mut client = Client::tcp(&service).await?;
            client.expect(&["SET first v EXAT 4000000000 -> OK"]).await
        })
        .await?;
        let bench = baxos("bench --workload ycsb-a --keys 200 --rate 50 --duration 10m");
        let mut load = bench.arg("--endpoints").arg(&service).spawn()?;
        wait_for_updates(ns, &pods[0]).await?;

        ns.kubectl("scale baxoscluster/sessions --replicas 5")
            .await?;
        let pods = ns.wait_ready("sessions").await?;
        ns.kubectl("delete pod --grace-period 1")
            .arg(&pods[1].name)
            .await?;
        wait_for_updates(ns, &pods[4]).await?;
        ns.wait_ready("sessions").await?;

        let delay = json!({
            "cluster": "sessions",
            "target": {"proposer": {}},
            "delay": {"latency": "2s"},
            "duration": "5m",
        });
        ns.apply_resource("BaxosAttack", "delay", delay).await?;
        ns.wait_condition("baxosattack/delay", "Injected", true)
            .await?;
        wait_for_updates(ns, &pods[3]).await?;
        ns.kubectl("delete baxosattack/delay").await?;
        wait_for_updates(ns, &pods[1]).await?;
        load.kill().await?;

        let pods = ns.wait_ready("sessions").await?;
        ensure!(pods.len() == 5);
        eventually("equal contents", async || {
            let all = try_join_all(pods.iter().map(|pod| contents(ns, pod))).await?;
            ensure!(all.iter().all(|one| *one == all[0]), "{all:?}");
            ensure!(all[0].starts_with("201 keys"), "{all:?}");
            Ok(())
        })
        .await?;
        let mut client = Client::tcp(&pods[4].address(REDIS_PORT)).await?;
        client.expect(&["EXPIRETIME first -> 4000000000"]).await
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn the_ledger_keeps_its_balances_when_a_pod_is_deleted() -> Result<()> {
    in_namespace("ledger", async |ns| {
        ns.install_operator("").await?;
        ns.kubectl("apply -f examples/ledger/cluster.yaml").await?;
        let pods = ns.wait_ready("ledger").await?;
        let deposit = client(&pods[0].address(CLIENT_PORT), "deposit alice 100").await?;
        assert_eq!(deposit, "alice has 100");

        ns.kubectl("delete pod --grace-period 1")
            .arg(&pods[0].name)
            .await?;
        let transfer = client(&pods[1].address(CLIENT_PORT), "transfer alice bob 30").await?;
        assert_eq!(transfer, "bob has 30");

        let later_pods = ns.wait_ready("ledger").await?;
        let replacement = later_pods.first().context("no pod")?;
        assert_ne!(replacement.uid, pods[0].uid);
        let balance = client(&replacement.address(CLIENT_PORT), "balance alice").await?;
        assert_eq!(balance, "alice has 70");
        Ok(())
    })
    .await
}
