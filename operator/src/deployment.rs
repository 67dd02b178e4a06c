//! The operator's own Deployment, which tells whether another operator will follow this one.

use std::time::Duration;

use anyhow::Context as _;
use k8s_openapi::api::{apps::v1::Deployment, core::v1::Namespace};
use kube::{Api, Client, api::DeleteParams};
use tokio::time::timeout;

use crate::is_deleted;

/// The process is being stopped, and the rest of its grace period is for ending attacks.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct OwnDeployment {
    client: Client,
    name: String,
}

impl OwnDeployment {
    pub(crate) fn new(client: Client, name: String) -> Self {
        Self { client, name }
    }

    pub(crate) async fn delete(&self) -> anyhow::Result<()> {
        let params = DeleteParams::background();
        let deleted = self.api().delete_opt(&self.name, &params).await;
        deleted.with_context(|| format!("cannot delete the Deployment {}", self.name))?;
        Ok(())
    }

    /// It is known to want no more pods, so no operator will follow this one.
    pub(crate) async fn is_shutting_down(&self) -> bool {
        let answer = timeout(LOOKUP_TIMEOUT, self.wants_no_pods()).await;
        matches!(answer, Ok(Ok(true)))
    }

    async fn wants_no_pods(&self) -> kube::Result<bool> {
        // A namespace that is deleted loses its pods first, and all else after them.
        let namespaces = Api::<Namespace>::all(self.client.clone());
        let own_namespace = self.client.default_namespace();
        let namespace = namespaces.get_metadata(own_namespace).await?;

        let stored = self.api().get_opt(&self.name).await?;
        let live = stored.filter(|stored| !is_deleted(stored));
        let replicas = live.and_then(|live| live.spec?.replicas).unwrap_or(0);
        Ok(is_deleted(&namespace) || replicas == 0)
    }

    fn api(&self) -> Api<Deployment> {
        Api::default_namespaced(self.client.clone())
    }
}
