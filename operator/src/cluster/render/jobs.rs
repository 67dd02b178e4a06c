//! The Jobs that carry snapshots between a cluster and a volume of the user's.

use std::collections::BTreeSet;

use baxos_crds::names::{ACCESS_LABEL, PEER_PORT};
use k8s_openapi::api::batch::v1::{CronJob, CronJobSpec, Job, JobSpec, JobTemplateSpec};
use k8s_openapi::api::core::v1::{
    Container, PersistentVolumeClaimVolumeSource, PodSpec, PodTemplateSpec, Volume, VolumeMount,
};
use kube::api::ObjectMeta;

use super::pod::{self, PEER_TLS_DIRECTORY, PEER_TLS_VOLUME};
use super::{ERRAND, Input};
use crate::admin::peer_secret;
use crate::builders::{mount, named, read_only_mount, string_map};
use crate::cluster::observed::{PodSlot, hex};

const BACKUPS_VOLUME: &str = "backups";
const BACKUPS_DIRECTORY: &str = "/backups";
/// Enough to outlast a member's restart, and few enough that a lasting failure soon shows.
const RETRIES: i32 = 2;
/// A pod that can never start, as for want of its claim, must end as a failure in the status.
const DEADLINE_SECONDS: i64 = 3600;

pub(in crate::cluster) fn backup_name(cluster: &str) -> String {
    format!("{cluster}-backup")
}

pub(in crate::cluster) fn restore_job_name(cluster: &str) -> String {
    format!("{cluster}-restore")
}

/// One for each founding, so that an empty cluster under an old name never displaces the old one's
/// snapshots.
pub(in crate::cluster) fn backup_directory(cluster: &str, cluster_id: u64) -> String {
    format!("{cluster}-{}", hex(cluster_id))
}

/// Saves a snapshot from one of `members` on a schedule. `None` unless the spec asks for that.
pub(in crate::cluster) fn backup(
    input: &Input,
    cluster_id: u64,
    members: &BTreeSet<PodSlot>,
) -> Option<CronJob> {
    let backup = input.cluster.spec.backup.as_ref()?;
    let command = SnapshotCommand {
        args: vec![
            "save".to_owned(),
            BACKUPS_DIRECTORY.to_owned(),
            format!("--keep={}", backup.keep),
        ],
        members,
        claim: &backup.claim_name,
        mount: VolumeMount {
            sub_path: Some(backup_directory(input.name, cluster_id)),
            ..mount(BACKUPS_VOLUME, BACKUPS_DIRECTORY)
        },
    };

    Some(CronJob {
        metadata: named(&backup_name(input.name)),
        spec: Some(CronJobSpec {
            schedule: backup.schedule.clone(),
            time_zone: Some("Etc/UTC".to_owned()),
            concurrency_policy: Some("Forbid".to_owned()),
            successful_jobs_history_limit: Some(1),
            job_template: JobTemplateSpec {
                metadata: None,
                spec: Some(command.job(input)),
            },
            ..CronJobSpec::default()
        }),
        status: None,
    })
}

/// Gives the backup that the spec names to the blank replica `onto`.
pub(in crate::cluster) fn restore_job(input: &Input, onto: &PodSlot, errand: &str) -> Job {
    let source = input.cluster.spec.restore_from.as_ref();
    let source = source.expect("a restore is planned only if the spec asks for it");
    // Kubernetes would expand `$(NAME)` in an argument.
    let path = source.path.replace('$', "$$");
    let command = SnapshotCommand {
        args: vec!["restore".to_owned(), format!("{BACKUPS_DIRECTORY}/{path}")],
        members: &BTreeSet::from([onto.clone()]),
        claim: &source.claim_name,
        mount: read_only_mount(BACKUPS_VOLUME, BACKUPS_DIRECTORY),
    };

    Job {
        metadata: ObjectMeta {
            annotations: Some(string_map(&[(ERRAND, errand)])),
            ..named(&restore_job_name(input.name))
        },
        spec: Some(command.job(input)),
        status: None,
    }
}

/// One run of `baxos snapshot`.
struct SnapshotCommand<'a> {
    /// The subcommand and its own arguments.
    args: Vec<String>,
    /// The replicas that it may call.
    members: &'a BTreeSet<PodSlot>,
    /// The user's claim, which holds the snapshots.
    claim: &'a str,
    /// How that claim is mounted.
    mount: VolumeMount,
}

impl SnapshotCommand<'_> {
    fn job(&self, input: &Input) -> JobSpec {
        let backups = Volume {
            name: BACKUPS_VOLUME.to_owned(),
            persistent_volume_claim: Some(PersistentVolumeClaimVolumeSource {
                claim_name: self.claim.to_owned(),
                read_only: None,
            }),
            ..Volume::default()
        };
        let certificates = pod::secret_volume(PEER_TLS_VOLUME, &peer_secret(input.cluster), None);

        let template = PodTemplateSpec {
            metadata: Some(ObjectMeta {
                labels: Some(string_map(&[(ACCESS_LABEL, input.name)])),
                ..ObjectMeta::default()
            }),
            spec: Some(PodSpec {
                restart_policy: Some("Never".to_owned()),
                containers: vec![self.container(input)],
                volumes: Some(vec![backups, certificates]),
                ..pod::shared_spec(input)
            }),
        };
        JobSpec {
            backoff_limit: Some(RETRIES),
            active_deadline_seconds: Some(DEADLINE_SECONDS),
            template,
            ..JobSpec::default()
        }
    }

    fn container(&self, input: &Input) -> Container {
        let endpoint = |slot| format!("{slot}.{}:{PEER_PORT}", input.peer_domain);
        let endpoints: Vec<_> = self.members.iter().map(endpoint).collect();

        let mut args = vec!["snapshot".to_owned()];
        args.extend_from_slice(&self.args);
        args.extend([
            format!("--endpoints={}", endpoints.join(",")),
            format!("--ca={PEER_TLS_DIRECTORY}/ca.crt"),
            format!("--cert={PEER_TLS_DIRECTORY}/tls.crt"),
            format!("--key={PEER_TLS_DIRECTORY}/tls.key"),
        ]);

        Container {
            name: "snapshot".to_owned(),
            args: Some(args),
            resources: Some(pod::small_requests()),
            volume_mounts: Some(vec![
                self.mount.clone(),
                read_only_mount(PEER_TLS_VOLUME, PEER_TLS_DIRECTORY),
            ]),
            ..pod::baxos_container(input)
        }
    }
}
