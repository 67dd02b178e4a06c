//! Data is lost: one member's, a majority's, and all.

use anyhow::{Result, ensure};
use baxos_e2e::{Namespace, eventually};
use serde_json::json;

use crate::stage::*;

/// A move, so that the process that still runs cannot write there again.
const WIPE: &str = "mv data gone-$RANDOM";
/// The directory keeps the replica from writing a new snapshot before it restarts, which would
/// repair the damage.
const CORRUPT: &str = "mkdir data/snapshot.own && \
    printf damaged-on-purpose | dd of=data/snapshot bs=1 seek=24 conv=notrunc";

/// The files with which `baxos` inside a pod reaches the admin API.
const PEER_TLS_FLAGS: &str =
    "--ca /etc/baxos/peer/ca.crt --cert /etc/baxos/peer/tls.crt --key /etc/baxos/peer/tls.key";

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn a_member_whose_volume_is_wiped_corrupt_or_deleted_is_replaced_under_a_new_id() -> Result<()>
{
    with_operator("heal", "", async |ns| {
        let writer = start(ns, json!({})).await?;
        let before = voters(ns).await?;
        let id = ns.get(DEMO).await?["status"]["clusterId"].take();
        damage(ns, &["demo-0"], WIPE).await?;
        wait_replaced(ns, &before, &["demo-0"]).await?;
        damage(ns, &["demo-1"], CORRUPT).await?;
        wait_replaced(ns, &before, &["demo-1"]).await?;

        // The default StorageClass lets no volume grow, so a new one is the way to more room.
        let pods = each(ns, PODS, "uid").await?;
        change(ns, json!({"storage": {"size": "9.1Gi"}})).await?;
        wait_for_reason(ns, "demo", "VolumeNotUpdated", "cannot grow data-demo-0").await?;
        assert_eq!(
            each(ns, PODS, "uid").await?,
            pods,
            "a new volume template restarted a pod"
        );

        ns.kubectl("delete pvc -l baxos.dev/cluster=demo --wait=false")
            .await?;
        wait_replaced(ns, &before, &["demo-2"]).await?;
        for claim in ns.get("pvc").await?["items"].as_array().unwrap() {
            let size = &claim["spec"]["resources"]["requests"]["storage"];
            assert_eq!(size, "9771050598");
        }
        assert_eq!(ns.get(DEMO).await?["status"]["clusterId"], id);
        finish(ns, writer).await
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn the_loss_of_a_majority_is_reported_and_a_person_recovers_from_the_survivor() -> Result<()>
{
    with_operator("recover", "", async |ns| {
        let written = start(ns, json!({})).await?.stop().await;
        written.verify(&host(ns, "demo-0", CLIENT_PORT)).await?;
        let before = voters(ns).await?;
        damage(ns, &["demo-1", "demo-2"], WIPE).await?;
        let complaint = "2 of 3 voters have lost their data";
        wait_for_reason(ns, "demo", "MajorityLost", complaint).await?;
        assert_eq!(voters(ns).await?, before);

        let status = ns
            .kubectl("exec demo-0 -- baxos status --endpoints")
            .arg(host(ns, "demo-0", PEER_PORT))
            .words(PEER_TLS_FLAGS);
        let output = status.output().await?;
        let table = String::from_utf8_lossy(&output.stdout);
        assert!(
            table.contains("APPLIED") && table.contains("demo-0"),
            "{output:?}"
        );

        ns.kubectl("apply -f examples/operations/rescue.yaml")
            .await?;
        ns.kubectl("wait job/rescue --for condition=Complete --timeout 3m")
            .await?;
        ns.kubectl("apply -f examples/operations/restored.yaml")
            .await?;
        damage(ns, &["demo-0"], WIPE).await?;
        wait_for_reason(ns, "demo", "DataLost", "no volume has its data").await?;

        for pod in ns.wait_ready("restored").await? {
            written.verify(&pod.address(CLIENT_PORT)).await?;
        }
        wait_for_reason(ns, "demo", "DataLost", "").await
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn scheduled_backups_are_kept_to_their_number_and_bootstrap_a_new_cluster() -> Result<()> {
    with_operator("backup", "", async |ns| {
        ns.kubectl("apply -f examples/operations/backed-up.yaml")
            .await?;
        ns.wait_ready("demo").await?;
        let writer = baxos_e2e::Writer::start(&[ns.service("demo", CLIENT_PORT)])?;
        writer.wait_for_more(20).await?;
        let written = writer.written();

        change(ns, json!({"backup": {"schedule": "* * * * *", "keep": 2}})).await?;
        ns.wait_ready("demo").await?;
        for job in ["first", "second"] {
            ns.kubectl("create job --from cronjob/demo-backup")
                .arg(job)
                .await?;
            wait_for_job(ns, job).await?;
        }
        eventually("a backup that nobody asked for", async || {
            let schedule = ns.get("cronjob/demo-backup").await?["status"].take();
            let began = text(&schedule["lastScheduleTime"]);
            let ended = text(&schedule["lastSuccessfulTime"]);
            ensure!(
                !began.is_empty() && began <= ended && schedule["active"].is_null(),
                "{schedule}"
            );
            Ok(())
        })
        .await?;

        change(ns, json!({"backup": {"schedule": "@yearly"}})).await?;
        let backed_up = ns.wait_condition(DEMO, "BackedUp", true).await?;
        let id = text(&backed_up["status"]["clusterId"]);
        // One more may have begun just before the schedule changed.
        eventually("two snapshots", async || {
            let files = on_volume(ns, "backups", &format!("ls demo-{id}")).await?;
            ensure!(files.lines().count() == 2, "{files}");
            Ok(())
        })
        .await?;

        let source = json!({"claimName": "backups", "path": format!("demo-{id}")});
        ns.apply_cluster("copy", json!({"restoreFrom": source}))
            .await?;
        ns.wait_ready("copy").await?;
        written.verify(&ns.service("copy", CLIENT_PORT)).await?;
        finish(ns, writer).await
    })
    .await
}

/// A Job that has succeeded may already have made room for a newer one.
async fn wait_for_job(ns: &Namespace, job: &str) -> Result<()> {
    eventually(&format!("the Job {job}"), async || {
        let state = ns
            .kubectl("get job --ignore-not-found -o jsonpath={.kind}{.status.succeeded}")
            .arg(job)
            .await?;
        ensure!(state != "Job", "it has not succeeded");
        Ok(())
    })
    .await
}
