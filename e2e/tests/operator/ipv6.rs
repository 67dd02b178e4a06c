//! On a Kubernetes cluster that has no IPv4.

use anyhow::{Result, ensure};
use baxos_e2e::{Writer, in_namespace};
use serde_json::json;

use crate::stage::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn the_same_manifest_serves_scales_and_takes_an_attack() -> Result<()> {
    in_namespace("ipv6", async |ns| {
        ns.install_operator("").await?;
        ns.kubectl("apply -f examples/three-replicas.yaml").await?;
        for pod in ns.wait_ready("demo").await? {
            ensure!(pod.ip.contains(':'), "{pod:?}");
            let addresses = &pod.json["status"]["podIPs"];
            ensure!(*addresses == json!([{"ip": pod.ip}]), "{pod:?}");
        }
        let service = ns.get("service/demo").await?;
        assert_eq!(service["spec"]["ipFamilies"], json!(["IPv6"]));
        let writer = Writer::start(&[ns.service("demo", CLIENT_PORT)])?;
        writer.wait_for_more(10).await?;

        change(ns, json!({"replicas": 4, "experiments": {"enabled": true}})).await?;
        ns.wait_ready("demo").await?;

        let spec = json!({
            "cluster": "demo",
            "target": {"pods": ["demo-0"]},
            "partition": {},
            "duration": "10m",
        });
        ns.apply_resource("BaxosAttack", "cut", spec).await?;
        ns.kubectl("wait baxosattack/cut --for=jsonpath={.status.measured.lossPercent}=100")
            .words("--timeout 3m")
            .await?;
        wait_for_reason(ns, "demo", "MemberNotReady", "demo-0").await?;
        ns.kubectl("delete baxosattack cut").await?;
        finish(ns, writer).await
    })
    .await
}
