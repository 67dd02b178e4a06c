//! What all controllers share.

use k8s_openapi::{
    NamespaceResourceScope, api::core::v1::Event, apimachinery::pkg::apis::meta::v1::Time,
};
use kube::{Api, Client, Resource, ResourceExt, api::ObjectMeta};

use crate::metrics::Metrics;

/// The operator's client, settings and metrics. It holds nothing about any resource.
pub(crate) struct Context {
    pub(crate) client: Client,
    /// The Baxos image, for clusters that name none.
    pub(crate) image: String,
    /// The DNS suffix of Services.
    pub(crate) cluster_domain: String,
    /// This operator's name in the Lease and in events.
    pub(crate) identity: String,
    pub(crate) metrics: Metrics,
}

/// Why a pass failed, in the form that kube's controller wants.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(crate) struct Failure(#[from] anyhow::Error);

impl Context {
    pub(crate) fn api<K>(&self, namespace: &str) -> Api<K>
    where
        K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
    {
        Api::namespaced(self.client.clone(), namespace)
    }

    /// Logs a transition, and shows it in `kubectl describe`. No pass fails for want of an event.
    pub(crate) async fn announce<K>(&self, object: &K, warning: bool, reason: &str, message: &str)
    where
        K: Resource<DynamicType = ()>,
    {
        let namespace = object.namespace().unwrap_or_default();
        let name = object.name_any();
        if warning {
            tracing::warn!(namespace, name, reason, "{message}");
        } else {
            tracing::info!(namespace, name, reason, "{message}");
        }

        let now = Some(Time(jiff::Timestamp::now()));
        let event = Event {
            metadata: ObjectMeta {
                generate_name: Some(format!("{name}-")),
                ..ObjectMeta::default()
            },
            involved_object: object.object_ref(&()),
            type_: Some(if warning { "Warning" } else { "Normal" }.to_owned()),
            reason: Some(reason.to_owned()),
            message: Some(message.to_owned()),
            reporting_component: Some("baxos-operator".to_owned()),
            reporting_instance: Some(self.identity.clone()),
            first_timestamp: now.clone(),
            last_timestamp: now,
            count: Some(1),
            ..Event::default()
        };

        let events = self.api(&namespace);
        if let Err(error) = events.create(&Default::default(), &event).await {
            tracing::debug!(%error, "cannot publish an event");
        }
    }
}

/// An error in words for a status, without the debugging dump that kube adds to the API server's
/// message.
pub(crate) fn explain(error: &anyhow::Error) -> String {
    let mut parts = Vec::new();
    for cause in error.chain() {
        if let Some(kube::Error::Api(status)) = cause.downcast_ref() {
            parts.push(status.message.clone());
            break;
        }
        parts.push(cause.to_string());
    }
    parts.join(": ")
}
