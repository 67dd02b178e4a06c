//! Who can connect, and certificates that change under load.

use anyhow::{Result, ensure};
use baxos_e2e::{Namespace, Writer, eventually};
use baxos_proto::admin::{StatusRequest, admin_client::AdminClient};
use baxos_proto::etcd::{RangeRequest, kv_client::KvClient};
use baxos_proto::{Pem, channel};
use serde_json::json;

use crate::stage::*;

/// The event reasons of a CA's replacement.
const STEPS: [&str; 3] = ["TrustAdded", "CertificateSwapped", "TrustDropped"];

/// Whether the admin API answers a new connection that is made with these files.
async fn administers(address: &str, pem: &Pem) -> Result<bool> {
    let mut admin = AdminClient::new(channel(address, Some(pem.client()?))?);
    Ok(admin.status(StatusRequest {}).await.is_ok())
}

/// Whether the client port answers a read over a new connection, which is plain if there are no
/// files.
async fn reads(address: &str, pem: Option<&Pem>) -> Result<bool> {
    let tls = pem.map(Pem::client).transpose()?;
    let mut client = KvClient::new(channel(address, tls)?);
    let range = RangeRequest {
        key: "a".into(),
        ..RangeRequest::default()
    };
    Ok(client.range(range).await.is_ok())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn only_certificates_open_the_ports_and_the_ca_is_replaced_with_no_failed_request()
-> Result<()> {
    with_operator("tls", "", async |ns| {
        ns.apply_cluster("demo", json!({"tls": {"clients": true}}))
            .await?;
        ns.wait_ready("demo").await?;
        let client = secret(ns, "demo-client-tls").await?;
        let old = secret(ns, "demo-peer-tls").await?;
        let member = host(ns, "demo-0", CLIENT_PORT);
        let admin = host(ns, "demo-0", PEER_PORT);
        let writer = Writer::over(vec![channel(&member, Some(client.client()?))?]);
        writer.wait_for_more(10).await?;

        let anonymous = Pem {
            ca: client.ca.clone(),
            ..Pem::default()
        };
        assert!(!reads(&member, None).await?);
        assert!(!reads(&member, Some(&anonymous)).await?);
        assert!(administers(&admin, &old).await?);
        let client_as_peer = Pem {
            ca: old.ca.clone(),
            ..client.clone()
        };
        assert!(!administers(&admin, &client_as_peer).await?);

        let pods = each(ns, PODS, "uid").await?;
        ns.kubectl("delete secret demo-ca").await?;
        let changed = async || {
            ensure!(secret(ns, "demo-peer-tls").await?.ca != old.ca);
            Ok(())
        };
        eventually("the first step", changed).await?;
        kill_operator(ns).await?;
        eventually("the old CA to be refused", async || {
            let new = secret(ns, "demo-peer-tls").await?;
            ensure!(administers(&admin, &new).await?);
            let old_certificate = Pem {
                ca: new.ca,
                ..old.clone()
            };
            ensure!(!administers(&admin, &old_certificate).await?);
            Ok(())
        })
        .await?;
        ns.wait_ready("demo").await?;

        let trusted = secret(ns, "demo-peer-tls").await?.ca;
        assert_eq!(trusted, secret(ns, "demo-ca").await?.certificate);
        assert!(!events(ns, &STEPS).await?.is_empty());
        assert_eq!(each(ns, PODS, "uid").await?, pods);

        // Only a new connection shows that the peers accept each other's new certificate.
        ns.kubectl("delete pod demo-1").await?;
        ns.wait_ready("demo").await?;
        let written = writer.stop().await;
        assert_eq!(written.failures, [""; 0]);
        let service = channel(&ns.service("demo", CLIENT_PORT), Some(client.client()?))?;
        written.verify_over(service).await?;

        // The same files serve as a Secret of the user's own.
        let mut own = ns.get("secret/demo-peer-tls").await?;
        own["metadata"] = json!({"name": "own"});
        ns.kubectl("delete --cascade=foreground").arg(DEMO).await?;
        ns.apply_cluster("demo", json!({"tls": {"peerSecretName": "own"}}))
            .await?;
        let complaint = "the Secret own does not exist";
        wait_for_reason(ns, "demo", "PeerSecretUnusable", complaint).await?;
        ns.apply(own).await?;
        ns.wait_ready("demo").await?;
        written.verify(&ns.service("demo", CLIENT_PORT)).await
    })
    .await
}

const CLIENT_SECRETS: &str = "demo-server-tls demo-client-tls";

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn certificates_are_renewed_and_the_clients_ca_is_replaced_with_no_failed_request()
-> Result<()> {
    with_operator("client-ca", "", async |ns| {
        ns.apply_cluster("demo", json!({"tls": {"clients": true}}))
            .await?;
        ns.wait_ready("demo").await?;
        let first = secret(ns, "demo-client-tls").await?;
        let pods = each(ns, PODS, "uid").await?;
        let service = ns.service("demo", CLIENT_PORT);
        let writer = Writer::over(vec![channel(&service, Some(first.client()?))?]);
        writer.wait_for_more(10).await?;

        // A certificate that would outlast the lifetime is renewed, like one that nears its end.
        change(ns, json!({"tls": {"certificateLifetime": "24h"}})).await?;
        let renewed = next_files(ns, &first).await?;
        assert!(renewed.ca == first.ca && renewed.certificate != first.certificate);

        ns.kubectl("delete secret demo-client-ca").await?;
        let trusting = next_files(ns, &renewed).await?;
        assert!(trusting.ca != renewed.ca && trusting.certificate == renewed.certificate);

        // Each step waits four hours for clients, which the test cuts short.
        let age = async || {
            ns.kubectl("annotate --overwrite secret")
                .words(CLIENT_SECRETS)
                .arg("baxos.dev/written=0")
                .await
        };
        age().await?;
        let swapped = next_files(ns, &trusting).await?;
        assert!(swapped.ca == trusting.ca && swapped.certificate != trusting.certificate);
        assert_eq!(
            members_that_serve(ns, &trusting).await?,
            3,
            "a client that is one step behind is refused"
        );

        age().await?;
        let last = next_files(ns, &swapped).await?;
        assert_eq!(last.ca, secret(ns, "demo-client-ca").await?.certificate);
        wait_until_served_by(ns, &trusting, 0).await?;
        assert_eq!(
            members_that_serve(ns, &swapped).await?,
            3,
            "a client that is one step behind is refused"
        );

        assert_eq!(each(ns, PODS, "uid").await?, pods);
        let written = writer.stop().await;
        assert_eq!(written.failures, [""; 0]);
        written
            .verify_over(channel(&service, Some(last.client()?))?)
            .await
    })
    .await
}

/// Waits until the clients' Secret differs from `before`, and every member accepts it.
async fn next_files(ns: &Namespace, before: &Pem) -> Result<Pem> {
    let changed = eventually("the clients' Secret to change", async || {
        let now = secret(ns, "demo-client-tls").await?;
        ensure!(now != *before);
        Ok(now)
    })
    .await?;
    wait_until_served_by(ns, &changed, 3).await?;
    Ok(changed)
}

async fn wait_until_served_by(ns: &Namespace, files: &Pem, members: usize) -> Result<()> {
    let what = format!("{members} members to accept a client");
    eventually(&what, async || {
        // Any change to a pod makes its kubelet fetch the Secrets now, and not within a minute or
        // two.
        ns.kubectl("annotate --overwrite")
            .words(PODS)
            .arg(format!("prompt={}", rand::random::<u64>()))
            .await?;
        let serving = members_that_serve(ns, files).await?;
        ensure!(serving == members, "{serving} do");
        Ok(())
    })
    .await
}

/// Over new connections.
async fn members_that_serve(ns: &Namespace, files: &Pem) -> Result<usize> {
    let mut serving = 0;
    for pod in ["demo-0", "demo-1", "demo-2"] {
        if reads(&host(ns, pod, CLIENT_PORT), Some(files)).await? {
            serving += 1;
        }
    }
    Ok(serving)
}
