//! A wrong date for one process.

use std::{fs::File, os::unix::fs::FileExt};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::{Cmd, repository};

/// Where the shared file holds the fields that `wall_clock.c` declares.
const AHEAD_SECONDS_AT: u64 = 0;
const WAS_READ_AT: u64 = 8;
const SHARED_FILE_BYTES: u64 = 16;

/// The date as the processes that are given it see it. Their elapsed time stays true.
pub struct WallClock {
    directory: TempDir,
    shared: File,
}

impl WallClock {
    /// A clock that is right, for now.
    pub async fn new() -> Result<Self> {
        let directory = TempDir::new()?;
        Cmd::new("cc")
            .words("-Wall -Werror -shared -fPIC -o")
            .arg(directory.path().join("clock.so"))
            .arg(repository("e2e/src/wall_clock.c"))
            .arg("-ldl")
            .await?;

        let shared = File::create_new(directory.path().join("shared"))?;
        shared.set_len(SHARED_FILE_BYTES)?;
        Ok(Self { directory, shared })
    }

    /// Has a program take its date from this clock.
    pub fn govern(&self, program: Cmd) -> Cmd {
        let directory = self.directory.path();
        program
            .env("LD_PRELOAD", directory.join("clock.so"))
            .env("WALL_CLOCK_FILE", directory.join("shared"))
    }

    /// Puts the date so far ahead of the true one, or behind it. Fails if no program has read this
    /// clock yet, since the test would then prove nothing.
    pub fn set_ahead(&self, seconds: i64) -> Result<()> {
        let mut was_read = [0; 8];
        self.shared.read_exact_at(&mut was_read, WAS_READ_AT)?;
        ensure!(
            was_read != [0; 8],
            "no program takes its date from this clock; is the binary linked statically?"
        );

        let ahead = seconds.to_ne_bytes();
        Ok(self.shared.write_all_at(&ahead, AHEAD_SECONDS_AT)?)
    }
}
