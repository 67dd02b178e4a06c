//! Runs a controller whose watches only say when to look.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use kube::runtime::controller::{Action, Config, Controller, Error};
use kube::{ResourceExt, api::PartialObjectMeta};

use crate::{Context, context::Failure, report::Custom};

const RETRY: Duration = Duration::from_secs(1);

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
        let (namespace, name) = (trigger.namespace().unwrap_or_default(), trigger.name_any());
        let object = format!("{namespace}/{name}");
        let pass = pass(context.clone(), namespace, name);
        let pass = async move {
            tracing::Span::current().record("object", object);
            pass.await.or_else(|error| {
                if is_stale(&error) {
                    Ok(Action::requeue(RETRY / 10))
                } else {
                    Err(error)
                }
            })
        };
        async move {
            context
                .metrics
                .record(label, pass)
                .await
                .map_err(Failure::from)
        }
    };
    let controller = controller.with_config(Config::default().concurrency(16));
    let outcomes = controller.run(reconcile, |_, _, _| Action::requeue(RETRY), context);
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

/// Something has changed since the pass read it.
fn is_stale(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(kube::Error::Api(status)) if status.code == 409)
}
