//! Writing the status of a resource.

use std::fmt::Debug;

use jiff::Timestamp;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::api::{ObjectMeta, Patch, PatchParams};
use kube::{Resource, ResourceExt};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::Context;

/// The operator's name in `managedFields`.
pub(crate) const MANAGER: &str = "baxos-operator";
/// A condition's message may have 32 KiB, and nobody reads that much.
pub(crate) const MAX_MESSAGE_CHARS: usize = 2048;

/// One of Baxos's custom resources.
pub(crate) trait Custom:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + Debug
{
}

impl<K> Custom for K where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>
        + Clone
        + DeserializeOwned
        + Debug
{
}

/// Sets one condition. Its time moves only when its status does.
pub(crate) fn set_condition(
    conditions: &mut Vec<Condition>,
    kind: &str,
    holds: bool,
    (reason, message): (&str, &str),
    now: Timestamp,
) {
    let mut condition = Condition {
        type_: kind.to_owned(),
        status: if holds { "True" } else { "False" }.to_owned(),
        reason: reason.to_owned(),
        message: message.chars().take(MAX_MESSAGE_CHARS).collect(),
        last_transition_time: Time(now),
        observed_generation: None,
    };

    let Some(before) = conditions.iter_mut().find(|before| before.type_ == kind) else {
        conditions.push(condition);
        return;
    };
    if before.status == condition.status {
        condition.last_transition_time = before.last_transition_time.clone();
    }
    *before = condition;
}

/// Stores `status`, and updates `object`. Fails if the object has changed since it was read.
pub(crate) async fn write_status<K: Custom>(
    context: &Context,
    object: &mut K,
    status: &impl Serialize,
) -> kube::Result<()> {
    let patch = Patch::Apply(json!({
        "apiVersion": K::api_version(&()),
        "kind": K::kind(&()),
        "metadata": {"uid": object.uid(), "resourceVersion": object.resource_version()},
        "status": status,
    }));

    let api = context.api::<K>(&object.namespace().unwrap_or_default());
    let forced = PatchParams::apply(MANAGER).force();
    *object = api
        .patch_status(&object.name_any(), &forced, &patch)
        .await?;
    Ok(())
}

/// Gives a status to a stored object that does not fit its type, and so cannot be read back.
pub(crate) async fn reject<K: Custom>(
    context: &Context,
    metadata: &ObjectMeta,
    status: Value,
) -> kube::Result<()> {
    let namespace = metadata.namespace.as_deref().unwrap_or_default();
    let name = metadata.name.as_deref().unwrap_or_default();

    let api = context.api::<kube::core::DeserializeGuard<K>>(namespace);
    let patch = Patch::Merge(json!({"status": status}));
    api.patch_status(name, &PatchParams::default(), &patch)
        .await?;
    Ok(())
}
