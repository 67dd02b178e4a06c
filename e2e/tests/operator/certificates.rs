//! Who can connect, and certificates that change under load.

use anyhow::{Result, ensure};
use baxos_e2e::{Namespace, Writer, eventually};
use baxos_proto::admin::{StatusRequest, admin_client::AdminClient};
use baxos_proto::etcd::{RangeRequest, kv_client::KvClient};
use baxos_proto::{Pem, channel};
use serde_json::json;

use crate::stage::*;

const STEPS: [&str; 3] = ["TrustAdded", "CertificateSwapped", "TrustDropped"];

async fn administers(address: &str, pem: &Pem) -> Result<bool> {
    Ok(AdminClient::new(channel(address, Some(pem.client()?))?)
        .status(StatusRequest {})
        .await
        .is_ok())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn only_certificates_open_the_ports_and_the_ca_is_replaced_with_no_failed_request()
-> Result<()> {
    with_operator("tls", "", async |ns| {
        ns.apply_cluster("demo", json!({"tls": {"clients": true}}))
            .await?;
        ns.wait_ready("demo").await?;
        let (client, old) = (
            secret(ns, "demo-client-tls").await?,
            secret(ns, "demo-peer-tls").await?,
        );
        let (member, admin) = (host(ns, "demo-0", CLIENT_PORT), host(ns, "demo-0", 2380));
        let writer = Writer::over(vec![channel(&member, Some(client.client()?))?]);
        writer.wait_for_more(10).await?;

        let anonymous = Pem {
            ca: client.ca.clone(),
            ..Pem::default()
        };
        for tls in [None, Some(anonymous.client()?)] {
            let range = RangeRequest {
                key: "a".into(),
                ..RangeRequest::default()
            };
            assert!(
                KvClient::new(channel(&member, tls)?)
                    .range(range)
                    .await
                    .is_err()
            );
        }
        assert!(administers(&admin, &old).await?);
        assert!(
            !administers(
                &admin,
                &Pem {
                    ca: old.ca.clone(),
                    ..client.clone()
                }
            )
            .await?
        );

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
            ensure!(
                administers(&admin, &new).await?
                    && !administers(
                        &admin,
                        &Pem {
                            ca: new.ca,
                            ..old.clone()
                        }
                    )
                    .await?
            );
            Ok(())
        })
        .await?;
        ns.wait_ready("demo").await?;
        assert_eq!(
            secret(ns, "demo-peer-tls").await?.ca,
            secret(ns, "demo-ca").await?.certificate
        );
        assert!(!events(ns, &STEPS).await?.is_empty());
        assert_eq!(each(ns, PODS, "uid").await?, pods);

        // Only a new connection shows that the peers accept each other's new certificate.
        ns.kubectl("delete pod demo-1").await?;
        ns.wait_ready("demo").await?;
        let written = writer.stop().await;
        assert_eq!(written.failures, [""; 0]);
        written
            .verify_over(channel(
                &ns.service("demo", CLIENT_PORT),
                Some(client.client()?),
            )?)
            .await?;

        // The same files serve as a Secret of the user's own.
        let mut own = ns.get("secret/demo-peer-tls").await?;
        own["metadata"] = json!({"name": "own"});
        ns.kubectl("delete --cascade=foreground").arg(DEMO).await?;
        ns.apply_cluster("demo", json!({"tls": {"peerSecretName": "own"}}))
            .await?;
        wait_for_reason(
            ns,
            "demo",
            "PeerSecretUnusable",
            "the Secret own does not exist",
        )
        .await?;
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
        let (first, pods) = (
            secret(ns, "demo-client-tls").await?,
            each(ns, PODS, "uid").await?,
        );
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
    });
    let changed = changed.await?;
    wait_until_served_by(ns, &changed, 3)
        .await
        .map(|()| changed)
}

async fn wait_until_served_by(ns: &Namespace, files: &Pem, members: usize) -> Result<()> {
    eventually(
        &format!("{members} members to accept a client"),
        async || {
            // Any change to a pod makes its kubelet fetch the Secrets now, and not within a minute or two.
            ns.kubectl("annotate --overwrite")
                .words(PODS)
                .arg(format!("prompt={}", rand::random::<u64>()))
                .await?;
            let serving = members_that_serve(ns, files).await?;
            ensure!(serving == members, "{serving} do");
            Ok(())
        },
    )
    .await
}

/// Over new connections.
async fn members_that_serve(ns: &Namespace, files: &Pem) -> Result<usize> {
    let mut serving = 0;
    for pod in ["demo-0", "demo-1", "demo-2"] {
        let mut client =
            KvClient::new(channel(&host(ns, pod, CLIENT_PORT), Some(files.client()?))?);
        serving += usize::from(
            client
                .range(RangeRequest {
                    key: "a".into(),
                    ..RangeRequest::default()
                })
                .await
                .is_ok(),
        );
    }
    Ok(serving)
}
