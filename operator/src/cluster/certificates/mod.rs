//! Keeps a cluster's certificates in Secrets.
//!
//! Peers and clients have an authority each, so that no client's certificate opens the admin API.

mod authority;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context as _;
use baxos_crds::names;
use baxos_proto::{Pem, admin::StatusResponse};
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::ResourceExt;
use rcgen::ExtendedKeyUsagePurpose::{self, ClientAuth, ServerAuth};
use serde_json::json;
use sha2::{Digest, Sha256};
use time::{Duration, OffsetDateTime};

use self::authority::{Authority, Change, Profile, Shown};
use super::plan::{Step, Survey};
use super::world::Seat;
use super::{
    Pass,
    objects::annotation,
    render::{self, NUDGED, WRITTEN},
};
use crate::admin::{Access, peer_domain, peer_secret, pem_of, service_host};

const NUDGE_INTERVAL_SECONDS: i64 = 5;

/// The certificate that the replicas show to clients.
pub(super) fn server_secret(cluster: &str) -> String {
    format!("{cluster}-server-tls")
}

struct Keeper<'a> {
    pass: &'a Pass<'a>,
    secrets: BTreeMap<String, Secret>,
    lifetime: Duration,
    now: OffsetDateTime,
}

impl Pass<'_> {
    /// Gives what the replacement of the peers' authority waits for, while one is under way.
    pub(super) async fn keep_certificates(
        &self,
        survey: &Survey<'_>,
        access: Option<&Access>,
    ) -> anyhow::Result<Option<Step>> {
        let tls = &self.cluster.spec.tls;
        let secrets = self
            .context
            .api::<Secret>(&self.namespace)
            .list(&self.labelled())
            .await?;
        let keeper = Keeper {
            pass: self,
            secrets: secrets
                .into_iter()
                .map(|secret| (secret.name_any(), secret))
                .collect(),
            lifetime: tls.certificate_lifetime.0.try_into()?,
            now: OffsetDateTime::now_utc(),
        };
        if let Some(leftover) = keeper
            .secrets
            .values()
            .find(|secret| self.is_leftover(&secret.metadata))
        {
            let message = format!(
                "waiting until the Secret {} has been deleted",
                leftover.name_any()
            );
            return Ok(Some(Step::wait("AwaitingDeletion", message)));
        }
        if let Some(access) = access {
            keeper.nudge(survey, access.pem()).await?;
        }
        if tls.clients {
            keeper.keep_clients(survey).await?;
        }
        if tls.peer_secret_name.is_some() {
            Ok(None)
        } else {
            keeper.keep_peers(survey).await
        }
    }
}

impl Keeper<'_> {
    async fn keep_peers(&self, survey: &Survey<'_>) -> anyhow::Result<Option<Step>> {
        let authority = self.authority(&format!("{}-ca", self.pass.name)).await?;
        let name = peer_secret(self.pass.cluster);
        let leaf = self.read(&name);
        let (ca, certificate) = (sha256(&leaf.ca), sha256(&leaf.certificate));
        let running = survey
            .world
            .pods
            .iter()
            .filter(|(_, pod)| pod.running)
            .map(|(seat, _)| seat.clone());
        let seats: BTreeSet<Seat> = survey.member_seats().chain(running).collect();
        let lacking = |has: &dyn Fn(&StatusResponse) -> bool| -> Vec<String> {
            seats
                .iter()
                .filter(|seat| !survey.answer(seat).is_some_and(has))
                .map(Seat::to_string)
                .collect()
        };
        let without_trust = lacking(&|answer| answer.peer_ca_sha256 == ca);
        let without_certificate = lacking(&|answer| answer.peer_certificate_sha256 == certificate);
        let shown = Shown {
            trust: without_trust.is_empty(),
            certificate: without_certificate.is_empty(),
        };

        let hosts = [format!(
            "*.{}",
            peer_domain(self.pass.context, self.pass.cluster)
        )];
        self.advance(
            &authority,
            &name,
            &self.profile("peer", hosts, &[ServerAuth, ClientAuth]),
            shown,
        )
        .await?;
        Ok(
            (!leaf.certificate.is_empty() && !authority.has_taken_over(&leaf)).then(|| {
                let behind = if authority.has_signed(&leaf) {
                    without_certificate
                } else {
                    without_trust
                };
                let waiting = if behind.is_empty() {
                    String::new()
                } else {
                    format!("; waiting for {}", behind.join(", "))
                };
                Step::wait(
                    "ReplacingAuthority",
                    format!("moving the peers to a new CA{waiting}"),
                )
            }),
        )
    }

    /// Clients cannot be asked what they have loaded, so they are given time.
    async fn keep_clients(&self, survey: &Survey<'_>) -> anyhow::Result<()> {
        let Pass {
            context,
            cluster,
            name,
            namespace,
        } = self.pass;
        let authority = self.authority(&format!("{name}-client-ca")).await?;
        let secrets = [server_secret(name), names::client_secret(name)];
        let grace = (self.lifetime / 6_i32).min(Duration::DAY).whole_seconds();
        let rested = secrets.iter().all(|secret| {
            let written = self
                .secrets
                .get(secret)
                .and_then(|secret| annotation(&secret.metadata, WRITTEN)?.parse().ok());
            self.now.unix_timestamp() - written.unwrap_or(0_i64) > grace
        });
        let shown = Shown {
            trust: rested
                && secrets
                    .iter()
                    .all(|secret| authority.is_trusted_by(&self.read(secret))),
            certificate: rested
                && secrets
                    .iter()
                    .all(|secret| authority.has_signed(&self.read(secret))),
        };
        let services = survey
            .groups
            .keys()
            .chain(survey.world.sets.keys())
            .chain([name])
            .flat_map(|service| {
                let short = format!("{service}.{namespace}");
                [
                    service.clone(),
                    format!("{short}.svc"),
                    short,
                    service_host(context, cluster, service),
                ]
            });
        // `localhost` is for `kubectl port-forward`.
        let hosts = services.chain([
            format!("*.{}", peer_domain(context, cluster)),
            "localhost".to_owned(),
        ]);
        self.advance(
            &authority,
            &secrets[0],
            &self.profile("server", hosts, &[ServerAuth]),
            shown,
        )
        .await?;
        self.advance(
            &authority,
            &secrets[1],
            &self.profile("client", [], &[ClientAuth]),
            shown,
        )
        .await
    }

    /// The authority in a Secret, or a new one if that is missing or old.
    async fn authority(&self, name: &str) -> anyhow::Result<Authority> {
        if let Some(secret) = self.secrets.get(name) {
            let advice = || format!("the Secret {name} cannot be used; delete it to get a new CA");
            let authority = Authority::load(pem_of(secret)).with_context(advice)?;
            if !authority.is_due(self.now) {
                return self.adopt(name).await.map(|()| authority);
            }
        }
        let authority = Authority::generate(name, self.now)?;
        self.write(name, &authority.pem).await.map(|()| authority)
    }

    async fn advance(
        &self,
        authority: &Authority,
        name: &str,
        profile: &Profile,
        shown: Shown,
    ) -> anyhow::Result<()> {
        let Some((change, leaf)) = authority.advance(&self.read(name), profile, shown, self.now)?
        else {
            return self.adopt(name).await;
        };
        self.write(name, &leaf).await?;
        let (reason, what) = match change {
            Change::Issue => ("CertificateIssued", "has a certificate"),
            Change::Renew => ("CertificateRenewed", "has a new certificate"),
            Change::AddTrust => ("TrustAdded", "trusts the new CA beside the old"),
            Change::Swap => ("CertificateSwapped", "has a certificate from the new CA"),
            Change::DropTrust => ("TrustDropped", "no longer trusts the old CA"),
        };
        self.pass
            .context
            .announce(
                self.pass.cluster,
                false,
                reason,
                &format!("the Secret {name} {what}"),
            )
            .await;
        Ok(())
    }

    fn profile(
        &self,
        role: &str,
        hosts: impl IntoIterator<Item = String>,
        usages: &[ExtendedKeyUsagePurpose],
    ) -> Profile {
        let common_name = format!("{} {role}", self.pass.name);
        Profile {
            common_name,
            hosts: hosts.into_iter().collect(),
            usages: usages.to_vec(),
            lifetime: self.lifetime,
        }
    }

    fn read(&self, name: &str) -> Pem {
        self.secrets.get(name).map(pem_of).unwrap_or_default()
    }

    /// Takes over a Secret that an earlier resource left behind when it was deleted with `--cascade=orphan`.
    async fn adopt(&self, name: &str) -> anyhow::Result<()> {
        if self.pass.owns(&self.secrets[name].metadata) {
            Ok(())
        } else {
            self.write(name, &self.read(name)).await
        }
    }

    async fn write(&self, name: &str, pem: &Pem) -> anyhow::Result<()> {
        let secret = render::tls_secret(name, pem, self.now.unix_timestamp());
        let replaces = self
            .secrets
            .get(name)
            .and_then(|secret| secret.metadata.uid.as_deref());
        self.pass
            .objects::<Secret>()
            .put(render::manifest(&secret), replaces)
            .await
    }

    /// Hurries the kubelets of the replicas that still use other files than `pem`.
    async fn nudge(&self, survey: &Survey<'_>, pem: &Pem) -> anyhow::Result<()> {
        let (now, files) = (
            self.now.unix_timestamp(),
            (&sha256(&pem.ca), &sha256(&pem.certificate)),
        );
        for (seat, pod) in survey.world.pods.iter().filter(|(_, pod)| !pod.deleting) {
            let behind = pod
                .answer
                .as_ref()
                .is_some_and(|it| (&it.peer_ca_sha256, &it.peer_certificate_sha256) != files);
            if behind && now - pod.nudged >= NUDGE_INTERVAL_SECONDS {
                let patch = json!({"metadata": {"annotations": {NUDGED: now.to_string()}}});
                self.pass
                    .objects::<Pod>()
                    .amend(&seat.to_string(), &pod.uid, patch)
                    .await?;
            }
        }
        Ok(())
    }
}

fn sha256(file: &[u8]) -> String {
    format!("{:x}", Sha256::digest(file))
}
