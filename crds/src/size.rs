//! Amounts of data as manifests write them.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// An amount of data, written like `500Mi`, `1.5Gi` or `10G`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Size {
    text: String,
    bytes: u64,
}

impl Size {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The size for a Kubernetes object. `1.1Gi` is no whole number of bytes, which a volume must have.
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
        let units = [
            ("Ki", 1_u64 << 10),
            ("Mi", 1 << 20),
            ("Gi", 1 << 30),
            ("Ti", 1 << 40),
            ("Pi", 1 << 50),
        ];
        let decimal = ["", "k", "M", "G", "T", "P"]
            .into_iter()
            .zip((0..).map(|power| 1000_u64.pow(power)));
        let parsed = units.into_iter().chain(decimal).find_map(|(suffix, unit)| {
            let number = text.strip_suffix(suffix)?.parse::<f64>().ok()?;
            (number.is_finite() && number >= 0.0).then(|| (number * unit as f64).round() as u64)
        });
        match parsed {
            Some(bytes) => Ok(Self { text, bytes }),
            None => Err(format!("{text:?} is not a size such as 500Mi or 10Gi")),
        }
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
        json_schema!({ "type": "string", "maxLength": 16, "pattern": r"^[1-9][0-9]{0,5}(\.[0-9]{1,3})?[MGT]i?$" })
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
