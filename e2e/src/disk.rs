//! What disks and administrators do to a data directory.

use std::{
    fs,
    io::{self, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use nix::sys::statvfs::statvfs;

use crate::Cmd;

/// The file that takes up a volume's space.
const BALLAST: &str = "ballast";

/// Flips one bit in place, so that a process that has the file open is affected too.
pub fn flip_bit(path: &Path, offset: u64) -> Result<()> {
    let file = fs::File::options().read(true).write(true).open(path)?;
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset)
        .with_context(|| format!("{} has no byte {offset}", path.display()))?;
    Ok(file.write_all_at(&[byte[0] ^ 0x10], offset)?)
}

/// Makes `to` a copy of `from`, whatever it held before.
pub async fn copy_directory(from: &Path, to: &Path) -> Result<()> {
    if to.exists() {
        fs::remove_dir_all(to)?;
    }
    Cmd::new("cp").arg("--archive").args([from, to]).await?;
    Ok(())
}

/// A small file system, mounted until it is dropped. The suite must run under
/// `e2e/env/private-mounts`.
pub struct Volume {
    path: PathBuf,
}

impl Volume {
    /// Makes the directory `at`, with room for so many MiB.
    pub async fn mount(at: PathBuf, mebibytes: u64) -> Result<Self> {
        fs::create_dir(&at)?;
        Cmd::new("mount")
            .words(&format!("-t tmpfs -o size={mebibytes}m tmpfs"))
            .arg(&at)
            .await?;
        Ok(Self { path: at })
    }

    /// Takes all but `bytes` of the free space, as another program might.
    pub fn leave_only(&self, bytes: u64) -> Result<()> {
        let space = statvfs(&self.path)?;
        let free_bytes = space.blocks_available() * space.fragment_size();
        let excess = free_bytes.saturating_sub(bytes);

        let mut ballast = fs::File::options()
            .create(true)
            .append(true)
            .open(self.path.join(BALLAST))?;
        io::copy(&mut io::repeat(0).take(excess), &mut ballast)?;
        Ok(())
    }

    /// Gives back all that [`Self::leave_only`] took.
    pub fn remove_ballast(&self) -> Result<()> {
        Ok(fs::remove_file(self.path.join(BALLAST))?)
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        // If this fails, the mount still ends with the suite's namespace.
        let mut umount = Command::new("umount");
        umount.arg("--lazy").arg(&self.path).status().ok();
    }
}
