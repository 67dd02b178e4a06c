//! The shaper's container.

use baxos_proto::{SHAPER_GATE_PORT, SHAPER_PORT};
use serde_json::{Value, json};

pub(super) const CONTAINER: &str = "shaper";
/// A probe a second for longer than the longest crash.
const STARTUP_PROBES: u32 = 90_000;

/// The container and its volume. It must come first among the init containers, since it keeps the others of a
/// crashed pod from starting.
pub(crate) fn sidecar(image: &str, peer_tls_volume: &str) -> (Value, Value) {
    let container = json!({
        "name": CONTAINER,
        "image": image,
        "restartPolicy": "Always",
        "args": [
            "shaper", "--address=$(POD_IP)", "--state-dir=/run/shaper",
            "--ca=/etc/baxos/peer/ca.crt", "--cert=/etc/baxos/peer/tls.crt", "--key=/etc/baxos/peer/tls.key",
        ],
        "env": [
            {"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}},
            {"name": "TOKIO_WORKER_THREADS", "value": "1"},
        ],
        "ports": [{"name": "shaper", "containerPort": SHAPER_PORT}],
        "startupProbe": {"tcpSocket": {"port": SHAPER_GATE_PORT}, "periodSeconds": 1, "failureThreshold": STARTUP_PROBES},
        // No CPU limit: throttling would show as delay.
        "resources": {"requests": {"cpu": "50m", "memory": "32Mi"}, "limits": {"memory": "256Mi"}},
        // Added capabilities are not effective for any other user than root.
        "securityContext": {
            "runAsUser": 0,
            "runAsNonRoot": false,
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"], "add": ["NET_ADMIN", "NET_RAW"]},
        },
        "volumeMounts": [
            {"name": CONTAINER, "mountPath": "/run/shaper"},
            {"name": peer_tls_volume, "mountPath": "/etc/baxos/peer", "readOnly": true},
        ],
    });
    (
        container,
        json!({"name": CONTAINER, "emptyDir": {"medium": "Memory", "sizeLimit": "4Mi"}}),
    )
}
