//! The labels, ports and object names of a cluster. Members' addresses are built from these, so
//! they never change.

use sha2::{Digest, Sha256};

/// On everything that belongs to a cluster, with its name. Of pods, only the replicas' have it.
pub const CLUSTER_LABEL: &str = "baxos.dev/cluster";
/// On the pods, volumes and StatefulSet of a region, with its name.
pub const REGION_LABEL: &str = "baxos.dev/region";
/// A pod with this label, set to a cluster's name, passes the cluster's NetworkPolicy on every
/// port.
pub const ACCESS_LABEL: &str = "baxos.dev/access";
/// On the pods, attacks and result of an experiment, with its name.
pub const EXPERIMENT_LABEL: &str = "baxos.dev/experiment";

/// The etcd and Commands APIs.
pub const CLIENT_PORT: u16 = 2379;
/// Traffic between members, and the admin API.
pub const PEER_PORT: u16 = 2380;
/// `/metrics`, `/livez` and `/readyz`, over plain HTTP.
pub const METRICS_PORT: u16 = 2381;
/// The Redis protocol, which the replica serves, not its sidecar.
pub const REDIS_PORT: u16 = 6379;

/// The container that runs `baxos replica`.
pub const REPLICA_CONTAINER: &str = "replica";

/// Kubernetes appends 11 characters to a StatefulSet's name to make a label value, which has 63 at
/// most.
const MAX_GROUP_LENGTH: usize = 52;
/// How many hex digits of its hash end a name that was shortened.
const HASH_LENGTH: usize = 8;

/// The name of a region's StatefulSet and Service. One that would be too long ends in a hash.
pub fn group(cluster: &str, region: Option<&str>) -> String {
    let Some(region) = region else {
        return cluster.to_owned();
    };
    let name = format!("{cluster}-{region}");
    if name.len() <= MAX_GROUP_LENGTH {
        return name;
    }

    let kept = MAX_GROUP_LENGTH - "-".len() - HASH_LENGTH;
    let start: String = name.chars().take(kept).collect();
    let hash = format!("{:x}", Sha256::digest(&name));
    format!("{start}-{}", &hash[..HASH_LENGTH])
}

/// The name of a member and of its pod.
pub fn pod(cluster: &str, region: Option<&str>, ordinal: u32) -> String {
    format!("{}-{ordinal}", group(cluster, region))
}

/// The headless Service that gives each pod a DNS name.
pub fn peer_service(cluster: &str) -> String {
    format!("{cluster}-peers")
}

/// The Secret that clients need under `tls.clients`: `ca.crt`, `tls.crt` and `tls.key`.
pub fn client_secret(cluster: &str) -> String {
    format!("{cluster}-client-tls")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_names_are_shortened_stably_and_stay_apart() {
        assert_eq!(pod("demo", Some("eu-west-1"), 2), "demo-eu-west-1-2");
        let cluster = "c".repeat(40);
        let [one, two] = ["northamerica-northeast1", "northamerica-northeast2"]
            .map(|r| group(&cluster, Some(r)));
        assert_eq!(one, format!("{cluster}-no-9e161e3e"));
        assert_eq!(two.len(), MAX_GROUP_LENGTH);
        assert_ne!(one, two);
    }
}
