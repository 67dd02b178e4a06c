//! Waits on conditions.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::time::{Instant, sleep, timeout_at};

/// How long anything may take. Generous, since only a failing test waits for all of it.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Calls `attempt` until it succeeds, for at most [`PATIENCE`]. The error has `what`, and why the last attempt failed.
pub async fn eventually<T>(what: &str, attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    eventually_within(PATIENCE, what, attempt).await
}

pub async fn eventually_within<T>(
    limit: Duration,
    what: &str,
    mut attempt: impl AsyncFnMut() -> Result<T>,
) -> Result<T> {
    let deadline = Instant::now() + limit;
    let mut last = anyhow!("the first attempt never ended");
    // An attempt often starts a program, which takes CPU from the very thing that is awaited.
    let mut pause = Duration::from_millis(50);
    while Instant::now() < deadline {
        match timeout_at(deadline, attempt()).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => last = error,
            Err(_) => break,
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
    Err(last.context(format!("waited {limit:?} for {what}")))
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
            format!(
                "expected {what} for {span:?}, but after {:?}",
                began.elapsed()
            )
        })?;
        sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
