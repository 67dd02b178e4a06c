//! Keeps a deleted attack in sight until its fault has ended. It is held only while a fault may be
//! in place.

use baxos_crds::attack::BaxosAttack;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use serde_json::json;

use crate::Context;

const FINALIZER: &str = "baxos.dev/recover";

pub(super) fn is_on(attack: &BaxosAttack) -> bool {
    attack
        .finalizers()
        .iter()
        .any(|finalizer| finalizer == FINALIZER)
}

/// Updates `attack` too. Fails if it has changed since it was read.
pub(super) async fn add(context: &Context, attack: &mut BaxosAttack) -> kube::Result<()> {
    let mut finalizers = others(attack);
    finalizers.push(FINALIZER.to_owned());
    store(context, attack, finalizers).await
}

/// The reverse of [`add`], on the same terms.
pub(super) async fn remove(context: &Context, attack: &mut BaxosAttack) -> kube::Result<()> {
    let finalizers = others(attack);
    store(context, attack, finalizers).await?;

    // The answer to the patch that lets a deleted object go still shows the finalizer.
    attack.finalizers_mut().retain(|it| it != FINALIZER);
    Ok(())
}

fn others(attack: &BaxosAttack) -> Vec<String> {
    let mut finalizers = attack.finalizers().to_vec();
    finalizers.retain(|it| it != FINALIZER);
    finalizers
}

async fn store(
    context: &Context,
    attack: &mut BaxosAttack,
    finalizers: Vec<String>,
) -> kube::Result<()> {
    let metadata = json!({"resourceVersion": attack.resource_version(), "finalizers": finalizers});
    let patch = Patch::Merge(json!({"metadata": metadata}));

    let api = context.api::<BaxosAttack>(&attack.namespace().unwrap_or_default());
    *attack = api
        .patch(&attack.name_any(), &PatchParams::default(), &patch)
        .await?;
    Ok(())
}
