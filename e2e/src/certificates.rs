//! Certificates for servers that a test starts itself.

use std::{fs, path::Path};

use anyhow::Result;
use baxos_proto::Pem;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// Makes a new authority and a certificate from it for `hosts`, and writes `ca`, `cert` and `key`
/// into a directory.
pub fn issue(directory: &Path, authority_name: &str, hosts: &[&str]) -> Result<Pem> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
        .distinguished_name
        .push(DnType::CommonName, authority_name);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;

    let key = KeyPair::generate()?;
    let hosts: Vec<_> = hosts.iter().map(|&host| host.to_owned()).collect();
    let certificate = CertificateParams::new(hosts)?.signed_by(&key, &authority)?;
    let pem = Pem {
        ca: authority.pem().into(),
        certificate: certificate.pem().into(),
        key: key.serialize_pem().into(),
    };

    fs::create_dir_all(directory)?;
    fs::write(directory.join("ca"), &pem.ca)?;
    fs::write(directory.join("cert"), &pem.certificate)?;
    fs::write(directory.join("key"), &pem.key)?;
    Ok(pem)
}
