//! The CustomResourceDefinitions, generated from the types.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::cluster::BaxosCluster;
use crate::cluster::rules::{RULES, Rule};
use crate::{attack::BaxosAttack, experiment::BaxosExperiment};

/// Where a definition keeps its schema.
const SCHEMA: &str = "/spec/versions/0/schema/openAPIV3Schema";
const HEADER: &str =
    "# Generated from the types in crds/src by `BAXOS_REGENERATE=1 cargo test -p baxos-crds`.";

/// One of the three resources.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Cluster,
    Attack,
    Experiment,
}

impl Kind {
    pub(crate) const ALL: [Self; 3] = [Self::Cluster, Self::Attack, Self::Experiment];

    /// The kind that a manifest's `kind` names.
    pub(crate) fn named(name: &str) -> Option<Self> {
        match name {
            "BaxosCluster" => Some(Self::Cluster),
            "BaxosAttack" => Some(Self::Attack),
            "BaxosExperiment" => Some(Self::Experiment),
            _ => None,
        }
    }

    /// The OpenAPI schema of the whole resource, with its CEL rules.
    pub(crate) fn schema(self) -> Value {
        schema_of(&mut self.definition()).take()
    }

    fn definition(self) -> Value {
        let mut definition = json!(match self {
            Self::Cluster => BaxosCluster::crd(),
            Self::Attack => BaxosAttack::crd(),
            Self::Experiment => BaxosExperiment::crd(),
        });

        let schema = schema_of(&mut definition);
        tidy(schema);
        if self == Self::Cluster {
            for rule in RULES {
                add_rule(schema, rule);
            }
        }
        definition
    }
}

/// The file name and the YAML of each definition, as kept in `crds/yaml`.
pub fn manifests() -> Vec<(String, String)> {
    let mut files = Vec::new();
    for kind in Kind::ALL {
        let definition = kind.definition();
        let plural = definition["spec"]["names"]["plural"].as_str();
        let plural = plural.expect("a definition has names");
        let yaml = serde_saphyr::to_string(&definition).expect("JSON is YAML");
        files.push((format!("{plural}.yaml"), format!("{HEADER}\n{yaml}")));
    }
    files
}

fn schema_of(definition: &mut Value) -> &mut Value {
    let schema = definition.pointer_mut(SCHEMA);
    schema.expect("a definition has a schema")
}

fn add_rule(mut schema: &mut Value, rule: &Rule) {
    for step in rule.field.split_terminator('.') {
        let field = schema["properties"].get_mut(step.trim_end_matches("[]"));
        schema = field.expect("a rule names a field");
        if step.ends_with("[]") {
            schema = &mut schema["items"];
        }
    }

    let entry = json!({"rule": rule.cel, "message": rule.message});
    match &mut schema["x-kubernetes-validations"] {
        Value::Array(entries) => entries.push(entry),
        absent => *absent = json!([entry]),
    }
}

/// Removes what the API server would warn of, and what only serves Rust's documentation.
fn tidy(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else {
        return;
    };

    schema.remove("title");
    // A null then counts as left out, and so takes the default.
    schema.remove("nullable");
    if let Some(Value::String(format)) = schema.get_mut("format")
        && format.starts_with("uint")
    {
        *format = "int64".to_owned();
    }
    if let Some(Value::String(description)) = schema.get_mut("description") {
        // Kubernetes' own types explain themselves at length, and `kubectl apply` allows 256 KiB.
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
