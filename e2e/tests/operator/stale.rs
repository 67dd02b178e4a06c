//! Deletes that were decided on an earlier cluster of the same name reach the API server late.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Namespace, baxos, eventually, free_address, in_namespace, install_crds, kubectl};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, copy};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use crate::stage::*;

type Requests = Arc<Mutex<Vec<String>>>;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn deletes_meant_for_an_earlier_cluster_of_the_same_name_are_refused() -> Result<()> {
    install_crds().await?;
    in_namespace("stale", async |ns| {
        let api = free_address();
        let deletes = Requests::default();
        let _proxy = kubectl("proxy --port")
            .arg(api.port().to_string())
            .spawn()?;
        eventually("the proxy", async || Ok(TcpStream::connect(api).await?)).await?;

        let relay = TcpListener::bind("127.0.0.1:0").await?;
        let config = tempfile::NamedTempFile::new()?;
        std::fs::write(&config, kubeconfig(ns, relay.local_addr()?))?;
        let _relay = AbortOnDropHandle::new(tokio::spawn(record(relay, api, deletes.clone())));

        let image = concat!("localhost/baxos:", env!("CARGO_PKG_VERSION"));
        let operator = baxos("operator --identity test --image")
            .arg(image)
            .arg("--namespaces")
            .arg(ns.name());
        let _operator = operator.env("KUBECONFIG", config.path()).spawn()?;

        // Fixing the class deletes the StatefulSet and the claims. A bad image evicts a pod, and
        // the revert deletes it.
        let storage = json!({"storageClassName": "typo", "whenDeleted": "Delete"});
        ns.apply_cluster("demo", json!({"storage": storage}))
            .await?;
        let complaint = r#""typo" not found); check storage.storageClassName"#;
        wait_for_reason(ns, "demo", "Starting", complaint).await?;
        change(ns, json!({"storage": {"storageClassName": null}})).await?;
        ns.wait_ready("demo").await?;
        change(ns, json!({"image": "localhost/baxos:missing"})).await?;
        wait_for_reason(ns, "demo", "Updating", "cannot pull the image").await?;
        change(ns, json!({"image": null})).await?;
        ns.wait_ready("demo").await?;
        ns.kubectl("delete --cascade=foreground").arg(DEMO).await?;

        let recorded = std::mem::take(&mut *deletes.lock().unwrap());
        let is_eviction = |request: &String| request.starts_with("POST");
        let (evictions, mut late): (Vec<_>, Vec<_>) = recorded.into_iter().partition(is_eviction);
        for kind in [
            "/statefulsets/demo",
            "/persistentvolumeclaims/data-demo-",
            "/pods/demo-",
        ] {
            ensure!(
                late.iter().any(|request| request.contains(kind)),
                "{late:?}"
            );
        }
        // Only one, since even an eviction that is refused for its precondition uses up the budget
        // for a while.
        late.push(evictions.into_iter().next().context("no eviction")?);

        let writer = start(ns, json!({})).await?;
        let objects = async || each(ns, "pods,pvc,statefulsets", "uid").await;
        let before = objects().await?;
        ns.kubectl("wait pdb/demo --for=jsonpath={.status.disruptionsAllowed}=1 --timeout 3m")
            .await?;
        for request in late {
            let mut connection = BufReader::new(TcpStream::connect(api).await?);
            connection.write_all(request.as_bytes()).await?;
            let mut answer = String::new();
            connection.read_line(&mut answer).await?;
            ensure!(answer.contains(" 409 "), "{request}\n{answer}");
        }

        let deletions = each(ns, "pods,pvc,statefulsets", "deletionTimestamp").await?;
        assert_eq!(deletions, [String::new()].into());
        assert_eq!(objects().await?, before);
        finish(ns, writer).await
    })
    .await
}

fn kubeconfig(ns: &Namespace, server: SocketAddr) -> String {
    let clusters = json!([{"name": "relay", "cluster": {"server": format!("http://{server}")}}]);
    let contexts =
        json!([{"name": "relay", "context": {"cluster": "relay", "namespace": ns.name()}}]);
    json!({"current-context": "relay", "clusters": clusters, "contexts": contexts}).to_string()
}

/// Passes HTTP/1.1 requests on to `api`, and keeps a copy of each delete and eviction.
async fn record(listener: TcpListener, api: SocketAddr, deletes: Requests) -> Result<()> {
    loop {
        let (client, _) = listener.accept().await?;
        let (from_client, mut to_client) = client.into_split();
        let (mut from_api, mut to_api) = TcpStream::connect(api).await?.into_split();
        let deletes = deletes.clone();
        tokio::spawn(async move { copy(&mut from_api, &mut to_client).await });
        tokio::spawn(async move {
            let mut from_client = BufReader::new(from_client);
            while let Some(request) = read_request(&mut from_client).await {
                to_api.write_all(request.as_bytes()).await.ok();
                let first_line = request.lines().next().unwrap_or_default();
                if first_line.starts_with("DELETE") || first_line.contains("/eviction") {
                    deletes.lock().unwrap().push(request);
                }
            }
        });
    }
}

/// One whole request, or `None` once the connection ends.
async fn read_request(connection: &mut (impl AsyncBufReadExt + Unpin)) -> Option<String> {
    let mut request = String::new();
    while !request.ends_with("\r\n\r\n") {
        if connection.read_line(&mut request).await.ok()? == 0 {
            return None;
        }
    }

    let length = request
        .lines()
        .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = connection.take(length.unwrap_or(0));
    body.read_to_string(&mut request).await.ok()?;
    Some(request)
}
