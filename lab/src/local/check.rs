//! What the manifests need of each other and of this machine, judged before anything starts.

use anyhow::{Context, Result, anyhow, ensure};
use baxos_crds::{
    attack::{Attack, guard_majority},
    cluster::BaxosCluster,
};
use kube::ResourceExt;

use super::Manifests;
use crate::testbed::{Proxies, identities};

impl Manifests {
    pub(super) fn check(&self) -> Result<()> {
        for found in &self.attacks {
            let spec = &found.resource.spec;
            let check = || check_attack(&spec.attack, self.target(&spec.cluster)?).context("spec");
            check().with_context(|| found.origin.clone())?;
        }
        for found in &self.experiments {
            let spec = &found.resource.spec;
            let check = || {
                let cluster = self.target(&spec.cluster)?;
                let (needed, given) = (
                    spec.workload.state_machine(),
                    cluster.spec.state_machine.kind(),
                );
                ensure!(
                    needed == given,
                    "spec.workload: it is for {needed}, and {} runs {given}",
                    spec.cluster
                );
                spec.attacks
                    .iter()
                    .enumerate()
                    .try_for_each(|(index, timed)| {
                        check_attack(&timed.attack, cluster)
                            .with_context(|| format!("spec.attacks[{index}]"))
                    })
            };
            check().with_context(|| found.origin.clone())?;
        }
        ensure!(
            !self.clusters.is_empty(),
            "the manifests hold no BaxosCluster"
        );
        Ok(())
    }

    fn target(&self, name: &str) -> Result<&BaxosCluster> {
        let cluster = self
            .clusters
            .iter()
            .map(|found| &found.resource)
            .find(|cluster| cluster.name_any() == name);
        let missing = || {
            format!(
                "spec.cluster: the BaxosCluster {name} is not among the manifests; add it with -f"
            )
        };
        let cluster = cluster.with_context(missing)?;
        ensure!(
            cluster.spec.experiments.enabled,
            "spec.cluster: {name} has not set experiments.enabled"
        );
        Ok(cluster)
    }

    /// What was asked for, and will not be so.
    pub(super) fn caveats(&self) -> Vec<String> {
        let mut caveats: Vec<_> = self
            .skipped
            .iter()
            .map(|origin| format!("{origin} is skipped"))
            .collect();
        for found in &self.clusters {
            let (spec, links) = (&found.resource.spec, &found.resource.spec.experiments);
            let ignored = [
                (
                    spec.image.is_some(),
                    "image is ignored: the replicas run this binary",
                ),
                (
                    spec.tls.clients,
                    "tls is ignored: clients use plain TCP on loopback",
                ),
                (
                    spec.network_policy.is_some(),
                    "networkPolicy is ignored: any local process can connect",
                ),
                (
                    spec.backup.is_some(),
                    "backup is ignored: use `baxos snapshot save`",
                ),
                (
                    spec.restore_from.is_some(),
                    "restoreFrom is ignored: the cluster starts empty",
                ),
                (
                    spec.pod.resources.is_some(),
                    "pod.resources is ignored: the replicas share this machine freely",
                ),
                (
                    links.wan.is_some() && !links.enabled,
                    "experiments.wan is ignored without experiments.enabled",
                ),
            ];
            let ignored = ignored.into_iter().filter(|(given, _)| *given);
            caveats.extend(ignored.map(|(_, caveat)| format!("{}: spec.{caveat}", found.origin)));
        }
        caveats
    }
}

fn check_attack(attack: &Attack, cluster: &BaxosCluster) -> Result<()> {
    Proxies::can_emulate(attack.effect())?;
    let members = identities(cluster);
    let names: Vec<_> = members.iter().map(|member| member.name.as_str()).collect();
    let victims = attack.target.choose(&members, Some(names[0]), 0);
    ensure!(
        !victims.is_empty(),
        "the target matches none of {}",
        names.join(", ")
    );
    ensure!(
        !attack.links(&victims, &members).is_empty(),
        "the partition cuts no link between {}",
        names.join(", ")
    );
    if !attack.allow_majority {
        guard_majority(members.len(), &victims, &[]).map_err(|refusal| anyhow!(refusal))?;
    }
    Ok(())
}
