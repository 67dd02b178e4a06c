//! The operator's own Deployment, which tells whether another operator will follow this one.

use std::time::Duration;

use anyhow::Context as _;
use k8s_openapi::api::{apps::v1::Deployment, core::v1::Namespace};
use kube::{Api, Client, api::DeleteParams};
use tokio::time::timeout;

use crate::is_deleted;

const PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct OwnDeployment {
    client: Client,
    name: String,
}

impl OwnDeployment {
    pub(crate) fn new(client: Client, name: String) -> Self {
        Self { client, name }
    }

    pub(crate) async fn delete(&self) -> anyhow::Result<()> {
        let deleted = self
            .api()
            .delete_opt(&self.name, &DeleteParams::background())
            .await;
        deleted
            .map(drop)
            .with_context(|| format!("cannot delete the Deployment {}", self.name))
    }

    /// It is known to want no more pods. A namespace that is deleted loses its pods first, and all else after them.
    pub(crate) async fn is_going(&self) -> bool {
        let look = async {
            let namespaces = Api::<Namespace>::all(self.client.clone());
            let namespace = namespaces
                .get_metadata(self.client.default_namespace())
                .await?;
            let stored = self
                .api()
                .get_opt(&self.name)
                .await?
                .filter(|stored| !is_deleted(stored));
            let replicas = stored.and_then(|stored| stored.spec?.replicas).unwrap_or(0);
            kube::Result::<bool>::Ok(is_deleted(&namespace) || replicas == 0)
        };
        matches!(timeout(PATIENCE, look).await, Ok(Ok(true)))
    }

    fn api(&self) -> Api<Deployment> {
        Api::default_namespaced(self.client.clone())
    }
}
