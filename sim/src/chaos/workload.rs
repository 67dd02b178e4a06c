//! The clients of a run.

use rand::RngExt;

use crate::{Cluster, Watcher, pick, secs};

/// Few, so that calls conflict.
const KEYS: [&str; 3] = ["a", "b", "c"];
/// Short enough for a lease to end within a run.
const TTL_SECONDS: i64 = 2;

pub(super) struct Workload {
    /// The chance of a call in each step.
    intensity: f64,
    leases: bool,
    watcher: Watcher,
}

impl Workload {
    pub(super) fn new(cluster: &mut Cluster) -> Self {
        let random = &mut cluster.random;
        Self {
            intensity: pick(random, &[0.1, 0.4, 0.8]),
            leases: random.random_ratio(1, 5),
            watcher: Watcher::new(0),
        }
    }

    pub(super) fn step(&mut self, cluster: &mut Cluster) {
        let host = cluster.random.random_range(0..cluster.hosts.len());
        if cluster.random.random_ratio(1, 8) {
            self.watcher.host = host;
            self.watcher.read(cluster);
        }
        if self.leases && cluster.random.random_ratio(1, 5) {
            cluster.expire_overdue_leases();
        }
        if !cluster.random.random_bool(self.intensity) {
            return;
        }

        let key = pick(&mut cluster.random, &KEYS);
        let lease = cluster.random.random_range(1..=3);

        // The width of each range is the call's weight.
        let weights = if self.leases { 120 } else { 100 };
        match cluster.random.random_range(0..weights) {
            0..45 => cluster.put(host, key),
            45..50 => cluster.delete(host, key),
            50..94 => cluster.get(host, key),
            94..96 => cluster.compact(host),
            96..98 => cluster.mark(host),
            98..100 => cluster.take_snapshot(host),
            100..108 => cluster.grant(host, lease, TTL_SECONDS),
            108..112 => cluster.renew(host, lease),
            112..116 => cluster.put_with(host, key, 0, lease),
            _ => cluster.expire(host),
        };
    }

    /// Requires that the leases, which nobody renews now, end, and that the watch gets to the end
    /// of the log.
    pub(super) fn finish(mut self, cluster: &mut Cluster) {
        cluster.eventually("the leases have expired", |cluster| {
            if cluster.has_leases() {
                cluster.expire_overdue_leases();
                cluster.run_for(secs(1) / 4);
            }
            !cluster.has_leases()
        });
        self.watcher.read(cluster);
        self.watcher.disconnect();
        self.watcher.host = cluster.members()[0];
        cluster.eventually("the watch has seen everything", |cluster| {
            self.watcher.read(cluster);
            self.watcher.has_seen_everything(cluster)
        });
    }
}
