//! Installs the Helm chart.

use std::path::PathBuf;

use anyhow::Result;
use tokio::sync::OnceCell;

use crate::{Namespace, helm, kubectl, repository};

/// The chart's directory.
pub fn chart() -> PathBuf {
    repository("helm/baxos")
}

/// Installs the chart's CRDs, once a process.
///
/// They are marked as belonging to the release that the quick start makes, so suites may run in any
/// order.
pub async fn install_crds() -> Result<()> {
    static DONE: OnceCell<()> = OnceCell::const_new();
    let install = async || {
        let crds = helm("template baxos --show-only templates/crds.yaml")
            .arg(chart())
            .await?;
        let owner = "meta.helm.sh/release-name=baxos meta.helm.sh/release-namespace=baxos-system";
        let owned = kubectl("annotate --local -o json -f -")
            .words(owner)
            .stdin(crds)
            .await?;
        kubectl("apply --server-side --force-conflicts --field-manager helm -f -")
            .stdin(owned.clone())
            .await?;
        // `kubectl wait` fails, rather than waits, while a new CRD has no conditions at all.
        crate::eventually("the CRDs", async || {
            kubectl("wait --for condition=Established -f -")
                .stdin(owned.clone())
                .await
        })
        .await
        .map(drop)
    };
    DONE.get_or_try_init(install).await.copied()
}

impl Namespace {
    /// Installs or upgrades an operator in this namespace that watches no other, so that tests stay
    /// apart.
    ///
    /// `flags` go to Helm, such as `--set replicas=2`. The Deployment is `baxos-operator`.
    pub async fn install_operator(&self, flags: &str) -> Result<()> {
        install_crds().await?;
        let confined = format!(
            "--set crds.install=false --set watchNamespaces={{{}}}",
            self.name()
        );
        let install = self
            .helm("upgrade --install baxos")
            .arg(chart())
            .words(&confined)
            // The nodes share a few cores, on which a pod's CPU request is its weight. With the
            // chart's small one, the operator would wait behind the replicas of every other test.
            .words("--set resources.requests.cpu=100m");
        install.words(flags).await?;
        self.kubectl("rollout status deployment/baxos-operator --timeout 180s")
            .await
            .map(drop)
    }
}
