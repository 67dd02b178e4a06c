//! The Jobs that carry snapshots between a cluster and a volume of the user's.

use std::collections::BTreeSet;

use baxos_crds::names::{ACCESS_LABEL, PEER_PORT};
use serde_json::{Value, json};

use super::pod::{PEER_TLS, extend, image, restricted, secret_volume, shared_spec, small_requests};
use super::{ERRAND, Input, without_nulls};
use crate::admin::peer_secret;
use crate::cluster::world::{Seat, hex};

const BACKUPS: &str = "/backups";

pub(in crate::cluster) fn backup_name(input: &Input) -> String {
    format!("{}-backup", input.name)
}

pub(in crate::cluster) fn restore_job_name(input: &Input) -> String {
    format!("{}-restore", input.name)
}

/// One for each founding, so that an empty cluster under an old name never displaces the old one's snapshots.
pub(in crate::cluster) fn backup_directory(input: &Input, cluster_id: u64) -> String {
    format!("{}-{}", input.name, hex(cluster_id))
}

pub(in crate::cluster) fn backup(
    input: &Input,
    cluster_id: u64,
    members: &BTreeSet<Seat>,
) -> Option<Value> {
    let backup = input.cluster.spec.backup.as_ref()?;
    let args = [
        "save".to_owned(),
        BACKUPS.to_owned(),
        format!("--keep={}", backup.keep),
    ];
    let mount = json!({"name": "backups", "mountPath": BACKUPS, "subPath": backup_directory(input, cluster_id)});
    Some(json!({
        "metadata": {"name": backup_name(input)},
        "spec": {
            "schedule": backup.schedule,
            "timeZone": "Etc/UTC",
            "concurrencyPolicy": "Forbid",
            "successfulJobsHistoryLimit": 1,
            "jobTemplate": {"spec": job(input, &args, members, &backup.claim_name, mount)},
        },
    }))
}

pub(in crate::cluster) fn restore_job(input: &Input, onto: &Seat, errand: &str) -> Value {
    let source = input
        .cluster
        .spec
        .restore_from
        .as_ref()
        .expect("a restore is planned only if the spec asks for it");
    // Kubernetes would expand `$(NAME)` in an argument.
    let args = [
        "restore".to_owned(),
        format!("{BACKUPS}/{}", source.path.replace('$', "$$")),
    ];
    let mount = json!({"name": "backups", "mountPath": BACKUPS, "readOnly": true});
    json!({
        "metadata": {"name": restore_job_name(input), "annotations": {ERRAND: errand}},
        "spec": job(input, &args, &BTreeSet::from([onto.clone()]), &source.claim_name, mount),
    })
}

/// A Job that runs `baxos snapshot` against `members`.
fn job(
    input: &Input,
    args: &[String],
    members: &BTreeSet<Seat>,
    claim: &str,
    mount: Value,
) -> Value {
    let domain = &input.peer_domain;
    let endpoints: Vec<_> = members
        .iter()
        .map(|seat| format!("{seat}.{domain}:{PEER_PORT}"))
        .collect();
    let access = [
        format!("--endpoints={}", endpoints.join(",")),
        format!("--ca={PEER_TLS}/ca.crt"),
        format!("--cert={PEER_TLS}/tls.crt"),
        format!("--key={PEER_TLS}/tls.key"),
    ];
    let args = [&["snapshot".to_owned()], args, &access].concat();
    let mut spec = shared_spec(input);
    extend(
        &mut spec,
        json!({
            "restartPolicy": "Never",
            "containers": [{
                "name": "snapshot",
                "image": image(input),
                "args": args,
                "resources": small_requests(),
                "securityContext": restricted(),
                "terminationMessagePolicy": "FallbackToLogsOnError",
                "volumeMounts": [mount, {"name": "peer-tls", "mountPath": PEER_TLS, "readOnly": true}],
            }],
            "volumes": [
                {"name": "backups", "persistentVolumeClaim": {"claimName": claim}},
                secret_volume("peer-tls", &peer_secret(input.cluster)),
            ],
        }),
    );
    without_nulls(json!({
        "backoffLimit": 2,
        // A pod that can never start, as for want of its claim, must end as a failure that the status shows.
        "activeDeadlineSeconds": 3600,
        "template": {"metadata": {"labels": {ACCESS_LABEL: input.name}}, "spec": spec},
    }))
}
