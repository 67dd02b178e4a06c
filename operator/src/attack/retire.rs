//! Ends the running attacks before the last operator goes, since nothing else would ever remove
//! their finalizers.

use std::{collections::BTreeSet, time::Duration};

use baxos_crds::attack::BaxosAttack;
use futures::future::join_all;
use kube::{ResourceExt, api::ListParams, core::DeserializeGuard};
use tokio::time::{sleep, timeout};

use super::{connections::Connections, finalizer, pass::Pass};
use crate::{Context, context::explain, scoped};

/// For the shapers to confirm. It ends within the 30 s that a stopping pod has.
const RETIRE_TIMEOUT: Duration = Duration::from_secs(20);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Ends every running attack, and leaves no finalizer. No controller may be running.
pub(crate) async fn retire(context: &Context, namespace: Option<&str>) -> anyhow::Result<()> {
    let connections = Connections::default();
    let all_ended = async {
        loop {
            match cancel_all(context, &connections, namespace).await {
                Ok(0) => return,
                Ok(_) => {}
                Err(error) => tracing::warn!(error = explain(&error), "cannot end the attacks"),
            }
            sleep(RETRY_PAUSE).await;
        }
    };
    if timeout(RETIRE_TIMEOUT, all_ended).await.is_ok() {
        return Ok(());
    }

    let left = with_finalizer(context, namespace).await?;
    for outcome in join_all(left.into_iter().map(|attack| abandon(context, attack))).await {
        outcome?;
    }
    Ok(())
}

async fn abandon(context: &Context, mut attack: BaxosAttack) -> kube::Result<()> {
    let message = "the operator is being removed before the fault was seen to end; \
                   it ends with its pulse";
    context.announce(&attack, true, "Abandoned", message).await;
    finalizer::remove(context, &mut attack).await
}

/// One pass over each cluster that is under attack. Tells how many there were.
async fn cancel_all(
    context: &Context,
    connections: &Connections,
    namespace: Option<&str>,
) -> anyhow::Result<usize> {
    let mut clusters = BTreeSet::new();
    for attack in with_finalizer(context, namespace).await? {
        clusters.insert((attack.namespace().unwrap_or_default(), attack.spec.cluster));
    }

    let passes = clusters.iter().map(async |(namespace, name)| {
        let pass = Pass::load(context, connections, namespace, name).await?;
        pass.cancelling().run().await
    });
    // One that fails must not cut the others short.
    for outcome in join_all(passes).await {
        outcome?;
    }
    Ok(clusters.len())
}

async fn with_finalizer(
    context: &Context,
    namespace: Option<&str>,
) -> kube::Result<Vec<BaxosAttack>> {
    let api = scoped::<DeserializeGuard<BaxosAttack>>(&context.client, namespace);
    let listed = match api.list(&ListParams::default()).await {
        // The CRDs were deleted first, or our Role was.
        Err(kube::Error::Api(status)) if matches!(status.code, 403 | 404) => {
            tracing::warn!(
                cause = status.message,
                "cannot list the attacks; any that run keep their finalizers"
            );
            return Ok(Vec::new());
        }
        listed => listed?,
    };

    let readable = listed.into_iter().filter_map(|attack| attack.0.ok());
    Ok(readable.filter(finalizer::is_on).collect())
}
