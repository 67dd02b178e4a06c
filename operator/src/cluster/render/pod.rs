//! The pod of a replica, and what other pods of a cluster share with it.

use std::collections::BTreeMap;

use baxos_crds::cluster::Region;
use baxos_crds::names::{CLIENT_PORT, CLUSTER_LABEL, METRICS_PORT, PEER_PORT, REPLICA_CONTAINER};
use serde_json::{Value, json};

use super::{Input, TEMPLATE_HASH, group_labels, machine, without_nulls};
use crate::admin::peer_secret;
use crate::cluster::{certificates::server_secret, objects::hash};

/// The user and group of the Baxos image.
const USER: u32 = 65532;
pub(super) const PEER_TLS: &str = "/etc/baxos/peer";
const CLIENT_TLS: &str = "/etc/baxos/client";

/// What a feature adds to the pod.
#[derive(Default)]
pub(super) struct Parts {
    /// Native sidecars: they start before the replica, and stop after it.
    pub(super) sidecars: Vec<Value>,
    pub(super) volumes: Vec<Value>,
    /// These three are the replica's.
    pub(super) flags: Vec<String>,
    pub(super) mounts: Vec<Value>,
    pub(super) ports: Vec<Value>,
}

impl Parts {
    fn mount_certificates(&mut self, side: &str, secret: &str, directory: &str) {
        let name = format!("{side}-tls");
        self.volumes.push(secret_volume(&name, secret));
        self.mounts
            .push(json!({"name": name, "mountPath": directory, "readOnly": true}));
        let files = [("ca", "ca.crt"), ("cert", "tls.crt"), ("key", "tls.key")];
        self.flags
            .extend(files.map(|(flag, file)| format!("--{side}-{flag}={directory}/{file}")));
    }
}

pub(super) fn pod_template(input: &Input, group: &str, region: Option<&Region>) -> Value {
    let settings = &input.cluster.spec.pod;
    let parts = parts(input);
    let mut labels =
        json!({"app.kubernetes.io/name": "baxos", "app.kubernetes.io/instance": input.name});
    extend(&mut labels, json!(settings.labels));
    extend(&mut labels, group_labels(input, group, region));
    let mut annotations = json!({"kubectl.kubernetes.io/default-container": REPLICA_CONTAINER});
    extend(&mut annotations, json!(settings.annotations));

    let mut nodes: BTreeMap<_, _> = settings.node_selector.clone();
    if let Some(region) = region {
        nodes.insert(
            "topology.kubernetes.io/region".to_owned(),
            region.name.clone(),
        );
        nodes.extend(region.node_selector.clone());
    }
    let tolerations = settings
        .tolerations
        .iter()
        .chain(region.iter().flat_map(|region| &region.tolerations));
    let spread = |key| {
        let members = json!({"matchLabels": {CLUSTER_LABEL: input.name}});
        json!({"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": members})
    };
    let mut spec = shared_spec(input);
    extend(
        &mut spec,
        json!({
            "initContainers": parts.sidecars,
            "containers": [replica(input, &parts)],
            "volumes": parts.volumes,
            "nodeSelector": nodes,
            "tolerations": tolerations.collect::<Vec<_>>(),
            "affinity": settings.affinity,
            "topologySpreadConstraints": [spread("kubernetes.io/hostname"), spread("topology.kubernetes.io/zone")],
        }),
    );
    let mut template = without_nulls(
        json!({"metadata": {"labels": labels, "annotations": annotations}, "spec": spec}),
    );
    template["metadata"]["annotations"][TEMPLATE_HASH] = hash(&template).into();
    template
}

fn parts(input: &Input) -> Parts {
    let spec = &input.cluster.spec;
    let ports = [
        ("client", CLIENT_PORT),
        ("peer", PEER_PORT),
        ("metrics", METRICS_PORT),
    ];
    let mut parts = Parts {
        // The top of a volume is not ours alone: it may have a lost+found.
        flags: [
            "--name=$(POD_NAME)",
            "--data-dir=/var/lib/baxos/data",
            "--drain-delay=2s",
        ]
        .map(String::from)
        .into(),
        mounts: vec![json!({"name": "data", "mountPath": "/var/lib/baxos"})],
        ports: ports
            .map(|(name, port)| json!({"name": name, "containerPort": port}))
            .into(),
        ..Parts::default()
    };
    parts
        .flags
        .extend(ports.map(|(name, port)| format!("--listen-{name}=[::]:{port}")));
    parts.flags.extend(spec.replica_flags());
    parts.mount_certificates("peer", &peer_secret(input.cluster), PEER_TLS);
    if spec.tls.clients {
        parts.mount_certificates("client", &server_secret(input.name), CLIENT_TLS);
    }
    if spec.experiments.enabled {
        let (shaper, volume) = crate::attack::sidecar(image(input), "peer-tls");
        parts.sidecars.push(shaper);
        parts.volumes.push(volume);
    }
    machine::add(&spec.state_machine, &mut parts);
    parts
}

fn replica(input: &Input, parts: &Parts) -> Value {
    let spec = &input.cluster.spec;
    let mut env = vec![
        json!({"name": "POD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}),
    ];
    if let Some(tracing) = &spec.tracing {
        let identity = format!(
            "k8s.namespace.name={},k8s.pod.name=$(POD_NAME)",
            input.namespace
        );
        let variables = tracing
            .variables()
            .into_iter()
            .chain([("OTEL_RESOURCE_ATTRIBUTES", identity)]);
        env.extend(variables.map(|(name, value)| json!({"name": name, "value": value})));
    }
    let probe = |path, period, failures| {
        let get = json!({"path": path, "port": "metrics"});
        json!({"httpGet": get, "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures})
    };
    json!({
        "name": REPLICA_CONTAINER,
        "image": image(input),
        "args": std::iter::once("replica").chain(parts.flags.iter().map(String::as_str)).collect::<Vec<_>>(),
        "env": env,
        "ports": parts.ports,
        "volumeMounts": parts.mounts,
        "resources": spec.pod.resources.as_ref().map_or_else(small_requests, |resources| json!(resources)),
        "securityContext": restricted(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        // Half an hour to read a large snapshot. Being alive never depends on a majority.
        "startupProbe": probe("/livez", 1, 1800),
        "livenessProbe": probe("/livez", 10, 6),
        "readinessProbe": probe("/readyz", 2, 2),
    })
}

/// What the pods of replicas and of Jobs have in common. With [`restricted`], it meets that standard.
pub(super) fn shared_spec(input: &Input) -> Value {
    let settings = &input.cluster.spec.pod;
    json!({
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "imagePullSecrets": settings.image_pull_secrets,
        "priorityClassName": settings.priority_class_name,
        "nodeSelector": settings.node_selector,
        "tolerations": settings.tolerations,
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": USER,
            "runAsGroup": USER,
            "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    })
}

pub(super) fn restricted() -> Value {
    json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}})
}

/// Enough not to be the first pod that a node evicts.
pub(super) fn small_requests() -> Value {
    json!({"requests": {"cpu": "50m", "memory": "64Mi"}})
}

pub(super) fn image<'a>(input: &'a Input) -> &'a str {
    input
        .cluster
        .spec
        .image
        .as_deref()
        .unwrap_or(input.default_image)
}

pub(super) fn secret_volume(name: &str, secret: &str) -> Value {
    json!({"name": name, "secret": {"secretName": secret, "defaultMode": 0o440}})
}

/// Sets each field of `more` on `object`.
pub(super) fn extend(object: &mut Value, more: Value) {
    if let (Value::Object(object), Value::Object(more)) = (object, more) {
        object.extend(more);
    }
}
