//! Lengths of time as manifests write them.

use std::{borrow::Cow, fmt, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// Each unit with its number of microseconds, the largest first.
const UNITS: [(&str, u128); 4] = [
    ("h", 3_600_000_000),
    ("m", 60_000_000),
    ("s", 1_000_000),
    ("ms", 1_000),
];

/// A length of time, written like `250ms`, `1.5s` or `1m30s`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span(pub Duration);

impl Span {
    /// Written as `0s`.
    pub const ZERO: Self = Self(Duration::ZERO);

    /// As [`Duration::from_secs`].
    pub const fn from_secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// As [`Duration::from_millis`].
    pub const fn from_millis(millis: u64) -> Self {
        Self(Duration::from_millis(millis))
    }

    /// An error that names `field` unless this lies between `min` and `max`.
    pub(crate) fn within(self, field: &str, min: Self, max: Self) -> Result<(), String> {
        if (min..=max).contains(&self) {
            return Ok(());
        }
        Err(format!(
            "{field} is {self}, but must be between {min} and {max}"
        ))
    }
}

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parsed = humantime::parse_duration(&text);
        parsed
            .map(Self)
            .map_err(|cause| format!("{text:?} is not a duration such as 250ms or 4s: {cause}"))
    }
}

impl From<Span> for String {
    fn from(span: Span) -> Self {
        span.to_string()
    }
}

/// One whole number of the largest unit that fits.
impl fmt::Display for Span {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let micros = self.0.as_micros();
        if micros == 0 {
            return formatter.write_str("0s");
        }

        for (unit, unit_micros) in UNITS {
            if micros.is_multiple_of(unit_micros) {
                return write!(formatter, "{}{unit}", micros / unit_micros);
            }
        }
        write!(formatter, "{micros}us")
    }
}

impl JsonSchema for Span {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Span".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let pattern = r"^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$";
        json_schema!({ "type": "string", "maxLength": 32, "pattern": pattern })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_read_and_written_in_one_unit() {
        for (text, written) in [
            ("0s", "0s"),
            ("1.5s", "1500ms"),
            ("1m30s", "90s"),
            ("120m", "2h"),
            ("0.25ms", "250us"),
        ] {
            assert_eq!(
                Span::try_from(text.to_owned()).unwrap().to_string(),
                written
            );
        }
    }

    #[test]
    fn a_number_without_a_unit_is_refused() {
        assert!(
            Span::try_from("4".to_owned())
                .unwrap_err()
                .contains("such as 250ms")
        );
    }
}
