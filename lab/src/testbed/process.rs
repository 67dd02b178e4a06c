//! Child processes that are kept running, and that never outlive us.

use std::{
    ffi::OsString,
    fs::{self, File},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    sync::watch,
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;

use baxos_loadgen::console::Live;

const RESTART_PAUSE: Duration = Duration::from_secs(1);
const LOG_TAIL_LINES: usize = 10;
/// Its input closes only if we were killed outright, and then it does what our destructors would have done.
const JANITOR: &str =
    r#"read -r _; trap '' TERM; kill -s TERM 0; sleep 2; rm -rf -- "$1"; kill -s KILL 0"#;

/// What to run.
#[derive(Clone, Default)]
pub struct Program {
    /// Names its log, and stands in messages.
    pub name: String,
    pub words: Vec<OsString>,
    pub variables: Vec<(String, String)>,
    /// The scratch directory if left out.
    pub directory: Option<PathBuf>,
}

/// A scratch directory and a process group. Dropping it kills the group and removes the directory.
///
/// The group also keeps the terminal's Ctrl-C away from the children, which would otherwise be restarted.
pub(super) struct Yard {
    janitor: std::process::Child,
    directory: TempDir,
}

impl Yard {
    pub(super) fn new() -> Result<Self> {
        let directory =
            TempDir::with_prefix("baxos-").context("cannot make a scratch directory")?;
        let mut janitor = std::process::Command::new("/bin/sh");
        janitor
            .args(["-c", JANITOR, "baxos-janitor"])
            .arg(directory.path())
            .process_group(0);
        janitor
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        Ok(Self {
            janitor: janitor.spawn().context("cannot start /bin/sh")?,
            directory,
        })
    }

    pub(super) fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Starts a program, and starts it again whenever it ends.
    pub(super) fn keep(&self, program: Program, live: Live) -> Result<Kept> {
        let log = self.path().join(format!("{}.log", program.name));
        let directory = program
            .directory
            .clone()
            .unwrap_or_else(|| self.path().to_owned());
        let launcher = Launcher {
            program,
            directory,
            log,
            group: self.janitor.id() as i32,
        };
        let child = launcher.spawn()?;
        let (wanted, state) = (
            watch::Sender::new(true),
            watch::Sender::new(State {
                pid: child.id(),
                failure: None,
            }),
        );
        let (orders, seen) = (wanted.subscribe(), state.subscribe());
        let task =
            AbortOnDropHandle::new(tokio::spawn(launcher.supervise(child, orders, state, live)));
        Ok(Kept {
            wanted,
            state: seen,
            _task: task,
        })
    }
}

impl Drop for Yard {
    fn drop(&mut self) {
        // The janitor has not been waited for, so the group's id is still ours.
        killpg(Pid::from_raw(self.janitor.id() as i32), Signal::SIGKILL).ok();
        self.janitor.wait().ok();
        // A process that is being killed may yet finish making a file.
        for _ in 0..20 {
            if fs::remove_dir_all(self.path()).is_ok() {
                break;
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

#[derive(Default)]
struct State {
    pid: Option<u32>,
    /// How it last ended unasked, with the end of its log.
    failure: Option<String>,
}

/// A program under supervision.
pub(super) struct Kept {
    wanted: watch::Sender<bool>,
    state: watch::Receiver<State>,
    _task: AbortOnDropHandle<()>,
}

impl Kept {
    /// Kills it and keeps it down, or lets it run again.
    pub(super) fn want(&self, running: bool) {
        self.wanted
            .send_if_modified(|wanted| std::mem::replace(wanted, running) != running);
    }

    pub(super) fn pid(&self) -> Option<u32> {
        self.state.borrow().pid
    }

    pub(super) fn failure(&self) -> Option<String> {
        self.state.borrow().failure.clone()
    }
}

struct Launcher {
    program: Program,
    directory: PathBuf,
    log: PathBuf,
    group: i32,
}

impl Launcher {
    fn spawn(&self) -> Result<Child> {
        let Program {
            name,
            words,
            variables,
            ..
        } = &self.program;
        let (first, rest) = words
            .split_first()
            .with_context(|| format!("{name} has no command"))?;
        let log = File::options().create(true).append(true).open(&self.log)?;
        let mut command = Command::new(first);
        command
            .args(rest)
            .envs(variables.iter().cloned())
            .current_dir(&self.directory);
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .process_group(self.group)
            .kill_on_drop(true);
        command.spawn().with_context(|| {
            format!(
                "cannot start `{}` for {name}; is it installed?",
                first.display()
            )
        })
    }

    async fn supervise(
        self,
        first: Child,
        mut wanted: watch::Receiver<bool>,
        state: watch::Sender<State>,
        live: Live,
    ) {
        let mut started = Ok(first);
        loop {
            let failure = match started {
                Ok(mut child) => {
                    state.send_modify(|state| state.pid = child.id());
                    let ended = tokio::select! {
                        status = child.wait() => status.ok(),
                        () = async { drop(wanted.wait_for(|wanted| !wanted).await) } => None,
                    };
                    child.kill().await.ok();
                    state.send_modify(|state| state.pid = None);
                    ended.map(|status| format!("{} ended with {status}", self.program.name))
                }
                Err(cause) => Some(format!("{cause:#}")),
            };
            if let Some(failure) = failure {
                state.send_modify(|state| {
                    state.failure = Some(format!("{failure}:{}", self.log_tail()))
                });
                sleep(RESTART_PAUSE).await;
                live.say(&format!(
                    "{failure}, and is started again. Its log is {}",
                    self.log.display()
                ));
            }
            if wanted.wait_for(|wanted| *wanted).await.is_err() {
                return;
            }
            started = self.spawn();
        }
    }

    fn log_tail(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().rev().take(LOG_TAIL_LINES).collect();
        lines
            .into_iter()
            .rev()
            .flat_map(|line| ["\n  ", line])
            .collect()
    }
}
