//! Notices a hand edit without a write, and without comparing values.
//!
//! Values cannot be compared, since the API server adds defaults and rewrites quantities, and webhooks rewrite what
//! they like. But whoever changes or removes a field takes it out of the operator's entry in `managedFields`.

use kube::api::ObjectMeta;
use serde_json::{Map, Value};

use crate::report::MANAGER;

/// Someone has changed or removed a field of `wanted`. Fields that others have added do not count.
pub(super) fn is_edited(live: &ObjectMeta, wanted: &Value) -> bool {
    let mut entries = live.managed_fields.iter().flatten();
    let ours = entries.find(|it| {
        it.manager.as_deref() == Some(MANAGER) && it.operation.as_deref() == Some("Apply")
    });
    let Some(owned) = ours.and_then(|entry| entry.fields_v1.as_ref()) else {
        return true;
    };
    !(covers(&owned.0["f:spec"], &wanted["spec"])
        && covers(
            &owned.0["f:metadata"]["f:labels"],
            &wanted["metadata"]["labels"],
        ))
}

/// `owned` is in the notation of `fieldsV1`.
fn covers(owned: &Value, wanted: &Value) -> bool {
    match (owned.as_object(), wanted) {
        (None, _) => is_blank(wanted),
        // It is owned as a whole.
        (Some(parts), _) if parts.is_empty() => true,
        (Some(_), Value::Object(fields)) => fields
            .iter()
            .all(|(name, it)| covers(&owned[format!("f:{name}")], it)),
        (Some(parts), Value::Array(items)) => items.iter().all(|item| {
            parts
                .iter()
                .any(|(key, owned)| is_key_of(key, item) && covers(owned, item))
        }),
        (Some(_), _) => true,
    }
}

/// A key may have more fields than its item, such as a port's default protocol.
fn is_key_of(key: &str, item: &Value) -> bool {
    let fields = key
        .strip_prefix("k:")
        .and_then(|json| serde_json::from_str::<Map<_, _>>(json).ok());
    fields.is_some_and(|fields| {
        fields
            .iter()
            .all(|(name, value)| item.get(name).is_none_or(|own| own == value))
    })
}

fn is_blank(value: &Value) -> bool {
    match value {
        Value::Object(fields) => fields.values().all(is_blank),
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
        let spec = json!({"selector": {"a": "b"}, "ports": [{"name": "client", "port": 2379}], "unset": {}});
        is_edited(
            &serde_json::from_value(json!({"managedFields": [entry]})).unwrap(),
            &json!({"spec": spec}),
        )
    }

    #[test]
    fn an_object_is_edited_once_any_wanted_field_is_no_longer_ours() {
        let ports = json!({PORT: {".": {}, "f:name": {}, "f:port": {}}});
        assert!(!edited(
            MANAGER,
            json!({"f:selector": {}, "f:ports": ports})
        ));
        assert!(edited(
            "kubectl",
            json!({"f:selector": {}, "f:ports": ports})
        ));
        assert!(edited(MANAGER, json!({"f:ports": ports})));
        assert!(edited(
            MANAGER,
            json!({"f:selector": {}, "f:ports": {PORT: {".": {}, "f:port": {}}}})
        ));
        assert!(edited(
            MANAGER,
            json!({"f:selector": {}, "f:ports": {r#"k:{"port":80}"#: ports[PORT]}})
        ));
    }
}
