//! Runs other programs.

use std::{
    env,
    ffi::OsStr,
    path::{Path, PathBuf},
    process::{Output, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures::{FutureExt, future::BoxFuture};
use serde_json::Value;
use tokio::{io::AsyncWriteExt, process::Command, time::timeout};

use crate::DEFAULT_TIMEOUT;

/// A program to run. Awaiting it gives its standard output, trimmed, or an error with all that it
/// printed.
#[must_use]
pub struct Cmd {
    pub(crate) command: Command,
    input: Vec<u8>,
    limit: Duration,
}

impl Cmd {
    /// `program`, to be run at the top of the repository.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        let mut command = Command::new(program);
        command.current_dir(repository("")).kill_on_drop(true);
        // Never the user's own kubeconfig: only the one that the suites were given.
        let kubeconfig = env::var_os("BAXOS_E2E_KUBECONFIG").unwrap_or("/dev/null".into());
        command.env("KUBECONFIG", kubeconfig);

        Self {
            command,
            input: Vec::new(),
            limit: 2 * DEFAULT_TIMEOUT,
        }
    }

    /// Adds arguments, split at white space.
    pub fn words(mut self, words: &str) -> Self {
        self.command.args(words.split_whitespace());
        self
    }

    /// Adds one argument as it is.
    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    /// Adds several arguments as they are.
    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    /// Adds a variable to the environment that it inherits.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Runs it there, and not at the top of the repository.
    pub fn dir(mut self, directory: impl AsRef<Path>) -> Self {
        self.command.current_dir(directory);
        self
    }

    /// Gives it this input, which is otherwise empty.
    pub fn stdin(mut self, input: impl Into<Vec<u8>>) -> Self {
        self.input = input.into();
        self
    }

    /// The same command line, as the arguments of another program such as `prlimit`.
    pub fn under(self, wrapper: Self) -> Self {
        let inner = self.command.as_std();
        wrapper.arg(inner.get_program()).args(inner.get_args())
    }

    /// The same arguments, given to another program.
    pub fn run_by(self, program: impl AsRef<OsStr>) -> Self {
        Self::new(program).args(self.command.as_std().get_args())
    }

    /// Allows it this long, in place of twice the [`DEFAULT_TIMEOUT`].
    pub fn within(self, limit: Duration) -> Self {
        Self { limit, ..self }
    }

    /// Runs it to its end, whatever its exit status.
    pub async fn output(mut self) -> Result<Output> {
        let line = self.line();
        let mut child = self
            .command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot start `{line}`"))?;

        let mut stdin = child.stdin.take().expect("it was piped");
        // A program may exit without reading its input; its status then tells why.
        let feed = async move { stdin.write_all(&self.input).await.ok() };
        let (_, output) = tokio::join!(feed, timeout(self.limit, child.wait_with_output()));
        Ok(output.with_context(|| format!("`{line}` did not end"))??)
    }

    /// Its standard output, as JSON.
    pub async fn json(self) -> Result<Value> {
        let text = self.await?;
        serde_json::from_str(&text).with_context(|| format!("not JSON: {text}"))
    }

    /// Expects it to fail, and gives its standard error.
    pub async fn refusal(self) -> Result<String> {
        let line = self.line();
        let output = self.output().await?;
        ensure!(
            !output.status.success(),
            "`{line}` should have failed: {}",
            text(&output.stdout)
        );
        Ok(text(&output.stderr))
    }

    /// Expects it to fail with these words in its standard error.
    pub async fn fails_with(self, words: &str) -> Result<()> {
        let line = self.line();
        let refusal = self.refusal().await?;
        ensure!(
            refusal.contains(words),
            "`{line}` should have said {words:?}, but said:\n{refusal}"
        );
        Ok(())
    }

    pub(crate) fn line(&self) -> String {
        let command = self.command.as_std();
        let words: Vec<_> = [command.get_program()]
            .into_iter()
            .chain(command.get_args())
            .collect();
        words.join(OsStr::new(" ")).to_string_lossy().into_owned()
    }
}

impl IntoFuture for Cmd {
    type Output = Result<String>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        async move {
            let line = self.line();
            let output = self.output().await?;

            let status = output.status;
            let stdout = text(&output.stdout);
            let stderr = text(&output.stderr);
            ensure!(
                status.success(),
                "`{line}` ended with {status}\n{stdout}\n{stderr}"
            );
            Ok(stdout)
        }
        .boxed()
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim().to_owned()
}

/// A path under the top of the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// The binary under test.
pub fn baxos(words: &str) -> Cmd {
    let binary = env::var_os("BAXOS_BINARY");
    Cmd::new(binary.expect("BAXOS_BINARY is not set: run suites with e2e/run")).words(words)
}

/// `kubectl`, on the cluster that the suites were given.
pub fn kubectl(words: &str) -> Cmd {
    on_cluster("kubectl").words(words)
}

/// `helm`, on the cluster that the suites were given.
pub fn helm(words: &str) -> Cmd {
    on_cluster("helm").words(words)
}

/// `etcdctl`, with timeouts that allow for a busy machine.
pub fn etcdctl(endpoints: &str, words: &str) -> Cmd {
    Cmd::new("etcdctl")
        .words("--dial-timeout 20s --command-timeout 20s --endpoints")
        .arg(endpoints)
        .words(words)
}

/// `e2e/kube`, to stop and start nodes or the API server.
pub fn test_cluster(words: &str) -> Cmd {
    assert!(
        env::var_os("KUBE_INSIDE").is_some(),
        "this test needs the built-in test cluster"
    );
    Cmd::new(repository("e2e/kube")).words(words)
}

fn on_cluster(program: &str) -> Cmd {
    assert!(
        env::var_os("BAXOS_E2E_KUBECONFIG").is_some(),
        "no cluster was given: run suites with e2e/run"
    );
    Cmd::new(program)
}
