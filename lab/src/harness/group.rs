//! A process group and a scratch directory that never outlive us.

use std::{
    fs,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use tempfile::TempDir;

/// Its input closes only if we were killed outright, and then it does what our destructors would
/// have done.
const JANITOR: &str =
    r#"read -r _; trap '' TERM; kill -s TERM 0; sleep 2; rm -rf -- "$1"; kill -s KILL 0"#;
/// A process that is being killed may yet finish making a file, so removal is tried for up to a
/// second.
const REMOVE_ATTEMPTS: usize = 20;
const REMOVE_PAUSE: Duration = Duration::from_millis(50);

/// Dropping it kills the group and removes the directory.
///
/// The group also keeps the terminal's Ctrl-C away from its members.
pub(crate) struct ProcessGroup {
    /// The group's leader, a shell that runs [`JANITOR`].
    janitor: Child,
    directory: TempDir,
}

impl ProcessGroup {
    pub(crate) fn new() -> Result<Self> {
        let directory =
            TempDir::with_prefix("baxos-").context("cannot make a scratch directory")?;
        let janitor = Command::new("/bin/sh")
            .args(["-c", JANITOR, "baxos-janitor"])
            .arg(directory.path())
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .context("cannot start /bin/sh")?;
        Ok(Self { janitor, directory })
    }

    /// What a command's `process_group` takes to join.
    pub(crate) fn id(&self) -> i32 {
        self.janitor.id() as i32
    }

    pub(crate) fn directory(&self) -> &Path {
        self.directory.path()
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // The janitor has not been waited for, so the group's id is still ours.
        killpg(Pid::from_raw(self.id()), Signal::SIGKILL).ok();
        self.janitor.wait().ok();

        for _ in 0..REMOVE_ATTEMPTS {
            if fs::remove_dir_all(self.directory()).is_ok() {
                break;
            }
            thread::sleep(REMOVE_PAUSE);
        }
    }
}
