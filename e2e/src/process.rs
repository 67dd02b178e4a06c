//! Servers in the background, with what a test needs of them: deadlines, and their output when it
//! fails.

use std::{
    net::{Ipv4Addr, SocketAddr},
    process::ExitStatus,
};

use anyhow::{Context, Result, bail, ensure};
use baxos_lab::harness::{self, Log};
use nix::sys::signal::Signal;
use tempfile::{NamedTempFile, TempPath};
use tokio::time::timeout;

use crate::{Cmd, DEFAULT_TIMEOUT, eventually};

/// How much of each server's log a failing test shows.
const LOG_TAIL_LINES: usize = 30;

/// A loopback address that nothing listens on, and that stays free while its server is down.
pub fn free_address() -> SocketAddr {
    let port = harness::free_port().expect("a loopback port is free");
    (Ipv4Addr::LOCALHOST, port).into()
}

/// A server in the background. When dropped it is killed, and the end of its output is shown if the
/// test fails.
pub struct Process {
    inner: harness::Process,
    command_line: String,
    /// Removes the log when dropped.
    _log_file: TempPath,
}

impl Cmd {
    /// Starts it in the background.
    pub fn spawn(self) -> Result<Process> {
        let command_line = self.line();
        let log_file = NamedTempFile::new()?.into_temp_path();
        let inner = harness::Process::spawn(self.command, Log::at(log_file.to_path_buf()))
            .with_context(|| format!("cannot start `{command_line}`"))?;
        Ok(Process {
            inner,
            command_line,
            _log_file: log_file,
        })
    }
}

impl Process {
    /// All that it has printed.
    pub fn log(&self) -> String {
        self.inner.log().read()
    }

    /// Waits until it has printed these words.
    pub async fn says(&self, words: &str) -> Result<()> {
        let what = format!("`{}` to say {words:?}", self.command_line);
        eventually(&what, async || {
            ensure!(self.log().contains(words), "it has not");
            Ok(())
        })
        .await
    }

    /// The client addresses of the first cluster that `baxos local` reports as ready.
    pub async fn endpoints(&self) -> Result<Vec<String>> {
        eventually("the endpoints", async || {
            let log = self.log();
            if let Some((_, rest)) = log.split_once("Endpoints: ")
                && let Some((list, _)) = rest.split_once('\n')
            {
                return Ok(list.split(',').map(str::to_owned).collect());
            }
            bail!(log)
        })
        .await
    }

    /// Sends a signal, and does not wait for its effect.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.inner.signal(signal)
    }

    /// Sends SIGKILL, and waits until it is gone.
    pub async fn kill(&mut self) -> Result<()> {
        Ok(self.inner.kill().await?)
    }

    /// Waits until it ends, for at most [`DEFAULT_TIMEOUT`].
    pub async fn wait(&mut self) -> Result<ExitStatus> {
        let Ok(status) = timeout(DEFAULT_TIMEOUT, self.inner.wait()).await else {
            bail!("`{}` did not end", self.command_line);
        };
        Ok(status?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let tail = self.inner.log().tail(LOG_TAIL_LINES).join("\n");
        // The test runner shows this only for a test that fails.
        println!("--- {}\n{tail}", self.command_line);
    }
}
