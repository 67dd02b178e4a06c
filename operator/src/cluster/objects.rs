//! Reads and writes the objects that a cluster owns, never another's, and only when they differ.

use anyhow::{Context as _, bail, ensure};
use baxos_crds::{cluster::BaxosCluster, names::CLUSTER_LABEL};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{
    ApiResource, DeleteParams, DynamicObject, ListParams, ObjectMeta, Patch, PatchParams,
};
use kube::api::{Preconditions, PropagationPolicy};
use kube::{Api, Resource, ResourceExt};
use serde_json::{Value, json};

use super::{Pass, drift::is_edited, render::hash};
use crate::{is_deleted, report::MANAGER};

/// A hash of what the operator last wrote.
const HASH: &str = "baxos.dev/hash";

pub(super) fn annotation<'a>(metadata: &'a ObjectMeta, key: &str) -> Option<&'a str> {
    metadata.annotations.as_ref()?.get(key).map(String::as_str)
}

/// Deletes only the very object that was observed, and not a later one of the same name.
pub(super) fn only(uid: &str, propagation: PropagationPolicy) -> DeleteParams {
    let preconditions = Some(Preconditions {
        uid: Some(uid.to_owned()),
        resource_version: None,
    });
    DeleteParams {
        preconditions,
        propagation_policy: Some(propagation),
        ..DeleteParams::default()
    }
}

/// Objects of one kind, untyped.
pub(super) struct Objects<'a> {
    pass: &'a Pass<'a>,
    kind: ApiResource,
    pub(super) api: Api<DynamicObject>,
}

impl Pass<'_> {
    pub(super) fn objects<K: Resource<DynamicType = ()>>(&self) -> Objects<'_> {
        let kind = ApiResource::erase::<K>(&());
        Objects {
            pass: self,
            api: Api::namespaced_with(self.context.client.clone(), &self.namespace, &kind),
            kind,
        }
    }

    pub(super) fn labelled(&self) -> ListParams {
        ListParams::default().labels(&format!("{CLUSTER_LABEL}={}", self.name))
    }

    pub(super) fn owner(&self) -> OwnerReference {
        self.cluster
            .controller_owner_ref(&())
            .expect("a stored resource has a name and a uid")
    }

    pub(super) fn owns(&self, object: &ObjectMeta) -> bool {
        object
            .owner_references
            .iter()
            .flatten()
            .any(|owner| Some(&owner.uid) == self.cluster.metadata.uid.as_ref())
    }

    /// It belongs to an earlier resource of this name.
    pub(super) fn is_leftover(&self, object: &ObjectMeta) -> bool {
        !self.owns(object)
            && object
                .owner_references
                .iter()
                .flatten()
                .any(|owner| owner.kind == BaxosCluster::kind(&()))
    }
}

impl Objects<'_> {
    /// Makes the cluster's objects of this kind be `wanted`.
    pub(super) async fn sync(&self, wanted: Vec<Value>) -> anyhow::Result<()> {
        let present = self.api.list_metadata(&self.pass.labelled()).await?.items;
        for object in &wanted {
            let existing = present
                .iter()
                .find(|other| object["metadata"]["name"] == other.name_any());
            let current = |other: &ObjectMeta| {
                self.pass.owns(other)
                    && annotation(other, HASH) == Some(&hash(object))
                    && !is_edited(other, object)
            };
            if !existing.is_some_and(|other| current(&other.metadata)) {
                self.put(
                    object.clone(),
                    existing.and_then(|other| other.metadata.uid.as_deref()),
                )
                .await?;
            }
        }
        for object in present
            .iter()
            .filter(|object| self.pass.owns(&object.metadata))
        {
            let name = object.name_any();
            if !is_deleted(object) && wanted.iter().all(|it| it["metadata"]["name"] != name) {
                self.delete(&name, &object.uid().unwrap_or_default())
                    .await?;
            }
        }
        Ok(())
    }

    /// Applies an object, in the place of the one with the uid `replaces`, or where there is none.
    pub(super) async fn put(
        &self,
        mut object: Value,
        replaces: Option<&str>,
    ) -> anyhow::Result<()> {
        let (kind, name) = (
            &self.kind.kind,
            object["metadata"]["name"]
                .as_str()
                .unwrap_or_default()
                .to_owned(),
        );
        object["metadata"]["annotations"][HASH] = hash(&object).into();
        object["metadata"]["labels"][CLUSTER_LABEL] = self.pass.name.clone().into();
        object["metadata"]["labels"]["app.kubernetes.io/managed-by"] = MANAGER.into();
        if let Some(existing) = self
            .api
            .get_metadata_opt(&name)
            .await?
            .map(|existing| existing.metadata)
        {
            ensure!(
                !self.pass.is_leftover(&existing),
                "the {kind} {name} still belongs to another cluster"
            );
            if existing.uid.as_deref() != replaces {
                ensure!(
                    self.pass.owns(&existing),
                    "there is already a {kind} {name}, which is not this cluster's"
                );
                // This pass has not seen it, and so must not write over it. The next will.
                let labels = json!({"metadata": {"labels": object["metadata"]["labels"]}});
                self.amend(&name, &existing.uid.unwrap_or_default(), labels)
                    .await?;
                bail!("the {kind} {name} had lost its labels");
            }
        }
        object["metadata"]["ownerReferences"] = json!([self.pass.owner()]);
        if let Some(uid) = replaces {
            object["metadata"]["uid"] = uid.into();
        }
        object["apiVersion"] = self.kind.api_version.clone().into();
        object["kind"] = kind.clone().into();
        let (forced, patch) = (PatchParams::apply(MANAGER).force(), Patch::Apply(&object));
        let mut applied = self.api.patch_metadata(&name, &forced, &patch).await;
        // An apply keeps what a hand edit added, which may clash with ours, as a probe's second handler does.
        if matches!(&applied, Err(kube::Error::Api(status)) if status.code == 422)
            && let Some(uid) = replaces
            && self.replace_spec(&name, uid, &object["spec"]).await.is_ok()
        {
            let message = format!(
                "an edit of the {kind} {name} clashed with the operator's fields, so its spec was reset"
            );
            self.pass
                .context
                .announce(self.pass.cluster, true, "SpecReset", &message)
                .await;
            applied = self.api.patch_metadata(&name, &forced, &patch).await;
        }
        applied
            .map(drop)
            .with_context(|| format!("cannot write the {kind} {name}"))
    }

    async fn replace_spec(&self, name: &str, uid: &str, spec: &Value) -> anyhow::Result<()> {
        let operations = serde_json::from_value(json!([
            {"op": "test", "path": "/metadata/uid", "value": uid},
            {"op": "replace", "path": "/spec", "value": spec},
        ]))?;
        let parameters = PatchParams {
            field_manager: Some(MANAGER.to_owned()),
            ..PatchParams::default()
        };
        self.api
            .patch_metadata(name, &parameters, &Patch::<()>::Json(operations))
            .await?;
        Ok(())
    }

    /// A strategic merge patch of the very object that was observed.
    pub(super) async fn amend(
        &self,
        name: &str,
        uid: &str,
        mut patch: Value,
    ) -> anyhow::Result<()> {
        patch["metadata"]["uid"] = uid.into();
        let parameters = PatchParams {
            field_manager: Some(MANAGER.to_owned()),
            ..PatchParams::default()
        };
        self.api
            .patch_metadata(name, &parameters, &Patch::Strategic(patch))
            .await?;
        Ok(())
    }

    pub(super) async fn delete(&self, name: &str, uid: &str) -> anyhow::Result<()> {
        self.api
            .delete_opt(name, &only(uid, PropagationPolicy::Background))
            .await?;
        Ok(())
    }
}
