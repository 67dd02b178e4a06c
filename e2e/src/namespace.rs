//! A namespace for each test, and what a test does in it.

use std::{
    panic::{AssertUnwindSafe, resume_unwind},
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, ensure};
use futures::FutureExt;
use serde_json::{Value, json};

use crate::{Cmd, eventually, helm, kubectl};

/// Where a replica's pod serves gRPC clients.
pub const CLIENT_PORT: u16 = 2379;
/// Where a replica's pod serves its peers and the admin API.
pub const PEER_PORT: u16 = 2380;
/// Where a replica's pod serves Redis clients.
pub const REDIS_PORT: u16 = 6379;

/// Runs `test` in a new namespace whose name starts with `prefix`, and then deletes the namespace.
///
/// If the test fails or panics, the namespace's objects, events and logs are printed first.
pub async fn in_namespace(
    prefix: &str,
    test: impl AsyncFnOnce(&Namespace) -> Result<()>,
) -> Result<()> {
    let suffix = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() % (1 << 20);
    let namespace = Namespace::named(&format!("{prefix}-{suffix:05x}"));
    kubectl("create namespace").arg(&namespace.name).await?;

    let began = Instant::now();
    let outcome = AssertUnwindSafe(test(&namespace)).catch_unwind().await;
    println!("{prefix} took {:.0?}", began.elapsed());
    if !matches!(outcome, Ok(Ok(()))) {
        namespace.print_diagnostics().await;
    }

    let deleted = kubectl("delete namespace --wait=false --ignore-not-found")
        .arg(&namespace.name)
        .await;
    match outcome {
        Ok(result) => result.and(deleted.map(drop)),
        Err(panic) => resume_unwind(panic),
    }
}

/// Runs `kubectl` and `helm` in one namespace of the test cluster.
pub struct Namespace {
    name: String,
}

/// A pod of a `BaxosCluster`. Fields that are not yet known are empty.
#[derive(Clone, Debug)]
pub struct Pod {
    /// Also the name of its member.
    pub name: String,
    /// Tells it from an earlier pod of the same name.
    pub uid: String,
    /// The node that it is scheduled on.
    pub node: String,
    /// Its first address, of either family.
    pub ip: String,
    /// Whether it is `Ready`, and not terminating.
    pub ready: bool,
    /// The whole object.
    pub json: Value,
}

impl Pod {
    /// `IP:PORT`.
    pub fn address(&self, port: u16) -> String {
        if self.ip.contains(':') {
            format!("[{}]:{port}", self.ip)
        } else {
            format!("{}:{port}", self.ip)
        }
    }

    fn from_json(json: &Value) -> Self {
        let field = |pointer| {
            json.pointer(pointer)
                .and_then(Value::as_str)
                .unwrap_or_default()
                .to_owned()
        };
        let terminating = !field("/metadata/deletionTimestamp").is_empty();
        let ready = condition(json, "Ready").is_some_and(|ready| ready["status"] == "True");

        Self {
            name: field("/metadata/name"),
            uid: field("/metadata/uid"),
            node: field("/spec/nodeName"),
            ip: field("/status/podIP"),
            ready: ready && !terminating,
            json: json.clone(),
        }
    }
}

fn condition<'a>(object: &'a Value, kind: &str) -> Option<&'a Value> {
    object["status"]["conditions"]
        .as_array()?
        .iter()
        .find(|condition| condition["type"] == kind)
}

impl Namespace {
    /// A namespace that something else makes and deletes.
    pub fn named(name: &str) -> Self {
        Self {
            name: name.to_owned(),
        }
    }

    /// The name in Kubernetes, with the suffix that makes it unique.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// `kubectl` in this namespace.
    pub fn kubectl(&self, words: &str) -> Cmd {
        kubectl("--namespace").arg(&self.name).words(words)
    }

    /// `helm` in this namespace.
    pub fn helm(&self, words: &str) -> Cmd {
        helm("--namespace").arg(&self.name).words(words)
    }

    /// `kubectl apply` of YAML or JSON. Await it, or ask for its [`Cmd::refusal`].
    pub fn apply(&self, manifest: impl ToString) -> Cmd {
        self.kubectl("apply -f -").stdin(manifest.to_string())
    }

    /// `kubectl apply` of one of our kinds.
    pub fn apply_resource(&self, kind: &str, name: &str, spec: Value) -> Cmd {
        self.apply(json!({
            "apiVersion": "baxos.dev/v1alpha1",
            "kind": kind,
            "metadata": {"name": name},
            "spec": spec,
        }))
    }

    /// `kubectl apply` of a `BaxosCluster`.
    pub fn apply_cluster(&self, name: &str, spec: Value) -> Cmd {
        self.apply_resource("BaxosCluster", name, spec)
    }

    /// A JSON merge patch of `object`, such as `baxoscluster/demo`.
    pub fn patch(&self, object: &str, patch: Value) -> Cmd {
        self.kubectl("patch --type merge")
            .words(object)
            .arg("--patch")
            .arg(patch.to_string())
    }

    /// What `kubectl get` gives for `objects`, such as `baxoscluster/demo` or `pods -l a=b`.
    pub async fn get(&self, objects: &str) -> Result<Value> {
        self.kubectl("get -o json").words(objects).json().await
    }

    /// Waits until `object`, in its present generation, has the condition with this status. Gives
    /// the object.
    pub async fn wait_condition(&self, object: &str, kind: &str, status: bool) -> Result<Value> {
        let status = if status { "True" } else { "False" };
        eventually(&format!("{kind}={status} on {object}"), async || {
            let found = self.get(object).await?;
            let condition = condition(&found, kind).context("no such condition")?;
            let observed = &condition["observedGeneration"];
            let is_current = observed.is_null() || *observed == found["metadata"]["generation"];
            ensure!(is_current, "out of date: {condition}");
            ensure!(condition["status"] == status, "{condition}");
            Ok(found)
        })
        .await
    }

    /// Waits until a `BaxosCluster` is `Ready`, and has as many pods as it asks for, all ready.
    /// Gives the pods.
    pub async fn wait_ready(&self, cluster: &str) -> Result<Vec<Pod>> {
        let resource = format!("baxoscluster/{cluster}");
        let object = self.wait_condition(&resource, "Ready", true).await?;

        eventually(&format!("the pods of {cluster}"), async || {
            let pods = self.pods(cluster).await?;
            let ready = pods.iter().filter(|pod| pod.ready).count();
            let all_ready = ready == pods.len() && object["spec"]["replicas"] == ready;
            ensure!(all_ready, "{ready} of {} are ready", pods.len());
            Ok(pods)
        })
        .await
    }

    /// The replicas' pods of a `BaxosCluster`, by name.
    pub async fn pods(&self, cluster: &str) -> Result<Vec<Pod>> {
        let selector = format!("baxos.dev/cluster={cluster},statefulset.kubernetes.io/pod-name");
        let list = self.get(&format!("pods -l {selector}")).await?;
        let items = list["items"].as_array().context("not a list")?;
        Ok(items.iter().map(Pod::from_json).collect())
    }

    /// `HOST:PORT` of a Service.
    pub fn service(&self, name: &str, port: u16) -> String {
        format!("{name}.{}.svc.cluster.local:{port}", self.name)
    }

    /// Prints what is needed to see why a test failed.
    pub async fn print_diagnostics(&self) {
        let mut queries = vec![
            "get pods,statefulsets,jobs,pvc -o wide".to_owned(),
            "get baxosclusters,baxosattacks,baxosexperiments -o yaml".to_owned(),
            "events".to_owned(),
        ];
        let pods = self.kubectl("get pods -o name").await.unwrap_or_default();
        for pod in pods.lines() {
            queries.push(format!(
                "logs {pod} --all-containers --ignore-errors --tail 40"
            ));
        }

        for query in queries {
            let answer = self.kubectl("--request-timeout 20s").words(&query).await;
            let answer = answer.unwrap_or_else(|error| format!("{error:#}"));
            println!("--- {}: {query}\n{answer}", self.name);
        }
    }
}
