//! The pods that run `baxos bench`.

use std::collections::BTreeMap;

use anyhow::Context as _;
use baxos_crds::names::{self, ACCESS_LABEL, EXPERIMENT_LABEL, REGION_LABEL, REPLICA_CONTAINER};
use baxos_crds::{cluster::BaxosCluster, experiment::BaxosExperiment};
use baxos_results::Run;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::{
    Container, EnvVar, EnvVarSource, Pod, PodSpec, ResourceRequirements, SecretVolumeSource,
    Volume, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::{Resource, ResourceExt, api::ObjectMeta};

use crate::{attack::candidate, pods};

const CONTAINER: &str = "bench";
const TLS_VOLUME: &str = "client-tls";
const TLS_DIRECTORY: &str = "/etc/baxos/client";
/// Readable by the pod's group, and by nobody else.
const TLS_FILE_MODE: i32 = 0o440;
/// So much of a failed client's last line goes into the status.
const MAX_CAUSE_CHARACTERS: usize = 300;

/// A pod for each client of the plan. `domain` follows a replica's name in its DNS name.
pub(super) fn render(
    experiment: &BaxosExperiment,
    cluster: &BaxosCluster,
    replicas: &[Pod],
    domain: &str,
    start: Timestamp,
) -> anyhow::Result<Vec<Pod>> {
    let candidates: Vec<_> = replicas.iter().map(candidate).collect();
    let wan = cluster.spec.experiments.wan.as_ref();
    let port = cluster.spec.state_machine.port();
    let endpoint = |position: usize| format!("{}.{domain}:{port}", candidates[position].name);

    let mut clients = Vec::new();
    for plan in baxos_experiment::clients::plan(&candidates, wan) {
        let mut args = vec![
            "bench".to_owned(),
            "--json".to_owned(),
            format!("--start-at={start}"),
        ];
        args.extend(plan.flags(&experiment.spec.workload, endpoint));
        args.extend(tls_flags(cluster));

        let home = &replicas[plan.home()];
        clients.push(Pod {
            metadata: metadata(experiment, cluster, home),
            spec: Some(spec(cluster, home, args)?),
            status: None,
        });
    }
    Ok(clients)
}

fn metadata(experiment: &BaxosExperiment, cluster: &BaxosCluster, home: &Pod) -> ObjectMeta {
    let labels = BTreeMap::from([
        (EXPERIMENT_LABEL.to_owned(), experiment.name_any()),
        (ACCESS_LABEL.to_owned(), cluster.name_any()),
        (REGION_LABEL.to_owned(), pods::region(home)),
    ]);
    ObjectMeta {
        generate_name: Some(format!("{}-client-", experiment.name_any())),
        labels: Some(labels),
        owner_references: Some(Vec::from_iter(experiment.controller_owner_ref(&()))),
        ..ObjectMeta::default()
    }
}

/// A client takes its image, its nodes and its security settings from `home`, its own replica.
fn spec(cluster: &BaxosCluster, home: &Pod, args: Vec<String>) -> anyhow::Result<PodSpec> {
    let home = home.spec.as_ref().context("a replica's pod has no spec")?;
    let replica = home
        .containers
        .iter()
        .find(|container| container.name == REPLICA_CONTAINER)
        .context("a pod has no replica")?;

    let mut volumes = Vec::new();
    let mut mounts = Vec::new();
    if cluster.spec.tls.clients {
        volumes.push(tls_volume(cluster));
        mounts.push(VolumeMount {
            name: TLS_VOLUME.to_owned(),
            mount_path: TLS_DIRECTORY.to_owned(),
            read_only: Some(true),
            ..VolumeMount::default()
        });
    }

    let container = Container {
        name: CONTAINER.to_owned(),
        image: replica.image.clone(),
        args: Some(args),
        env: Some(Vec::from_iter(redis_password(cluster))),
        volume_mounts: Some(mounts),
        security_context: replica.security_context.clone(),
        resources: Some(resources()),
        ..Container::default()
    };
    Ok(PodSpec {
        restart_policy: Some("Never".to_owned()),
        termination_grace_period_seconds: Some(1),
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        node_selector: home.node_selector.clone(),
        tolerations: home.tolerations.clone(),
        image_pull_secrets: home.image_pull_secrets.clone(),
        security_context: home.security_context.clone(),
        volumes: Some(volumes),
        containers: vec![container],
        ..PodSpec::default()
    })
}

/// No limits, since throttling would show as latency.
fn resources() -> ResourceRequirements {
    let requests = BTreeMap::from([
        ("cpu".to_owned(), Quantity("50m".to_owned())),
        ("memory".to_owned(), Quantity("64Mi".to_owned())),
    ]);
    ResourceRequirements {
        requests: Some(requests),
        ..ResourceRequirements::default()
    }
}

fn tls_flags(cluster: &BaxosCluster) -> Vec<String> {
    if !cluster.spec.tls.clients {
        return Vec::new();
    }
    vec![
        format!("--ca={TLS_DIRECTORY}/ca.crt"),
        format!("--cert={TLS_DIRECTORY}/tls.crt"),
        format!("--key={TLS_DIRECTORY}/tls.key"),
    ]
}

fn tls_volume(cluster: &BaxosCluster) -> Volume {
    let secret = SecretVolumeSource {
        secret_name: Some(names::client_secret(&cluster.name_any())),
        default_mode: Some(TLS_FILE_MODE),
        ..SecretVolumeSource::default()
    };
    Volume {
        name: TLS_VOLUME.to_owned(),
        secret: Some(secret),
        ..Volume::default()
    }
}

fn redis_password(cluster: &BaxosCluster) -> Option<EnvVar> {
    let redis = cluster.spec.state_machine.redis.as_ref()?;
    let source = EnvVarSource {
        secret_key_ref: Some(redis.password_secret.clone()?),
        ..EnvVarSource::default()
    };
    Some(EnvVar {
        name: "BAXOS_REDIS_PASSWORD".to_owned(),
        value: None,
        value_from: Some(source),
    })
}

/// Why this client will not have the whole run, or has yet to show that it will.
pub(super) fn why_late(pod: &Pod, start: Timestamp) -> Option<String> {
    let state = pods::container(pod, CONTAINER).and_then(|container| container.state.clone());
    let state = state.unwrap_or_default();
    let running_since = state.running.and_then(|it| it.started_at);
    let ran_from = state.terminated.and_then(|it| it.started_at);

    let cause = match running_since.or(ran_from) {
        Some(started) if started.0 < start => return None,
        Some(_) => "it started late".to_owned(),
        None => {
            let unscheduled = pods::unscheduled(pod).map(str::to_owned);
            let waiting = state.waiting.and_then(|it| it.message.or(it.reason));
            unscheduled.or(waiting).unwrap_or("not started".into())
        }
    };
    Some(format!("{}: {cause}", pod.name_any()))
}

/// What a client measured, or else the last line of its log.
pub(super) fn parse_log(log: &str) -> Result<Run, String> {
    if let Some(result) = log.lines().rfind(|line| line.starts_with(r#"{"format""#)) {
        return Run::from_json(result).map_err(|error| error.to_string());
    }
    let last_line = log.lines().last().unwrap_or("it printed nothing");
    Err(last_line.chars().take(MAX_CAUSE_CHARACTERS).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_without_a_result_gives_its_last_line() {
        assert_eq!(
            parse_log("starting\nerror: no such host\n"),
            Err("error: no such host".to_owned())
        );
        assert_eq!(
            parse_log(&format!("noise\n{}\nnoise", Run::default().to_json())),
            Ok(Run::default())
        );
    }
}
