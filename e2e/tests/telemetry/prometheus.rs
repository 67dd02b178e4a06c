//! A real Prometheus, set up from the chart's PodMonitors and PrometheusRule.
//!
//! This does the Prometheus Operator's part, for the fields that the chart uses.

use std::{
    fs,
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use baxos_e2e::{Cmd, Process, free_address, kubectl};
use serde_json::{Value, json};
use tempfile::TempDir;

pub(crate) struct Prometheus {
    url: String,
    /// In seconds since 1970.
    started: u64,
    _process: Process,
    _directory: TempDir,
}

impl Prometheus {
    pub(crate) async fn start(monitors: &[&Value], rule: &Value) -> Result<Self> {
        let mut jobs = Vec::new();
        for monitor in monitors {
            jobs.push(scrape_job(monitor).await?);
        }
        let global = json!({"scrape_interval": "1s", "evaluation_interval": "1s"});
        let configuration =
            json!({"global": global, "rule_files": ["rules.json"], "scrape_configs": jobs});

        let directory = TempDir::new()?;
        let path = directory.path();
        fs::write(path.join("rules.json"), rule["spec"].to_string())?;
        fs::write(path.join("prometheus.json"), configuration.to_string())?;

        let address = free_address();
        let process = Cmd::new("prometheus")
            .words("--config.file prometheus.json --storage.tsdb.path data")
            .words(&format!("--web.listen-address {address}"))
            .dir(&directory)
            .spawn()?;
        let started = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
        Ok(Self {
            url: format!("http://{address}"),
            started,
            _process: process,
            _directory: directory,
        })
    }

    /// The labels of each series that `query` gives now.
    pub(crate) async fn now(&self, query: &str) -> Result<Vec<Value>> {
        self.query("instant", query).await
    }

    /// The labels of each series that `query` has given since the start.
    pub(crate) async fn ever(&self, query: &str) -> Result<Vec<Value>> {
        self.query(&format!("range --step 1s --start {}", self.started), query)
            .await
    }

    async fn query(&self, kind: &str, query: &str) -> Result<Vec<Value>> {
        let answer = Cmd::new("promtool")
            .words("query -o json")
            .words(kind)
            .arg(&self.url)
            .arg(query)
            .json()
            .await?;
        Ok(items(&answer)
            .map(|series| series["metric"].clone())
            .collect())
    }
}

/// The elements of a JSON array. Anything else has none.
pub(crate) fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not text"))
}

/// A label selector, as `kubectl -l` takes it.
fn selector_flag(selector: &Value) -> String {
    let mut terms = Vec::new();
    for (key, value) in selector["matchLabels"].as_object().into_iter().flatten() {
        terms.push(format!("{key}={}", text(value)));
    }
    for expression in items(&selector["matchExpressions"]) {
        assert_eq!(expression["operator"], "Exists");
        terms.push(text(&expression["key"]).to_owned());
    }
    terms.join(",")
}

/// The scrape configuration for the pods that a PodMonitor selects now.
async fn scrape_job(monitor: &Value) -> Result<Value> {
    let spec = &monitor["spec"];
    let namespace = items(&spec["namespaceSelector"]["matchNames"])
        .next()
        .unwrap_or(&monitor["metadata"]["namespace"]);
    let pods = kubectl("get pods -o json")
        .args(["-n", text(namespace)])
        .args(["-l", &selector_flag(&spec["selector"])])
        .json()
        .await?;

    let endpoint = &spec["podMetricsEndpoints"][0];
    let mut targets = Vec::new();
    for pod in items(&pods["items"]) {
        targets.push(target(pod, &endpoint["port"])?);
    }

    let mut relabelings = Vec::new();
    for rule in items(&endpoint["relabelings"]) {
        relabelings.push(json!({
            "source_labels": rule["sourceLabels"],
            "target_label": rule["targetLabel"],
        }));
    }
    Ok(json!({
        "job_name": monitor["metadata"]["name"],
        "static_configs": targets,
        "relabel_configs": relabelings,
    }))
}

/// A pod's address, with the labels that Kubernetes service discovery would give it.
fn target(pod: &Value, port_name: &Value) -> Result<Value> {
    let metadata = &pod["metadata"];
    let port = items(&pod["spec"]["containers"])
        .flat_map(|container| items(&container["ports"]))
        .find(|port| port["name"] == *port_name)
        .with_context(|| format!("{} has no port {port_name}", metadata["name"]))?;
    let ip = text(&pod["status"]["podIP"]);
    let address = format!("{ip}:{}", port["containerPort"]);

    let mut labels = json!({"namespace": metadata["namespace"], "pod": metadata["name"]});
    for (key, value) in metadata["labels"].as_object().into_iter().flatten() {
        let key = key.replace(['.', '/', '-'], "_");
        labels[format!("__meta_kubernetes_pod_label_{key}")] = value.clone();
    }
    Ok(json!({"targets": [address], "labels": labels}))
}
