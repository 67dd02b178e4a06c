//! Programs that are started again whenever they end.

use std::{
    ffi::OsString,
    mem,
    path::{Path, PathBuf},
    process::ExitStatus,
    time::Duration,
};

use anyhow::{Context, Result};
use baxos_loadgen::console::Live;
use tokio::{process::Command, sync::watch, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::harness::{Log, Process, ProcessGroup};

/// Keeps a program that fails at once from taking a whole core.
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// How much of its log comes with a failure: enough for an error and its causes.
const LOG_TAIL_LINES: usize = 10;

/// What to run.
#[derive(Clone, Default)]
pub struct Program {
    /// Names its log, and stands in messages.
    pub name: String,
    /// The executable, then its arguments.
    pub words: Vec<OsString>,
    /// Added to our own environment.
    pub variables: Vec<(String, String)>,
    /// The work directory if left out.
    pub directory: Option<PathBuf>,
}

/// Where a cluster's programs run, and keep their logs and data. Dropping it kills them and removes
/// all that.
pub(super) struct WorkDirectory {
    /// Apart from ours, or Ctrl-C would reach the programs, and they would be restarted.
    group: ProcessGroup,
}

impl WorkDirectory {
    pub(super) fn new() -> Result<Self> {
        let group = ProcessGroup::new()?;
        Ok(Self { group })
    }

    pub(super) fn path(&self) -> &Path {
        self.group.directory()
    }

    /// Starts a program, and starts it again whenever it ends.
    pub(super) fn supervise(&self, program: Program, live: Live) -> Result<Supervised> {
        let should_run = watch::Sender::new(true);
        let directory = program.directory.as_deref().unwrap_or(self.path());
        let supervisor = Supervisor {
            directory: directory.to_owned(),
            log: Log::at(self.path().join(format!("{}.log", program.name))),
            group: self.group.id(),
            program,
            should_run: should_run.subscribe(),
            state: watch::Sender::default(),
            live,
        };

        let first = supervisor.spawn()?;
        Ok(Supervised {
            should_run,
            state: supervisor.state.subscribe(),
            _task: AbortOnDropHandle::new(tokio::spawn(supervisor.run(first))),
        })
    }
}

#[derive(Default)]
struct State {
    pid: Option<u32>,
    failure: Option<String>,
}

/// A program under supervision. Dropping it kills the program.
pub(super) struct Supervised {
    should_run: watch::Sender<bool>,
    state: watch::Receiver<State>,
    _task: AbortOnDropHandle<()>,
}

impl Supervised {
    /// Kills it and keeps it down, or lets it run again.
    pub(super) fn set_running(&self, running: bool) {
        self.should_run
            .send_if_modified(|should_run| mem::replace(should_run, running) != running);
    }

    /// `None` while it is down.
    pub(super) fn pid(&self) -> Option<u32> {
        self.state.borrow().pid
    }

    /// How it last ended unasked, with the end of its log.
    pub(super) fn failure(&self) -> Option<String> {
        self.state.borrow().failure.clone()
    }
}

/// The task behind a [`Supervised`].
struct Supervisor {
    program: Program,
    directory: PathBuf,
    log: Log,
    group: i32,
    should_run: watch::Receiver<bool>,
    state: watch::Sender<State>,
    live: Live,
}

impl Supervisor {
    fn spawn(&self) -> Result<Process> {
        let name = &self.program.name;
        let words = self.program.words.split_first();
        let (executable, args) = words.with_context(|| format!("{name} has no command"))?;

        let mut command = Command::new(executable);
        command
            .args(args)
            .envs(self.program.variables.iter().cloned())
            .current_dir(&self.directory)
            .process_group(self.group);
        let process = Process::spawn(command, self.log.clone()).with_context(|| {
            let executable = executable.display();
            format!("cannot start `{executable}` for {name}; is it installed?")
        })?;

        self.state.send_modify(|state| state.pid = process.pid());
        Ok(process)
    }

    async fn run(mut self, first: Process) {
        let mut started = Ok(first);
        loop {
            match started {
                Ok(process) => {
                    if let Some(status) = self.wait_for_end(process).await {
                        let failure = format!("{} ended with {status}", self.program.name);
                        self.report_and_pause(&failure).await;
                    }
                }
                Err(cause) => self.report_and_pause(&format!("{cause:#}")).await,
            }

            if self.should_run.wait_for(|&run| run).await.is_err() {
                return;
            }
            started = self.spawn();
        }
    }

    /// Gives the status of a process that ends by itself, or kills it as soon as it should not run.
    async fn wait_for_end(&mut self, mut process: Process) -> Option<ExitStatus> {
        let told_to_stop = async {
            self.should_run.wait_for(|&run| !run).await.ok();
        };
        let status = tokio::select! {
            status = process.wait() => status.ok(),
            () = told_to_stop => None,
        };

        process.kill().await.ok();
        self.state.send_modify(|state| state.pid = None);
        status
    }

    async fn report_and_pause(&self, failure: &str) {
        let mut with_log = format!("{failure}:");
        for line in self.log.tail(LOG_TAIL_LINES) {
            with_log += &format!("\n  {line}");
        }
        self.state
            .send_modify(|state| state.failure = Some(with_log));

        sleep(RESTART_PAUSE).await;
        let log = self.log.path().display();
        let message = format!("{failure}, and is started again. Its log is {log}");
        self.live.say(&message);
    }
}
