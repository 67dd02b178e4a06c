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

/// The pods that match a label selector, in the order of their names.
pub(crate) async fn labelled(
    context: &Context,
    namespace: &str,
    selector: &str,
) -> kube::Result<Vec<Pod>> {
    let params = ListParams::default().labels(selector);
    let mut pods = context.api::<Pod>(namespace).list(&params).await?.items;
    pods.sort_by_key(ResourceExt::name_any);
    Ok(pods)
}

/// Empty in a cluster without regions.
pub(crate) fn region(pod: &Pod) -> String {
    pod.labels().get(REGION_LABEL).cloned().unwrap_or_default()
}

/// None of its containers will run again.
pub(crate) fn has_ended(pod: &Pod) -> bool {
    let phase = pod.status.as_ref().and_then(|it| it.phase.as_deref());
    matches!(phase, Some("Succeeded" | "Failed"))
}

/// The main address first. None once the pod has ended, since they may be another's by now.
pub(crate) fn addresses(pod: &Pod) -> Vec<String> {
    if has_ended(pod) {
        return Vec::new();
    }
    let entries = pod.status.iter().flat_map(|it| it.pod_ips.iter().flatten());
    entries.map(|entry| entry.ip.clone()).collect()
}

pub(crate) fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    let conditions = pod.status.as_ref()?.conditions.as_ref()?;
    conditions.iter().find(|condition| condition.type_ == kind)
}

/// Why the scheduler has found no node for it.
pub(crate) fn unscheduled(pod: &Pod) -> Option<&str> {
    condition(pod, "PodScheduled")?.message.as_deref()
}

/// Sidecars first.
pub(crate) fn containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    pod.status.iter().flat_map(|status| {
        let sidecars = status.init_container_statuses.iter().flatten();
        sidecars.chain(status.container_statuses.iter().flatten())
    })
}

pub(crate) fn container<'a>(pod: &'a Pod, name: &str) -> Option<&'a ContainerStatus> {
    containers(pod).find(|container| container.name == name)
}

/// By the kubelet's last report, the container `name` is running.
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
