//! The pod of a replica, and what other pods of a cluster share with it.

use std::collections::BTreeMap;

use baxos_crds::cluster::Region;
use baxos_crds::names::{CLIENT_PORT, METRICS_PORT, PEER_PORT, REGION_LABEL, REPLICA_CONTAINER};
use k8s_openapi::api::core::v1::{
    Capabilities, Container, ContainerPort, EnvVar, HTTPGetAction, KeyToPath, PodSecurityContext,
    PodSpec, PodTemplateSpec, Probe, ResourceRequirements, SeccompProfile, SecretVolumeSource,
    SecurityContext, TopologySpreadConstraint, Volume, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::{apis::meta::v1::ObjectMeta, util::intstr::IntOrString};

use super::{DATA_VOLUME, Input, TEMPLATE_HASH, hash, machine, manifest};
use crate::builders::{
    container_port, env_from_field, env_value, mount, quantities, read_only_mount, string_map,
    strings,
};
use crate::{admin::peer_secret, attack, cluster::certificates::server_secret};

/// The user and group of the Baxos image.
const USER: i64 = 65532;
/// Only the owner and the pod's group may read a Secret's files.
const SECRET_MODE: i32 = 0o440;
pub(super) const PEER_TLS_VOLUME: &str = "peer-tls";
pub(super) const PEER_TLS_DIRECTORY: &str = "/etc/baxos/peer";
const CLIENT_TLS_DIRECTORY: &str = "/etc/baxos/client";
const DATA_MOUNT: &str = "/var/lib/baxos";
const LISTENERS: [(&str, u16); 3] = [
    ("client", CLIENT_PORT),
    ("peer", PEER_PORT),
    ("metrics", METRICS_PORT),
];

/// A check of one of the replica's HTTP endpoints.
struct HealthCheck {
    path: &'static str,
    period_seconds: i32,
    /// How many in a row must fail.
    failures: i32,
}

/// Half an hour to read a large snapshot.
const STARTUP: HealthCheck = HealthCheck {
    path: "/livez",
    period_seconds: 1,
    failures: 1800,
};
/// A minute, since a restart is costly. Being alive never depends on a quorum.
const LIVENESS: HealthCheck = HealthCheck {
    path: "/livez",
    period_seconds: 10,
    failures: 6,
};
/// A few seconds, so that Services soon stop sending clients to a replica that cannot serve.
const READINESS: HealthCheck = HealthCheck {
    path: "/readyz",
    period_seconds: 2,
    failures: 2,
};
/// The default of one second is too short on a busy node.
const PROBE_TIMEOUT_SECONDS: i32 = 5;

impl HealthCheck {
    fn probe(&self) -> Probe {
        Probe {
            http_get: Some(HTTPGetAction {
                path: Some(self.path.to_owned()),
                port: IntOrString::String("metrics".to_owned()),
                ..HTTPGetAction::default()
            }),
            period_seconds: Some(self.period_seconds),
            timeout_seconds: Some(PROBE_TIMEOUT_SECONDS),
            failure_threshold: Some(self.failures),
            ..Probe::default()
        }
    }
}

/// What the features of a spec add to the pod.
#[derive(Default)]
pub(super) struct Parts {
    /// Native sidecars: they start before the replica, and stop after it.
    pub(super) sidecars: Vec<Container>,
    pub(super) volumes: Vec<Volume>,
    pub(super) replica_args: Vec<String>,
    pub(super) replica_mounts: Vec<VolumeMount>,
    pub(super) replica_ports: Vec<ContainerPort>,
}

impl Parts {
    fn of(input: &Input) -> Self {
        let spec = &input.cluster.spec;
        let mut parts = Self {
            replica_args: vec![
                "replica".to_owned(),
                "--name=$(POD_NAME)".to_owned(),
                // The top of a volume is not ours alone: it may have a lost+found.
                format!("--data-dir={DATA_MOUNT}/data"),
                "--drain-delay=2s".to_owned(),
            ],
            replica_mounts: vec![mount(DATA_VOLUME, DATA_MOUNT)],
            ..Self::default()
        };
        for (name, port) in LISTENERS {
            parts.listen(name, port);
        }
        parts.replica_args.extend(spec.replica_flags());

        parts.mount_certificates("peer", &peer_secret(input.cluster), PEER_TLS_DIRECTORY);
        if spec.tls.clients {
            parts.mount_certificates("client", &server_secret(input.name), CLIENT_TLS_DIRECTORY);
        }

        if spec.experiments.enabled {
            let shaper = attack::sidecar(input.image(), PEER_TLS_VOLUME);
            parts.sidecars.push(shaper.container);
            parts.volumes.push(shaper.volume);
        }
        machine::add(&spec.state_machine, &mut parts);
        parts
    }

    /// Opens a port of the replica. `name` is that of its `--listen-NAME` flag.
    pub(super) fn listen(&mut self, name: &str, port: u16) {
        let flag = format!("--listen-{name}=[::]:{port}");
        self.replica_args.push(flag);
        self.replica_ports.push(container_port(name, port));
    }

    /// `side` is `peer` or `client`.
    fn mount_certificates(&mut self, side: &str, secret: &str, directory: &str) {
        let name = format!("{side}-tls");
        self.volumes.push(secret_volume(&name, secret, None));
        self.replica_mounts.push(read_only_mount(&name, directory));
        self.replica_args.extend([
            format!("--{side}-ca={directory}/ca.crt"),
            format!("--{side}-cert={directory}/tls.crt"),
            format!("--{side}-key={directory}/tls.key"),
        ]);
    }
}

/// The template of a StatefulSet, annotated with its own hash.
pub(super) fn pod_template(input: &Input, group: &str, region: Option<&Region>) -> PodTemplateSpec {
    let settings = &input.cluster.spec.pod;
    let default_container = "kubectl.kubernetes.io/default-container";
    let mut annotations = string_map(&[(default_container, REPLICA_CONTAINER)]);
    annotations.extend(settings.annotations.clone());

    let mut template = PodTemplateSpec {
        metadata: Some(ObjectMeta {
            labels: Some(pod_labels(input, group, region)),
            annotations: Some(annotations),
            ..ObjectMeta::default()
        }),
        spec: Some(pod_spec(input, region)),
    };

    let hash = hash(&manifest(&template));
    let metadata = template.metadata.get_or_insert_default();
    let annotations = metadata.annotations.get_or_insert_default();
    annotations.insert(TEMPLATE_HASH.to_owned(), hash);
    template
}

/// The user may override the conventional labels, but not those that the operator selects by.
fn pod_labels(input: &Input, group: &str, region: Option<&Region>) -> BTreeMap<String, String> {
    let mut labels = string_map(&[
        ("app.kubernetes.io/name", "baxos"),
        ("app.kubernetes.io/instance", input.name),
    ]);
    labels.extend(input.cluster.spec.pod.labels.clone());
    labels.remove(REGION_LABEL);
    labels.extend(input.group_labels(group, region));
    labels
}

fn pod_spec(input: &Input, region: Option<&Region>) -> PodSpec {
    let settings = &input.cluster.spec.pod;
    let mut node_selector = settings.node_selector.clone();
    let mut tolerations = settings.tolerations.clone();
    if let Some(region) = region {
        let label = "topology.kubernetes.io/region".to_owned();
        node_selector.insert(label, region.name.clone());
        node_selector.extend(region.node_selector.clone());
        tolerations.extend(region.tolerations.clone());
    }

    let parts = Parts::of(input);
    PodSpec {
        containers: vec![replica(input, &parts)],
        init_containers: Some(parts.sidecars),
        volumes: Some(parts.volumes),
        node_selector: Some(node_selector),
        tolerations: Some(tolerations),
        affinity: settings.affinity.clone(),
        topology_spread_constraints: Some(vec![
            prefer_spread(input, "kubernetes.io/hostname"),
            prefer_spread(input, "topology.kubernetes.io/zone"),
        ]),
        ..shared_spec(input)
    }
}

fn prefer_spread(input: &Input, node_label: &str) -> TopologySpreadConstraint {
    TopologySpreadConstraint {
        topology_key: node_label.to_owned(),
        max_skew: 1,
        when_unsatisfiable: "ScheduleAnyway".to_owned(),
        label_selector: Some(input.all_replicas()),
        ..TopologySpreadConstraint::default()
    }
}

fn replica(input: &Input, parts: &Parts) -> Container {
    let resources = input.cluster.spec.pod.resources.clone();
    Container {
        name: REPLICA_CONTAINER.to_owned(),
        args: Some(parts.replica_args.clone()),
        env: Some(replica_env(input)),
        ports: Some(parts.replica_ports.clone()),
        volume_mounts: Some(parts.replica_mounts.clone()),
        resources: Some(resources.unwrap_or_else(small_requests)),
        startup_probe: Some(STARTUP.probe()),
        liveness_probe: Some(LIVENESS.probe()),
        readiness_probe: Some(READINESS.probe()),
        ..baxos_container(input)
    }
}

fn replica_env(input: &Input) -> Vec<EnvVar> {
    let mut env = vec![env_from_field("POD_NAME", "metadata.name")];
    if let Some(tracing) = &input.cluster.spec.tracing {
        for (name, value) in tracing.variables() {
            env.push(env_value(name, &value));
        }
        let namespace = input.namespace;
        let identity = format!("k8s.namespace.name={namespace},k8s.pod.name=$(POD_NAME)");
        env.push(env_value("OTEL_RESOURCE_ATTRIBUTES", &identity));
    }
    env
}

/// What the containers of replicas and of Jobs have in common.
pub(super) fn baxos_container(input: &Input) -> Container {
    Container {
        image: Some(input.image().to_owned()),
        security_context: Some(restricted()),
        termination_message_policy: Some("FallbackToLogsOnError".to_owned()),
        ..Container::default()
    }
}

/// What the pods of replicas and of Jobs have in common.
pub(super) fn shared_spec(input: &Input) -> PodSpec {
    let settings = &input.cluster.spec.pod;
    PodSpec {
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        image_pull_secrets: Some(settings.image_pull_secrets.clone()),
        priority_class_name: settings.priority_class_name.clone(),
        node_selector: Some(settings.node_selector.clone()),
        tolerations: Some(settings.tolerations.clone()),
        security_context: Some(PodSecurityContext {
            run_as_non_root: Some(true),
            run_as_user: Some(USER),
            run_as_group: Some(USER),
            fs_group: Some(USER),
            fs_group_change_policy: Some("OnRootMismatch".to_owned()),
            seccomp_profile: Some(SeccompProfile {
                type_: "RuntimeDefault".to_owned(),
                localhost_profile: None,
            }),
            ..PodSecurityContext::default()
        }),
        ..PodSpec::default()
    }
}

/// In a pod with [`shared_spec`], this meets the `restricted` pod security standard.
pub(super) fn restricted() -> SecurityContext {
    SecurityContext {
        allow_privilege_escalation: Some(false),
        read_only_root_filesystem: Some(true),
        capabilities: Some(Capabilities {
            drop: Some(strings(&["ALL"])),
            add: None,
        }),
        ..SecurityContext::default()
    }
}

/// Enough not to be the first pod that a node evicts.
pub(super) fn small_requests() -> ResourceRequirements {
    ResourceRequirements {
        requests: Some(quantities(&[("cpu", "50m"), ("memory", "64Mi")])),
        ..ResourceRequirements::default()
    }
}

/// A volume with one key of a Secret, or with all of them.
pub(super) fn secret_volume(name: &str, secret: &str, only: Option<KeyToPath>) -> Volume {
    Volume {
        name: name.to_owned(),
        secret: Some(SecretVolumeSource {
            secret_name: Some(secret.to_owned()),
            default_mode: Some(SECRET_MODE),
            items: only.map(|item| vec![item]),
            optional: None,
        }),
        ..Volume::default()
    }
}
