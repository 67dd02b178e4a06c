//! Validates a manifest as the API server would, without one.

use std::{fmt::Display, sync::LazyLock};

use regex::Regex;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{attack::BaxosAttack, cluster::BaxosCluster, experiment::BaxosExperiment};
use crate::{cel::Rules, definitions::Kind, openapi};

const API_VERSION: &str = "baxos.dev/v1alpha1";
/// What Kubernetes accepts as the name of any custom resource.
const NAME_PATTERN: &str = "^[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?$";

/// A valid resource, with its defaults filled in and without its status.
#[derive(Clone, Debug)]
pub enum Manifest {
    /// It had `kind: BaxosCluster`.
    Cluster(Box<BaxosCluster>),
    /// It had `kind: BaxosAttack`.
    Attack(Box<BaxosAttack>),
    /// It had `kind: BaxosExperiment`.
    Experiment(Box<BaxosExperiment>),
}

/// Why a manifest is refused: one `field: complaint` for each thing that is wrong.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub struct Invalid(pub Vec<String>);

impl Invalid {
    fn at(field: &str, complaint: impl Display) -> Self {
        Self(vec![format!("{field}: {complaint}")])
    }

    fn if_any(complaints: Vec<String>) -> Result<(), Self> {
        if complaints.is_empty() {
            return Ok(());
        }
        Err(Self(complaints))
    }
}

/// Checks one document against its definition, unknown fields included, and then as the operator
/// would.
pub fn validate(mut document: Value) -> Result<Manifest, Invalid> {
    let kind = check_envelope(&document)?;
    check_schema(kind, &mut document)?;
    // As on the API server, rules run only on values of the right shape.
    Invalid::if_any(Rules::of(kind).check_resource(&document))?;

    let manifest = match kind {
        Kind::Cluster => Manifest::Cluster(parse(document)?),
        Kind::Attack => Manifest::Attack(parse(document)?),
        Kind::Experiment => Manifest::Experiment(parse(document)?),
    };
    let verdict = match &manifest {
        Manifest::Cluster(cluster) => cluster.spec.validate(),
        Manifest::Attack(attack) => attack.spec.attack.validate(),
        Manifest::Experiment(experiment) => experiment.spec.validate(),
    };
    verdict.map_err(|cause| Invalid::at("spec", cause))?;
    Ok(manifest)
}

/// Checks `apiVersion`, `kind` and `metadata`, which no schema describes.
fn check_envelope(document: &Value) -> Result<Kind, Invalid> {
    if document["apiVersion"] != API_VERSION {
        return Err(Invalid::at("apiVersion", format!("must be {API_VERSION}")));
    }

    let Some(kind) = document["kind"].as_str().and_then(Kind::named) else {
        let complaint = "must be BaxosCluster, BaxosAttack or BaxosExperiment";
        return Err(Invalid::at("kind", complaint));
    };

    let name = document["metadata"]["name"].as_str().unwrap_or_default();
    let pattern = Regex::new(NAME_PATTERN).expect("the pattern is valid");
    if !pattern.is_match(name) {
        let complaint = "give a name of lower-case letters, digits, hyphens and dots";
        return Err(Invalid::at("metadata.name", complaint));
    }
    Ok(kind)
}

/// Checks all but the envelope, fills in the defaults, and drops the status.
fn check_schema(kind: Kind, document: &mut Value) -> Result<(), Invalid> {
    static SCHEMAS: LazyLock<[Value; 3]> = LazyLock::new(|| Kind::ALL.map(Kind::schema));

    let fields = document.as_object_mut().expect("it has a kind");
    fields.remove("status");
    let envelope = ["apiVersion", "kind", "metadata"].map(|field| fields.remove_entry(field));

    let complaints = openapi::check(&SCHEMAS[kind as usize], document);

    let fields = document.as_object_mut().expect("it is still a map");
    fields.extend(envelope.into_iter().flatten());
    Invalid::if_any(complaints)
}

fn parse<T: DeserializeOwned>(document: Value) -> Result<T, Invalid> {
    serde_json::from_value(document).map_err(|cause| Invalid::at("spec", cause))
}
