//! Waits on conditions, and on cases that run side by side.

use std::time::Duration;

use anyhow::{Context, Result};
use baxos_lab::harness::eventually_within;
use tokio::time::{Instant, sleep};

/// How long anything may take. Generous, since only a failing test waits for all of it.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(180);
/// Between the checks of [`throughout`].
const CHECK_PAUSE: Duration = Duration::from_millis(100);

/// Calls `attempt` until it succeeds, for at most [`DEFAULT_TIMEOUT`]. The error has `what`, and
/// why the last attempt failed.
pub async fn eventually<T>(what: &str, attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    eventually_within(DEFAULT_TIMEOUT, what, attempt).await
}

/// Runs one of several cases of a test, and names it in its error.
pub async fn case(name: &'static str, run: impl Future<Output = Result<()>>) -> Result<()> {
    run.await.context(name)
}

/// Calls `check` again and again for `span`, and fails as soon as it does.
pub async fn throughout(
    span: Duration,
    what: &str,
    mut check: impl AsyncFnMut() -> Result<()>,
) -> Result<()> {
    let began = Instant::now();
    while began.elapsed() < span {
        check().await.with_context(|| {
            let elapsed = began.elapsed();
            format!("expected {what} for {span:?}, but after {elapsed:?}")
        })?;
        sleep(CHECK_PAUSE).await;
    }
    Ok(())
}
