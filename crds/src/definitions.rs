//! The CustomResourceDefinitions, generated from the types.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::cluster::{BaxosCluster, rules::RULES};
use crate::{attack::BaxosAttack, experiment::BaxosExperiment};

/// Where a definition keeps its schema.
pub(crate) const SCHEMA: &str = "/spec/versions/0/schema/openAPIV3Schema";

/// The definitions of `BaxosCluster`, `BaxosAttack` and `BaxosExperiment`.
pub(crate) fn all() -> [Value; 3] {
    let mut definitions = [
        BaxosCluster::crd(),
        BaxosAttack::crd(),
        BaxosExperiment::crd(),
    ]
    .map(|crd| json!(crd));
    for definition in &mut definitions {
        tidy(
            definition
                .pointer_mut(SCHEMA)
                .expect("a definition has a schema"),
        );
    }
    for rule in RULES {
        let mut schema = definitions[0]
            .pointer_mut(SCHEMA)
            .expect("a definition has a schema");
        for step in rule.field.split_terminator('.') {
            schema = schema["properties"]
                .get_mut(step.trim_end_matches("[]"))
                .expect("a rule names a field");
            if step.ends_with("[]") {
                schema = &mut schema["items"];
            }
        }
        let mut rules = schema["x-kubernetes-validations"]
            .as_array()
            .cloned()
            .unwrap_or_default();
        rules.push(json!({"rule": rule.cel, "message": rule.message}));
        schema["x-kubernetes-validations"] = rules.into();
    }
    definitions
}

/// The file name and the YAML of each definition, as kept in `crds/yaml`.
pub fn manifests() -> Vec<(String, String)> {
    let file = |definition: Value| {
        let plural = definition["spec"]["names"]["plural"]
            .as_str()
            .expect("a definition has names");
        let yaml = serde_saphyr::to_string(&definition).expect("JSON is YAML");
        (
            format!("{plural}.yaml"),
            format!(
                "# Generated from the types in crds/src by `BAXOS_REGENERATE=1 cargo test -p baxos-crds`.\n{yaml}"
            ),
        )
    };
    all().map(file).into()
}

/// Removes what the API server would warn of, and what only serves Rust's documentation.
fn tidy(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else {
        return;
    };
    schema.remove("title");
    // A null then counts as left out, and so takes the default.
    schema.remove("nullable");
    if schema
        .get("format")
        .and_then(Value::as_str)
        .is_some_and(|format| format.starts_with("uint"))
    {
        schema.insert("format".into(), "int64".into());
    }
    if let Some(Value::String(description)) = schema.get_mut("description") {
        // Kubernetes' own types explain themselves at length, and `kubectl apply` allows 256 KiB in all.
        let opening = description.split("\n\n").next().unwrap_or_default();
        *description = opening.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    for (keyword, inner) in schema {
        match (keyword.as_str(), inner) {
            ("properties", Value::Object(fields)) => fields.values_mut().for_each(tidy),
            ("items" | "additionalProperties", inner) => tidy(inner),
            _ => {}
        }
    }
}
