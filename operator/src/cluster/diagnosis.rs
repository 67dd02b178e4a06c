//! Says in words why a pod does not run, from its status and from events.

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::{ContainerStatus, Event, PersistentVolumeClaim, Pod};
use kube::{ResourceExt, api::ListParams};

use super::Reconciler;
use crate::pods;

/// Events are costly to list, so a pod that is merely new is not asked about.
const SLOW_START: SignedDuration = SignedDuration::from_secs(5);
/// After its grace period, for a kubelet to say that a pod has stopped.
const REPORTING_LAG: SignedDuration = SignedDuration::from_secs(10);

const CLAIM_FAILURES: &[&str] = &["ProvisioningFailed", "FailedBinding"];
const MOUNT_FAILURES: &[&str] = &["FailedMount", "FailedAttachVolume"];

impl Reconciler<'_> {
    /// The unready reason of a pod that is terminating, or whose replica does not run.
    pub(super) async fn diagnose(
        &self,
        pod: &Pod,
        claim: Option<&PersistentVolumeClaim>,
    ) -> kube::Result<String> {
        let now = Timestamp::now();
        if let Some(deadline) = &pod.metadata.deletion_timestamp {
            return Ok(describe_termination(pod, deadline.0, now));
        }
        let created = pod.creation_timestamp();
        let is_slow = created.is_some_and(|created| now > created.0 + SLOW_START);

        if let Some(verdict) = pods::unscheduled(pod) {
            if is_slow
                && let Some(claim) = claim.filter(|claim| is_unbound(claim))
                && let Some(cause) = self.last_event(claim, CLAIM_FAILURES).await?
            {
                return Ok(format!(
                    "its claim gets no volume ({cause}); check storage.storageClassName"
                ));
            }
            return Ok(describe_unscheduled(pod, verdict));
        }

        if let Some(cause) = pods::containers(pod).find_map(container_failure) {
            return Ok(cause);
        }
        if is_slow && let Some(cause) = self.last_event(pod, MOUNT_FAILURES).await? {
            return Ok(format!("its pod is starting; last heard: {cause}"));
        }
        Ok("its pod is starting".to_owned())
    }

    /// The message of the newest event of `object` that has one of `reasons`.
    pub(super) async fn last_event(
        &self,
        object: &impl ResourceExt,
        reasons: &[&str],
    ) -> kube::Result<Option<String>> {
        let uid = object.uid().unwrap_or_default();
        let about = ListParams::default().fields(&format!("involvedObject.uid={uid}"));
        let mut events = self.api::<Event>().list(&about).await?.items;

        events.retain(|event| reasons.contains(&event.reason.as_deref().unwrap_or_default()));
        let newest = events
            .into_iter()
            .max_by_key(|it| it.last_timestamp.clone());
        Ok(newest.and_then(|event| event.message))
    }
}

fn is_unbound(claim: &PersistentVolumeClaim) -> bool {
    let spec = claim.spec.as_ref();
    spec.is_some_and(|spec| spec.volume_name.is_none())
}

/// `deadline` is the end of the pod's grace period.
fn describe_termination(pod: &Pod, deadline: Timestamp, now: Timestamp) -> String {
    let node = pod.spec.as_ref().and_then(|spec| spec.node_name.as_ref());
    match node {
        Some(node) if now > deadline + REPORTING_LAG => format!(
            "its pod is stuck terminating on {node}: \
             bring that node back, or delete the Node if it is gone for good"
        ),
        _ => "its pod is stopping".to_owned(),
    }
}

/// The scheduler's `verdict` does not say which labels it looked for.
fn describe_unscheduled(pod: &Pod, verdict: &str) -> String {
    let first_sentence = verdict.split(". ").next().unwrap_or(verdict);
    let verdict = first_sentence.trim_end_matches('.');

    let selector = pod.spec.as_ref().and_then(|it| it.node_selector.as_ref());
    let mut labels = Vec::new();
    for (key, value) in selector.into_iter().flatten() {
        labels.push(format!("{key}={value}"));
    }

    if labels.is_empty() {
        return format!("it waits for a node ({verdict})");
    }
    format!("it waits for a node with {} ({verdict})", labels.join(","))
}

/// Why a container does not run, unless it is merely on its way.
fn container_failure(container: &ContainerStatus) -> Option<String> {
    let state = container.state.as_ref()?;
    if state.running.is_some() {
        return None;
    }

    let name = &container.name;
    let waiting = state.waiting.clone().unwrap_or_default();
    match (waiting.reason.as_deref(), pods::exit_code(container)) {
        (Some("ContainerCreating" | "PodInitializing"), _) => None,
        (Some("ErrImagePull" | "ImagePullBackOff"), _) => {
            Some(format!("cannot pull the image {}", container.image))
        }
        (Some("CrashLoopBackOff") | None, Some(code)) => {
            Some(format!("{name} exited with code {code}; see its log"))
        }
        (reason, _) => {
            let cause = waiting.message.as_deref().or(reason)?;
            Some(format!("{name}: {cause}"))
        }
    }
}
