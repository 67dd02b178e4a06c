//! Round trips between regions, for emulating a wide-area network.

use std::{borrow::Cow, collections::BTreeMap, sync::LazyLock, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::Span;

/// Round trips by source region, then by destination region.
pub type RoundTrips = BTreeMap<String, BTreeMap<String, Span>>;

/// Far above any on Earth, so a longer one is a mistake in the unit.
const MAX_ROUND_TRIP: Span = Span::from_secs(10);

/// cloudping.co medians, as published in commonwarexyz/monorepo in July 2025.
static AWS: LazyLock<RoundTrips> = LazyLock::new(|| {
    let mut lines = include_str!("../data/aws-rtt.csv").lines();
    let header = lines.next().expect("the table has a header");

    let mut table = RoundTrips::new();
    for line in lines {
        let (from, cells) = line.split_once(',').expect("a row starts with its region");
        let row = table.entry(from.to_owned()).or_default();
        for (to, millis) in header.split(',').skip(1).zip(cells.split(',')) {
            let millis = millis.parse().expect("a cell is a number");
            row.insert(to.to_owned(), Span::from_millis(millis));
        }
    }
    table
});

/// The network to emulate: `aws`, or a table such as `{paris: {oslo: 30ms}}`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "serde_json::Value", into = "serde_json::Value")]
pub enum Wan {
    /// Measured round trips between AWS regions.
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

    /// The delay of a packet from one region to another: half their round trip, and nothing within
    /// a region.
    pub fn one_way(&self, from: &str, to: &str) -> Option<Duration> {
        if from == to {
            return Some(Duration::ZERO);
        }
        let cell = |from, to| self.table().get::<str>(from)?.get::<str>(to);
        let round_trip = cell(from, to).or_else(|| cell(to, from))?;
        Some(round_trip.0 / 2)
    }

    /// An error that names the first pair of `regions` that the table lacks.
    pub fn check(&self, regions: &[&str]) -> Result<(), String> {
        for from in regions {
            if let Some(to) = regions.iter().find(|to| self.one_way(from, to).is_none()) {
                return Err(self.missing_pair(from, to));
            }
        }
        Ok(())
    }

    fn missing_pair(&self, from: &str, to: &str) -> String {
        let complaint = format!("experiments.wan has no round trip between {from} and {to}");
        match self {
            Self::Aws => {
                let covered = Vec::from_iter(AWS.keys().cloned()).join(", ");
                format!("{complaint}; aws covers {covered}")
            }
            Self::Table(_) => complaint,
        }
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
                round_trip.within(&format!("wan.{from}.{to}"), Span::ZERO, MAX_ROUND_TRIP)?;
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

    /// A structural schema cannot say "a string or a map", and CEL cannot look into a value that
    /// has no type. But each of these keywords binds only values of its own type, and the operator
    /// checks the rest.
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
