//! The Services and the NetworkPolicy.

use std::collections::BTreeSet;

use baxos_crds::names::{
    self, ACCESS_LABEL, CLIENT_PORT, CLUSTER_LABEL, METRICS_PORT, PEER_PORT, REDIS_PORT,
};
use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::api::networking::v1::{
    NetworkPolicy, NetworkPolicyIngressRule, NetworkPolicyPeer, NetworkPolicyPort,
    NetworkPolicySpec,
};
use k8s_openapi::apimachinery::pkg::{apis::meta::v1::LabelSelector, util::intstr::IntOrString};

use super::{GROUP_LABEL, Input};
use crate::builders::{match_labels, named, string_map, strings};

/// The peers' Service, the clients', and one for the clients of each regional StatefulSet.
///
/// None names an IP family, so each takes the one that the Kubernetes cluster has.
pub(in crate::cluster) fn services(input: &Input, groups: &BTreeSet<&str>) -> Vec<Service> {
    let everyone = (CLUSTER_LABEL, input.name);
    let mut services = vec![
        peer_service(input),
        client_service(input, input.name, &[everyone]),
    ];
    for group in groups.iter().filter(|group| **group != input.name) {
        let selector = [everyone, (GROUP_LABEL, group)];
        services.push(client_service(input, group, &selector));
    }
    services
}

fn peer_service(input: &Input) -> Service {
    Service {
        metadata: named(&names::peer_service(input.name)),
        spec: Some(ServiceSpec {
            cluster_ip: Some("None".to_owned()),
            // No pod is ready until the pods have found each other.
            publish_not_ready_addresses: Some(true),
            selector: Some(string_map(&[(CLUSTER_LABEL, input.name)])),
            ports: Some(vec![service_port("peer", PEER_PORT)]),
            ..ServiceSpec::default()
        }),
        status: None,
    }
}

fn client_service(input: &Input, name: &str, selector: &[(&str, &str)]) -> Service {
    Service {
        metadata: named(name),
        spec: Some(ServiceSpec {
            selector: Some(string_map(selector)),
            ports: Some(client_ports(input)),
            ..ServiceSpec::default()
        }),
        status: None,
    }
}

fn client_ports(input: &Input) -> Vec<ServicePort> {
    let mut ports = vec![service_port("client", CLIENT_PORT)];
    if input.cluster.spec.state_machine.redis.is_some() {
        ports.push(service_port("redis", REDIS_PORT));
    }
    ports
}

fn service_port(name: &str, port: u16) -> ServicePort {
    ServicePort {
        name: Some(name.to_owned()),
        port: port.into(),
        ..ServicePort::default()
    }
}

/// `None` unless the spec asks for one.
pub(in crate::cluster) fn network_policy(input: &Input) -> Option<NetworkPolicy> {
    let mut clients = input.cluster.spec.network_policy.as_ref()?.clients.clone();
    if clients.is_empty() {
        // An empty selector matches every pod of the namespace.
        clients.push(pods(LabelSelector::default()));
    }
    let client_ports = client_ports(input).into_iter();

    let trusted = NetworkPolicyIngressRule {
        from: Some(vec![
            pods(input.all_replicas()),
            pods(match_labels(&[(ACCESS_LABEL, input.name)])),
            operator(input),
        ]),
        ports: None,
    };
    let clients = NetworkPolicyIngressRule {
        from: Some(clients),
        ports: Some(client_ports.map(|it| policy_port(it.port)).collect()),
    };
    let scrapers = NetworkPolicyIngressRule {
        from: None,
        ports: Some(vec![policy_port(METRICS_PORT.into())]),
    };
    Some(NetworkPolicy {
        metadata: named(input.name),
        spec: Some(NetworkPolicySpec {
            pod_selector: Some(input.all_replicas()),
            policy_types: Some(strings(&["Ingress"])),
            ingress: Some(vec![trusted, clients, scrapers]),
            egress: None,
        }),
    })
}

/// Pods of the cluster's own namespace.
fn pods(selector: LabelSelector) -> NetworkPolicyPeer {
    NetworkPolicyPeer {
        pod_selector: Some(selector),
        ..NetworkPolicyPeer::default()
    }
}

fn operator(input: &Input) -> NetworkPolicyPeer {
    let namespace = ("kubernetes.io/metadata.name", input.operator_namespace);
    let name = ("app.kubernetes.io/name", "baxos-operator");
    NetworkPolicyPeer {
        namespace_selector: Some(match_labels(&[namespace])),
        ..pods(match_labels(&[name]))
    }
}

fn policy_port(port: i32) -> NetworkPolicyPort {
    NetworkPolicyPort {
        port: Some(IntOrString::Int(port)),
        ..NetworkPolicyPort::default()
    }
}
