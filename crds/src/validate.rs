//! Judges a manifest as the API server would, without one.

use std::{collections::BTreeSet, sync::LazyLock};

use regex::Regex;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::cluster::{BaxosCluster, rules::RULES};
use crate::{attack::BaxosAttack, definitions, experiment::BaxosExperiment};

const API_VERSION: &str = "baxos.dev/v1alpha1";

/// A valid resource, with its defaults filled in and without its status.
#[derive(Clone, Debug)]
pub enum Manifest {
    Cluster(Box<BaxosCluster>),
    Attack(Box<BaxosAttack>),
    Experiment(Box<BaxosExperiment>),
}

/// Why a manifest is refused: one `field: complaint` for each thing that is wrong.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub struct Invalid(pub Vec<String>);

impl Invalid {
    fn at(field: &str, complaint: impl std::fmt::Display) -> Self {
        Self(vec![format!("{field}: {complaint}")])
    }
}

/// Checks one document against its definition, unknown fields included, and then as the operator would.
pub fn validate(mut document: Value) -> Result<Manifest, Invalid> {
    static DEFINITIONS: LazyLock<[Value; 3]> = LazyLock::new(definitions::all);
    if document["apiVersion"] != API_VERSION {
        return Err(Invalid::at("apiVersion", format!("must be {API_VERSION}")));
    }
    let kind = document["kind"].as_str().unwrap_or_default().to_owned();
    let definition = DEFINITIONS
        .iter()
        .find(|definition| definition["spec"]["names"]["kind"] == kind);
    let schema = definition.and_then(|definition| definition.pointer(definitions::SCHEMA));
    let schema = schema.ok_or_else(|| {
        Invalid::at(
            "kind",
            "must be BaxosCluster, BaxosAttack or BaxosExperiment",
        )
    })?;
    let name = Regex::new("^[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?$").expect("the pattern is valid");
    if !document["metadata"]["name"]
        .as_str()
        .is_some_and(|text| name.is_match(text))
    {
        return Err(Invalid::at(
            "metadata.name",
            "give a name of lower-case letters, digits, hyphens and dots",
        ));
    }

    let fields = document.as_object_mut().expect("it has a kind");
    fields.remove("status");
    let envelope = ["apiVersion", "kind", "metadata"]
        .map(|field| fields.remove_entry(field).expect("it was checked"));
    let mut checker = Checker::default();
    checker.check(schema, &mut document, "");
    document
        .as_object_mut()
        .expect("it had a kind")
        .extend(envelope);
    // As on the API server, rules run only on values of the right shape.
    if checker.complaints.is_empty() && kind == "BaxosCluster" {
        checker.apply_rules(&document);
    }
    if !checker.complaints.is_empty() {
        return Err(Invalid(checker.complaints));
    }
    match kind.as_str() {
        "BaxosCluster" => {
            typed(document, |it: &BaxosCluster| it.spec.validate()).map(Manifest::Cluster)
        }
        "BaxosAttack" => {
            typed(document, |it: &BaxosAttack| it.spec.attack.validate()).map(Manifest::Attack)
        }
        _ => typed(document, |it: &BaxosExperiment| it.spec.validate()).map(Manifest::Experiment),
    }
}

fn typed<T: DeserializeOwned>(
    document: Value,
    check: fn(&T) -> Result<(), String>,
) -> Result<Box<T>, Invalid> {
    let resource = serde_json::from_value(document).map_err(|cause| Invalid::at("spec", cause))?;
    check(&resource).map_err(|cause| Invalid::at("spec", cause))?;
    Ok(Box::new(resource))
}

#[derive(Default)]
struct Checker {
    complaints: Vec<String>,
}

impl Checker {
    fn complain(&mut self, field: &str, complaint: impl std::fmt::Display) {
        self.complaints.push(if field.is_empty() {
            complaint.to_string()
        } else {
            format!("{field}: {complaint}")
        });
    }

    /// Checks `value` against the keywords that our schemas use, and fills in its defaults.
    fn check(&mut self, schema: &Value, value: &mut Value, field: &str) {
        let (fits, wanted) = match schema["type"].as_str() {
            Some("object") => (value.is_object(), "a map"),
            Some("array") => (value.is_array(), "a list"),
            Some("string") => (value.is_string(), "a string"),
            Some("boolean") => (value.is_boolean(), "true or false"),
            Some("integer") => (value.is_i64(), "a whole number"),
            Some("number") => (value.is_number(), "a number"),
            _ if schema["x-kubernetes-int-or-string"] == true => (
                value.is_i64() || value.is_string(),
                "a whole number or a string",
            ),
            _ => return,
        };
        if !fits {
            return self.complain(field, format!("must be {wanted}, not {value}"));
        }
        if let Some(allowed) = schema["enum"]
            .as_array()
            .filter(|allowed| !allowed.contains(value))
        {
            let allowed: Vec<_> = allowed.iter().filter_map(Value::as_str).collect();
            self.complain(
                field,
                format!("must be one of {}, not {value}", allowed.join(", ")),
            );
        }
        match value {
            Value::Object(fields) => self.check_fields(schema, fields, field),
            Value::Array(items) => self.check_items(schema, items, field),
            Value::Number(number) => {
                self.check_range(
                    schema,
                    ["minimum", "maximum"],
                    number.as_f64().unwrap_or_default(),
                    field,
                    "be",
                );
            }
            Value::String(text) => {
                let length = text.chars().count() as f64;
                self.check_range(
                    schema,
                    ["minLength", "maxLength"],
                    length,
                    field,
                    "have a length of",
                );
                let pattern = schema["pattern"]
                    .as_str()
                    .map(|pattern| Regex::new(pattern).expect("a valid pattern"));
                if let Some(pattern) = pattern.filter(|pattern| !pattern.is_match(text)) {
                    self.complain(field, format!("{text:?} must match {pattern}"));
                }
            }
            Value::Null | Value::Bool(_) => {}
        }
    }

    fn check_range(
        &mut self,
        schema: &Value,
        [least, most]: [&str; 2],
        actual: f64,
        field: &str,
        verb: &str,
    ) {
        if let Some(least) = schema[least].as_f64().filter(|least| actual < *least) {
            self.complain(field, format!("must {verb} at least {least}"));
        }
        if let Some(most) = schema[most].as_f64().filter(|most| actual > *most) {
            self.complain(field, format!("must {verb} at most {most}"));
        }
    }

    fn check_fields(&mut self, schema: &Value, fields: &mut Map<String, Value>, field: &str) {
        let known = schema["properties"].as_object().into_iter().flatten();
        fields.retain(|_, value| !value.is_null());
        for (name, default) in known
            .clone()
            .filter_map(|(name, inner)| Some((name, inner.get("default")?)))
        {
            fields.entry(name).or_insert_with(|| default.clone());
        }
        for name in schema["required"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
        {
            if !fields.contains_key(name) {
                self.complain(&join(field, name), "is required");
            }
        }
        let others = schema
            .get("additionalProperties")
            .filter(|others| others.is_object());
        for (name, value) in fields {
            if let Some(inner) = schema["properties"].get(name).or(others) {
                self.check(inner, value, &join(field, name));
            } else if schema["x-kubernetes-preserve-unknown-fields"] != true {
                let known: Vec<_> = known.clone().map(|(name, _)| name.as_str()).collect();
                let known = if known.is_empty() {
                    "none".to_owned()
                } else {
                    known.join(", ")
                };
                self.complain(
                    &join(field, name),
                    format!("unknown field; known here: {known}"),
                );
            }
        }
    }

    fn check_items(&mut self, schema: &Value, items: &mut [Value], field: &str) {
        self.check_range(
            schema,
            ["minItems", "maxItems"],
            items.len() as f64,
            field,
            "have a length of",
        );
        let mut seen = BTreeSet::new();
        for (index, item) in items.iter_mut().enumerate() {
            let field = format!("{field}[{index}]");
            self.check(&schema["items"], item, &field);
            if let Some(key) = schema["x-kubernetes-list-map-keys"][0].as_str()
                && !seen.insert(item[key].to_string())
            {
                self.complain(&field, format!("the {key} {} is given twice", item[key]));
            }
        }
    }

    fn apply_rules(&mut self, cluster: &Value) {
        for rule in RULES {
            let Some(holds) = rule.holds else { continue };
            for (field, _) in select(cluster, rule.field)
                .into_iter()
                .filter(|(_, value)| !holds(value))
            {
                self.complain(&field, rule.message);
            }
        }
    }
}

/// The values at the path of a rule, each with its own path.
fn select<'a>(root: &'a Value, path: &str) -> Vec<(String, &'a Value)> {
    path.split_terminator('.')
        .fold(vec![(String::new(), root)], |parents, step| {
            let name = step.trim_end_matches("[]");
            let children = parents
                .into_iter()
                .filter_map(|(field, value)| Some((join(&field, name), value.get(name)?)));
            let spread = |(field, value): (String, &'a Value)| match value.as_array() {
                Some(items) if name != step => (0..)
                    .zip(items)
                    .map(|(i, item)| (format!("{field}[{i}]"), item))
                    .collect(),
                _ => vec![(field, value)],
            };
            children.flat_map(spread).collect()
        })
}

fn join(parent: &str, name: &str) -> String {
    if parent.is_empty() {
        name.to_owned()
    } else {
        format!("{parent}.{name}")
    }
}
