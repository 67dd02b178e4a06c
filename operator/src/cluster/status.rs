//! Tells what the operator sees, does and waits for.

use std::collections::{BTreeMap, BTreeSet};

use baxos_crds::cluster::{BaxosCluster, BaxosClusterStatus, MemberStatus, Role};
use baxos_crds::names::CLUSTER_LABEL;
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::batch::v1::CronJob;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::api::DynamicObject;
use serde_json::json;

use super::plan::{Step, Survey, majority};
use super::world::{Record, Seat, hex};
use super::{Pass, render};
use crate::report::{LONGEST_MESSAGE, reject, set_condition, write_status};
use crate::{Context, admin::service_host};

/// Reasons that a person should hear of.
const WARNINGS: &[&str] = &[
    "DataLost",
    "ForeignVolume",
    "MajorityLost",
    "PeerSecretUnusable",
    "RestoreFailed",
    "VolumeNotUpdated",
    "WriteFailed",
];

/// What keeps the replicas from answering explains the plan's wait. Anything else comes second to the plan.
pub(super) fn most_telling(step: Option<Step>, hindrance: Option<Step>) -> Option<Step> {
    let is_cause = hindrance
        .as_ref()
        .is_some_and(|it| matches!(it.reason, "WriteFailed" | "PeerSecretUnusable"));
    if is_cause {
        hindrance
    } else {
        step.or(hindrance)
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
    fn dated(self, before: &[Condition], generation: Option<i64>) -> Condition {
        let mut conditions: Vec<_> = before
            .iter()
            .filter(|condition| condition.type_ == self.kind)
            .cloned()
            .collect();
        set_condition(
            &mut conditions,
            self.kind,
            self.holds,
            (self.reason, &self.message),
            Timestamp::now(),
        );
        Condition {
            observed_generation: generation,
            ..conditions.remove(0)
        }
    }
}

impl Pass<'_> {
    /// Writes the status if it has changed. Tells how long `Ready` has been as it is.
    pub(super) async fn report(
        &self,
        survey: &Survey<'_>,
        step: Option<Step>,
        record: Record,
    ) -> anyhow::Result<SignedDuration> {
        let before = self.cluster.status.clone().unwrap_or_default();
        let generation = self.cluster.metadata.generation;
        let serving = survey.voters(|seat| survey.healthy(seat)).len();
        let (backed_up, last_backup_time) = self.backup(survey).await?;
        let verdicts = [
            Some(ready(step, serving)),
            Some(available(survey, serving)),
            tolerance(survey),
            backed_up,
        ];
        let status = BaxosClusterStatus {
            observed_generation: generation.unwrap_or_default(),
            conditions: verdicts
                .into_iter()
                .flatten()
                .map(|it| it.dated(&before.conditions, generation))
                .collect(),
            replicas: if survey.members.is_empty() {
                before.replicas
            } else {
                survey.voter_count() as u32
            },
            ready_replicas: serving as u32,
            selector: format!("{CLUSTER_LABEL}={}", self.name),
            endpoint: format!(
                "{}:{}",
                service_host(self.context, self.cluster, &self.name),
                survey.spec.state_machine.port()
            ),
            cluster_id: record.cluster_id.map(hex),
            founders: record.founders.into_iter().map(hex).collect(),
            members: members(survey),
            last_backup_time,
        };
        let age = Timestamp::now().duration_since(status.conditions[0].last_transition_time.0);
        if status == before {
            return Ok(age);
        }
        // With the version that was read, so that the record of founding is never written over unseen.
        match write_status(self.context, &mut self.cluster.clone(), &status).await {
            // Whatever changed the resource has also asked for another pass.
            Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => return Ok(age),
            written => written?,
        };
        self.announce_changes(&before.conditions, &status.conditions)
            .await;
        Ok(age)
    }

    async fn announce_changes(&self, before: &[Condition], after: &[Condition]) {
        for Condition {
            type_,
            status,
            reason,
            message,
            ..
        } in after
        {
            let was = before.iter().find(|condition| condition.type_ == *type_);
            let warning = match type_.as_str() {
                "Ready" => WARNINGS.contains(&reason.as_str()),
                "Available" => status == "False" && was.is_some_and(|was| was.status == "True"),
                _ => matches!(reason.as_str(), "RegionHoldsTooMany" | "BackupFailed"),
            };
            if was.is_none_or(|was| was.reason != *reason) && (warning || reason == "Ready") {
                self.context
                    .announce(self.cluster, warning, reason, message)
                    .await;
            }
        }
    }

    async fn backup(&self, survey: &Survey<'_>) -> anyhow::Result<(Option<Verdict>, Option<Time>)> {
        let Some(cluster_id) = survey.cluster_id.filter(|_| survey.spec.backup.is_some()) else {
            return Ok((None, None));
        };
        let name = render::backup_name(&self.name);
        let schedule = self
            .context
            .api::<CronJob>(&self.namespace)
            .get_opt(&name)
            .await?;
        let status = schedule
            .and_then(|schedule| schedule.status)
            .unwrap_or_default();
        let running = status.active.is_some_and(|active| !active.is_empty());
        let (holds, reason, message) = match &status.last_successful_time {
            last if !running && *last < status.last_schedule_time => (
                false,
                "BackupFailed",
                format!("the newest Job of the CronJob {name} failed; see its log"),
            ),
            Some(_) => (
                true,
                "BackupSucceeded",
                format!(
                    "the snapshots are in the directory {}",
                    render::backup_directory(&self.name, cluster_id)
                ),
            ),
            None => (
                false,
                "NoBackupYet",
                "no scheduled backup has ended yet".to_owned(),
            ),
        };
        Ok((
            Some(Verdict {
                kind: "BackedUp",
                holds,
                reason,
                message,
            }),
            status.last_successful_time,
        ))
    }
}

/// Leaves the rest of the status as it is: the record of founding must survive.
pub(super) async fn report_invalid(
    context: &Context,
    stored: &DynamicObject,
    why: &str,
) -> anyhow::Result<()> {
    let before: Vec<Condition> =
        serde_json::from_value(stored.data["status"]["conditions"].clone()).unwrap_or_default();
    let message = format!("the operator leaves this cluster alone until it is mended: {why}");
    let verdict = Verdict {
        kind: "Ready",
        holds: false,
        reason: "InvalidSpec",
        message,
    };
    let conditions = [verdict.dated(&before, stored.metadata.generation)];
    if before != conditions {
        tracing::warn!(why, "the resource is not valid");
        reject::<BaxosCluster>(context, &stored.metadata, json!({"conditions": conditions}))
            .await?;
    }
    Ok(())
}

fn ready(step: Option<Step>, serving: usize) -> Verdict {
    let holds = step.is_none();
    let Step {
        reason, message, ..
    } = step.unwrap_or_else(|| Step::wait("Ready", format!("all {serving} members serve")));
    Verdict {
        kind: "Ready",
        holds,
        reason,
        message,
    }
}

fn available(survey: &Survey, serving: usize) -> Verdict {
    let holds = serving >= majority(survey.voter_count());
    let message = match survey.voter_count() {
        0 => "no member answers".to_owned(),
        voters => format!("{serving} of {voters} voters serve"),
    };
    Verdict {
        kind: "Available",
        holds,
        reason: if holds {
            "MajorityServes"
        } else {
            "NoMajority"
        },
        message,
    }
}

/// Judges the placement that the spec asks for.
fn tolerance(survey: &Survey) -> Option<Verdict> {
    let mut counts = BTreeMap::<_, usize>::new();
    for seat in &survey.wanted {
        *counts.entry(&survey.groups[&seat.group]?.name).or_default() += 1;
    }
    let (region, count) = counts.into_iter().max_by_key(|(_, count)| *count)?;
    let total = survey.wanted.len();
    let holds = total - count >= majority(total);
    let (reason, message) = if holds {
        (
            "RegionsBalanced",
            "a majority outlasts the loss of any one region".to_owned(),
        )
    } else {
        (
            "RegionHoldsTooMany",
            format!("losing {region}, with {count} of {total} members, would lose the majority"),
        )
    };
    Some(Verdict {
        kind: "RegionFaultTolerant",
        holds,
        reason,
        message,
    })
}

fn members(survey: &Survey) -> Vec<MemberStatus> {
    let present = survey
        .wanted
        .iter()
        .chain(survey.world.pods.keys())
        .cloned();
    let seats: BTreeSet<Seat> = present.chain(survey.member_seats()).collect();
    let describe = |seat: Seat| {
        let (member, ready) = (survey.member_in(&seat), survey.healthy(&seat));
        MemberStatus {
            name: seat.to_string(),
            id: member.map(|member| hex(member.id)),
            region: survey
                .world
                .sets
                .get(&seat.group)
                .and_then(|set| Some(set.region.as_ref()?.name.clone())),
            role: match member {
                Some(member) if member.learner => Role::Learner,
                Some(_) => Role::Voter,
                None if survey.members.is_empty() => Role::Unknown,
                None => Role::Outside,
            },
            ready,
            message: (!ready).then(|| {
                survey
                    .trouble(&seat)
                    .chars()
                    .take(LONGEST_MESSAGE)
                    .collect()
            }),
        }
    };
    seats.into_iter().map(describe).collect()
}
