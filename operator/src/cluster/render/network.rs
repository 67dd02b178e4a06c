//! The Services and the NetworkPolicy.

use baxos_crds::names::{
    self, ACCESS_LABEL, CLIENT_PORT, CLUSTER_LABEL, METRICS_PORT, PEER_PORT, REDIS_PORT,
};
use serde_json::{Value, json};

use super::{GROUP_LABEL, Input};

/// None names an IP family, so each takes the one that the Kubernetes cluster has.
pub(in crate::cluster) fn services(
    input: &Input,
    groups: &std::collections::BTreeSet<&str>,
) -> Vec<Value> {
    let ports: Vec<_> = client_ports(input)
        .map(|(name, port)| json!({"name": name, "port": port}))
        .collect();
    let service = |name: &str, selector| json!({"metadata": {"name": name}, "spec": {"selector": selector, "ports": ports}});
    let peers = json!({
        "metadata": {"name": names::peer_service(input.name)},
        "spec": {
            "clusterIP": "None",
            // No pod is ready until the pods have found each other.
            "publishNotReadyAddresses": true,
            "selector": {CLUSTER_LABEL: input.name},
            "ports": [{"name": "peer", "port": PEER_PORT}],
        },
    });
    let mut services = vec![
        peers,
        service(input.name, json!({CLUSTER_LABEL: input.name})),
    ];
    let regional = groups.iter().filter(|group| **group != input.name);
    services.extend(regional.map(|group| {
        service(
            group,
            json!({CLUSTER_LABEL: input.name, GROUP_LABEL: group}),
        )
    }));
    services
}

pub(in crate::cluster) fn network_policy(input: &Input) -> Option<Value> {
    let clients = &input.cluster.spec.network_policy.as_ref()?.clients;
    let clients = if clients.is_empty() {
        json!([{"podSelector": {}}])
    } else {
        json!(clients)
    };
    let client_ports: Vec<_> = client_ports(input)
        .map(|(_, port)| json!({"port": port}))
        .collect();
    let members = json!({"matchLabels": {CLUSTER_LABEL: input.name}});
    let operator = json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": input.operator_namespace}},
        "podSelector": {"matchLabels": {"app.kubernetes.io/name": "baxos-operator"}},
    });
    Some(json!({
        "metadata": {"name": input.name},
        "spec": {
            "podSelector": members,
            "policyTypes": ["Ingress"],
            "ingress": [
                {"from": [{"podSelector": members}, {"podSelector": {"matchLabels": {ACCESS_LABEL: input.name}}}, operator]},
                {"from": clients, "ports": client_ports},
                {"ports": [{"port": METRICS_PORT}]},
            ],
        },
    }))
}

fn client_ports(input: &Input) -> impl Iterator<Item = (&'static str, u16)> + use<> {
    let redis = input
        .cluster
        .spec
        .state_machine
        .redis
        .as_ref()
        .map(|_| ("redis", REDIS_PORT));
    [("client", CLIENT_PORT)].into_iter().chain(redis)
}
