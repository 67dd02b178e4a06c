//! Results on disk: `CASE.SYSTEM.REPEAT.json`, each of which `baxos report` reads too.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use baxos_crds::results::Run;

use crate::cases::System;

/// The notes of a result that start like this say where it was measured, and who proposed first.
pub(crate) const MACHINE_NOTE: &str = "Measured on ";
pub(crate) const PROPOSER_NOTE: &str = "First proposer: ";
pub(crate) const BUSY_NOTE: &str = "CPU in use, in percent of the machine: ";

pub(crate) struct Store(pub(crate) PathBuf);

impl Store {
    pub(crate) fn path(&self, case: &str, system: System, repeat: u32) -> PathBuf {
        self.0
            .join(format!("{case}.{}.{repeat}.json", system.key()))
    }

    /// The files of the repeats, of which some may be missing.
    pub(crate) fn files(&self, case: &str, system: System) -> Vec<PathBuf> {
        (1..=crate::MOST_REPEATS)
            .map(|repeat| self.path(case, system, repeat))
            .filter(|path| path.exists())
            .collect()
    }

    pub(crate) fn runs(&self, case: &str, system: System) -> Result<Vec<Run>> {
        let read = |path: &PathBuf| Ok(Run::from_json(&fs::read_to_string(path)?)?);
        self.files(case, system)
            .iter()
            .map(|path| named(path, read(path)))
            .collect()
    }
}

/// Through a second name, so that an interrupted run leaves no half of a file.
pub(crate) fn write(path: &Path, text: &str) -> Result<()> {
    let partial = path.with_extension("partial");
    named(
        path,
        fs::write(&partial, text)
            .and_then(|()| fs::rename(&partial, path))
            .map_err(Into::into),
    )
}

fn named<T>(path: &Path, outcome: Result<T>) -> Result<T> {
    outcome.with_context(|| path.display().to_string())
}

/// What follows `start` in a note of the run.
pub(crate) fn note<'a>(run: &'a Run, start: &str) -> Option<&'a str> {
    run.notes.iter().find_map(|note| note.strip_prefix(start))
}
