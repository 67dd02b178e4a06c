//! Notices a hand edit without a write, and without comparing values.
//!
//! Values cannot be compared, since the API server adds defaults and rewrites quantities, and
//! webhooks rewrite what they like. But whoever changes or removes a field takes it out of the
//! operator's entry in `managedFields`.

use kube::api::ObjectMeta;
use serde_json::{Map, Value};

use crate::report::MANAGER;

/// Someone has changed or removed a field of `wanted`. Fields that others have added do not count.
pub(super) fn is_edited(live: &ObjectMeta, wanted: &Value) -> bool {
    let Some(owned) = applied_fields(live) else {
        return true;
    };
    let owned_labels = &owned["f:metadata"]["f:labels"];
    let wanted_labels = &wanted["metadata"]["labels"];
    !covers(&owned["f:spec"], &wanted["spec"]) || !covers(owned_labels, wanted_labels)
}

/// The fields that the operator owns through server-side apply.
fn applied_fields(live: &ObjectMeta) -> Option<&Value> {
    let mut entries = live.managed_fields.iter().flatten();
    let ours = entries.find(|entry| {
        entry.manager.as_deref() == Some(MANAGER) && entry.operation.as_deref() == Some("Apply")
    })?;
    ours.fields_v1.as_ref().map(|fields| &fields.0)
}

/// Every field of `wanted` is in `owned`, which is in the notation of `fieldsV1`: `f:NAME` for a
/// field, and `k:{...}` for the item of a list that has these keys.
fn covers(owned: &Value, wanted: &Value) -> bool {
    let Some(parts) = owned.as_object() else {
        return is_empty(wanted);
    };
    // It is owned as a whole.
    if parts.is_empty() {
        return true;
    }

    match wanted {
        Value::Object(fields) => fields
            .iter()
            .all(|(name, field)| covers(&owned[format!("f:{name}")], field)),
        Value::Array(items) => items.iter().all(|item| covers_item(parts, item)),
        _ => true,
    }
}

fn covers_item(owned: &Map<String, Value>, item: &Value) -> bool {
    let mut parts = owned.iter();
    parts.any(|(key, part)| is_key_of(key, item) && covers(part, item))
}

/// A key may have more fields than its item, such as a port's default protocol.
fn is_key_of(key: &str, item: &Value) -> bool {
    let Some(Ok(fields)) = key
        .strip_prefix("k:")
        .map(serde_json::from_str::<Map<_, _>>)
    else {
        return false;
    };
    let mut fields = fields.iter();
    fields.all(|(name, value)| item.get(name).is_none_or(|own| own == value))
}

fn is_empty(value: &Value) -> bool {
    match value {
        Value::Object(fields) => fields.values().all(is_empty),
        Value::Array(items) => items.is_empty(),
        scalar => scalar.is_null(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const PORT: &str = r#"k:{"port":2379,"protocol":"TCP"}"#;

    fn edited(manager: &str, owned: Value) -> bool {
        let entry =
            json!({"manager": manager, "operation": "Apply", "fieldsV1": {"f:spec": owned}});
        let live = serde_json::from_value(json!({"managedFields": [entry]})).unwrap();
        let ports = json!([{"name": "client", "port": 2379}]);
        let spec = json!({"selector": {"a": "b"}, "ports": ports, "unset": {}});
        is_edited(&live, &json!({"spec": spec}))
    }

    #[test]
    fn an_object_is_edited_once_any_wanted_field_is_no_longer_ours() {
        let ports = json!({PORT: {".": {}, "f:name": {}, "f:port": {}}});
        let with_ports = |ports: Value| json!({"f:selector": {}, "f:ports": ports});
        assert!(!edited(MANAGER, with_ports(ports.clone())));
        assert!(edited("kubectl", with_ports(ports.clone())));
        assert!(edited(MANAGER, json!({"f:ports": ports})));

        let name_taken = json!({PORT: {".": {}, "f:port": {}}});
        assert!(edited(MANAGER, with_ports(name_taken)));
        let other_port = json!({r#"k:{"port":80}"#: ports[PORT]});
        assert!(edited(MANAGER, with_ports(other_port)));
    }
}
