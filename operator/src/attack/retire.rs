//! Ends the running attacks before the last operator goes, since nothing else would ever remove their finalizers.

use std::{collections::BTreeSet, time::Duration};

use baxos_crds::attack::BaxosAttack;
use futures::future::join_all;
use kube::{ResourceExt, api::ListParams, core::DeserializeGuard};
use tokio::time::{sleep, timeout};

use super::{connections::Connections, finalizer, pass::Pass};
use crate::{Context, context::explain, scoped};

/// For the shapers to confirm. It ends within the 30 s that a stopping pod has.
const PATIENCE: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(250);

/// No controller may be running.
pub(crate) async fn retire(context: &Context, namespace: Option<&str>) -> anyhow::Result<()> {
    let connections = Connections::default();
    let in_good_order = async {
        loop {
            match call_off(context, &connections, namespace).await {
                Ok(0) => return,
                Ok(_) => {}
                Err(error) => tracing::warn!(error = explain(&error), "cannot end the attacks"),
            }
            sleep(POLL).await;
        }
    };
    if timeout(PATIENCE, in_good_order).await.is_err() {
        let abandoned = held(context, namespace).await?.into_iter().map(async |mut attack| {
            let message = "the operator is being removed before the fault was seen to end; it ends with its pulse";
            context.announce(&attack, true, "Abandoned", message).await;
            finalizer::set(context, &mut attack, false).await
        });
        join_all(abandoned)
            .await
            .into_iter()
            .collect::<kube::Result<()>>()?;
    }
    Ok(())
}

/// One pass over each cluster that is under attack. Tells how many there were.
async fn call_off(
    context: &Context,
    connections: &Connections,
    namespace: Option<&str>,
) -> anyhow::Result<usize> {
    let attacks = held(context, namespace).await?.into_iter();
    let clusters: BTreeSet<_> = attacks
        .map(|it| (it.namespace().unwrap_or_default(), it.spec.cluster))
        .collect();
    let passes = clusters.iter().map(async |(namespace, name)| {
        Pass::load(context, connections, namespace, name)
            .await?
            .calling_off()
            .run()
            .await
    });
    // One that fails must not cut the others short.
    Ok(join_all(passes)
        .await
        .into_iter()
        .collect::<Result<Vec<_>, _>>()?
        .len())
}

async fn held(context: &Context, namespace: Option<&str>) -> kube::Result<Vec<BaxosAttack>> {
    match scoped::<DeserializeGuard<BaxosAttack>>(&context.client, namespace)
        .list(&ListParams::default())
        .await
    {
        // The CRDs were deleted first, or our Role was.
        Err(kube::Error::Api(status)) if matches!(status.code, 403 | 404) => {
            tracing::warn!(
                cause = status.message,
                "cannot list the attacks; any that run keep their finalizers"
            );
            Ok(Vec::new())
        }
        listed => Ok(listed?
            .into_iter()
            .filter_map(|attack| attack.0.ok())
            .filter(finalizer::is_on)
            .collect()),
    }
}
