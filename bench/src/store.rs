//! Results on disk: `CASE.SYSTEM.REPEAT.json`, each of which `baxos report` reads too.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use baxos_results::Run;

use crate::cases::{Case, System};

// How the notes start in which a result says what it has no field for.
pub(crate) const MACHINE_NOTE: &str = "Measured on ";
pub(crate) const PROPOSER_NOTE: &str = "First proposer: ";
pub(crate) const BUSY_NOTE: &str = "CPU in use, in percent of the machine: ";
pub(crate) const SHAPER_NOTE: &str =
    "The replicas ran on one machine, in network namespaces whose packets were shaped (";

/// Results are found by trying each number up to this.
pub(crate) const MAX_REPEATS: u32 = 20;

/// A directory of results.
pub(crate) struct Store {
    directory: PathBuf,
}

impl Store {
    pub(crate) fn new(directory: PathBuf) -> Self {
        Self { directory }
    }

    fn path(&self, case: &str, system: System, repeat: u32) -> PathBuf {
        let name = format!("{case}.{}.{repeat}.json", system.key());
        self.directory.join(name)
    }

    /// The files of the repeats, of which some may be missing.
    fn files(&self, case: &str, system: System) -> Vec<PathBuf> {
        (1..=MAX_REPEATS)
            .map(|repeat| self.path(case, system, repeat))
            .filter(|path| path.exists())
            .collect()
    }

    pub(crate) fn has(&self, case: &str, system: System, repeat: u32) -> bool {
        self.path(case, system, repeat).exists()
    }

    pub(crate) fn save(&self, case: &str, system: System, repeat: u32, run: &Run) -> Result<()> {
        fs::create_dir_all(&self.directory)?;
        write(&self.path(case, system, repeat), &run.to_json())
    }

    /// Deletes every repeat of a case on its systems.
    pub(crate) fn forget(&self, case: &Case) -> Result<()> {
        for &system in &case.systems {
            for file in self.files(&case.name, system) {
                fs::remove_file(file)?;
            }
        }
        Ok(())
    }

    pub(crate) fn runs(&self, case: &str, system: System) -> Result<Vec<Run>> {
        let mut runs = Vec::new();
        for file in self.files(case, system) {
            let name = || file.display().to_string();
            let text = fs::read_to_string(&file).with_context(name)?;
            runs.push(Run::from_json(&text).with_context(name)?);
        }
        Ok(runs)
    }
}

/// Through a second name, so that an interrupted run leaves no half of a file.
pub(crate) fn write(path: &Path, text: &str) -> Result<()> {
    let name = || path.display().to_string();
    let partial = path.with_extension("partial");
    fs::write(&partial, text).with_context(name)?;
    fs::rename(&partial, path).with_context(name)
}

/// What follows `start` in a note of the run.
pub(crate) fn note<'a>(run: &'a Run, start: &str) -> Option<&'a str> {
    run.notes.iter().find_map(|note| note.strip_prefix(start))
}
