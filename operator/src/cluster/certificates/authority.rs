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

/// Of an authority. Replacing one involves every member and client, so it should be rare.
const LIFETIME: Duration = Duration::days(3650);
/// Twice the longest life of a certificate, so that none outlives its authority.
const REPLACE_WHEN_LEFT: Duration = Duration::days(730);
/// A certificate is valid this long before it was made, for machines whose clocks are behind.
const CLOCK_SKEW: Duration = Duration::hours(1);
/// A certificate is renewed once a third of its life is left, as cert-manager does.
const RENEW_DIVISOR: i32 = 3;
/// With a tenth of its life left, a certificate is swapped even if some do not trust the new CA.
const FORCE_SWAP_DIVISOR: i32 = 10;

/// A certificate authority (CA) with its key.
pub(super) struct Authority {
    pub(super) pem: Pem,
    parsed: Parsed,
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
pub(super) struct Propagated {
    /// Its `ca.crt`.
    pub(super) trust: bool,
    /// Its `tls.crt`.
    pub(super) certificate: bool,
}

/// One write to a Secret. The last three, in order, replace an authority.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Change {
    /// It holds nothing usable, and gets its first certificate.
    Issue,
    /// It gets a new certificate from the same authority.
    Renew,
    /// It trusts the new authority beside the old.
    AddTrust,
    /// It gets a certificate from the new authority.
    Swap,
    /// It trusts the new authority alone.
    DropTrust,
}

impl Authority {
    pub(super) fn generate(name: &str, now: OffsetDateTime) -> anyhow::Result<Self> {
        let key = KeyPair::generate()?;
        // No two authorities have the same subject, so a certificate's issuer tells which one
        // signed it.
        let fingerprint = format!("{:x}", Sha256::digest(key.public_key_raw()));
        let subject = format!("{name} {fingerprint:.12}");

        let mut params = parameters(&subject, Vec::new(), now, LIFETIME)?;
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
        let parsed = Parsed::from_pem(&pem.certificate).context("tls.crt holds no certificate")?;
        let key = KeyPair::from_pem(str::from_utf8(&pem.key)?)?;
        Ok(Self {
            issuer: Issuer::from_ca_cert_pem(str::from_utf8(&pem.certificate)?, key)?,
            pem,
            parsed,
        })
    }

    pub(super) fn needs_replacing(&self, now: OffsetDateTime) -> bool {
        self.parsed.expires - now < REPLACE_WHEN_LEFT
    }

    pub(super) fn is_trusted_by(&self, leaf: &Pem) -> bool {
        let own = self.pem.certificate.trim_ascii();
        leaf.ca.windows(own.len()).any(|window| window == own)
    }

    pub(super) fn has_signed(&self, leaf: &Pem) -> bool {
        Parsed::from_pem(&leaf.certificate)
            .is_some_and(|parsed| parsed.issuer == self.parsed.subject)
    }

    /// Nothing of an earlier authority is left in it.
    pub(super) fn has_taken_over(&self, leaf: &Pem) -> bool {
        self.has_signed(leaf) && leaf.ca == self.pem.certificate
    }

    /// The change that is due for a Secret that now holds `leaf`.
    ///
    /// A new authority is first trusted, then used, and then the old one is dropped, each once the
    /// step before has propagated. The contents alone tell how far that has come.
    pub(super) fn next_change(
        &self,
        leaf: &Pem,
        profile: &Profile,
        propagated: Propagated,
        now: OffsetDateTime,
    ) -> Option<Change> {
        let parsed = match Parsed::from_pem(&leaf.certificate) {
            Some(parsed) if leaf.client().is_ok() => parsed,
            _ => return Some(Change::Issue),
        };
        if !self.is_trusted_by(leaf) {
            return Some(Change::AddTrust);
        }

        let left = parsed.expires - now;
        if !self.has_signed(leaf) {
            // One member that never answers must not make all the others' certificate expire.
            let is_urgent = left < profile.lifetime / FORCE_SWAP_DIVISOR;
            return (propagated.trust || is_urgent).then_some(Change::Swap);
        }

        let is_old = left < profile.lifetime / RENEW_DIVISOR;
        let lasts_too_long = left > profile.lifetime + CLOCK_SKEW;
        if is_old || lasts_too_long || parsed.hosts != profile.hosts {
            return Some(Change::Renew);
        }

        let trusts_others = leaf.ca != self.pem.certificate;
        (trusts_others && propagated.certificate).then_some(Change::DropTrust)
    }

    /// The contents of a Secret that holds `leaf`, after `change`.
    pub(super) fn apply(
        &self,
        change: Change,
        leaf: &Pem,
        profile: &Profile,
        now: OffsetDateTime,
    ) -> anyhow::Result<Pem> {
        let own = &self.pem.certificate;
        match change {
            Change::Issue => self.issue(profile, own, now),
            Change::Renew | Change::Swap => self.issue(profile, &leaf.ca, now),
            Change::AddTrust => {
                let ca = [leaf.ca.trim_ascii_end(), b"\n", own].concat();
                Ok(Pem { ca, ..leaf.clone() })
            }
            Change::DropTrust => {
                let ca = own.clone();
                Ok(Pem { ca, ..leaf.clone() })
            }
        }
    }

    /// A new key and certificate, beside the authorities in `trusted`.
    fn issue(&self, profile: &Profile, trusted: &[u8], now: OffsetDateTime) -> anyhow::Result<Pem> {
        let hosts = profile.hosts.iter().cloned().collect();
        let mut params = parameters(&profile.common_name, hosts, now, profile.lifetime)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages.clone_from(&profile.usages);
        params.use_authority_key_identifier_extension = true;

        let key = KeyPair::generate()?;
        Ok(Pem {
            ca: trusted.to_vec(),
            certificate: params.signed_by(&key, &self.issuer)?.pem().into_bytes(),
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
    params.not_before = now - CLOCK_SKEW;
    params.not_after = now + life;
    Ok(params)
}

/// What matters here of a certificate.
struct Parsed {
    subject: Vec<u8>,
    issuer: Vec<u8>,
    expires: OffsetDateTime,
    hosts: BTreeSet<String>,
}

impl Parsed {
    fn from_pem(pem: &[u8]) -> Option<Self> {
        let (_, block) = parse_x509_pem(pem).ok()?;
        let certificate = block.parse_x509().ok()?;

        let mut hosts = BTreeSet::new();
        if let Some(extension) = certificate.subject_alternative_name().ok()? {
            for name in &extension.value.general_names {
                if let GeneralName::DNSName(host) = name {
                    hosts.insert((*host).to_owned());
                }
            }
        }

        Some(Self {
            subject: certificate.subject().as_raw().to_vec(),
            issuer: certificate.issuer().as_raw().to_vec(),
            expires: certificate.validity().not_after.to_datetime(),
            hosts,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOTHING: Propagated = Propagated {
        trust: false,
        certificate: false,
    };
    const TRUST: Propagated = Propagated {
        trust: true,
        certificate: false,
    };
    const ALL: Propagated = Propagated {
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
            let leaf = Pem::default();
            let mut secret = Self { leaf, profile };
            let authority = authority();
            assert_eq!(secret.advance(&authority, NOTHING, 0), Some(Change::Issue));
            (secret, authority)
        }

        fn advance(
            &mut self,
            authority: &Authority,
            propagated: Propagated,
            day: i64,
        ) -> Option<Change> {
            let Self { leaf, profile } = self;
            let change = authority.next_change(leaf, profile, propagated, on(day))?;
            *leaf = authority.apply(change, leaf, profile, on(day)).unwrap();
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
        assert!(!authority.needs_replacing(on(2900)) && authority.needs_replacing(on(2950)));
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
    fn each_step_of_a_replacement_waits_until_the_one_before_has_propagated() {
        let (mut secret, old) = Secret::issued();
        let new = authority();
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
        let (mut secret, _) = Secret::issued();
        let new = authority();
        assert_eq!(secret.advance(&new, NOTHING, 1), Some(Change::AddTrust));
        assert_eq!(secret.advance(&new, NOTHING, 80), None);
        assert_eq!(secret.advance(&new, NOTHING, 82), Some(Change::Swap));
    }
}
