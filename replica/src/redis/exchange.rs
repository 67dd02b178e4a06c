//! Takes a connection's steps to the state machine, through the log or past it, and brings their replies back.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use prost::Message;
use tokio::time::Instant;

use super::batch::{Batch, FORMAT, Replies, Step};
use super::quota::OVER_QUOTA;
use super::resp;
use super::session::Rules;
use super::shared::Shared;
use super::table::{self, Spec, Writes};
use crate::handle::{Growth, Handle, RequestError};

fn encode(steps: Vec<Step>) -> Bytes {
    Batch {
        format: FORMAT,
        steps,
    }
    .encode_to_vec()
    .into()
}

/// A reply for each of `count` steps, or none for a query that must go through the log.
fn decode(outcome: Result<Bytes, RequestError>, count: usize) -> Vec<Bytes> {
    let error = match outcome {
        Ok(replies) => {
            return Replies::decode(replies)
                .expect("the state machine encodes its replies")
                .steps;
        }
        Err(error) => error,
    };
    // Clients retry the first two by themselves, so they are kept for requests that surely did not run.
    let code = match error {
        RequestError::Overloaded => "TRYAGAIN",
        RequestError::NoMajority => "CLUSTERDOWN",
        RequestError::NoSpace => "OOM",
        RequestError::TooLarge | RequestError::TimedOut | RequestError::Stopped => "ERR",
    };
    vec![resp::error(format_args!("{code} {error}")); count]
}

/// Runs steps through the log, after those of earlier calls.
pub(super) fn write(handle: &Handle, steps: Vec<Step>) -> impl Future<Output = Vec<Bytes>> + use<> {
    let count = steps.len();
    let grows = steps
        .iter()
        .flat_map(|step| &step.calls)
        .any(|call| table::look_up(&call.words).is_ok_and(|spec| spec.grows));
    let outcome = handle.submit(
        encode(steps),
        if grows { Growth::Likely } else { Growth::None },
    );
    async move { decode(outcome.await, count) }
}

/// As [`write`], once there is room for `bytes`. Beyond the quota, only the steps that are not `growing` run.
pub(super) async fn grow(
    handle: Handle,
    rules: Arc<Rules>,
    steps: Vec<Step>,
    growing: Vec<bool>,
    bytes: u64,
) -> Vec<Bytes> {
    if let Some(_reservation) = rules.quota.reserve(bytes).await {
        return write(&handle, steps).await;
    }
    let others = steps
        .into_iter()
        .zip(&growing)
        .filter(|(_, growing)| !**growing)
        .map(|(step, _)| step)
        .collect();
    let mut replies = write(&handle, others).await.into_iter();
    growing
        .iter()
        .filter_map(|&growing| {
            if growing {
                Some(resp::error(OVER_QUOTA))
            } else {
                replies.next()
            }
        })
        .collect()
}

/// Runs steps that change nothing. They are not ordered against anything that is still unanswered.
pub(super) async fn read(handle: Handle, steps: Vec<Step>) -> Vec<Bytes> {
    let count = steps.len();
    let batch = encode(steps);
    let replies = decode(handle.query(batch.clone()).await, count);
    if replies.is_empty() {
        decode(handle.submit(batch, Growth::None).await, count)
    } else {
        replies
    }
}

/// Runs a blocking pop: tries it, and tries again whenever there is something to take. Nothing waits in the log or in
/// Redis, so a client that leaves is simply forgotten.
pub(super) async fn block(handle: Handle, shared: Arc<Shared>, step: Step, spec: &Spec) -> Bytes {
    let words = &step.calls[0].words;
    let seconds =
        resp::parse_float(&words[spec.timeout_index(words)]).filter(|&seconds| seconds > 0.0);
    let deadline = seconds
        .and_then(|seconds| Instant::now().checked_add(Duration::try_from_secs_f64(seconds).ok()?));
    let source_count = if spec.writes == Writes::FirstTwo {
        1
    } else {
        usize::MAX
    };
    let sources: Vec<_> = spec.written(words).take(source_count).cloned().collect();
    let exists = Step::single([&["EXISTS".into()], sources.as_slice()].concat(), false);
    let waiter = shared.waiter(sources);
    loop {
        let reply = write(&handle, vec![step.clone()]).await.remove(0);
        if reply != resp::null(step.resp3) && reply != resp::null_array(step.resp3) {
            return reply;
        }
        // A try counts as a write, so without this read two waiters would wake each other for ever.
        loop {
            tokio::select! {
                biased;
                Some(()) = futures::future::OptionFuture::from(deadline.map(tokio::time::sleep_until)) => {
                    return resp::null_array(step.resp3);
                }
                () = handle.stopping().cancelled() => return resp::error("TRYAGAIN this member is stopping"),
                () = waiter.written() => {}
            }
            if read(handle.clone(), vec![exists.clone()]).await[0] != resp::integer(0) {
                break;
            }
        }
    }
}
