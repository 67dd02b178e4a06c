//! One child process and its log.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
};

use anyhow::{Context, Result};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tokio::process::{Child, Command};

/// A program in the background. Dropping it sends SIGKILL.
pub struct Process {
    child: Child,
    log: Log,
}

/// The file that takes all that a program prints. It can span several runs of the program.
#[derive(Clone)]
pub struct Log {
    path: PathBuf,
}

impl Process {
    /// Starts `command` with no input, and appends its output to `log`.
    pub fn spawn(mut command: Command, log: Log) -> io::Result<Self> {
        let file = File::options().create(true).append(true).open(&log.path)?;
        let child = command
            .stdin(Stdio::null())
            .stdout(file.try_clone()?)
            .stderr(file)
            .kill_on_drop(true)
            .spawn()?;
        Ok(Self { child, log })
    }

    /// `None` once it has been reaped, since the id may then be another process's.
    pub fn pid(&self) -> Option<u32> {
        self.child.id()
    }

    /// Where its output goes.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Sends a signal, and does not wait for its effect.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        let pid = self.pid().context("it has ended")?;
        kill(Pid::from_raw(pid.try_into()?), signal)?;
        Ok(())
    }

    /// Sends SIGKILL, and reaps it.
    pub async fn kill(&mut self) -> io::Result<()> {
        self.child.kill().await
    }

    /// Waits until it ends, and reaps it.
    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.child.wait().await
    }
}

impl Log {
    /// The file need not exist yet.
    pub fn at(path: PathBuf) -> Self {
        Self { path }
    }

    /// For messages that send the reader there.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// All of it so far. A log that cannot be read is empty.
    pub fn read(&self) -> String {
        let bytes = fs::read(&self.path).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Its last `count` lines, oldest first.
    pub fn tail(&self, count: usize) -> Vec<String> {
        let text = self.read();
        let skipped = text.lines().count().saturating_sub(count);
        text.lines().skip(skipped).map(str::to_owned).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    fn shell(script: &str, log: &Log) -> Process {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", script]);
        Process::spawn(command, log.clone()).unwrap()
    }

    #[tokio::test]
    async fn a_log_keeps_both_streams_of_every_run() {
        let directory = tempfile::tempdir().unwrap();
        let log = Log::at(directory.path().join("log"));

        shell("echo 1; echo 2 >&2", &log).wait().await.unwrap();
        shell("echo 3", &log).wait().await.unwrap();

        assert_eq!(log.read(), "1\n2\n3\n");
        assert_eq!(log.tail(2), ["2", "3"]);
    }

    #[tokio::test]
    async fn a_process_takes_signals_only_until_it_is_reaped() {
        let directory = tempfile::tempdir().unwrap();
        let mut process = shell("exec sleep 60", &Log::at(directory.path().join("log")));

        process.signal(Signal::SIGTERM).unwrap();
        let status = process.wait().await.unwrap();

        assert_eq!(status.signal(), Some(Signal::SIGTERM as i32));
        assert!(process.signal(Signal::SIGTERM).is_err());
    }
}
