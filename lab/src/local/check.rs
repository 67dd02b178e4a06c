//! What the manifests need of each other and of this machine, judged before anything starts.

use anyhow::{Context, Result, bail, ensure};
use baxos_crds::{
    attack::{Attack, BaxosAttackSpec},
    cluster::{BaxosCluster, BaxosClusterSpec},
    experiment::BaxosExperimentSpec,
};
use baxos_experiment::victims::ClusterView;
use kube::ResourceExt;

use super::Manifests;
use crate::testbed::{Proxies, identities};

impl Manifests {
    /// An error names the first attack or experiment that cannot run here.
    pub(super) fn check(&self) -> Result<()> {
        for found in &self.attacks {
            self.check_attack(&found.resource.spec)
                .with_context(|| found.origin.clone())?;
        }
        for found in &self.experiments {
            self.check_experiment(&found.resource.spec)
                .with_context(|| found.origin.clone())?;
        }
        ensure!(
            !self.clusters.is_empty(),
            "the manifests hold no BaxosCluster"
        );
        Ok(())
    }

    fn check_attack(&self, spec: &BaxosAttackSpec) -> Result<()> {
        let cluster = self.target(&spec.cluster)?;
        check_fault(&spec.attack, cluster).context("spec")
    }

    fn check_experiment(&self, spec: &BaxosExperimentSpec) -> Result<()> {
        let cluster = self.target(&spec.cluster)?;
        let needed = spec.workload.state_machine();
        let given = cluster.spec.state_machine.kind();
        ensure!(
            needed == given,
            "spec.workload: it is for {needed}, and {} runs {given}",
            spec.cluster
        );

        for (index, timed) in spec.attacks.iter().enumerate() {
            check_fault(&timed.attack, cluster)
                .with_context(|| format!("spec.attacks[{index}]"))?;
        }
        Ok(())
    }

    /// The cluster of this name, if it may be attacked.
    fn target(&self, name: &str) -> Result<&BaxosCluster> {
        let mut clusters = self.clusters.iter().map(|found| &found.resource);
        let Some(cluster) = clusters.find(|cluster| cluster.name_any() == name) else {
            bail!(
                "spec.cluster: the BaxosCluster {name} is not among the manifests; add it with -f"
            );
        };
        ensure!(
            cluster.spec.experiments.enabled,
            "spec.cluster: {name} has not set experiments.enabled"
        );
        Ok(cluster)
    }

    /// What was asked for, and will not be so.
    pub(super) fn caveats(&self) -> Vec<String> {
        let mut caveats = Vec::new();
        for origin in &self.skipped {
            caveats.push(format!("{origin} is skipped"));
        }
        for found in &self.clusters {
            for caveat in ignored_fields(&found.resource.spec) {
                caveats.push(format!("{}: spec.{caveat}", found.origin));
            }
        }
        caveats
    }
}

fn ignored_fields(spec: &BaxosClusterSpec) -> Vec<&'static str> {
    let mut ignored = Vec::new();
    if spec.image.is_some() {
        ignored.push("image is ignored: the replicas run this binary");
    }
    if spec.tls.clients {
        ignored.push("tls is ignored: clients use plain TCP on loopback");
    }
    if spec.network_policy.is_some() {
        ignored.push("networkPolicy is ignored: any local process can connect");
    }
    if spec.backup.is_some() {
        ignored.push("backup is ignored: use `baxos snapshot save`");
    }
    if spec.restore_from.is_some() {
        ignored.push("restoreFrom is ignored: the cluster starts empty");
    }
    if spec.pod.resources.is_some() {
        ignored.push("pod.resources is ignored: the replicas share this machine freely");
    }
    if spec.experiments.wan.is_some() && !spec.experiments.enabled {
        ignored.push("experiments.wan is ignored without experiments.enabled");
    }
    ignored
}

/// An error unless the first pulse could act on the cluster at its best: all replicas up, and one
/// of them proposing.
fn check_fault(attack: &Attack, cluster: &BaxosCluster) -> Result<()> {
    Proxies::can_emulate(attack.effect())?;

    let replicas = identities(cluster);
    let healthy = ClusterView {
        proposer: replicas.first().map(|first| first.name.clone()),
        replicas,
        down: Vec::new(),
    };
    healthy.choose_victims(attack, 0, &[])?;
    Ok(())
}
