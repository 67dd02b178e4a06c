//! Turns a typed object into the JSON that is hashed, compared and applied.
//!
//! Neither function may change its output for an object that an earlier release rendered: a new
//! hash of a pod template restarts every member.

use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

/// In hex digits. The hash only has to tell one version of an object from the next.
const HASH_LENGTH: usize = 16;

/// The fields that `object` sets, without `apiVersion` and `kind`.
///
/// An empty list counts as not set, and an empty map as set: `emptyDir: {}` has a meaning.
pub(in crate::cluster) fn manifest(object: &impl Serialize) -> Value {
    let mut manifest = json!(object);
    remove_type(&mut manifest);

    // k8s-openapi also writes the type of an embedded claim, which is no part of a volume template.
    if let Some(Value::Array(claims)) = manifest.pointer_mut("/spec/volumeClaimTemplates") {
        claims.iter_mut().for_each(remove_type);
    }

    remove_unset(&mut manifest);
    manifest
}

/// A short digest that does not depend on the order of keys.
pub(in crate::cluster) fn hash(manifest: &Value) -> String {
    let mut sorted = manifest.clone();
    sorted.sort_all_objects();

    let mut digest = format!("{:x}", Sha256::digest(sorted.to_string()));
    digest.truncate(HASH_LENGTH);
    digest
}

fn remove_type(object: &mut Value) {
    if let Value::Object(fields) = object {
        fields.remove("apiVersion");
        fields.remove("kind");
    }
}

/// A list that a later release adds then restarts no pod that does not use it.
fn remove_unset(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.values_mut().for_each(remove_unset);
            fields.retain(|_, field| !field.is_null() && *field != json!([]));
        }
        Value::Array(items) => items.iter_mut().for_each(remove_unset),
        _ => {}
    }
}
