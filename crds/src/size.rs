//! Amounts of data as manifests write them.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// Each suffix of a Kubernetes quantity, with its number of bytes.
const UNITS: [(&str, u64); 11] = [
    ("Ki", 1 << 10),
    ("Mi", 1 << 20),
    ("Gi", 1 << 30),
    ("Ti", 1 << 40),
    ("Pi", 1 << 50),
    ("", 1),
    ("k", 1000),
    ("M", 1000_u64.pow(2)),
    ("G", 1000_u64.pow(3)),
    ("T", 1000_u64.pow(4)),
    ("P", 1000_u64.pow(5)),
];

/// An amount of data, written like `500Mi`, `1.5Gi` or `10G`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Size {
    text: String,
    bytes: u64,
}

impl Size {
    /// The amount, rounded to a whole byte.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The size for a Kubernetes object. `1.1Gi` is no whole number of bytes, which a volume must
    /// have.
    pub fn quantity(&self) -> String {
        if self.text.contains('.') {
            self.bytes.to_string()
        } else {
            self.text.clone()
        }
    }
}

impl TryFrom<String> for Size {
    type Error = String;

    /// Also takes a bare number of bytes, which is how the API server writes some sizes.
    fn try_from(text: String) -> Result<Self, String> {
        for (suffix, unit) in UNITS {
            if let Some(number) = text.strip_suffix(suffix)
                && let Ok(number) = number.parse::<f64>()
                && number.is_finite()
                && number >= 0.0
            {
                let bytes = (number * unit as f64).round() as u64;
                return Ok(Self { text, bytes });
            }
        }
        Err(format!("{text:?} is not a size such as 500Mi or 10Gi"))
    }
}

impl From<Size> for String {
    fn from(size: Size) -> Self {
        size.text
    }
}

impl JsonSchema for Size {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let pattern = r"^[1-9][0-9]{0,5}(\.[0-9]{1,3})?[MGT]i?$";
        json_schema!({ "type": "string", "maxLength": 16, "pattern": pattern })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binary_decimal_and_bare_sizes_are_read() {
        let bytes = |text: &str| {
            Size::try_from(text.to_owned())
                .map(|size| size.bytes())
                .ok()
        };
        assert_eq!(bytes("1.5Gi"), bytes("1536Mi"));
        assert_eq!(
            Size::try_from("1.1Gi".to_owned()).unwrap().quantity(),
            "1181116006"
        );
        assert_eq!(bytes("2G"), Some(2_000_000_000));
        assert_eq!(bytes("1024"), bytes("1Ki"));
        assert_eq!([bytes("1GB"), bytes("-1Gi"), bytes("")], [None; 3]);
    }
}
