//! Who can connect, and certificates that change under load.

use anyhow::{Result, ensure};
use baxos_e2e::{Writer, eventually};
use baxos_proto::admin::{StatusRequest, admin_client::AdminClient};
use baxos_proto::etcd::{RangeRequest, kv_client::KvClient};
use baxos_proto::{Pem, channel};
use serde_json::json;

use crate::stage::*;

const STEPS: [&str; 3] = ["TrustAdded", "CertificateSwapped", "TrustDropped"];

async fn administers(address: &str, pem: &Pem) -> Result<bool> {
    Ok(AdminClient::new(channel(address, Some(pem.client()?))?).status(StatusRequest {}).await.is_ok())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn only_certificates_open_the_ports_and_the_ca_is_replaced_with_no_failed_request() -> Result<()> {
    with_operator("tls", "", async |ns| {
        ns.apply_cluster("demo", json!({"tls": {"clients": true}})).await?;
        ns.wait_ready("demo").await?;
        let (client, old) = (secret(ns, "demo-client-tls").await?, secret(ns, "demo-peer-tls").await?);
        let (member, admin) = (host(ns, "demo-0", CLIENT_PORT), host(ns, "demo-0", 2380));
        let writer = Writer::over(vec![channel(&member, Some(client.client()?))?]);
        writer.wait_for_more(10).await?;

        let anonymous = Pem { ca: client.ca.clone(), ..Pem::default() };
        for tls in [None, Some(anonymous.client()?)] {
            let range = RangeRequest { key: "a".into(), ..RangeRequest::default() };
            assert!(KvClient::new(channel(&member, tls)?).range(range).await.is_err());
        }
        assert!(administers(&admin, &old).await?);
        assert!(!administers(&admin, &Pem { ca: old.ca.clone(), ..client.clone() }).await?);

        let pods = each(ns, "pods -l baxos.dev/cluster=demo", "uid").await?;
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
                administers(&admin, &new).await? && !administers(&admin, &Pem { ca: new.ca, ..old.clone() }).await?
            );
            Ok(())
        })
        .await?;
        ns.wait_ready("demo").await?;
        assert_eq!(secret(ns, "demo-peer-tls").await?.ca, secret(ns, "demo-ca").await?.certificate);
        assert!(!events(ns, &STEPS).await?.is_empty());
        assert_eq!(each(ns, "pods -l baxos.dev/cluster=demo", "uid").await?, pods);

        // Only a new connection shows that the peers accept each other's new certificate.
        ns.kubectl("delete pod demo-1").await?;
        ns.wait_ready("demo").await?;
        let written = writer.stop().await;
        assert_eq!(written.failures, [""; 0]);
        written.verify_over(channel(&ns.service("demo", CLIENT_PORT), Some(client.client()?))?).await?;

        // The same files serve as a Secret of the user's own.
        let mut own = ns.get("secret/demo-peer-tls").await?;
        own["metadata"] = json!({"name": "own"});
        ns.kubectl("delete --cascade=foreground").arg(DEMO).await?;
        ns.apply_cluster("demo", json!({"tls": {"peerSecretName": "own"}})).await?;
        wait_for_reason(ns, "demo", "PeerSecretUnusable", "the Secret own does not exist").await?;
        ns.apply(own).await?;
        ns.wait_ready("demo").await?;
        written.verify(&ns.service("demo", CLIENT_PORT)).await
    })
    .await
}
