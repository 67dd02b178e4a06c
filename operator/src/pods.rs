//! What the controllers read from pods.

use baxos_crds::names::{CLUSTER_LABEL, REGION_LABEL};
use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodCondition};
use kube::{ResourceExt, api::ListParams};

use crate::Context;

/// A cluster's replicas, in the order of their names.
pub(crate) async fn replicas(
    context: &Context,
    namespace: &str,
    cluster: &str,
) -> kube::Result<Vec<Pod>> {
    labelled(context, namespace, &format!("{CLUSTER_LABEL}={cluster}")).await
}

pub(crate) async fn labelled(
    context: &Context,
    namespace: &str,
    selector: &str,
) -> kube::Result<Vec<Pod>> {
    let mut pods = context
        .api::<Pod>(namespace)
        .list(&ListParams::default().labels(selector))
        .await?
        .items;
    pods.sort_by_key(ResourceExt::name_any);
    Ok(pods)
}

/// Empty in a cluster without regions.
pub(crate) fn region(pod: &Pod) -> String {
    pod.labels().get(REGION_LABEL).cloned().unwrap_or_default()
}

pub(crate) fn has_ended(pod: &Pod) -> bool {
    matches!(
        pod.status
            .as_ref()
            .and_then(|status| status.phase.as_deref()),
        Some("Succeeded" | "Failed")
    )
}

/// The main address first. None once the pod has ended, since they may be another's by now.
pub(crate) fn addresses(pod: &Pod) -> Vec<String> {
    let status = pod.status.as_ref().filter(|_| !has_ended(pod));
    status
        .iter()
        .flat_map(|status| status.pod_ips.iter().flatten())
        .map(|entry| entry.ip.clone())
        .collect()
}

pub(crate) fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    pod.status
        .as_ref()?
        .conditions
        .iter()
        .flatten()
        .find(|condition| condition.type_ == kind)
}

/// Why the scheduler has found no node for it.
pub(crate) fn unscheduled(pod: &Pod) -> Option<&str> {
    condition(pod, "PodScheduled")?.message.as_deref()
}

/// Sidecars first.
pub(crate) fn containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    pod.status.iter().flat_map(|it| {
        it.init_container_statuses
            .iter()
            .chain(&it.container_statuses)
            .flatten()
    })
}

pub(crate) fn container<'a>(pod: &'a Pod, name: &str) -> Option<&'a ContainerStatus> {
    containers(pod).find(|container| container.name == name)
}

pub(crate) fn runs(pod: &Pod, name: &str) -> bool {
    container(pod, name)
        .and_then(|container| container.state.as_ref())
        .is_some_and(|state| state.running.is_some())
}

/// How its newest run ended.
pub(crate) fn exit_code(container: &ContainerStatus) -> Option<i32> {
    let mut states = container.state.iter().chain(&container.last_state);
    states
        .find_map(|state| state.terminated.as_ref())
        .map(|ended| ended.exit_code)
}
