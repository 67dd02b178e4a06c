//! From PEM text to rustls configurations.

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore, ServerConfig, server::WebPkiClientVerifier};

/// Certificates and a key as PEM text. A part that is not in use is empty.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Pem {
    /// The authorities that the other side's certificate must come from.
    pub ca: Vec<u8>,
    /// Our own certificate chain.
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

/// PEM text that cannot be used, and why.
#[derive(Debug, thiserror::Error)]
#[error("the {part} is not usable: {cause}")]
pub struct TlsError {
    part: &'static str,
    cause: String,
}

const SUPPORTED: &str = "the provider has cipher suites for the default versions";

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

fn bad<E: ToString>(part: &'static str) -> impl Fn(E) -> TlsError {
    move |cause| TlsError { part, cause: cause.to_string() }
}

fn certificates(pem: &[u8], part: &'static str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().map_err(bad(part))?;
    if found.is_empty() { Err(bad(part)("it holds no PEM certificate")) } else { Ok(found) }
}

impl Pem {
    /// Verifies the server against `ca`, and presents `certificate` if there is one.
    pub fn client(&self) -> Result<Arc<ClientConfig>, TlsError> {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().expect(SUPPORTED);
        let builder = builder.with_root_certificates(self.roots()?);
        let mut config = if self.certificate.is_empty() {
            builder.with_no_client_auth()
        } else {
            builder.with_client_auth_cert(self.chain()?, self.private_key()?).map_err(bad("key"))?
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
                .map_err(bad("CA"))?
        };
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().expect(SUPPORTED);
        let builder = builder.with_client_cert_verifier(verifier);
        let mut config = builder.with_single_cert(self.chain()?, self.private_key()?).map_err(bad("key"))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config))
    }

    fn roots(&self) -> Result<RootCertStore, TlsError> {
        let mut roots = RootCertStore::empty();
        for authority in certificates(&self.ca, "CA")? {
            roots.add(authority).map_err(bad("CA"))?;
        }
        Ok(roots)
    }

    fn chain(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        certificates(&self.certificate, "certificate")
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        PrivateKeyDer::from_pem_slice(&self.key).map_err(bad("key"))
    }
}
