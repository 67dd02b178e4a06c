//! The clients' password.

use std::{fs, path::PathBuf};

use anyhow::Context;
use baxos_redis::Password;
use sha2::{Digest, Sha256};

/// A file that is read at each attempt, so that a new password needs no restart.
pub(super) struct PasswordFile(PathBuf);

impl PasswordFile {
    pub(super) fn open(path: PathBuf) -> anyhow::Result<Self> {
        let password = Self(path);
        password.read()?;
        Ok(password)
    }

    fn read(&self) -> anyhow::Result<Vec<u8>> {
        let path = self.0.display();
        let text = fs::read(&self.0)
            .with_context(|| format!("cannot read {path} (--redis-password-file)"))?;
        // Editors and `echo` add these, and nobody means them.
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
        let end = text.iter().rposition(|byte| !b"\r\n".contains(byte));
        let end = end.with_context(|| format!("{path} is empty (--redis-password-file)"))?;
        Ok(text[..=end].to_vec())
    }
}

impl Password for PasswordFile {
    fn matches(&self, attempt: &[u8]) -> bool {
        let password = self
            .read()
            .inspect_err(|error| tracing::warn!("refusing a Redis client: {error:#}"));
        // Comparing hashes takes a time that says nothing of the password.
        password.is_ok_and(|password| Sha256::digest(password) == Sha256::digest(attempt))
    }
}
