//! Reads and writes the objects that a cluster owns, never another's, and only when they differ.

use anyhow::{Context as _, bail, ensure};
use baxos_crds::{cluster::BaxosCluster, names::CLUSTER_LABEL};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{
    ApiResource, DeleteParams, DynamicObject, ListParams, ObjectMeta, Patch, PatchParams,
    Preconditions, PropagationPolicy,
};
use kube::{Api, Resource, ResourceExt};
use serde::Serialize;
use serde_json::{Value, json};

use super::render::{hash, manifest};
use super::{Reconciler, drift::is_edited};
use crate::{is_deleted, report::MANAGER};

/// A hash of what the operator last wrote.
const HASH: &str = "baxos.dev/hash";
/// The API server's answer to an object that fails its validation.
const UNPROCESSABLE: u16 = 422;

pub(super) fn annotation<'a>(metadata: &'a ObjectMeta, key: &str) -> Option<&'a str> {
    metadata.annotations.as_ref()?.get(key).map(String::as_str)
}

/// Deletes only the very object that was observed, and not a later one of the same name.
pub(super) fn delete_params(uid: &str, propagation: PropagationPolicy) -> DeleteParams {
    DeleteParams {
        preconditions: Some(Preconditions {
            uid: Some(uid.to_owned()),
            resource_version: None,
        }),
        propagation_policy: Some(propagation),
        ..DeleteParams::default()
    }
}

/// Objects of one kind. They are untyped, so that this code is compiled once for all kinds.
pub(super) struct Objects<'a> {
    reconciler: &'a Reconciler<'a>,
    kind: ApiResource,
    pub(super) api: Api<DynamicObject>,
}

impl Reconciler<'_> {
    /// The typed API of the cluster's namespace, for reading.
    pub(super) fn api<K>(&self) -> Api<K>
    where
        K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
    {
        self.context.api(&self.namespace)
    }

    pub(super) fn objects<K: Resource<DynamicType = ()>>(&self) -> Objects<'_> {
        let kind = ApiResource::erase::<K>(&());
        Objects {
            reconciler: self,
            api: Api::namespaced_with(self.context.client.clone(), &self.namespace, &kind),
            kind,
        }
    }

    /// Makes the cluster's objects of this kind be `wanted`, and deletes its others.
    pub(super) async fn sync<K>(&self, wanted: impl IntoIterator<Item = K>) -> anyhow::Result<()>
    where
        K: Resource<DynamicType = ()> + Serialize,
    {
        let wanted = Vec::from_iter(wanted.into_iter().map(|object| manifest(&object)));
        self.objects::<K>().sync(&wanted).await
    }

    /// Lists what has the cluster's label.
    pub(super) fn labelled(&self) -> ListParams {
        ListParams::default().labels(&format!("{CLUSTER_LABEL}={}", self.name))
    }

    pub(super) fn owner(&self) -> OwnerReference {
        self.cluster
            .controller_owner_ref(&())
            .expect("a stored resource has a name and a uid")
    }

    pub(super) fn owns(&self, object: &ObjectMeta) -> bool {
        let mut owners = object.owner_references.iter().flatten();
        owners.any(|owner| Some(&owner.uid) == self.cluster.metadata.uid.as_ref())
    }

    /// It belongs to an earlier resource of this name.
    pub(super) fn is_leftover(&self, object: &ObjectMeta) -> bool {
        let mut owners = object.owner_references.iter().flatten();
        !self.owns(object) && owners.any(|owner| owner.kind == BaxosCluster::kind(&()))
    }
}

impl Objects<'_> {
    async fn sync(&self, wanted: &[Value]) -> anyhow::Result<()> {
        let present = self.api.list_metadata(&self.reconciler.labelled()).await?;

        for object in wanted {
            let live = present.iter().find(|it| it.name_any() == name_of(object));
            match live.map(|live| &live.metadata) {
                Some(live) if self.is_current(live, object) => {}
                Some(live) => self.put(object.clone(), live.uid.as_deref()).await?,
                None => self.put(object.clone(), None).await?,
            }
        }

        for live in &present {
            let name = live.name_any();
            let is_wanted = wanted.iter().any(|object| name_of(object) == name);
            if !is_wanted && self.reconciler.owns(&live.metadata) && !is_deleted(live) {
                self.delete(&name, &live.uid().unwrap_or_default()).await?;
            }
        }
        Ok(())
    }

    fn is_current(&self, live: &ObjectMeta, wanted: &Value) -> bool {
        self.reconciler.owns(live)
            && annotation(live, HASH) == Some(&hash(wanted))
            && !is_edited(live, wanted)
    }

    /// Applies a [`manifest`], in the place of the object with the uid `replaces`, or where there
    /// is none.
    pub(super) async fn put(
        &self,
        mut object: Value,
        replaces: Option<&str>,
    ) -> anyhow::Result<()> {
        let kind = &self.kind.kind;
        let name = name_of(&object).to_owned();
        let hash = hash(&object);

        let metadata = &mut object["metadata"];
        metadata["annotations"][HASH] = hash.into();
        metadata["labels"][CLUSTER_LABEL] = self.reconciler.name.clone().into();
        metadata["labels"]["app.kubernetes.io/managed-by"] = MANAGER.into();
        self.check_name(&name, replaces, &metadata["labels"])
            .await?;

        metadata["ownerReferences"] = json!([self.reconciler.owner()]);
        if let Some(uid) = replaces {
            metadata["uid"] = uid.into();
        }
        object["apiVersion"] = self.kind.api_version.clone().into();
        object["kind"] = kind.clone().into();

        let mut applied = self.force_apply(&name, &object).await;
        // An apply keeps what a hand edit added, which may clash with ours, as a probe's second
        // handler does.
        if matches!(&applied, Err(kube::Error::Api(status)) if status.code == UNPROCESSABLE)
            && let Some(uid) = replaces
            && self.replace_spec(&name, uid, &object["spec"]).await.is_ok()
        {
            let message = format!(
                "an edit of the {kind} {name} clashed with the operator's fields, \
                 so its spec was reset"
            );
            self.reconciler.warn("SpecReset", &message).await;
            applied = self.force_apply(&name, &object).await;
        }
        applied.with_context(|| format!("cannot write the {kind} {name}"))
    }

    /// Fails unless `name` is free, or is that of the object with the uid `replaces`.
    async fn check_name(
        &self,
        name: &str,
        replaces: Option<&str>,
        labels: &Value,
    ) -> anyhow::Result<()> {
        let kind = &self.kind.kind;
        let Some(live) = self.api.get_metadata_opt(name).await? else {
            return Ok(());
        };
        let live = live.metadata;

        ensure!(
            !self.reconciler.is_leftover(&live),
            "the {kind} {name} still belongs to another cluster"
        );
        if live.uid.as_deref() == replaces {
            return Ok(());
        }
        ensure!(
            self.reconciler.owns(&live),
            "there is already a {kind} {name}, which is not this cluster's"
        );

        // This pass has not seen it, and so must not write over it. With its labels, the next will.
        let patch = json!({"metadata": {"labels": labels}});
        self.patch(name, &live.uid.unwrap_or_default(), patch)
            .await?;
        bail!("the {kind} {name} had lost its labels")
    }

    async fn force_apply(&self, name: &str, object: &Value) -> kube::Result<()> {
        let forced = PatchParams::apply(MANAGER).force();
        let patch = Patch::Apply(object);
        self.api.patch_metadata(name, &forced, &patch).await?;
        Ok(())
    }

    async fn replace_spec(&self, name: &str, uid: &str, spec: &Value) -> anyhow::Result<()> {
        let operations = serde_json::from_value(json!([
            {"op": "test", "path": "/metadata/uid", "value": uid},
            {"op": "replace", "path": "/spec", "value": spec},
        ]))?;
        let patch = Patch::<()>::Json(operations);
        self.api.patch_metadata(name, &as_manager(), &patch).await?;
        Ok(())
    }

    /// A strategic merge patch of the very object that was observed.
    pub(super) async fn patch(
        &self,
        name: &str,
        uid: &str,
        mut patch: Value,
    ) -> anyhow::Result<()> {
        patch["metadata"]["uid"] = uid.into();
        let patch = Patch::Strategic(patch);
        self.api.patch_metadata(name, &as_manager(), &patch).await?;
        Ok(())
    }

    /// Deletes the very object that was observed, and what it owns.
    pub(super) async fn delete(&self, name: &str, uid: &str) -> anyhow::Result<()> {
        let params = delete_params(uid, PropagationPolicy::Background);
        self.api.delete_opt(name, &params).await?;
        Ok(())
    }
}

fn name_of(manifest: &Value) -> &str {
    manifest["metadata"]["name"].as_str().unwrap_or_default()
}

fn as_manager() -> PatchParams {
    PatchParams {
        field_manager: Some(MANAGER.to_owned()),
        ..PatchParams::default()
    }
}
