//! Keeps a deleted attack in sight until its fault has ended. It is held only while a fault may be in place.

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
pub(super) async fn set(
    context: &Context,
    attack: &mut BaxosAttack,
    held: bool,
) -> kube::Result<()> {
    let others = attack
        .finalizers()
        .iter()
        .map(String::as_str)
        .filter(|finalizer| *finalizer != FINALIZER);
    let finalizers: Vec<_> = others.chain(held.then_some(FINALIZER)).collect();
    let patch = json!({"metadata": {"resourceVersion": attack.resource_version(), "finalizers": finalizers}});
    let api = context.api::<BaxosAttack>(&attack.namespace().unwrap_or_default());
    *attack = api
        .patch(
            &attack.name_any(),
            &PatchParams::default(),
            &Patch::Merge(patch),
        )
        .await?;
    // The answer to the patch that lets a deleted object go still shows the finalizer.
    attack
        .finalizers_mut()
        .retain(|finalizer| held || finalizer != FINALIZER);
    Ok(())
}
