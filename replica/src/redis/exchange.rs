//! Takes a connection's steps to the state machine, through the log or past it, and brings their
//! replies back.

use std::sync::Arc;

use baxos_redis::{BlockingPop, OVER_QUOTA, Rules, Step, decode_replies, encode_batch, resp};
use bytes::Bytes;
use futures::future::OptionFuture;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::reservations::Reservations;
use crate::handle::{Growth, Handle, RequestError};

/// Shared by all the Redis clients of a member.
pub(super) struct Exchange {
    pub(super) handle: Handle,
    pub(super) rules: Arc<Rules>,
    reservations: Reservations,
}

impl Exchange {
    pub(super) fn new(handle: Handle, rules: Rules) -> Self {
        Self {
            handle,
            rules: Arc::new(rules),
            reservations: Reservations::default(),
        }
    }

    /// Runs steps through the log, after those of earlier calls. They are queued by the call, not
    /// by the first poll.
    pub(super) fn write(&self, steps: Vec<Step>) -> impl Future<Output = Vec<Bytes>> + use<> {
        let count = steps.len();
        let growth = match steps.iter().any(Step::may_grow) {
            true => Growth::Likely,
            false => Growth::None,
        };
        let outcome = self.handle.submit(encode_batch(steps), growth);
        async move { replies(outcome.await, count) }
    }

    /// As [`Self::write`], once there is room for `bytes`. Beyond the quota, only the steps that
    /// are not `growing` run.
    pub(super) async fn write_reserved(
        self: Arc<Self>,
        steps: Vec<Step>,
        growing: Vec<bool>,
        bytes: u64,
    ) -> Vec<Bytes> {
        if let Some(_reservation) = self.reservations.reserve(&self.rules.quota, bytes).await {
            return self.write(steps).await;
        }

        let mut allowed = Vec::new();
        for (step, &grows) in steps.into_iter().zip(&growing) {
            if !grows {
                allowed.push(step);
            }
        }
        let mut replies = self.write(allowed).await.into_iter();

        let reply = |grows| match grows {
            true => Some(resp::error(OVER_QUOTA)),
            false => replies.next(),
        };
        growing.into_iter().filter_map(reply).collect()
    }

    /// Runs steps that change nothing. They are not ordered against anything that is still
    /// unanswered.
    pub(super) async fn read(self: Arc<Self>, steps: Vec<Step>) -> Vec<Bytes> {
        let count = steps.len();
        let batch = encode_batch(steps);
        let answered = replies(self.handle.query(batch.clone()).await, count);
        if !answered.is_empty() {
            return answered;
        }

        // It met an expired key, which only the log may remove.
        replies(self.handle.submit(batch, Growth::None).await, count)
    }

    /// Runs a blocking pop. All the waiting is in this future, so a client that leaves is simply
    /// forgotten.
    pub(super) async fn block(self: Arc<Self>, pop: BlockingPop) -> Bytes {
        let started_at = Instant::now();
        let deadline = pop.timeout.and_then(|after| started_at.checked_add(after));

        let written = Arc::new(Notify::new());
        let notifier = written.clone();
        let wake = move || notifier.notify_one();
        let _waiter = self.rules.shared.waiter(pop.sources.clone(), wake);

        loop {
            let reply = self.write(vec![pop.attempt.clone()]).await.remove(0);
            if !pop.found_nothing(&reply) {
                return reply;
            }

            // An attempt counts as a write, so without this read two waiters would wake each other
            // for ever.
            loop {
                tokio::select! {
                    biased;
                    Some(()) = OptionFuture::from(deadline.map(sleep_until)) => {
                        return pop.timeout_reply();
                    }
                    () = self.handle.stopping().cancelled() => {
                        return resp::error("TRYAGAIN this member is stopping");
                    }
                    () = written.notified() => {}
                }
                let existing = self.clone().read(vec![pop.count_sources()]).await;
                if existing[0] != resp::integer(0) {
                    break;
                }
            }
        }
    }
}

/// A reply for each of `count` steps, or none for a query that must go through the log.
fn replies(outcome: Result<Bytes, RequestError>, count: usize) -> Vec<Bytes> {
    let error = match outcome {
        Ok(answer) => return decode_replies(answer),
        Err(error) => error,
    };

    // Clients retry the first two by themselves, so they are kept for requests that surely did not
    // run.
    let code = match error {
        RequestError::Overloaded => "TRYAGAIN",
        RequestError::NoMajority => "CLUSTERDOWN",
        RequestError::NoSpace => "OOM",
        RequestError::TooLarge | RequestError::TimedOut | RequestError::Stopped => "ERR",
    };
    vec![resp::error(format_args!("{code} {error}")); count]
}
