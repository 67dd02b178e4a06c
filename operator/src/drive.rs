//! Runs a controller whose watches only say when to look.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use kube::runtime::controller::{Action, Config, Controller, Error};
use kube::{ResourceExt, api::PartialObjectMeta};

use crate::{Context, context::Failure, report::Custom};

/// After a failed pass. Most failures are the API server's, and brief.
const RETRY_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// After a write conflict, which only means that the pass must read again.
const RETRY_AFTER_CONFLICT: Duration = Duration::from_millis(100);
/// Passes mostly wait, so a few slow clusters must not hold up the rest.
const MAX_CONCURRENT_PASSES: u16 = 16;

/// Calls `pass` with the namespace and name of each object that is due.
pub(crate) async fn drive<K, F>(
    controller: Controller<PartialObjectMeta<K>>,
    label: &'static str,
    context: Arc<Context>,
    mut pass: impl FnMut(Arc<Context>, String, String) -> F,
) where
    K: Custom + Send + Sync + 'static,
    F: Future<Output = anyhow::Result<Action>> + Send + 'static,
{
    let reconcile = |trigger: Arc<PartialObjectMeta<K>>, context: Arc<Context>| {
        let namespace = trigger.namespace().unwrap_or_default();
        let name = trigger.name_any();
        let object = format!("{namespace}/{name}");
        let pass = run_pass(object, pass(context.clone(), namespace, name));
        async move {
            let outcome = context.metrics.record(label, pass).await;
            outcome.map_err(Failure::from)
        }
    };

    let config = Config::default().concurrency(MAX_CONCURRENT_PASSES);
    let outcomes = controller.with_config(config).run(
        reconcile,
        |_, _, _| Action::requeue(RETRY_AFTER_FAILURE),
        context,
    );
    outcomes
        .for_each(async |outcome| match outcome {
            Err(Error::ReconcilerFailed(error, object)) => {
                tracing::warn!(label, %object, %error, "a pass failed")
            }
            Err(Error::QueueError(error)) => tracing::warn!(label, %error, "a watch failed"),
            _ => {}
        })
        .await;
}

/// Names `object` in the pass's span, and turns a write conflict into an early retry.
async fn run_pass(
    object: String,
    pass: impl Future<Output = anyhow::Result<Action>>,
) -> anyhow::Result<Action> {
    tracing::Span::current().record("object", object);
    match pass.await {
        Err(error) if is_conflict(&error) => Ok(Action::requeue(RETRY_AFTER_CONFLICT)),
        outcome => outcome,
    }
}

/// Something has changed since the pass read it.
fn is_conflict(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(kube::Error::Api(status)) if status.code == 409)
}
