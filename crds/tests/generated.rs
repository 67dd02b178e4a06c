//! The files that are generated from the types: the definitions in `crds/yaml`, and
//! `docs/reference.md`.

use std::{env, fs, path::Path};

use serde_json::Value;

const INTRODUCTION: &str = "\
# Resource reference

The resources are namespaced, in `baxos.dev/v1alpha1`. `kubectl explain baxoscluster.spec` gives the same text.
A duration is written like `250ms` or `1m30s`, and a size like `500Mi` or `10G`.

This page is generated from the types in `crds/src` by `BAXOS_REGENERATE=1 cargo test -p baxos-crds`.
";

/// Fields whose type is Kubernetes' own, and is documented there.
const BORROWED: &[&str] = &[
    "affinity",
    "clients",
    "conditions",
    "env",
    "imagePullSecrets",
    "passwordSecret",
    "resources",
    "securityContext",
    "selector",
    "tolerations",
];

fn compare(path: &str, generated: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(path);
    if env::var_os("BAXOS_REGENERATE").is_some() {
        fs::write(&file, generated).unwrap();
    }
    let current = fs::read_to_string(file).is_ok_and(|stored| stored == generated);
    assert!(
        current,
        "{path} differs from the types: run `BAXOS_REGENERATE=1 cargo test -p baxos-crds`"
    );
}

/// Each kind with its schema.
fn schemas() -> Vec<(String, Value)> {
    let mut schemas = Vec::new();
    for (_, yaml) in baxos_crds::manifests() {
        let spec = serde_saphyr::from_str::<Value>(&yaml).unwrap()["spec"].take();
        let kind = spec["names"]["kind"].as_str().unwrap().to_owned();
        let schema = spec["versions"][0]["schema"]["openAPIV3Schema"].clone();
        schemas.push((kind, schema));
    }
    schemas
}

struct Field<'a> {
    path: String,
    schema: &'a Value,
    required: bool,
}

fn fields<'a>(parent: &str, schema: &'a Value) -> Vec<Field<'a>> {
    if let Some(items) = schema.get("items") {
        return fields(&format!("{parent}[]"), items);
    }
    let mut found = Vec::new();
    for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{parent}.{name}");
        let required = schema["required"]
            .as_array()
            .is_some_and(|names| names.iter().any(|it| it == name));
        let below = if BORROWED.contains(&name.as_str()) {
            Vec::new()
        } else {
            fields(&path, inner)
        };
        found.push(Field {
            path,
            schema: inner,
            required,
        });
        found.extend(below);
    }
    found
}

fn type_of(schema: &Value) -> String {
    if let Some(values) = schema["enum"].as_array() {
        return Vec::from_iter(values.iter().filter_map(Value::as_str)).join(", ");
    }

    let pattern = schema["pattern"].as_str().unwrap_or_default();
    match schema["type"].as_str().unwrap_or("any") {
        "array" => format!("list of {}s", type_of(&schema["items"])),
        "object" if schema["additionalProperties"].is_object() => "map".to_owned(),
        "string" if pattern.contains("(ms|s|m|h)") => "duration".to_owned(),
        "string" if pattern.contains("[MGT]") => "size".to_owned(),
        name => match (schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
            (Some(min), Some(max)) => format!("{name}, {min} to {max}"),
            _ => name.to_owned(),
        },
    }
}

fn row(field: &Field) -> String {
    let path = &field.path;
    let kind = type_of(field.schema);
    let description = field.schema["description"].as_str().unwrap_or_default();
    let description = description.replace('|', "\\|");
    if path.starts_with("status") {
        return format!("| `{path}` | {kind} | {description} |\n");
    }

    let default = match &field.schema["default"] {
        _ if field.required => "required".to_owned(),
        Value::String(text) if !text.is_empty() => format!("`{text}`"),
        scalar @ (Value::Bool(_) | Value::Number(_)) => format!("`{scalar}`"),
        _ => String::new(),
    };
    format!("| `{path}` | {kind} | {default} | {description} |\n")
}

/// The rows of the table for `spec` or for `status`.
fn rows(schema: &Value, part: &str) -> String {
    let fields = fields(part, &schema["properties"][part]);
    fields.iter().map(row).collect()
}

#[test]
fn the_definitions_match_the_types() {
    for (name, yaml) in baxos_crds::manifests() {
        compare(&format!("yaml/{name}"), &yaml);
    }
}

#[test]
fn the_reference_matches_the_types() {
    let mut page = INTRODUCTION.to_owned();
    for (kind, schema) in schemas() {
        let description = schema["description"].as_str().unwrap();
        page += &format!("\n## {kind}\n\n{description}.\n\n");
        page += "| Field | Type | Default | Meaning |\n|---|---|---|---|\n";
        page += &rows(&schema, "spec");
        page += "\n| Field | Type | Meaning |\n|---|---|---|\n";
        page += &rows(&schema, "status");
    }
    compare("../docs/reference.md", &page);
}

#[test]
fn kubectl_explain_has_words_for_every_field() {
    let mut silent = Vec::new();
    for (kind, schema) in schemas() {
        let undescribed = fields(&kind, &schema)
            .into_iter()
            .filter(|field| field.schema["description"].is_null());
        silent.extend(undescribed.map(|field| field.path));
    }
    assert_eq!(silent, [""; 0]);
}

/// Without `--server-side`, kubectl keeps a copy of what it applied in an annotation.
#[test]
fn each_definition_fits_in_an_annotation() {
    for (kind, schema) in schemas() {
        assert!(schema.to_string().len() < 200 << 10, "{kind} is too large");
    }
}
