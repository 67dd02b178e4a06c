//! From PEM files and text to rustls configurations.

use std::{fmt::Display, fs, path::Path, sync::Arc};

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem, pem::PemObject};
use rustls::{ClientConfig, RootCertStore, ServerConfig, server::WebPkiClientVerifier};

/// Certificates and a key as PEM text. A part that is not in use is empty.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Pem {
    /// The authorities that the other side's certificate must come from.
    pub ca: Vec<u8>,
    /// Our own certificate chain.
    pub certificate: Vec<u8>,
    /// The private key of `certificate`, without a passphrase.
    pub key: Vec<u8>,
}

/// PEM text that cannot be used, and why.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

const SUPPORTED: &str = "the provider has cipher suites for the default versions";

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

fn unusable<E: Display>(part: &str) -> impl Fn(E) -> TlsError {
    move |cause| TlsError(format!("{part} is not usable: {cause}"))
}

fn bad_key(cause: rustls::Error) -> TlsError {
    match cause {
        rustls::Error::InconsistentKeys(_) => {
            unusable("the key")("it does not belong to the certificate")
        }
        cause => unusable("the key")(cause),
    }
}

/// Some editors put a byte-order mark before the first line, which would hide it.
fn without_byte_order_mark(pem: &[u8]) -> &[u8] {
    pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem)
}

fn certificates(pem: &[u8], part: &str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = CertificateDer::pem_slice_iter(without_byte_order_mark(pem))
        .collect::<Result<Vec<_>, _>>()
        .map_err(unusable(part))?;
    if found.is_empty() {
        Err(unusable(part)("it holds no PEM certificate"))
    } else {
        Ok(found)
    }
}

fn private_key(pem: &[u8], part: &str) -> Result<PrivateKeyDer<'static>, TlsError> {
    PrivateKeyDer::from_pem_slice(without_byte_order_mark(pem)).map_err(|cause| match cause {
        pem::Error::NoItemsFound => {
            unusable(part)("it holds no PEM private key without a passphrase")
        }
        cause => unusable(part)(cause),
    })
}

/// A file's bytes, if `parse` takes them.
fn read<T>(
    path: Option<&Path>,
    parse: fn(&[u8], &str) -> Result<T, TlsError>,
) -> Result<Vec<u8>, TlsError> {
    let Some(path) = path else {
        return Ok(Vec::new());
    };
    let name = path.display().to_string();
    let pem = fs::read(path).map_err(|cause| TlsError(format!("cannot read {name}: {cause}")))?;
    parse(&pem, &name).map(|_| pem)
}

impl Pem {
    /// Reads the authorities, and a certificate with its key. An empty file is an error, and never
    /// a part left out: a server without authorities admits anyone.
    pub fn read(ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> Result<Self, TlsError> {
        let (certificate, key) = identity.unzip();
        Ok(Self {
            ca: read(ca, certificates)?,
            certificate: read(certificate, certificates)?,
            key: read(key, private_key)?,
        })
    }

    /// Verifies the server against `ca`, and presents `certificate` if there is one.
    pub fn client(&self) -> Result<Arc<ClientConfig>, TlsError> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect(SUPPORTED);
        let builder = builder.with_root_certificates(self.roots()?);
        let mut config = if self.certificate.is_empty() {
            builder.with_no_client_auth()
        } else {
            builder
                .with_client_auth_cert(self.chain()?, self.private_key()?)
                .map_err(bad_key)?
        };
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Arc::new(config))
    }

    /// Presents `certificate`, and demands a client certificate if there is a `ca`.
    pub fn server(&self) -> Result<Arc<ServerConfig>, TlsError> {
        let verifier = if self.ca.is_empty() {
            WebPkiClientVerifier::no_client_auth()
        } else {
            WebPkiClientVerifier::builder_with_provider(Arc::new(self.roots()?), provider())
                .build()
                .map_err(unusable("the CA"))?
        };
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect(SUPPORTED);
        let builder = builder.with_client_cert_verifier(verifier);
        let mut config = builder
            .with_single_cert(self.chain()?, self.private_key()?)
            .map_err(bad_key)?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config))
    }

    fn roots(&self) -> Result<RootCertStore, TlsError> {
        let mut roots = RootCertStore::empty();
        for authority in certificates(&self.ca, "the CA")? {
            roots.add(authority).map_err(unusable("the CA"))?;
        }
        Ok(roots)
    }

    fn chain(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        certificates(&self.certificate, "the certificate")
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        private_key(&self.key, "the key")
    }
}
