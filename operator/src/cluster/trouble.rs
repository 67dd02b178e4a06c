//! Says in words why a pod does not run, from its status and from events.

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::{ContainerStatus, Event, PersistentVolumeClaim, Pod};
use kube::{ResourceExt, api::ListParams};

use super::Pass;
use crate::pods;

/// Events are costly to list, so a pod that is merely new is not asked about.
const SLOW_START: SignedDuration = SignedDuration::from_secs(5);
/// After its grace period, for a kubelet to say that a pod has stopped.
const REPORTING_LAG: SignedDuration = SignedDuration::from_secs(10);

impl Pass<'_> {
    /// For a pod that is being deleted, or whose replica does not run.
    pub(super) async fn trouble(
        &self,
        pod: &Pod,
        claim: Option<&PersistentVolumeClaim>,
    ) -> kube::Result<String> {
        let now = Timestamp::now();
        if let Some(deadline) = &pod.metadata.deletion_timestamp {
            return Ok(stopping(pod, now > deadline.0 + REPORTING_LAG));
        }
        let is_slow = pod
            .creation_timestamp()
            .is_some_and(|created| now > created.0 + SLOW_START);
        if let Some(verdict) = pods::unscheduled(pod) {
            let unbound = claim.filter(|claim| {
                claim
                    .spec
                    .as_ref()
                    .is_some_and(|spec| spec.volume_name.is_none())
            });
            if let Some(claim) = unbound.filter(|_| is_slow)
                && let Some(cause) = self
                    .last_event(claim, &["ProvisioningFailed", "FailedBinding"])
                    .await?
            {
                return Ok(format!(
                    "its claim gets no volume ({cause}); check storage.storageClassName"
                ));
            }
            return Ok(no_node(pod, verdict));
        }
        if let Some(cause) = pods::containers(pod).find_map(stuck) {
            return Ok(cause);
        }
        let mounts = ["FailedMount", "FailedAttachVolume"];
        let cause = if is_slow {
            self.last_event(pod, &mounts).await?
        } else {
            None
        };
        Ok(cause.map_or("its pod is starting".to_owned(), |cause| {
            format!("its pod is starting; last heard: {cause}")
        }))
    }

    /// The message of the newest event of `object` that has one of `reasons`.
    pub(super) async fn last_event(
        &self,
        object: &impl ResourceExt,
        reasons: &[&str],
    ) -> kube::Result<Option<String>> {
        let about = ListParams::default().fields(&format!(
            "involvedObject.uid={}",
            object.uid().unwrap_or_default()
        ));
        let events = self
            .context
            .api::<Event>(&self.namespace)
            .list(&about)
            .await?
            .into_iter();
        let telling = events.filter(|event| {
            event
                .reason
                .as_deref()
                .is_some_and(|reason| reasons.contains(&reason))
        });
        Ok(telling
            .max_by_key(|event| event.last_timestamp.clone())
            .and_then(|event| event.message))
    }
}

fn stopping(pod: &Pod, overdue: bool) -> String {
    match pod
        .spec
        .as_ref()
        .and_then(|spec| spec.node_name.as_ref())
        .filter(|_| overdue)
    {
        Some(node) => format!(
            "its pod is stuck terminating on {node}: bring that node back, or delete the Node if it is gone for good"
        ),
        None => "its pod is stopping".to_owned(),
    }
}

/// The scheduler does not say which labels it looked for.
fn no_node(pod: &Pod, verdict: &str) -> String {
    let verdict = verdict
        .split(". ")
        .next()
        .unwrap_or(verdict)
        .trim_end_matches('.');
    let labels = pod
        .spec
        .iter()
        .flat_map(|spec| spec.node_selector.iter().flatten());
    let labels: Vec<_> = labels
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    let needs = if labels.is_empty() {
        String::new()
    } else {
        format!(" with {}", labels.join(","))
    };
    format!("it waits for a node{needs} ({verdict})")
}

/// Why a container does not run, unless it is merely on its way.
fn stuck(container: &ContainerStatus) -> Option<String> {
    let (name, state) = (
        &container.name,
        container
            .state
            .as_ref()
            .filter(|state| state.running.is_none())?,
    );
    let waiting = state.waiting.clone().unwrap_or_default();
    match (waiting.reason.as_deref(), pods::exit_code(container)) {
        (Some("ContainerCreating" | "PodInitializing"), _) => None,
        (Some("ErrImagePull" | "ImagePullBackOff"), _) => {
            Some(format!("cannot pull the image {}", container.image))
        }
        (Some("CrashLoopBackOff") | None, Some(code)) => {
            Some(format!("{name} exited with code {code}; see its log"))
        }
        (reason, _) => Some(format!(
            "{name}: {}",
            waiting.message.as_deref().or(reason)?
        )),
    }
}
