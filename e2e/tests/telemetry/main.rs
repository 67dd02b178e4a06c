//! The traces and metrics of a real cluster, as the chart and the resource switch them on.

mod collector;
mod prometheus;

use std::{
    collections::BTreeSet,
    net::{IpAddr, UdpSocket},
};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Namespace, Pod, Writer, chart, etcdctl, eventually, in_namespace, kubectl};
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
        ns.install_operator(&format!(
            "--set tracing.endpoint={endpoint},tracing.sampleRatio=1"
        ))
        .await?;
        let tracing = json!({"endpoint": endpoint, "sampleRatio": 0});
        ns.apply_cluster("demo", json!({"replicas": 3, "tracing": tracing}))
            .await?;
        let pods = ns.wait_ready("demo").await?;
        let writer = Writer::start(&[pods[0].address(2379)])?;
        writer.wait_for_more(10).await?;

        let (traces, metrics) =
            tokio::join!(check_traces(&collector, &pods[0]), start_prometheus(ns));
        traces?;
        let (prometheus, monitoring) = metrics?;
        etcdctl(&pods[0].address(2379), "get anything").await?;
        check_alerts(ns, &prometheus, &monitoring).await?;
        check_dashboard(ns, &prometheus, &monitoring).await
    })
    .await
}

/// The address under which the cluster's nodes know this process. Connecting a UDP socket sends nothing.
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
    put.metadata_mut().insert(
        "traceparent",
        format!("00-{TRACE:032x}-{CALLER:016x}-01").parse()?,
    );
    KvClient::new(channel(&pod.address(2379), None)?)
        .put(put)
        .await?;

    eventually("the spans of the request and of a reconcile", async || {
        let (ours, others): (Vec<_>, _) = collector
            .spans()
            .into_iter()
            .partition(|span| span.trace_id == TRACE.to_be_bytes());
        let [names, other_names] =
            [&ours, &others].map(|spans| BTreeSet::from_iter(spans.iter().map(|s| &*s.name)));
        ensure!(
            ours.iter()
                .any(|span| span.parent_span_id == CALLER.to_be_bytes()),
            "none is the caller's child"
        );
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

/// Gives Prometheus, once it scrapes three replicas and the operator, and the chart's monitoring objects.
async fn start_prometheus(ns: &Namespace) -> Result<(Prometheus, Vec<Value>)> {
    let mut template = ns
        .helm("template baxos --show-only templates/monitoring.yaml")
        .arg(chart());
    for part in ["podMonitor", "alerts", "dashboard"] {
        template = template.words(&format!("--set monitoring.{part}.enabled=true"));
    }
    let yaml = template
        .words(&format!("--set watchNamespaces={{{}}}", ns.name()))
        .await?;
    let monitoring: Vec<Value> = serde_saphyr::from_multiple(&yaml)?;
    let monitors: Vec<_> = monitoring
        .iter()
        .filter(|object| object["kind"] == "PodMonitor")
        .collect();
    let prometheus = Prometheus::start(&monitors, of_kind(&monitoring, "PrometheusRule")?).await?;
    eventually("four targets, each scraped twice", async || {
        let targets = prometheus.now("sum_over_time(up[1m]) >= 2").await?;
        ensure!(targets.len() == 4, "{targets:?}");
        Ok(())
    })
    .await?;
    Ok((prometheus, monitoring))
}

fn of_kind<'a>(objects: &'a [Value], kind: &str) -> Result<&'a Value> {
    objects
        .iter()
        .find(|object| object["kind"] == kind)
        .with_context(|| format!("the chart has no {kind}"))
}

/// The rules read metrics that exist, and the loss of the majority, which this stages, raises its alert.
async fn check_alerts(ns: &Namespace, prometheus: &Prometheus, monitoring: &[Value]) -> Result<()> {
    for rule in items(&of_kind(monitoring, "PrometheusRule")?["spec"]["groups"][0]["rules"]) {
        let words = rule["expr"]
            .as_str()
            .context("no query")?
            .split(|c: char| !c.is_alphanumeric() && c != '_');
        for metric in words.filter(|word| word.starts_with("baxos_") && *word != "baxos_cluster") {
            let members = prometheus
                .ever(&format!(
                    "count by (pod) ({metric}{{baxos_cluster='demo'}})"
                ))
                .await?;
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
        // Repeated, since a pass that began before the pause may undo it.
        ns.kubectl("scale statefulset demo --replicas 1").await?;
        let alerts = prometheus
            .now("ALERTS{alertname='BaxosNoMajority', baxos_cluster='demo'}")
            .await?;
        ensure!(alerts.len() == 1, "{alerts:?}");
        Ok(())
    })
    .await
}

async fn check_dashboard(
    ns: &Namespace,
    prometheus: &Prometheus,
    monitoring: &[Value],
) -> Result<()> {
    let dashboard = of_kind(monitoring, "ConfigMap")?["data"]["baxos.json"]
        .as_str()
        .context("no dashboard")?;
    let dashboard = dashboard
        .replace("$namespace", ns.name())
        .replace("$cluster", "demo");
    let dashboard: Value = serde_json::from_str(&dashboard.replace("$__rate_interval", "10s"))?;
    ensure!(
        items(&dashboard["panels"]).count() > 0,
        "the dashboard is empty"
    );
    for panel in items(&dashboard["panels"]) {
        for target in items(&panel["targets"]) {
            let query = target["expr"].as_str().context("no query")?;
            let legend = target["legendFormat"].as_str().unwrap_or_default();
            eventually(
                &format!("data for the panel {}: {query}", panel["title"]),
                async || {
                    let series = prometheus.ever(query).await?.pop().context("no series")?;
                    for label in legend
                        .split("{{")
                        .skip(1)
                        .filter_map(|rest| rest.split("}}").next())
                    {
                        ensure!(
                            series[label].is_string(),
                            "the legend shows {label}, which {series} lacks"
                        );
                    }
                    Ok(())
                },
            )
            .await?;
        }
    }
    Ok(())
}
