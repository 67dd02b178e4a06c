//! The pods that run `baxos bench`.

use anyhow::Context as _;
use baxos_crds::names::{self, ACCESS_LABEL, EXPERIMENT_LABEL, REGION_LABEL, REPLICA_CONTAINER};
use baxos_crds::{cluster::BaxosCluster, experiment::BaxosExperiment, results::Run};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use kube::{Resource, ResourceExt};
use serde_json::json;

use crate::pods;

const CONTAINER: &str = "bench";
const CLIENT_TLS: &str = "/etc/baxos/client";

/// One pod for each region, or for each replica of a cluster without regions. `domain` follows a replica's name in
/// its DNS name.
pub(super) fn render(
    experiment: &BaxosExperiment,
    cluster: &BaxosCluster,
    replicas: &[Pod],
    domain: &str,
    start: Timestamp,
) -> anyhow::Result<Vec<Pod>> {
    let is_home = |pod: &Pod| {
        let first_of_region = replicas
            .iter()
            .find(|other| pods::region(other) == pods::region(pod));
        pods::region(pod).is_empty() || first_of_region == Some(pod)
    };
    let render = |(index, home): (usize, &Pod)| {
        let (region, port) = (pods::region(home), cluster.spec.state_machine.port());
        let endpoints = nearest_first(cluster, replicas, index).into_iter();
        let endpoints = endpoints.map(|pod| format!("{}.{domain}:{port}", pod.name_any()));
        let mut args = vec![
            "bench".to_owned(),
            "--json".to_owned(),
            "--warmup=2s".to_owned(),
            format!("--start-at={start}"),
            format!(
                "--name={}",
                if region.is_empty() {
                    home.name_any()
                } else {
                    region
                }
            ),
            format!("--replica={}", home.name_any()),
            format!("--seed={index}"),
            format!("--endpoints={}", Vec::from_iter(endpoints).join(",")),
        ];
        args.extend(experiment.spec.workload.bench_flags());
        client(experiment, cluster, home, args)
    };
    replicas
        .iter()
        .enumerate()
        .filter(|(_, pod)| is_home(pod))
        .map(render)
        .collect()
}

/// The order in which a client tries the replicas: its own, the rest of its region, then by emulated distance.
fn nearest_first<'a>(cluster: &BaxosCluster, replicas: &'a [Pod], home: usize) -> Vec<&'a Pod> {
    let (mut order, region) = (Vec::from_iter(replicas), pods::region(&replicas[home]));
    order.rotate_left(home);
    let distance = |to: &str| {
        cluster
            .spec
            .experiments
            .wan
            .as_ref()
            .and_then(|wan| wan.one_way(&region, to))
    };
    order.sort_by_key(|pod| (pods::region(pod) != region, distance(&pods::region(pod))));
    order
}

/// It takes its image, its nodes and its security settings from its own replica.
fn client(
    experiment: &BaxosExperiment,
    cluster: &BaxosCluster,
    home: &Pod,
    mut args: Vec<String>,
) -> anyhow::Result<Pod> {
    let spec = home.spec.as_ref().context("a replica's pod has no spec")?;
    let replica = spec
        .containers
        .iter()
        .find(|it| it.name == REPLICA_CONTAINER)
        .context("a pod has no replica")?;
    let (mut volumes, mut mounts) = (Vec::new(), Vec::new());
    if cluster.spec.tls.clients {
        let secret =
            json!({"secretName": names::client_secret(&cluster.name_any()), "defaultMode": 0o440});
        volumes.push(json!({"name": "client-tls", "secret": secret}));
        mounts.push(json!({"name": "client-tls", "mountPath": CLIENT_TLS, "readOnly": true}));
        let files = [("ca", "ca.crt"), ("cert", "tls.crt"), ("key", "tls.key")];
        args.extend(files.map(|(flag, file)| format!("--{flag}={CLIENT_TLS}/{file}")));
    }
    let password = cluster
        .spec
        .state_machine
        .redis
        .iter()
        .flat_map(|redis| &redis.password_secret);
    let env = password.map(
        |secret| json!({"name": "BAXOS_REDIS_PASSWORD", "valueFrom": {"secretKeyRef": secret}}),
    );
    let name = experiment.name_any();
    Ok(serde_json::from_value(json!({
        "metadata": {
            "generateName": format!("{name}-client-"),
            "labels": {EXPERIMENT_LABEL: name, ACCESS_LABEL: cluster.name_any(), REGION_LABEL: pods::region(home)},
            "ownerReferences": [experiment.controller_owner_ref(&())],
        },
        "spec": {
            "restartPolicy": "Never",
            "terminationGracePeriodSeconds": 1,
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "nodeSelector": spec.node_selector,
            "tolerations": spec.tolerations,
            "imagePullSecrets": spec.image_pull_secrets,
            "securityContext": spec.security_context,
            "volumes": volumes,
            "containers": [{
                "name": CONTAINER,
                "image": replica.image,
                "args": args,
                "env": Vec::from_iter(env),
                "volumeMounts": mounts,
                "securityContext": replica.security_context,
                "resources": {"requests": {"cpu": "50m", "memory": "64Mi"}},
            }],
        },
    }))?)
}

/// Why this client will not have the whole run, or has yet to show that it will.
pub(super) fn tardiness(pod: &Pod, start: Timestamp) -> Option<String> {
    let state = pods::container(pod, CONTAINER)
        .and_then(|container| container.state.clone())
        .unwrap_or_default();
    let started = state
        .running
        .and_then(|it| it.started_at)
        .or(state.terminated.and_then(|it| it.started_at));
    let unscheduled = pods::unscheduled(pod).map(str::to_owned);
    let cause = match started {
        Some(started) if started.0 < start => return None,
        Some(_) => "it started late".to_owned(),
        None => unscheduled
            .or(state.waiting.and_then(|it| it.message.or(it.reason)))
            .unwrap_or("not started".into()),
    };
    Some(format!("{}: {cause}", pod.name_any()))
}

/// What a client measured, or else its last words.
pub(super) fn parse_log(log: &str) -> Result<Run, String> {
    match log.lines().rfind(|line| line.starts_with("{\"format\"")) {
        Some(line) => Run::from_json(line).map_err(|error| error.to_string()),
        None => Err(log
            .lines()
            .last()
            .unwrap_or("it printed nothing")
            .chars()
            .take(300)
            .collect()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each client, its flags that start with one of `wanted`.
    fn flags(
        cluster: serde_json::Value,
        replicas: &[(&str, &str)],
        wanted: &[&str],
    ) -> Vec<String> {
        let experiment = json!({"cluster": "c", "workload": {"rate": 1, "kv": {}}});
        let mut experiment = BaxosExperiment::new("e", serde_json::from_value(experiment).unwrap());
        experiment.metadata.uid = Some("uid".to_owned());
        let cluster = BaxosCluster::new("c", serde_json::from_value(cluster).unwrap());
        let replicas = replicas.iter().map(|(name, region)| {
            let metadata = json!({"name": name, "labels": {REGION_LABEL: region}});
            let pod = json!({"metadata": metadata, "spec": {"containers": [{"name": "replica"}]}});
            serde_json::from_value(pod).unwrap()
        });
        let clients = render(
            &experiment,
            &cluster,
            &Vec::from_iter(replicas),
            "d",
            Timestamp::UNIX_EPOCH,
        )
        .unwrap();
        let kept = |pod: Pod| {
            let args = pod
                .spec
                .unwrap()
                .containers
                .remove(0)
                .args
                .unwrap()
                .into_iter();
            Vec::from_iter(args.filter(|arg| wanted.iter().any(|flag| arg.starts_with(flag))))
                .join(" ")
        };
        clients.into_iter().map(kept).collect()
    }

    #[test]
    fn each_region_gets_a_client_that_falls_back_on_the_nearest_replicas() {
        let replicas = [
            ("a", "ap-east-1"),
            ("b", "eu-west-1"),
            ("c", "eu-west-1"),
            ("d", "us-east-1"),
        ];
        let clients = flags(
            json!({"experiments": {"wan": "aws"}}),
            &replicas,
            &["--name", "--endpoints"],
        );
        assert_eq!(clients.len(), 3);
        assert_eq!(
            clients[0],
            "--name=ap-east-1 --endpoints=a.d:2379,d.d:2379,b.d:2379,c.d:2379"
        );
        assert_eq!(
            clients[1],
            "--name=eu-west-1 --endpoints=b.d:2379,c.d:2379,d.d:2379,a.d:2379"
        );
    }

    #[test]
    fn without_regions_each_replica_gets_a_client() {
        let clients = flags(
            json!({"tls": {"clients": true}}),
            &[("a", ""), ("b", "")],
            &["--name", "--key="],
        );
        assert_eq!(
            clients,
            ["a", "b"].map(|name| format!("--name={name} --key=/etc/baxos/client/tls.key"))
        );
    }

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
