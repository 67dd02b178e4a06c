//! Which clients an experiment runs, and in what order each tries the replicas.

use std::time::Duration;

use baxos_crds::{Span, attack::Candidate, experiment::Workload, wan::Wan};

/// Load before the start, which is not measured: time for TCP to open its windows and for a
/// proposer to settle.
pub const WARMUP: Duration = Duration::from_secs(2);

/// One `baxos bench` of an experiment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientPlan {
    /// Its region, or its replica in a cluster without regions.
    pub name: String,
    /// Positions in the list given to [`plan`], in the order to try them. The first is the client's
    /// own replica.
    pub failover: Vec<usize>,
    /// Fixed, so that two clusters of one shape get the same arrivals and keys.
    pub seed: u64,
    /// [`WARMUP`], unless a benchmark needs another.
    pub warmup: Duration,
    own_replica: String,
}

/// A client for each region, at the region's first replica by name; without regions, one for each
/// replica.
///
/// The order of `replicas` decides only the order of the plans.
pub fn plan(replicas: &[Candidate], wan: Option<&Wan>) -> Vec<ClientPlan> {
    let mut by_name: Vec<usize> = (0..replicas.len()).collect();
    by_name.sort_by_key(|&position| &replicas[position].name);

    let mut plans = Vec::new();
    for own in replicas {
        let has_regions = !own.region.is_empty();
        let precedes_it = |other: &Candidate| other.region == own.region && other.name < own.name;
        if has_regions && replicas.iter().any(precedes_it) {
            continue;
        }

        // Its own replica, the rest of its region, then by distance. Equally near ones follow in a
        // ring, so that the clients do not all move to the same replica.
        let rank = by_name.partition_point(|&position| replicas[position].name < own.name);
        let mut failover = by_name.clone();
        failover.rotate_left(rank);
        failover.sort_by_key(|&position| {
            let region = &replicas[position].region;
            let distance = wan.and_then(|wan| wan.one_way(&own.region, region));
            (*region != own.region, distance)
        });

        let name = if has_regions { &own.region } else { &own.name };
        plans.push(ClientPlan {
            name: name.clone(),
            failover,
            seed: rank as u64,
            warmup: WARMUP,
            own_replica: own.name.clone(),
        });
    }
    plans
}

impl ClientPlan {
    /// The position of the replica that it uses while that works.
    pub fn home(&self) -> usize {
        self.failover[0]
    }

    /// Its flags for `baxos bench`. `endpoint` gives the `HOST:PORT` of the replica at a position.
    pub fn flags(&self, workload: &Workload, endpoint: impl Fn(usize) -> String) -> Vec<String> {
        let endpoints: Vec<_> = self.failover.iter().copied().map(endpoint).collect();
        let mut flags = vec![
            format!("--warmup={}", Span(self.warmup)),
            format!("--name={}", self.name),
            format!("--replica={}", self.own_replica),
            format!("--seed={}", self.seed),
            format!("--endpoints={}", endpoints.join(",")),
        ];
        flags.extend(workload.bench_flags());
        flags
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    fn replica(name: &str, region: &str) -> Candidate {
        Candidate {
            name: name.to_owned(),
            region: region.to_owned(),
            ..Candidate::default()
        }
    }

    /// Each client's own flags, with the replicas' names for endpoints.
    fn planned(replicas: &[Candidate], wan: Option<&Wan>) -> Vec<String> {
        let workload: Workload = from_value(json!({"rate": 1, "kv": {}})).unwrap();
        let shared = workload.bench_flags();
        let describe = |client: &ClientPlan| {
            let flags = client.flags(&workload, |position| replicas[position].name.clone());
            flags.strip_suffix(&shared[..]).unwrap().join(" ")
        };
        plan(replicas, wan).iter().map(describe).collect()
    }

    fn three_regions() -> [Candidate; 4] {
        [
            replica("a", "ap-east-1"),
            replica("b", "eu-west-1"),
            replica("c", "eu-west-1"),
            replica("d", "us-east-1"),
        ]
    }

    #[test]
    fn each_region_gets_a_client_that_fails_over_to_the_nearest_replicas() {
        assert_eq!(
            planned(&three_regions(), Some(&Wan::Aws)),
            [
                "--warmup=2s --name=ap-east-1 --replica=a --seed=0 --endpoints=a,d,b,c",
                "--warmup=2s --name=eu-west-1 --replica=b --seed=1 --endpoints=b,c,d,a",
                "--warmup=2s --name=us-east-1 --replica=d --seed=3 --endpoints=d,b,c,a",
            ]
        );
    }

    #[test]
    fn without_regions_each_replica_gets_a_client_that_fails_over_in_a_ring() {
        assert_eq!(
            planned(&["a", "b", "c"].map(|name| replica(name, "")), None),
            [
                "--warmup=2s --name=a --replica=a --seed=0 --endpoints=a,b,c",
                "--warmup=2s --name=b --replica=b --seed=1 --endpoints=b,c,a",
                "--warmup=2s --name=c --replica=c --seed=2 --endpoints=c,a,b",
            ]
        );
    }

    #[test]
    fn the_order_in_which_a_runner_lists_the_replicas_changes_no_client() {
        let mut reversed = three_regions();
        reversed.reverse();

        let mut clients = planned(&reversed, Some(&Wan::Aws));
        clients.reverse();

        assert_eq!(clients, planned(&three_regions(), Some(&Wan::Aws)));
    }
}
