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

pub(crate) const MANAGER: &str = "baxos-operator";
/// A condition's message may have 32 KiB, and nobody reads that much.
pub(crate) const LONGEST_MESSAGE: usize = 2048;

pub(crate) trait Custom:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + Debug
{
}
impl<
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + Debug,
> Custom for K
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
    let status = if holds { "True" } else { "False" }.to_owned();
    let position = conditions
        .iter()
        .position(|condition| condition.type_ == kind);
    let unchanged = position
        .map(|position| &conditions[position])
        .filter(|before| before.status == status);
    let condition = Condition {
        last_transition_time: unchanged
            .map_or(Time(now), |before| before.last_transition_time.clone()),
        type_: kind.to_owned(),
        status,
        reason: reason.to_owned(),
        message: message.chars().take(LONGEST_MESSAGE).collect(),
        observed_generation: None,
    };
    match position {
        Some(position) => conditions[position] = condition,
        None => conditions.push(condition),
    }
}

/// Stores `status`, and updates `object`. Fails if the object has changed since it was read.
pub(crate) async fn write_status<K: Custom>(
    context: &Context,
    object: &mut K,
    status: &impl Serialize,
) -> kube::Result<()> {
    let metadata = json!({"uid": object.uid(), "resourceVersion": object.resource_version()});
    let patch = json!({"apiVersion": K::api_version(&()), "kind": K::kind(&()), "metadata": metadata, "status": status});
    let api = context.api::<K>(&object.namespace().unwrap_or_default());
    *object = api
        .patch_status(
            &object.name_any(),
            &PatchParams::apply(MANAGER).force(),
            &Patch::Apply(patch),
        )
        .await?;
    Ok(())
}

/// Gives a status to a stored object that does not fit its type, and so cannot be read back.
pub(crate) async fn reject<K: Custom>(
    context: &Context,
    metadata: &ObjectMeta,
    status: Value,
) -> kube::Result<()> {
    let api = context
        .api::<kube::core::DeserializeGuard<K>>(metadata.namespace.as_deref().unwrap_or_default());
    let patch = Patch::Merge(json!({"status": status}));
    api.patch_status(
        metadata.name.as_deref().unwrap_or_default(),
        &PatchParams::default(),
        &patch,
    )
    .await
    .map(drop)
}
