//! Polling with a deadline.

use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::time::{Instant, sleep, timeout_at};

/// The pause doubles, since an attempt often starts a program, which takes CPU from the very thing
/// that is awaited.
const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// Calls `attempt` until it succeeds, for at most `limit`. The error has `what`, and why the last
/// attempt failed.
pub async fn eventually_within<T>(
    limit: Duration,
    what: &str,
    mut attempt: impl AsyncFnMut() -> Result<T>,
) -> Result<T> {
    let deadline = Instant::now() + limit;
    let mut last_error = anyhow!("the first attempt never ended");
    let mut pause = MIN_PAUSE;

    while Instant::now() < deadline {
        match timeout_at(deadline, attempt()).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => last_error = error,
            Err(_) => break,
        }
        sleep(pause).await;
        pause = (pause * 2).min(MAX_PAUSE);
    }
    Err(last_error.context(format!("waited {limit:?} for {what}")))
}
