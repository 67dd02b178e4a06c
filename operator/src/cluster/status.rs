//! Tells what the operator sees, does and waits for.

use std::collections::BTreeMap;

use baxos_crds::cluster::{BaxosCluster, BaxosClusterStatus, MemberStatus, Role};
use baxos_crds::names::CLUSTER_LABEL;
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::batch::v1::{CronJob, CronJobStatus};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::DynamicObject;
use serde_json::json;

use super::observed::{FoundingRecord, PodSlot, hex};
use super::plan::{ClusterState, Step, quorum};
use super::{Reconciler, render};
use crate::report::{MAX_MESSAGE_CHARS, reject, set_condition, write_status};
use crate::{Context, admin::service_host};

/// Reasons of the `Ready` condition that a person should hear of.
const WARNINGS: &[&str] = &[
    "DataLost",
    "ForeignVolume",
    "MajorityLost",
    "PeerSecretUnusable",
    "RestoreFailed",
    "VolumeNotUpdated",
    "WriteFailed",
];

/// A blocker that keeps the replicas from answering explains the plan's wait. Any other comes
/// second to the plan.
pub(super) fn step_to_report(step: Option<Step>, blocker: Option<Step>) -> Option<Step> {
    match blocker.as_ref().map(|blocker| blocker.reason) {
        Some("WriteFailed" | "PeerSecretUnusable") => blocker,
        _ => step.or(blocker),
    }
}

/// A condition before it has its time.
struct Verdict {
    kind: &'static str,
    holds: bool,
    reason: &'static str,
    message: String,
}

impl Verdict {
    fn met(kind: &'static str, reason: &'static str, message: impl Into<String>) -> Self {
        Self {
            holds: true,
            ..Self::unmet(kind, reason, message)
        }
    }

    fn unmet(kind: &'static str, reason: &'static str, message: impl Into<String>) -> Self {
        Self {
            kind,
            holds: false,
            reason,
            message: message.into(),
        }
    }

    /// Keeps the time that it has in `before`, unless its status has changed.
    fn into_condition(self, before: &[Condition], generation: Option<i64>) -> Condition {
        let mut conditions = before.to_vec();
        conditions.retain(|condition| condition.type_ == self.kind);

        let cause = (self.reason, self.message.as_str());
        let now = Timestamp::now();
        set_condition(&mut conditions, self.kind, self.holds, cause, now);
        Condition {
            observed_generation: generation,
            ..conditions.remove(0)
        }
    }
}

impl Reconciler<'_> {
    /// Writes the status if it has changed. Tells how long `Ready` has been as it is.
    pub(super) async fn report(
        &self,
        state: &ClusterState<'_>,
        step: Option<Step>,
        record: FoundingRecord,
    ) -> anyhow::Result<SignedDuration> {
        let before = self.cluster.status.clone().unwrap_or_default();
        let status = self.status(state, step, record, &before).await?;
        let ready = &status.conditions[0];
        let age = Timestamp::now().duration_since(ready.last_transition_time.0);
        if status == before {
            return Ok(age);
        }

        // With the version that was read, so that the founding record is never overwritten unseen.
        match write_status(self.context, &mut self.cluster.clone(), &status).await {
            // Whatever deleted or changed the resource has also asked for another pass.
            Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => return Ok(age),
            written => written?,
        };
        self.announce_changes(&before, &status).await;
        Ok(age)
    }

    /// Its first condition is `Ready`.
    async fn status(
        &self,
        state: &ClusterState<'_>,
        step: Option<Step>,
        record: FoundingRecord,
        before: &BaxosClusterStatus,
    ) -> kube::Result<BaxosClusterStatus> {
        let serving = state.voters(|slot| state.is_healthy(slot)).len();
        let mut verdicts = vec![ready(step, serving), available(state, serving)];
        verdicts.extend(region_fault_tolerant(state));

        let mut last_backup_time = None;
        if state.spec.backup.is_some()
            && let Some(cluster_id) = state.cluster_id
        {
            let name = render::backup_name(&self.name);
            let schedule = self.api::<CronJob>().get_opt(&name).await?;
            let backups = schedule.and_then(|it| it.status).unwrap_or_default();
            verdicts.push(backed_up(&backups, &self.name, cluster_id));
            last_backup_time = backups.last_successful_time;
        }

        let generation = self.cluster.metadata.generation;
        let dated = |verdict: Verdict| verdict.into_condition(&before.conditions, generation);
        let host = service_host(self.context, self.cluster, &self.name);
        let replicas = if state.members.is_empty() {
            before.replicas
        } else {
            state.voter_count() as u32
        };
        Ok(BaxosClusterStatus {
            observed_generation: generation.unwrap_or_default(),
            conditions: verdicts.into_iter().map(dated).collect(),
            replicas,
            ready_replicas: serving as u32,
            selector: format!("{CLUSTER_LABEL}={}", self.name),
            endpoint: format!("{host}:{}", state.spec.state_machine.port()),
            cluster_id: record.cluster_id.map(hex),
            founders: record.founders.into_iter().map(hex).collect(),
            members: members(state),
            last_backup_time,
        })
    }

    async fn announce_changes(&self, before: &BaxosClusterStatus, after: &BaxosClusterStatus) {
        for now in &after.conditions {
            let was = before.conditions.iter().find(|was| was.type_ == now.type_);
            if was.is_some_and(|was| was.reason == now.reason) {
                continue;
            }

            let is_warning = match now.type_.as_str() {
                "Ready" => WARNINGS.contains(&now.reason.as_str()),
                "Available" => now.status == "False" && was.is_some_and(|was| was.status == "True"),
                _ => matches!(now.reason.as_str(), "RegionHoldsTooMany" | "BackupFailed"),
            };
            if is_warning {
                self.warn(&now.reason, &now.message).await;
            } else if now.reason == "Ready" {
                self.inform(&now.reason, &now.message).await;
            }
        }
    }
}

/// Leaves the rest of the status as it is: the founding record must survive.
pub(super) async fn report_invalid(
    context: &Context,
    stored: &DynamicObject,
    why: &str,
) -> anyhow::Result<()> {
    let before = stored.data["status"]["conditions"].clone();
    let before: Vec<Condition> = serde_json::from_value(before).unwrap_or_default();

    let message = format!("the operator leaves this cluster alone until it is fixed: {why}");
    let verdict = Verdict::unmet("Ready", "InvalidSpec", message);
    let conditions = [verdict.into_condition(&before, stored.metadata.generation)];
    if before != conditions {
        tracing::warn!(why, "the resource is not valid");
        let status = json!({"conditions": conditions});
        reject::<BaxosCluster>(context, &stored.metadata, status).await?;
    }
    Ok(())
}

fn ready(step: Option<Step>, serving: usize) -> Verdict {
    match step {
        Some(step) => Verdict::unmet("Ready", step.reason, step.message),
        None => Verdict::met("Ready", "Ready", format!("all {serving} members serve")),
    }
}

fn available(state: &ClusterState, serving: usize) -> Verdict {
    const KIND: &str = "Available";
    let voters = state.voter_count();
    let message = match voters {
        0 => "no member answers".to_owned(),
        _ => format!("{serving} of {voters} voters serve"),
    };

    if serving >= quorum(voters) {
        Verdict::met(KIND, "MajorityServes", message)
    } else {
        Verdict::unmet(KIND, "NoMajority", message)
    }
}

/// Judges the placement that the spec asks for. `None` for a cluster without regions.
fn region_fault_tolerant(state: &ClusterState) -> Option<Verdict> {
    const KIND: &str = "RegionFaultTolerant";
    let mut counts = BTreeMap::<_, usize>::new();
    for slot in &state.wanted {
        let region = state.groups[&slot.group]?;
        *counts.entry(&region.name).or_default() += 1;
    }
    let (largest, count) = counts.into_iter().max_by_key(|(_, count)| *count)?;

    let total = state.wanted.len();
    if total - count >= quorum(total) {
        let message = "a majority outlasts the loss of any one region";
        return Some(Verdict::met(KIND, "RegionsBalanced", message));
    }
    let message =
        format!("losing {largest}, with {count} of {total} members, would lose the majority");
    Some(Verdict::unmet(KIND, "RegionHoldsTooMany", message))
}

fn backed_up(backups: &CronJobStatus, cluster: &str, cluster_id: u64) -> Verdict {
    const KIND: &str = "BackedUp";
    let running = backups.active.as_ref().is_some_and(|jobs| !jobs.is_empty());
    if !running && backups.last_successful_time < backups.last_schedule_time {
        let name = render::backup_name(cluster);
        let message = format!("the newest Job of the CronJob {name} failed; see its log");
        return Verdict::unmet(KIND, "BackupFailed", message);
    }
    if backups.last_successful_time.is_none() {
        return Verdict::unmet(KIND, "NoBackupYet", "no scheduled backup has ended yet");
    }

    let directory = render::backup_directory(cluster, cluster_id);
    let message = format!("the snapshots are in the directory {directory}");
    Verdict::met(KIND, "BackupSucceeded", message)
}

/// One entry for each slot that is wanted, has a pod or has a member.
fn members(state: &ClusterState) -> Vec<MemberStatus> {
    let mut slots = state.wanted.clone();
    slots.extend(state.observed.pods.keys().cloned());
    slots.extend(state.member_slots());
    slots.iter().map(|slot| member(state, slot)).collect()
}

fn member(state: &ClusterState, slot: &PodSlot) -> MemberStatus {
    let member = state.member_in(slot);
    let role = match member {
        Some(member) if member.learner => Role::Learner,
        Some(_) => Role::Voter,
        None if state.members.is_empty() => Role::Unknown,
        None => Role::Outside,
    };
    let set = state.observed.sets.get(&slot.group);
    let region = set.and_then(|set| set.region.as_ref());

    let ready = state.is_healthy(slot);
    let message = (!ready).then(|| state.unready_reason(slot));
    MemberStatus {
        name: slot.to_string(),
        id: member.map(|member| hex(member.id)),
        region: region.map(|region| region.name.clone()),
        role,
        ready,
        message: message.map(|text| text.chars().take(MAX_MESSAGE_CHARS).collect()),
    }
}
