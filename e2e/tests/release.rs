//! The main job on Kubernetes, and the life of a Helm release.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{
    CLIENT_PORT, Cmd, Namespace, Pod, Writer, chart, etcdctl, eventually, helm, in_namespace,
    install_crds, kubectl,
};
use serde_json::json;
use tempfile::TempDir;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn five_regions_serve_and_lose_no_write_when_pods_are_deleted() -> Result<()> {
    in_namespace("five-regions", async |ns| {
        ns.kubectl("label namespace")
            .arg(ns.name())
            .arg("pod-security.kubernetes.io/enforce=restricted")
            .await?;
        ns.install_operator("").await?;
        ns.kubectl("apply -f examples/five-regions.yaml").await?;
        ns.kubectl("wait baxoscluster/global --for=condition=Ready --timeout=3m")
            .await?;
        let pods = ns.wait_ready("global").await?;
        each_is_in_its_own_region(&pods).await?;

        let service = ns.service("global", CLIENT_PORT);
        etcdctl(&pods[0].address(CLIENT_PORT), "put greeting hello").await?;
        for endpoint in [&pods[4].address(CLIENT_PORT), &service] {
            let greeting = etcdctl(endpoint, "get greeting --print-value-only").await?;
            assert_eq!(greeting, "hello");
        }

        let through_service = Writer::start(&[&service])?;
        let through_survivor = Writer::start(&[pods[4].address(CLIENT_PORT)])?;
        through_service.wait_for_more(10).await?;
        ns.kubectl("delete pod")
            .arg(&pods[0].name)
            .arg(&pods[1].name)
            .await?;
        through_survivor.wait_for_more(20).await?;
        through_service.wait_for_more(20).await?;
        let through_survivor = through_survivor.stop().await;
        assert_eq!(
            through_survivor.failures, [""; 0],
            "a member that stayed refused writes"
        );

        let old_pods = ns.pods("global").await?;
        let before: BTreeSet<_> = old_pods.into_iter().map(|pod| pod.uid).collect();
        ns.kubectl("delete pods -l baxos.dev/cluster=global --grace-period 1")
            .await?;
        let pods = ns.wait_ready("global").await?;
        assert!(pods.iter().all(|pod| !before.contains(&pod.uid)));
        through_service.wait_for_more(10).await?;
        let through_service = through_service.stop().await;
        for pod in pods {
            through_service.verify(&pod.address(CLIENT_PORT)).await?;
            through_survivor.verify(&pod.address(CLIENT_PORT)).await?;
        }
        Ok(())
    })
    .await
}

async fn each_is_in_its_own_region(pods: &[Pod]) -> Result<()> {
    assert_eq!(pods.len(), 5);
    for pod in pods {
        let node = kubectl("get node -o json").arg(&pod.node).json().await?;
        let region = node["metadata"]["labels"]["topology.kubernetes.io/region"]
            .as_str()
            .context("no region")?;
        assert_eq!(pod.name, format!("global-{region}-0"));
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn the_packaged_chart_is_tested_upgraded_rolled_back_and_uninstalled_under_a_live_cluster()
-> Result<()> {
    install_crds().await?;
    let elsewhere = TempDir::new()?;
    let Packages { present, next } = package_two_versions(elsewhere.path()).await?;
    let system = Namespace::named("baxos-system");
    let release = |words| system.helm(words).dir(&elsewhere);

    let outcome = in_namespace("release", async |ns| {
        let confined = format!("--set watchNamespaces={{{}}} --wait", ns.name());
        release("install baxos --create-namespace")
            .arg(&present)
            .words(&confined)
            .await?;
        ns.apply_cluster("demo", json!({"replicas": 3})).await?;
        release("test baxos").await?;
        ns.wait_ready("demo").await?;
        let service = ns.service("demo", CLIENT_PORT);
        let writer = Writer::start(&[&service])?;

        // The rollback comes in the middle of the rolling restart, which is when people reach for
        // it.
        release("upgrade baxos").arg(&next).words(&confined).await?;
        assert!(has_new_field().await?, "the upgrade left the CRD as it was");
        wait_for_images(ns, |tags| tags.contains("next")).await?;
        writer.wait_for_more(10).await?;
        release("rollback baxos --wait").await?;
        assert!(
            !has_new_field().await?,
            "the rollback left the CRD as it was"
        );
        wait_for_images(ns, |tags| !tags.contains("next")).await?;

        release("uninstall baxos --wait").await?;
        assert_eq!(system.kubectl("get deployments -o name").await?, "");
        let clusters = ns.kubectl("get baxosclusters -o name").await?;
        assert_eq!(clusters, "baxoscluster.baxos.dev/demo");
        writer.wait_for_more(10).await?;
        writer.stop().await.verify(&service).await
    })
    .await;
    if outcome.is_err() {
        system.print_diagnostics().await;
    }
    outcome
}

const NEW_FIELD: &str =
    "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/fromNextRelease";

/// Two archives of the chart.
struct Packages {
    present: PathBuf,
    /// With another image, and [`NEW_FIELD`] in a CRD.
    next: PathBuf,
}

async fn package_two_versions(directory: &Path) -> Result<Packages> {
    helm("package --version 1.0.0")
        .arg(chart())
        .dir(directory)
        .await?;
    Cmd::new("tar")
        .words("-xzf baxos-1.0.0.tgz")
        .dir(directory)
        .await?;

    let crd = directory.join("baxos/files/crds/baxosclusters.yaml");
    let patch = json!([{"op": "add", "path": NEW_FIELD, "value": {"type": "string"}}]).to_string();
    let patched = kubectl("patch --local --type json -o yaml --patch")
        .arg(patch)
        .arg("-f")
        .arg(&crd)
        .await?;
    fs::write(&crd, patched)?;
    helm("package baxos --version 2.0.0 --app-version next")
        .dir(directory)
        .await?;

    Ok(Packages {
        present: directory.join("baxos-1.0.0.tgz"),
        next: directory.join("baxos-2.0.0.tgz"),
    })
}

async fn has_new_field() -> Result<bool> {
    let get = kubectl("get crd baxosclusters.baxos.dev -o json");
    Ok(get.json().await?.pointer(NEW_FIELD).is_some())
}

/// Waits until all three members are ready, with image tags that satisfy `wanted`.
async fn wait_for_images(ns: &Namespace, wanted: impl Fn(&BTreeSet<&str>) -> bool) -> Result<()> {
    eventually("the members' images", async || {
        let pods = ns.pods("demo").await?;
        let images = pods
            .iter()
            .filter_map(|pod| pod.json["spec"]["containers"][0]["image"].as_str());
        let tags = images
            .filter_map(|image| image.rsplit(':').next())
            .collect();
        ensure!(wanted(&tags), "the tags are {tags:?}");

        let ready = pods.iter().filter(|pod| pod.ready).count();
        ensure!(ready == 3, "not all are ready");
        Ok(())
    })
    .await
}
