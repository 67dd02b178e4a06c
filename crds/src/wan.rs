//! Round trips between regions, for emulating a wide-area network.

use std::{borrow::Cow, collections::BTreeMap, sync::LazyLock, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::Span;

/// Round trips by source region, then by destination region.
pub type RoundTrips = BTreeMap<String, BTreeMap<String, Span>>;

const LONGEST_ROUND_TRIP: Span = Span::from_secs(10);

/// cloudping.co medians, as published in commonwarexyz/monorepo in July 2025.
static AWS: LazyLock<RoundTrips> = LazyLock::new(|| {
    let mut rows = include_str!("../data/aws-rtt.csv")
        .lines()
        .map(|line| line.split(',').collect::<Vec<_>>());
    let header = rows.next().expect("the table has a header");
    let cell = |(to, millis): (&&str, &&str)| {
        (
            to.to_string(),
            Span::from_millis(millis.parse().expect("a number")),
        )
    };
    rows.map(|row| {
        (
            row[0].to_owned(),
            header[1..].iter().zip(&row[1..]).map(cell).collect(),
        )
    })
    .collect()
});

/// The network to emulate: `aws`, or a table such as `{paris: {oslo: 30ms}}`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "serde_json::Value", into = "serde_json::Value")]
pub enum Wan {
    Aws,
    /// A pair that is given in one direction holds for both.
    Table(RoundTrips),
}

impl Wan {
    fn table(&self) -> &RoundTrips {
        match self {
            Self::Aws => &AWS,
            Self::Table(table) => table,
        }
    }

    /// The delay of a packet from one region to another: half their round trip, and nothing within a region.
    pub fn one_way(&self, from: &str, to: &str) -> Option<Duration> {
        if from == to {
            return Some(Duration::ZERO);
        }
        let cell = |from, to| self.table().get::<str>(from)?.get::<str>(to);
        cell(from, to)
            .or_else(|| cell(to, from))
            .map(|round_trip| round_trip.0 / 2)
    }

    /// An error that names the first pair of `regions` that the table lacks.
    pub fn check(&self, regions: &[&str]) -> Result<(), String> {
        let mut pairs = regions
            .iter()
            .flat_map(|from| regions.iter().map(move |to| (from, to)));
        let Some((from, to)) = pairs.find(|(from, to)| self.one_way(from, to).is_none()) else {
            return Ok(());
        };
        let hint = match self {
            Self::Aws => format!(
                "; aws covers {}",
                AWS.keys().cloned().collect::<Vec<_>>().join(", ")
            ),
            Self::Table(_) => String::new(),
        };
        Err(format!(
            "experiments.wan has no round trip between {from} and {to}{hint}"
        ))
    }
}

impl TryFrom<serde_json::Value> for Wan {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        if value == "aws" {
            return Ok(Self::Aws);
        }
        let table: RoundTrips = serde_json::from_value(value).map_err(|cause| {
            format!("wan must be aws, or round trips such as {{paris: {{oslo: 30ms}}}}: {cause}")
        })?;
        for (from, row) in &table {
            for (to, round_trip) in row {
                round_trip.within(&format!("wan.{from}.{to}"), Span::ZERO, LONGEST_ROUND_TRIP)?;
            }
        }
        Ok(Self::Table(table))
    }
}

impl From<Wan> for serde_json::Value {
    fn from(wan: Wan) -> Self {
        match wan {
            Wan::Aws => "aws".into(),
            Wan::Table(table) => serde_json::json!(table),
        }
    }
}

impl JsonSchema for Wan {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Wan".into()
    }

    /// A structural schema cannot say "a string or a map", and CEL cannot look into a value that has no type. But
    /// each of these keywords binds only values of its own type, and the operator checks the rest.
    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-preserve-unknown-fields": true,
            "pattern": "^aws$",
            "additionalProperties": {"type": "object", "additionalProperties": Span::json_schema(generator)},
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_direction_takes_half_of_its_own_cell() {
        assert_eq!(
            Wan::Aws.one_way("eu-west-1", "ap-east-1"),
            Some(Duration::from_micros(112_500))
        );
        assert_eq!(
            Wan::Aws.one_way("ap-east-1", "eu-west-1"),
            Some(Duration::from_millis(130))
        );
        assert_eq!(
            Wan::Aws.one_way("us-east-1", "us-east-1"),
            Some(Duration::ZERO)
        );
    }

    #[test]
    fn a_pair_given_once_holds_both_ways_and_a_missing_one_is_named() {
        let wan = Wan::try_from(json!({"paris": {"oslo": "30ms"}})).unwrap();
        assert_eq!(
            wan.one_way("oslo", "paris"),
            Some(Duration::from_millis(15))
        );
        assert_eq!(wan.check(&["paris", "oslo"]), Ok(()));
        assert!(
            wan.check(&["paris", "oslo", "rome"])
                .unwrap_err()
                .contains("between paris and rome")
        );
    }

    #[test]
    fn other_values_are_refused() {
        for value in [
            json!("gcp"),
            json!({"a": {"b": 30}}),
            json!({"a": {"b": "1h"}}),
        ] {
            assert!(Wan::try_from(value).is_err());
        }
    }
}
