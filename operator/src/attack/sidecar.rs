//! The shaper's container.

use baxos_proto::{SHAPER_GATE_PORT, SHAPER_PORT};
use k8s_openapi::api::core::v1::{
    Capabilities, Container, EmptyDirVolumeSource, Probe, ResourceRequirements, SecurityContext,
    TCPSocketAction, Volume,
};
use k8s_openapi::apimachinery::pkg::{api::resource::Quantity, util::intstr::IntOrString};

use crate::builders::{
    container_port, env_from_field, env_value, mount, quantities, read_only_mount, strings,
};

pub(super) const CONTAINER: &str = "shaper";
const STATE_DIRECTORY: &str = "/run/shaper";
const TLS_DIRECTORY: &str = "/etc/baxos/peer";
/// A probe a second for longer than the longest crash.
const STARTUP_PROBES: i32 = 90_000;

/// What the shaper adds to a replica's pod.
pub(crate) struct Sidecar {
    /// It must be the first init container, since it keeps the others of a crashed pod from
    /// starting.
    pub(crate) container: Container,
    /// Its state, which outlives a restart of the container.
    pub(crate) volume: Volume,
}

/// The shaper, which uses the certificates in the pod's volume `peer_tls_volume`.
pub(crate) fn sidecar(image: &str, peer_tls_volume: &str) -> Sidecar {
    let container = Container {
        name: CONTAINER.to_owned(),
        image: Some(image.to_owned()),
        restart_policy: Some("Always".to_owned()),
        args: Some(vec![
            "shaper".to_owned(),
            "--address=$(POD_IP)".to_owned(),
            format!("--state-dir={STATE_DIRECTORY}"),
            format!("--ca={TLS_DIRECTORY}/ca.crt"),
            format!("--cert={TLS_DIRECTORY}/tls.crt"),
            format!("--key={TLS_DIRECTORY}/tls.key"),
        ]),
        env: Some(vec![
            env_from_field("POD_IP", "status.podIP"),
            env_value("TOKIO_WORKER_THREADS", "1"),
        ]),
        ports: Some(vec![container_port("shaper", SHAPER_PORT)]),
        startup_probe: Some(gate_probe()),
        resources: Some(ResourceRequirements {
            requests: Some(quantities(&[("cpu", "50m"), ("memory", "32Mi")])),
            // No CPU limit: throttling would show as delay.
            limits: Some(quantities(&[("memory", "256Mi")])),
            claims: None,
        }),
        security_context: Some(network_admin()),
        volume_mounts: Some(vec![
            mount(CONTAINER, STATE_DIRECTORY),
            read_only_mount(peer_tls_volume, TLS_DIRECTORY),
        ]),
        ..Container::default()
    };
    let volume = Volume {
        name: CONTAINER.to_owned(),
        empty_dir: Some(EmptyDirVolumeSource {
            medium: Some("Memory".to_owned()),
            size_limit: Some(Quantity("4Mi".to_owned())),
        }),
        ..Volume::default()
    };
    Sidecar { container, volume }
}

/// The kubelet starts the pod's other containers only once this succeeds.
fn gate_probe() -> Probe {
    Probe {
        tcp_socket: Some(TCPSocketAction {
            port: IntOrString::Int(SHAPER_GATE_PORT.into()),
            host: None,
        }),
        period_seconds: Some(1),
        failure_threshold: Some(STARTUP_PROBES),
        ..Probe::default()
    }
}

/// Root, since added capabilities are not effective for any other user.
fn network_admin() -> SecurityContext {
    SecurityContext {
        run_as_user: Some(0),
        run_as_non_root: Some(false),
        allow_privilege_escalation: Some(false),
        read_only_root_filesystem: Some(true),
        capabilities: Some(Capabilities {
            drop: Some(strings(&["ALL"])),
            add: Some(strings(&["NET_ADMIN", "NET_RAW"])),
        }),
        ..SecurityContext::default()
    }
}
