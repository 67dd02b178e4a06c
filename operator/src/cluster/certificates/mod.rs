//! Keeps a cluster's certificates in Secrets.
//!
//! Peers and clients have an authority each, so that no client's certificate opens the admin API.

mod authority;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context as _;
use baxos_crds::names;
use baxos_proto::Pem;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::ResourceExt;
use rcgen::ExtendedKeyUsagePurpose::{self, ClientAuth, ServerAuth};
use serde_json::json;
use sha2::{Digest, Sha256};
use time::{Duration, OffsetDateTime};

use self::authority::{Authority, Change, Profile, Propagated};
use super::plan::{ClusterState, Step};
use super::render::{self, SECRETS_CHANGED, WRITTEN};
use super::{Reconciler, objects::annotation};
use crate::admin::{Access, peer_domain, peer_secret, pem_of, service_host};

/// Time for a kubelet to fetch a Secret and for the replica to load it, before it is prompted
/// again.
const REFRESH_INTERVAL_SECONDS: i64 = 5;
/// Clients get this share of a certificate's life for each step of replacing their authority, so
/// that all steps fit in the third that is left when one is renewed.
const CLIENT_GRACE_DIVISOR: i32 = 6;
/// Long enough for any client that reloads its files at all.
const MAX_CLIENT_GRACE: Duration = Duration::DAY;

/// The Secret with the certificate that the replicas show to clients.
pub(super) fn server_secret(cluster: &str) -> String {
    format!("{cluster}-server-tls")
}

/// A cluster's Secrets as one pass has read them.
struct Certificates<'a> {
    reconciler: &'a Reconciler<'a>,
    secrets: BTreeMap<String, Secret>,
    /// Of the certificates that are issued.
    lifetime: Duration,
    now: OffsetDateTime,
}

impl Reconciler<'_> {
    /// Gives what the replacement of the peers' authority waits for, while one is under way.
    pub(super) async fn maintain_certificates(
        &self,
        state: &ClusterState<'_>,
        access: Option<&Access>,
    ) -> anyhow::Result<Option<Step>> {
        let mut secrets = BTreeMap::new();
        for secret in self.api::<Secret>().list(&self.labelled()).await? {
            secrets.insert(secret.name_any(), secret);
        }
        for (name, secret) in &secrets {
            if self.is_leftover(&secret.metadata) {
                let message = format!("waiting until the Secret {name} has been deleted");
                return Ok(Some(Step::wait("AwaitingDeletion", message)));
            }
        }

        let tls = &self.cluster.spec.tls;
        let certificates = Certificates {
            reconciler: self,
            secrets,
            lifetime: tls.certificate_lifetime.0.try_into()?,
            now: OffsetDateTime::now_utc(),
        };
        if let Some(access) = access {
            certificates.refresh_pods(state, access.pem()).await?;
        }
        if tls.clients {
            certificates.maintain_clients(state).await?;
        }
        if tls.peer_secret_name.is_some() {
            return Ok(None);
        }
        certificates.maintain_peers(state).await
    }
}

/// The replicas that have yet to load a part of the peers' Secret, by name.
#[derive(Default)]
struct Lagging {
    trust: Vec<String>,
    certificate: Vec<String>,
}

impl Lagging {
    /// A member that does not answer counts as lagging.
    fn find(state: &ClusterState, leaf: &Pem) -> Self {
        let mut slots: BTreeSet<_> = state.member_slots().collect();
        for (slot, pod) in &state.observed.pods {
            if pod.running {
                slots.insert(slot.clone());
            }
        }

        let ca = sha256(&leaf.ca);
        let certificate = sha256(&leaf.certificate);
        let mut lagging = Self::default();
        for slot in slots {
            let answer = state.answer(&slot);
            if answer.is_none_or(|answer| answer.peer_ca_sha256 != ca) {
                lagging.trust.push(slot.to_string());
            }
            if answer.is_none_or(|answer| answer.peer_certificate_sha256 != certificate) {
                lagging.certificate.push(slot.to_string());
            }
        }
        lagging
    }
}

impl Certificates<'_> {
    async fn maintain_peers(&self, state: &ClusterState<'_>) -> anyhow::Result<Option<Step>> {
        let Reconciler {
            context,
            cluster,
            name,
            ..
        } = self.reconciler;
        let authority = self.authority(&format!("{name}-ca")).await?;
        let secret = peer_secret(cluster);
        let leaf = self.read(&secret);

        let lagging = Lagging::find(state, &leaf);
        let propagated = Propagated {
            trust: lagging.trust.is_empty(),
            certificate: lagging.certificate.is_empty(),
        };
        let hosts = [format!("*.{}", peer_domain(context, cluster))];
        let profile = self.profile("peer", hosts, &[ServerAuth, ClientAuth]);
        self.advance(&authority, &secret, &profile, propagated)
            .await?;

        if leaf.certificate.is_empty() || authority.has_taken_over(&leaf) {
            return Ok(None);
        }
        let awaited = if authority.has_signed(&leaf) {
            lagging.certificate
        } else {
            lagging.trust
        };
        let mut message = "moving the peers to a new CA".to_owned();
        if !awaited.is_empty() {
            message += &format!("; waiting for {}", awaited.join(", "));
        }
        Ok(Some(Step::wait("ReplacingAuthority", message)))
    }

    /// Clients cannot be asked what they have loaded, so they are given time.
    async fn maintain_clients(&self, state: &ClusterState<'_>) -> anyhow::Result<()> {
        let name = &self.reconciler.name;
        let authority = self.authority(&format!("{name}-client-ca")).await?;
        let server = server_secret(name);
        let client = names::client_secret(name);

        let grace_is_over = self.grace_is_over(&server) && self.grace_is_over(&client);
        let leaves = [self.read(&server), self.read(&client)];
        let propagated = Propagated {
            trust: grace_is_over && leaves.iter().all(|leaf| authority.is_trusted_by(leaf)),
            certificate: grace_is_over && leaves.iter().all(|leaf| authority.has_signed(leaf)),
        };

        let profile = self.profile("server", self.server_hosts(state), &[ServerAuth]);
        self.advance(&authority, &server, &profile, propagated)
            .await?;
        let profile = self.profile("client", [], &[ClientAuth]);
        self.advance(&authority, &client, &profile, propagated)
            .await
    }

    /// Clients have had their time to load the last change of this Secret.
    fn grace_is_over(&self, name: &str) -> bool {
        let secret = self.secrets.get(name);
        let written = secret.and_then(|secret| annotation(&secret.metadata, WRITTEN));
        let written: i64 = written.and_then(|time| time.parse().ok()).unwrap_or(0);

        let grace = (self.lifetime / CLIENT_GRACE_DIVISOR).min(MAX_CLIENT_GRACE);
        self.now.unix_timestamp() - written > grace.whole_seconds()
    }

    /// Every name by which a client may reach a replica.
    fn server_hosts(&self, state: &ClusterState) -> Vec<String> {
        let Reconciler {
            context,
            cluster,
            name,
            namespace,
        } = self.reconciler;
        let mut services = state.all_groups();
        services.insert(name);

        // `localhost` is for `kubectl port-forward`.
        let pods = format!("*.{}", peer_domain(context, cluster));
        let mut hosts = vec![pods, "localhost".to_owned()];
        for service in services {
            hosts.extend([
                service.to_owned(),
                format!("{service}.{namespace}"),
                format!("{service}.{namespace}.svc"),
                service_host(context, cluster, service),
            ]);
        }
        hosts
    }

    /// The authority in a Secret, or a new one if that is missing or old.
    async fn authority(&self, name: &str) -> anyhow::Result<Authority> {
        if let Some(secret) = self.secrets.get(name) {
            let advice = || format!("the Secret {name} cannot be used; delete it to get a new CA");
            let authority = Authority::load(pem_of(secret)).with_context(advice)?;
            if !authority.needs_replacing(self.now) {
                self.adopt(name).await?;
                return Ok(authority);
            }
        }

        let authority = Authority::generate(name, self.now)?;
        self.write(name, &authority.pem).await?;
        Ok(authority)
    }

    /// Makes the next change, if any is due, to the Secret `name`.
    async fn advance(
        &self,
        authority: &Authority,
        name: &str,
        profile: &Profile,
        propagated: Propagated,
    ) -> anyhow::Result<()> {
        let leaf = self.read(name);
        let Some(change) = authority.next_change(&leaf, profile, propagated, self.now) else {
            return self.adopt(name).await;
        };
        let leaf = authority.apply(change, &leaf, profile, self.now)?;
        self.write(name, &leaf).await?;

        let (reason, what) = match change {
            Change::Issue => ("CertificateIssued", "has a certificate"),
            Change::Renew => ("CertificateRenewed", "has a new certificate"),
            Change::AddTrust => ("TrustAdded", "trusts the new CA beside the old"),
            Change::Swap => ("CertificateSwapped", "has a certificate from the new CA"),
            Change::DropTrust => ("TrustDropped", "no longer trusts the old CA"),
        };
        let message = format!("the Secret {name} {what}");
        self.reconciler.inform(reason, &message).await;
        Ok(())
    }

    fn profile(
        &self,
        role: &str,
        hosts: impl IntoIterator<Item = String>,
        usages: &[ExtendedKeyUsagePurpose],
    ) -> Profile {
        Profile {
            common_name: format!("{} {role}", self.reconciler.name),
            hosts: hosts.into_iter().collect(),
            usages: usages.to_vec(),
            lifetime: self.lifetime,
        }
    }

    /// Empty if there is no such Secret.
    fn read(&self, name: &str) -> Pem {
        self.secrets.get(name).map(pem_of).unwrap_or_default()
    }

    /// Takes over a Secret of an earlier resource that was deleted with `--cascade=orphan`.
    async fn adopt(&self, name: &str) -> anyhow::Result<()> {
        if self.reconciler.owns(&self.secrets[name].metadata) {
            return Ok(());
        }
        self.write(name, &self.read(name)).await
    }

    async fn write(&self, name: &str, pem: &Pem) -> anyhow::Result<()> {
        let secret = render::tls_secret(name, pem, self.now.unix_timestamp());
        let existing = self.secrets.get(name);
        let replaces = existing.and_then(|secret| secret.metadata.uid.as_deref());

        let secrets = self.reconciler.objects::<Secret>();
        secrets.put(render::manifest(&secret), replaces).await
    }

    /// Prompts the kubelets of the replicas that still use other files than `pem`.
    async fn refresh_pods(&self, state: &ClusterState<'_>, pem: &Pem) -> anyhow::Result<()> {
        let pods = self.reconciler.objects::<Pod>();
        let now = self.now.unix_timestamp();
        let ca = sha256(&pem.ca);
        let certificate = sha256(&pem.certificate);

        for (slot, pod) in &state.observed.pods {
            let is_stale = pod.answer.as_ref().is_some_and(|answer| {
                answer.peer_ca_sha256 != ca || answer.peer_certificate_sha256 != certificate
            });
            let is_due = now - pod.secrets_refreshed >= REFRESH_INTERVAL_SECONDS;
            if is_stale && is_due && !pod.terminating {
                let patch =
                    json!({"metadata": {"annotations": {SECRETS_CHANGED: now.to_string()}}});
                pods.patch(&slot.to_string(), &pod.uid, patch).await?;
            }
        }
        Ok(())
    }
}

fn sha256(file: &[u8]) -> String {
    format!("{:x}", Sha256::digest(file))
}
