//! What can be known of the chart without a cluster.

use std::fs;

use anyhow::Result;
use baxos_e2e::{Cmd, chart, repository};

fn template(flags: &str) -> Cmd {
    Cmd::new("helm")
        .words("template baxos --set crds.install=false")
        .arg(chart())
        .words(flags)
}

#[tokio::test]
#[ignore = "needs Helm: run `make test`"]
async fn the_plain_manifests_are_what_the_chart_gives() -> Result<()> {
    let kept = fs::read_to_string(repository("helm/operator.yaml"))?;
    let rendered = Cmd::new(repository("packaging/manifests")).await?;
    assert_eq!(kept.trim(), rendered, "run `make manifests`");
    Ok(())
}

#[tokio::test]
#[ignore = "needs Helm: run `make test`"]
async fn the_chart_and_its_image_have_the_version_of_the_workspace() -> Result<()> {
    let metadata = Cmd::new("helm").words("show chart").arg(chart()).await?;
    for field in ["version", "appVersion"] {
        let expected = format!("{field}: {}", env!("CARGO_PKG_VERSION"));
        assert!(metadata.lines().any(|line| line == expected), "{metadata}");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Helm: run `make test`"]
async fn a_wrong_value_is_refused_by_name() -> Result<()> {
    for (setting, name) in [
        ("replicaCount=2", "replicaCount"),
        ("image.pullPolicy=Sometimes", "pullPolicy"),
        ("watchNamespaces=one", "watchNamespaces"),
        ("watchNamespaces={Not_A_Name}", "watchNamespaces"),
        ("tracing.endpoint=collector:4317", "endpoint"),
        ("tracing.sampleRatio=1.5", "sampleRatio"),
        ("monitoring.alerts.enable=true", "enable"),
    ] {
        template("--set").arg(setting).fails_with(name).await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Helm: run `make test`"]
async fn tracing_and_monitoring_are_off_until_asked_for() -> Result<()> {
    let manifests = template("").await?;
    for absent in ["OTEL_", "monitoring.coreos.com", "grafana_dashboard"] {
        assert!(!manifests.contains(absent), "{absent} is there by default");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Prometheus: run `make test`"]
async fn each_alert_fires_for_its_cause() -> Result<()> {
    Cmd::new("promtool")
        .words("test rules e2e/tests/alerts.yaml")
        .await
        .map(drop)
}
