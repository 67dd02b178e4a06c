//! Certificates that are read again when their files change.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use baxos_proto::Pem;
use parking_lot::RwLock;
use rustls::{ClientConfig, ServerConfig};
use sha2::{Digest, Sha256};

/// The files are polled, which also notices a mounted directory being swapped under them.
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
        let identity = (self.certificate.as_path(), self.key.as_path());
        Ok(Pem::read(self.ca.as_deref(), Some(identity))?)
    }

    fn load(&self, pem: Pem) -> anyhow::Result<Loaded> {
        let context = || format!("cannot set up TLS with {}", self.certificate.display());
        let client = match self.ca {
            Some(_) => Some(pem.client().with_context(context)?),
            None => None,
        };
        Ok(Loaded {
            server: pem.server().with_context(context)?,
            client,
            pem,
        })
    }
}

/// SHA-256 of the files in use, in hex.
#[derive(Default)]
pub(crate) struct Fingerprints {
    pub(crate) certificate: String,
    pub(crate) ca: String,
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
    /// Loads the files, and keeps watching them. Files that turn unusable leave the last good ones
    /// in use.
    pub(crate) fn watch(files: TlsFiles) -> anyhow::Result<Self> {
        let loaded = files.load(files.read()?)?;
        let tls = Self(Arc::new(RwLock::new(loaded)));
        tokio::spawn(tls.clone().keep_reloading(files));
        Ok(tls)
    }

    async fn keep_reloading(self, files: TlsFiles) {
        let mut last_problem = None;
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let problem = self.reload(&files).err().map(|error| format!("{error:#}"));
            if problem != last_problem
                && let Some(problem) = &problem
            {
                tracing::warn!(problem, "keeping the certificates in use");
            }
            last_problem = problem;
        }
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

    /// There is none without a CA to check the server against.
    pub(crate) fn client(&self) -> Option<Arc<ClientConfig>> {
        self.0.read().client.clone()
    }

    /// When the certificate in use expires, in seconds since the Unix epoch.
    pub(crate) fn expiry(&self) -> Option<i64> {
        let (_, pem) = x509_parser::pem::parse_x509_pem(&self.0.read().pem.certificate).ok()?;
        Some(pem.parse_x509().ok()?.validity().not_after.timestamp())
    }

    /// Lets an administrator see whether new files have been loaded.
    pub(crate) fn fingerprints(&self) -> Fingerprints {
        let pem = &self.0.read().pem;
        Fingerprints {
            certificate: format!("{:x}", Sha256::digest(&pem.certificate)),
            ca: format!("{:x}", Sha256::digest(&pem.ca)),
        }
    }
}
