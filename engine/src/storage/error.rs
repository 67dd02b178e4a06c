//! What can be wrong with a data directory.

use std::{io, path::PathBuf};

use baxos_consensus::Version;

use super::Disk;

/// Why a data directory, a snapshot or a backup cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    /// The operating system refused. The data may well be sound.
    #[error("cannot use {path}")]
    Io {
        /// The file or the directory.
        path: PathBuf,
        /// What the system said.
        source: io::Error,
    },
    /// Another process has this directory.
    #[error("{0} is in use by another process")]
    Locked(PathBuf),
    /// Something that was synced is damaged or missing.
    #[error("{path} is corrupt at offset {offset}: {what}")]
    Corrupt {
        /// The file.
        path: PathBuf,
        /// At or before the first bad byte.
        offset: u64,
        /// Which check failed.
        what: &'static str,
    },
    /// The directory has forgotten something that a peer remembers.
    #[error(
        "{path} is an older or second copy of this member's data: {peer} has seen the member \
         further on. It may have forgotten votes, so it must be replaced by a member with an \
         empty disk"
    )]
    Stale {
        /// The directory.
        path: PathBuf,
        /// The name of that peer.
        peer: String,
    },
    /// A newer release wrote the file.
    #[error(
        "{path} has format {found}, and this release of Baxos only knows formats up to {}: run \
         a newer one",
        Version::NEWEST
    )]
    Format {
        /// The file.
        path: PathBuf,
        /// The format that it states.
        found: u32,
    },
    /// The data belongs to another kind of state machine.
    #[error("{path} holds the data of the {stored} state machine, but this replica runs {running}")]
    OtherMachine {
        /// The snapshot or the backup.
        path: PathBuf,
        /// The kind that wrote it.
        stored: String,
        /// The kind that was to load it.
        running: &'static str,
    },
    /// This directory already belongs to a cluster.
    #[error("{0} is not empty; a backup can only be restored into a new cluster")]
    NotBlank(PathBuf),
}

impl StorageError {
    /// The member has lost something that it had synced, and can only be replaced.
    pub fn is_data_loss(&self) -> bool {
        matches!(self, Self::Corrupt { .. } | Self::Stale { .. })
    }

    pub(crate) fn with_cause(&self) -> String {
        match std::error::Error::source(self) {
            Some(cause) => format!("{self}: {cause}"),
            None => self.to_string(),
        }
    }

    /// For what is wrong with a file as a whole.
    pub(super) fn corrupt(disk: &dyn Disk, name: &str, what: &'static str) -> Self {
        Self::Corrupt {
            path: disk.path(name),
            offset: 0,
            what,
        }
    }

    pub(crate) fn io(disk: &dyn Disk, name: &str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io {
            path: disk.path(name),
            source,
        }
    }
}

/// What is wrong with a file whose name is not known here.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error("corrupt at offset {offset}: {what}")]
    Damaged { offset: u64, what: &'static str },
    #[error("unknown format {0}")]
    Format(u32),
    #[error(transparent)]
    Unreadable(io::Error),
}

impl FileError {
    /// A file's format is the oldest cluster version whose members can read it.
    pub(super) fn check_format(found: u32) -> Result<Version, Self> {
        if (Version::V1..=Version::NEWEST).contains(&Version(found)) {
            Ok(Version(found))
        } else {
            Err(Self::Format(found))
        }
    }

    pub(crate) fn at(self, path: PathBuf) -> StorageError {
        match self {
            Self::Damaged { offset, what } => StorageError::Corrupt { path, offset, what },
            Self::Format(found) => StorageError::Format { path, found },
            Self::Unreadable(source) => StorageError::Io { path, source },
        }
    }
}
