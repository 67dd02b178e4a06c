//! The operator is removed in the middle of an attack.

use std::time::Duration;

use anyhow::{Result, ensure};
use baxos_e2e::{CLIENT_PORT, Namespace, Pod, Writer, in_namespace, kubectl};
use serde_json::json;

use crate::lab::{Witness, inject};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn no_fault_and_no_finalizer_outlives_the_operator() -> Result<()> {
    in_namespace("removal", async |ns| {
        ns.install_operator("").await?;
        ns.apply_cluster("lab", json!({"experiments": {"enabled": true}}))
            .await?;
        let pods = ns.wait_ready("lab").await?;
        let witness = Witness::join(ns, &pods[0]).await?;
        let victim = &pods[1];
        let writer = Writer::start(&[pods[0].address(CLIENT_PORT)])?;

        attack(ns, "scaled", &witness, victim).await?;
        ns.kubectl("scale deployment baxos-operator --replicas 0")
            .await?;
        ns.kubectl("wait pods -l app.kubernetes.io/name=baxos-operator --for delete --timeout 3m")
            .await?;
        expect_ended(ns, "scaled", &witness, victim).await?;

        ns.kubectl("scale deployment baxos-operator --replicas 1")
            .await?;
        attack(ns, "uninstalled", &witness, victim).await?;
        ns.helm("uninstall baxos").await?;
        expect_ended(ns, "uninstalled", &witness, victim).await?;

        in_namespace("removal-system", async |system| {
            let confined = format!("--set watchNamespaces={{{}}}", ns.name());
            system.install_operator(&confined).await?;
            attack(ns, "evicted", &witness, victim).await?;
            kubectl("delete namespace --timeout 3m")
                .arg(system.name())
                .await
                .map(drop)
        })
        .await?;
        expect_ended(ns, "evicted", &witness, victim).await?;
        writer.wait_for_more(10).await?;
        writer
            .stop()
            .await
            .verify(&victim.address(CLIENT_PORT))
            .await?;

        // The operator, the attack and its victim all go with one namespace.
        ns.install_operator("").await?;
        attack(ns, "last", &witness, victim).await?;
        kubectl("delete namespace --timeout 3m")
            .arg(ns.name())
            .await
            .map(drop)
    })
    .await
}

async fn attack(ns: &Namespace, name: &str, witness: &Witness<'_>, victim: &Pod) -> Result<()> {
    let spec = json!({
        "cluster": "lab",
        "target": {"pods": [victim.name]},
        "delay": {"latency": "1s"},
        "duration": "1h",
    });
    inject(ns, name, spec).await?;
    witness.expect(victim, 1000).await
}

/// At the first attempt, with no operator left.
async fn expect_ended(
    ns: &Namespace,
    name: &str,
    witness: &Witness<'_>,
    victim: &Pod,
) -> Result<()> {
    let attack = ns.get(&format!("baxosattack/{name}")).await?;
    ensure!(attack["status"]["phase"] == "Completed", "{attack}");
    ensure!(attack["metadata"]["finalizers"].is_null(), "{attack}");

    let round_trip = witness.round_trip(victim, 3).await?;
    ensure!(
        round_trip.is_some_and(|it| it < Duration::from_secs(1)),
        "the round trip is {round_trip:?}"
    );
    Ok(())
}
