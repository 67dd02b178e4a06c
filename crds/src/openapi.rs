//! Checks a value against the OpenAPI keywords that the definitions use.

use std::{collections::BTreeSet, fmt::Display};

use regex::Regex;
use serde_json::{Map, Value};

/// Fills in the defaults of `value`, and gives a `field: complaint` for each thing that is wrong.
pub(crate) fn check(schema: &Value, value: &mut Value) -> Vec<String> {
    let mut checker = Checker::default();
    checker.check(schema, value, "");
    checker.complaints
}

/// A pair of keywords that bound a number, and how a complaint words it.
struct Bounds {
    min_keyword: &'static str,
    max_keyword: &'static str,
    verb: &'static str,
}

const NUMBER: Bounds = Bounds {
    min_keyword: "minimum",
    max_keyword: "maximum",
    verb: "be",
};
const STRING_LENGTH: Bounds = Bounds {
    min_keyword: "minLength",
    max_keyword: "maxLength",
    verb: "have a length of",
};
const LIST_LENGTH: Bounds = Bounds {
    min_keyword: "minItems",
    max_keyword: "maxItems",
    verb: "have a length of",
};

#[derive(Default)]
struct Checker {
    complaints: Vec<String>,
}

impl Checker {
    fn complain(&mut self, field: &str, complaint: impl Display) {
        self.complaints.push(match field {
            "" => complaint.to_string(),
            _ => format!("{field}: {complaint}"),
        });
    }

    fn check(&mut self, schema: &Value, value: &mut Value, field: &str) {
        let (fits, wanted) = match schema["type"].as_str() {
            Some("object") => (value.is_object(), "a map"),
            Some("array") => (value.is_array(), "a list"),
            Some("string") => (value.is_string(), "a string"),
            Some("boolean") => (value.is_boolean(), "true or false"),
            Some("integer") => (value.is_i64(), "a whole number"),
            Some("number") => (value.is_number(), "a number"),
            _ if schema["x-kubernetes-int-or-string"] == true => {
                let fits = value.is_i64() || value.is_string();
                (fits, "a whole number or a string")
            }
            _ => return,
        };
        if !fits {
            return self.complain(field, format!("must be {wanted}, not {value}"));
        }

        if let Some(allowed) = schema["enum"].as_array()
            && !allowed.contains(value)
        {
            let allowed = strings(&schema["enum"]).join(", ");
            self.complain(field, format!("must be one of {allowed}, not {value}"));
        }

        match value {
            Value::Object(fields) => self.check_fields(schema, fields, field),
            Value::Array(items) => self.check_items(schema, items, field),
            Value::String(text) => self.check_text(schema, text, field),
            Value::Number(number) => {
                let number = number.as_f64().unwrap_or_default();
                self.check_bounds(schema, &NUMBER, number, field);
            }
            Value::Null | Value::Bool(_) => {}
        }
    }

    fn check_bounds(&mut self, schema: &Value, bounds: &Bounds, actual: f64, field: &str) {
        let verb = bounds.verb;
        if let Some(min) = schema[bounds.min_keyword].as_f64()
            && actual < min
        {
            self.complain(field, format!("must {verb} at least {min}"));
        }
        if let Some(max) = schema[bounds.max_keyword].as_f64()
            && actual > max
        {
            self.complain(field, format!("must {verb} at most {max}"));
        }
    }

    fn check_text(&mut self, schema: &Value, text: &str, field: &str) {
        self.check_bounds(schema, &STRING_LENGTH, text.chars().count() as f64, field);

        if let Some(pattern) = schema["pattern"].as_str()
            && !Regex::new(pattern).expect("a valid pattern").is_match(text)
        {
            self.complain(field, format!("{text:?} must match {pattern}"));
        }
    }

    fn check_fields(&mut self, schema: &Value, fields: &mut Map<String, Value>, field: &str) {
        let none = Map::new();
        let known = schema["properties"].as_object().unwrap_or(&none);

        // A null counts as left out.
        fields.retain(|_, value| !value.is_null());
        for (name, inner) in known {
            if let Some(default) = inner.get("default") {
                fields.entry(name).or_insert_with(|| default.clone());
            }
        }

        for name in strings(&schema["required"]) {
            if !fields.contains_key(name) {
                self.complain(&join(field, name), "is required");
            }
        }

        let others = Some(&schema["additionalProperties"]).filter(|others| others.is_object());
        for (name, value) in fields {
            let field = join(field, name);
            if let Some(inner) = known.get(name).or(others) {
                self.check(inner, value, &field);
            } else if schema["x-kubernetes-preserve-unknown-fields"] != true {
                let known = list_names(known);
                self.complain(&field, format!("unknown field; known here: {known}"));
            }
        }
    }

    fn check_items(&mut self, schema: &Value, items: &mut [Value], field: &str) {
        self.check_bounds(schema, &LIST_LENGTH, items.len() as f64, field);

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
}

/// The strings in a keyword's list; none if the keyword is absent.
fn strings(list: &Value) -> Vec<&str> {
    let items = list.as_array().into_iter().flatten();
    items.filter_map(Value::as_str).collect()
}

fn list_names(fields: &Map<String, Value>) -> String {
    if fields.is_empty() {
        return "none".to_owned();
    }
    Vec::from_iter(fields.keys().map(String::as_str)).join(", ")
}

fn join(parent: &str, name: &str) -> String {
    match parent {
        "" => name.to_owned(),
        _ => format!("{parent}.{name}"),
    }
}
