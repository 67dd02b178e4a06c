//! The traces and metrics of a real cluster, as the chart and the resource switch them on.

mod collector;
mod prometheus;

use std::{
    collections::BTreeSet,
    net::{IpAddr, UdpSocket},
};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{
    CLIENT_PORT, Namespace, Pod, Writer, chart, etcdctl, eventually, in_namespace, kubectl,
};
use baxos_proto::{
    channel,
    etcd::{PutRequest, kv_client::KvClient},
};
use serde_json::{Value, json};

use crate::{
    collector::Collector,
    prometheus::{Prometheus, items},
};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn traces_reach_a_receiver_and_every_query_of_the_chart_has_an_answer() -> Result<()> {
    in_namespace("telemetry", async |ns| {
        let collector = Collector::start(own_address().await?)?;
        let endpoint = collector.endpoint();
        let flags = format!("--set tracing.endpoint={endpoint},tracing.sampleRatio=1");
        ns.install_operator(&flags).await?;
        let tracing = json!({"endpoint": endpoint, "sampleRatio": 0});
        ns.apply_cluster("demo", json!({"replicas": 3, "tracing": tracing}))
            .await?;
        let pods = ns.wait_ready("demo").await?;
        let writer = Writer::start(&[pods[0].address(CLIENT_PORT)])?;
        writer.wait_for_more(10).await?;

        let (traces, monitoring) =
            tokio::join!(check_traces(&collector, &pods[0]), start_monitoring(ns));
        traces?;
        let monitoring = monitoring?;
        etcdctl(&pods[0].address(CLIENT_PORT), "get anything").await?;
        check_alerts(ns, &monitoring).await?;
        check_dashboard(ns, &monitoring).await
    })
    .await
}

/// The address under which the cluster's nodes know this process. Connecting a UDP socket sends
/// nothing.
async fn own_address() -> Result<IpAddr> {
    let node = kubectl("get nodes -o jsonpath={.items[0].status.addresses[0].address}").await?;
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    socket.connect((node, 1))?;
    Ok(socket.local_addr()?.ip())
}

async fn check_traces(collector: &Collector, pod: &Pod) -> Result<()> {
    const TRACE: u128 = 0x0123_4567_89ab_cdef_0123_4567_89ab_cdef;
    const CALLER: u64 = 0x1122_3344_5566_7788;
    const STAGES: [&str; 3] = ["batch", "decide", "apply"];

    let mut put = tonic::Request::new(PutRequest {
        key: "traced".into(),
        ..PutRequest::default()
    });
    let parent = format!("00-{TRACE:032x}-{CALLER:016x}-01");
    put.metadata_mut().insert("traceparent", parent.parse()?);
    KvClient::new(channel(&pod.address(CLIENT_PORT), None)?)
        .put(put)
        .await?;

    eventually("the spans of the request and of a reconcile", async || {
        let (ours, others): (Vec<_>, _) = collector
            .spans()
            .into_iter()
            .partition(|span| span.trace_id == TRACE.to_be_bytes());
        let names: BTreeSet<_> = ours.iter().map(|span| span.name.as_str()).collect();
        let other_names: BTreeSet<_> = others.iter().map(|span| span.name.as_str()).collect();

        let mut parents = ours.iter().map(|span| &span.parent_span_id);
        let has_child = parents.any(|parent| *parent == CALLER.to_be_bytes());
        ensure!(has_child, "none is the caller's child");
        ensure!(
            STAGES.iter().all(|stage| names.contains(stage)),
            "the request's trace has only {names:?}"
        );
        ensure!(
            other_names.contains("reconcile"),
            "the other traces have only {other_names:?}"
        );
        assert!(
            names.is_disjoint(&other_names),
            "requests were traced at a ratio of 0: {other_names:?}"
        );
        Ok(())
    })
    .await
}

/// The chart's monitoring objects, and a Prometheus that is set up from them.
struct Monitoring {
    objects: Vec<Value>,
    prometheus: Prometheus,
}

/// Returns once Prometheus scrapes three replicas and the operator.
async fn start_monitoring(ns: &Namespace) -> Result<Monitoring> {
    let mut template = ns
        .helm("template baxos --show-only templates/monitoring.yaml")
        .arg(chart());
    for part in ["podMonitor", "alerts", "dashboard"] {
        template = template.words(&format!("--set monitoring.{part}.enabled=true"));
    }
    let yaml = template
        .words(&format!("--set watchNamespaces={{{}}}", ns.name()))
        .await?;
    let objects: Vec<Value> = serde_saphyr::from_multiple(&yaml)?;

    let monitors: Vec<_> = objects
        .iter()
        .filter(|object| object["kind"] == "PodMonitor")
        .collect();
    let prometheus = Prometheus::start(&monitors, of_kind(&objects, "PrometheusRule")?).await?;
    eventually("four targets, each scraped twice", async || {
        let targets = prometheus.now("sum_over_time(up[1m]) >= 2").await?;
        ensure!(targets.len() == 4, "{targets:?}");
        Ok(())
    })
    .await?;
    Ok(Monitoring {
        objects,
        prometheus,
    })
}

fn of_kind<'a>(objects: &'a [Value], kind: &str) -> Result<&'a Value> {
    objects
        .iter()
        .find(|object| object["kind"] == kind)
        .with_context(|| format!("the chart has no {kind}"))
}

/// The rules read metrics that exist, and the loss of the majority, which this stages, raises its
/// alert.
async fn check_alerts(ns: &Namespace, monitoring: &Monitoring) -> Result<()> {
    let prometheus = &monitoring.prometheus;
    let rules = of_kind(&monitoring.objects, "PrometheusRule")?;
    for rule in items(&rules["spec"]["groups"][0]["rules"]) {
        let expression = rule["expr"].as_str().context("no query")?;
        let words = expression.split(|c: char| !c.is_alphanumeric() && c != '_');
        for metric in words.filter(|word| word.starts_with("baxos_") && *word != "baxos_cluster") {
            let query = format!("count by (pod) ({metric}{{baxos_cluster='demo'}})");
            let members = prometheus.ever(&query).await?;
            ensure!(
                members.len() == 3,
                "{} reads {metric}, which only these have: {members:?}",
                rule["alert"]
            );
        }
    }

    eventually("a healthy cluster to raise no alert", async || {
        let alerts = prometheus.now("ALERTS").await?;
        ensure!(alerts.is_empty(), "{alerts:?}");
        Ok(())
    })
    .await?;

    ns.patch("baxoscluster/demo", json!({"spec": {"paused": true}}))
        .await?;
    eventually("the alert that the majority is lost", async || {
        // Repeated, since a reconcile that began before the pause may undo it.
        ns.kubectl("scale statefulset demo --replicas 1").await?;
        let alerts = prometheus
            .now("ALERTS{alertname='BaxosNoMajority', baxos_cluster='demo'}")
            .await?;
        ensure!(alerts.len() == 1, "{alerts:?}");
        Ok(())
    })
    .await
}

/// Every query of the dashboard has an answer.
async fn check_dashboard(ns: &Namespace, monitoring: &Monitoring) -> Result<()> {
    let config_map = of_kind(&monitoring.objects, "ConfigMap")?;
    let text = config_map["data"]["baxos.json"]
        .as_str()
        .context("no dashboard")?
        .replace("$namespace", ns.name())
        .replace("$cluster", "demo")
        .replace("$__rate_interval", "10s");
    let dashboard: Value = serde_json::from_str(&text)?;

    let panels: Vec<_> = items(&dashboard["panels"]).collect();
    ensure!(!panels.is_empty(), "the dashboard is empty");
    for panel in panels {
        for target in items(&panel["targets"]) {
            check_target(&monitoring.prometheus, panel, target).await?;
        }
    }
    Ok(())
}

/// Waits until one query of a panel gives a series, with every label that its legend shows.
async fn check_target(prometheus: &Prometheus, panel: &Value, target: &Value) -> Result<()> {
    let query = target["expr"].as_str().context("no query")?;
    let legend = target["legendFormat"].as_str().unwrap_or_default();
    let placeholders = legend.split("{{").skip(1);
    let labels: Vec<_> = placeholders
        .filter_map(|rest| rest.split("}}").next())
        .collect();

    let what = format!("data for the panel {}: {query}", panel["title"]);
    eventually(&what, async || {
        let series = prometheus.ever(query).await?.pop().context("no series")?;
        for &label in &labels {
            ensure!(
                series[label].is_string(),
                "the legend shows {label}, which {series} lacks"
            );
        }
        Ok(())
    })
    .await
}
