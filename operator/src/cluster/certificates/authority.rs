//! Issues certificates, and decides the next step of their renewal. Pure, but for drawing keys.

use std::collections::BTreeSet;

use anyhow::Context;
use baxos_proto::Pem;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
};
use rcgen::{ExtendedKeyUsagePurpose, KeyUsagePurpose};
use sha2::{Digest, Sha256};
use time::{Duration, OffsetDateTime};
use x509_parser::{extensions::GeneralName, pem::parse_x509_pem};

const LIFETIME: Duration = Duration::days(3650);
/// Twice the longest life of a certificate, so that none outlives its authority.
const REPLACE_WHEN_LEFT: Duration = Duration::days(730);
/// A certificate is valid this long before it was made, for machines whose clocks are behind.
const SKEW: Duration = Duration::hours(1);

pub(super) struct Authority {
    pub(super) pem: Pem,
    facts: Facts,
    issuer: Issuer<'static, KeyPair>,
}

/// What a certificate should be.
pub(super) struct Profile {
    pub(super) common_name: String,
    pub(super) hosts: BTreeSet<String>,
    pub(super) usages: Vec<ExtendedKeyUsagePurpose>,
    pub(super) lifetime: Duration,
}

/// What is known to have reached everyone who depends on a Secret.
#[derive(Clone, Copy, Default)]
pub(super) struct Shown {
    pub(super) trust: bool,
    pub(super) certificate: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Change {
    Issue,
    Renew,
    AddTrust,
    Swap,
    DropTrust,
}

impl Authority {
    pub(super) fn generate(name: &str, now: OffsetDateTime) -> anyhow::Result<Self> {
        let key = KeyPair::generate()?;
        // No two authorities have the same subject, so a certificate's issuer tells which one signed it.
        let fingerprint = format!("{:x}", Sha256::digest(key.public_key_raw()));
        let mut params = parameters(
            &format!("{name} {fingerprint:.12}"),
            Vec::new(),
            now,
            LIFETIME,
        )?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![
            KeyUsagePurpose::KeyCertSign,
            KeyUsagePurpose::DigitalSignature,
        ];
        let certificate = params.self_signed(&key)?.pem().into_bytes();
        Self::load(Pem {
            ca: certificate.clone(),
            certificate,
            key: key.serialize_pem().into_bytes(),
        })
    }

    pub(super) fn load(pem: Pem) -> anyhow::Result<Self> {
        let facts = Facts::of(&pem.certificate).context("tls.crt holds no certificate")?;
        let key = KeyPair::from_pem(str::from_utf8(&pem.key)?)?;
        Ok(Self {
            issuer: Issuer::from_ca_cert_pem(str::from_utf8(&pem.certificate)?, key)?,
            pem,
            facts,
        })
    }

    pub(super) fn is_due(&self, now: OffsetDateTime) -> bool {
        self.facts.expires - now < REPLACE_WHEN_LEFT
    }

    pub(super) fn is_trusted_by(&self, leaf: &Pem) -> bool {
        let own = self.pem.certificate.trim_ascii();
        leaf.ca.windows(own.len()).any(|window| window == own)
    }

    pub(super) fn has_signed(&self, leaf: &Pem) -> bool {
        Facts::of(&leaf.certificate).is_some_and(|facts| facts.issuer == self.facts.subject)
    }

    /// Nothing of an earlier authority is left in it.
    pub(super) fn has_taken_over(&self, leaf: &Pem) -> bool {
        self.has_signed(leaf) && leaf.ca == self.pem.certificate
    }

    /// The next contents of a Secret that now holds `leaf`.
    ///
    /// A new authority is first trusted, then used, and then the old one is dropped, each once the step before has
    /// been shown. The contents alone tell how far that has come.
    pub(super) fn advance(
        &self,
        leaf: &Pem,
        profile: &Profile,
        shown: Shown,
        now: OffsetDateTime,
    ) -> anyhow::Result<Option<(Change, Pem)>> {
        let issue = |change, ca: &[u8]| {
            anyhow::Ok(Some((
                change,
                Pem {
                    ca: ca.to_vec(),
                    ..self.issue(profile, now)?
                },
            )))
        };
        let Some(facts) = Facts::of(&leaf.certificate).filter(|_| leaf.client().is_ok()) else {
            return issue(Change::Issue, &self.pem.certificate);
        };
        let left = facts.expires - now;
        if !self.is_trusted_by(leaf) {
            let ca = [leaf.ca.trim_ascii_end(), b"\n", &self.pem.certificate].concat();
            Ok(Some((Change::AddTrust, Pem { ca, ..leaf.clone() })))
        } else if !self.has_signed(leaf) {
            // One member that never answers must not make all the others' certificate expire.
            if shown.trust || left < profile.lifetime / 10 {
                issue(Change::Swap, &leaf.ca)
            } else {
                Ok(None)
            }
        } else if left < profile.lifetime / 3
            || left > profile.lifetime + SKEW
            || facts.hosts != profile.hosts
        {
            issue(Change::Renew, &leaf.ca)
        } else {
            let alone = Pem {
                ca: self.pem.certificate.clone(),
                ..leaf.clone()
            };
            Ok((shown.certificate && alone != *leaf).then_some((Change::DropTrust, alone)))
        }
    }

    fn issue(&self, profile: &Profile, now: OffsetDateTime) -> anyhow::Result<Pem> {
        let key = KeyPair::generate()?;
        let mut params = parameters(
            &profile.common_name,
            profile.hosts.iter().cloned().collect(),
            now,
            profile.lifetime,
        )?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages.clone_from(&profile.usages);
        params.use_authority_key_identifier_extension = true;
        let certificate = params.signed_by(&key, &self.issuer)?.pem().into_bytes();
        Ok(Pem {
            ca: Vec::new(),
            certificate,
            key: key.serialize_pem().into_bytes(),
        })
    }
}

fn parameters(
    name: &str,
    hosts: Vec<String>,
    now: OffsetDateTime,
    life: Duration,
) -> anyhow::Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) = (now - SKEW, now + life);
    Ok(params)
}

/// What matters here of a certificate.
struct Facts {
    subject: Vec<u8>,
    issuer: Vec<u8>,
    expires: OffsetDateTime,
    hosts: BTreeSet<String>,
}

impl Facts {
    fn of(pem: &[u8]) -> Option<Self> {
        let (_, block) = parse_x509_pem(pem).ok()?;
        let certificate = block.parse_x509().ok()?;
        let names = certificate
            .subject_alternative_name()
            .ok()?
            .into_iter()
            .flat_map(|it| &it.value.general_names);
        let host = |name: &GeneralName| {
            if let GeneralName::DNSName(host) = name {
                Some((*host).to_owned())
            } else {
                None
            }
        };
        Some(Self {
            subject: certificate.subject().as_raw().to_vec(),
            issuer: certificate.issuer().as_raw().to_vec(),
            expires: certificate.validity().not_after.to_datetime(),
            hosts: names.filter_map(host).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOTHING: Shown = Shown {
        trust: false,
        certificate: false,
    };
    const TRUST: Shown = Shown {
        trust: true,
        certificate: false,
    };
    const ALL: Shown = Shown {
        trust: true,
        certificate: true,
    };

    struct Secret {
        leaf: Pem,
        profile: Profile,
    }

    impl Secret {
        fn issued() -> (Self, Authority) {
            rustls::crypto::aws_lc_rs::default_provider()
                .install_default()
                .ok();
            let hosts = BTreeSet::from(["*.demo-peers".to_owned()]);
            let profile = Profile {
                common_name: "demo".into(),
                hosts,
                usages: Vec::new(),
                lifetime: Duration::days(90),
            };
            let (mut secret, authority) = (
                Self {
                    leaf: Pem::default(),
                    profile,
                },
                authority(),
            );
            assert_eq!(secret.advance(&authority, NOTHING, 0), Some(Change::Issue));
            (secret, authority)
        }

        fn advance(&mut self, authority: &Authority, shown: Shown, day: i64) -> Option<Change> {
            let (change, leaf) = authority
                .advance(&self.leaf, &self.profile, shown, on(day))
                .unwrap()?;
            self.leaf = leaf;
            Some(change)
        }
    }

    fn on(day: i64) -> OffsetDateTime {
        rcgen::date_time_ymd(2030, 1, 1) + Duration::days(day)
    }

    fn authority() -> Authority {
        Authority::generate("demo", on(0)).unwrap()
    }

    #[test]
    fn a_certificate_is_renewed_after_two_thirds_of_its_life_even_if_nobody_answers() {
        let (mut secret, authority) = Secret::issued();
        assert_eq!(secret.advance(&authority, ALL, 59), None);
        assert_eq!(secret.advance(&authority, NOTHING, 61), Some(Change::Renew));
        assert_eq!(secret.advance(&authority, ALL, 62), None);
        assert!(!authority.is_due(on(2900)) && authority.is_due(on(2950)));
    }

    #[test]
    fn other_hosts_or_a_shorter_life_bring_a_new_certificate() {
        let (mut secret, authority) = Secret::issued();
        secret.profile.hosts.insert("demo-paris".into());
        assert_eq!(secret.advance(&authority, ALL, 1), Some(Change::Renew));
        secret.profile.lifetime = Duration::days(3);
        assert_eq!(secret.advance(&authority, ALL, 1), Some(Change::Renew));
        assert_eq!(secret.advance(&authority, ALL, 1), None);
    }

    #[test]
    fn each_step_of_a_replacement_waits_until_the_one_before_is_shown() {
        let ((mut secret, old), new) = (Secret::issued(), authority());
        assert_eq!(secret.advance(&new, ALL, 1), Some(Change::AddTrust));
        assert_eq!(secret.advance(&new, NOTHING, 1), None);
        assert!(
            old.has_signed(&secret.leaf)
                && old.is_trusted_by(&secret.leaf)
                && new.is_trusted_by(&secret.leaf)
        );
        assert_eq!(secret.advance(&new, TRUST, 1), Some(Change::Swap));
        assert_eq!(secret.advance(&new, TRUST, 1), None);
        assert!(new.has_signed(&secret.leaf) && old.is_trusted_by(&secret.leaf));
        assert_eq!(secret.advance(&new, ALL, 1), Some(Change::DropTrust));
        assert!(new.has_taken_over(&secret.leaf) && !old.is_trusted_by(&secret.leaf));
    }

    #[test]
    fn a_silent_member_holds_up_a_replacement_only_until_expiry_is_near() {
        let ((mut secret, _), new) = (Secret::issued(), authority());
        assert_eq!(secret.advance(&new, NOTHING, 1), Some(Change::AddTrust));
        assert_eq!(secret.advance(&new, NOTHING, 80), None);
        assert_eq!(secret.advance(&new, NOTHING, 82), Some(Change::Swap));
    }
}
