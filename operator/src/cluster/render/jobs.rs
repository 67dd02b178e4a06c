//! The Jobs that carry snapshots between a cluster and a volume of the user's.

use std::collections::BTreeSet;

use baxos_crds::names::{ACCESS_LABEL, PEER_PORT};
use serde_json::{Value, json};

use super::pod::{PEER_TLS, extend, image, restricted, secret_volume, shared_spec, small_requests};
use super::{ERRAND, without_nulls};
use crate::admin::{peer_domain, peer_secret};
use crate::cluster::Pass;
use crate::cluster::world::{Seat, hex};

const BACKUPS: &str = "/backups";

pub(in crate::cluster) fn backup_name(pass: &Pass) -> String {
    format!("{}-backup", pass.name)
}

pub(in crate::cluster) fn restore_job_name(pass: &Pass) -> String {
    format!("{}-restore", pass.name)
}

/// One for each founding, so that an empty cluster under an old name never displaces the old one's snapshots.
pub(in crate::cluster) fn backup_directory(pass: &Pass, cluster_id: u64) -> String {
    format!("{}-{}", pass.name, hex(cluster_id))
}

pub(in crate::cluster) fn backup(
    pass: &Pass,
    cluster_id: u64,
    members: &BTreeSet<Seat>,
) -> Option<Value> {
    let backup = pass.cluster.spec.backup.as_ref()?;
    let args = [
        "save".to_owned(),
        BACKUPS.to_owned(),
        format!("--keep={}", backup.keep),
    ];
    let mount = json!({"name": "backups", "mountPath": BACKUPS, "subPath": backup_directory(pass, cluster_id)});
    Some(json!({
        "metadata": {"name": backup_name(pass)},
        "spec": {
            "schedule": backup.schedule,
            "timeZone": "Etc/UTC",
            "concurrencyPolicy": "Forbid",
            "successfulJobsHistoryLimit": 1,
            "jobTemplate": {"spec": job(pass, &args, members, &backup.claim_name, mount)},
        },
    }))
}

pub(in crate::cluster) fn restore_job(pass: &Pass, onto: &Seat, errand: &str) -> Value {
    let source = pass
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
        "metadata": {"name": restore_job_name(pass), "annotations": {ERRAND: errand}},
        "spec": job(pass, &args, &BTreeSet::from([onto.clone()]), &source.claim_name, mount),
    })
}

/// A Job that runs `baxos snapshot` against `members`.
fn job(pass: &Pass, args: &[String], members: &BTreeSet<Seat>, claim: &str, mount: Value) -> Value {
    let domain = peer_domain(pass.context, pass.cluster);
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
    let mut spec = shared_spec(pass);
    extend(
        &mut spec,
        json!({
            "restartPolicy": "Never",
            "containers": [{
                "name": "snapshot",
                "image": image(pass),
                "args": args,
                "resources": small_requests(),
                "securityContext": restricted(),
                "terminationMessagePolicy": "FallbackToLogsOnError",
                "volumeMounts": [mount, {"name": "peer-tls", "mountPath": PEER_TLS, "readOnly": true}],
            }],
            "volumes": [
                {"name": "backups", "persistentVolumeClaim": {"claimName": claim}},
                secret_volume("peer-tls", &peer_secret(pass.cluster)),
            ],
        }),
    );
    without_nulls(json!({
        "backoffLimit": 2,
        // A pod that can never start, as for want of its claim, must end as a failure that the status shows.
        "activeDeadlineSeconds": 3600,
        "template": {"metadata": {"labels": {ACCESS_LABEL: pass.name}}, "spec": spec},
    }))
}
