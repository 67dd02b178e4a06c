//! Certificates that are read again when their files change.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use baxos_proto::Pem;
use parking_lot::RwLock;
use rustls::{ClientConfig, ServerConfig};
use sha2::{Digest, Sha256};

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// Where one side's PEM files are.
#[derive(Clone)]
pub(crate) struct TlsFiles {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
    /// If set, the other side must present a certificate from it.
    pub(crate) ca: Option<PathBuf>,
}

impl TlsFiles {
    fn read(&self) -> anyhow::Result<Pem> {
        Ok(Pem::read(
            self.ca.as_deref(),
            Some((&self.certificate, &self.key)),
        )?)
    }

    fn load(&self, pem: Pem) -> anyhow::Result<Loaded> {
        let context = || format!("cannot set up TLS with {}", self.certificate.display());
        let client = self
            .ca
            .as_ref()
            .map(|_| pem.client())
            .transpose()
            .with_context(context)?;
        Ok(Loaded {
            server: pem.server().with_context(context)?,
            client,
            pem,
        })
    }
}

struct Loaded {
    pem: Pem,
    server: Arc<ServerConfig>,
    client: Option<Arc<ClientConfig>>,
}

/// The newest usable certificates. New connections get them; open ones carry on.
#[derive(Clone)]
pub(crate) struct Tls(Arc<RwLock<Loaded>>);

impl Tls {
    /// Loads the files, and keeps watching them. Files that turn unusable leave the last good ones in use.
    pub(crate) fn watch(files: TlsFiles) -> anyhow::Result<Self> {
        let tls = Self(Arc::new(RwLock::new(files.load(files.read()?)?)));
        let watched = tls.clone();
        tokio::spawn(async move {
            let mut complaint = String::new();
            loop {
                tokio::time::sleep(RELOAD_INTERVAL).await;
                let problem = watched
                    .reload(&files)
                    .err()
                    .map(|error| format!("{error:#}"))
                    .unwrap_or_default();
                if !problem.is_empty() && problem != complaint {
                    tracing::warn!(problem, "keeping the certificates in use");
                }
                complaint = problem;
            }
        });
        Ok(tls)
    }

    fn reload(&self, files: &TlsFiles) -> anyhow::Result<()> {
        let pem = files.read()?;
        if pem != self.0.read().pem {
            let loaded = files.load(pem)?;
            *self.0.write() = loaded;
            tracing::info!(file = %files.certificate.display(), "reloaded certificates");
        }
        Ok(())
    }

    pub(crate) fn server(&self) -> Arc<ServerConfig> {
        self.0.read().server.clone()
    }

    pub(crate) fn client(&self) -> Option<Arc<ClientConfig>> {
        self.0.read().client.clone()
    }

    /// When the certificate in use expires, in seconds since the Unix epoch.
    pub(crate) fn expiry(&self) -> Option<i64> {
        let (_, pem) = x509_parser::pem::parse_x509_pem(&self.0.read().pem.certificate).ok()?;
        Some(pem.parse_x509().ok()?.validity().not_after.timestamp())
    }

    /// SHA-256 of the certificate file and of the CA file in use.
    pub(crate) fn fingerprints(&self) -> (String, String) {
        let pem = &self.0.read().pem;
        (
            format!("{:x}", Sha256::digest(&pem.certificate)),
            format!("{:x}", Sha256::digest(&pem.ca)),
        )
    }
}
