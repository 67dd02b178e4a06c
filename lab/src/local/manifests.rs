//! From files to validated resources.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use baxos_crds::{
    Manifest, attack::BaxosAttack, cluster::BaxosCluster, experiment::BaxosExperiment,
};
use k8s_openapi::api::core::v1::Secret;
use serde_json::Value;

use crate::text;

/// A resource, and where it came from.
pub struct Found<T> {
    /// Its file, kind and name, for messages.
    pub origin: String,
    /// That of its file, in which an application runs.
    pub directory: PathBuf,
    /// Validated, with its defaults filled in.
    pub resource: T,
}

/// The resources of some files, each kind in the order in which it was read.
#[derive(Default)]
pub struct Manifests {
    /// No two have the same name.
    pub clusters: Vec<Found<BaxosCluster>>,
    /// Those that stand alone, outside any experiment.
    pub attacks: Vec<Found<BaxosAttack>>,
    /// Each with its own attacks.
    pub experiments: Vec<Found<BaxosExperiment>>,
    pub(super) secrets: Vec<Secret>,
    /// The origins of resources of other kinds.
    pub(super) skipped: Vec<String>,
}

impl Manifests {
    /// Reads files, and the manifests directly in directories. An error lists all that is wrong.
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let mut manifests = Self::default();
        let mut errors = Vec::new();
        for path in paths {
            for file in files(path)? {
                errors.extend(manifests.add(&file, &text::read(&file)?));
            }
        }
        ensure!(errors.is_empty(), errors.join("\n"));
        Ok(manifests)
    }

    /// Adds the resources of one file, and returns a line for each thing that is wrong.
    pub(super) fn add(&mut self, file: &Path, text: &str) -> Vec<String> {
        let documents = match serde_saphyr::from_multiple::<Value>(text) {
            Ok(documents) => documents,
            Err(cause) => return vec![format!("{}: not valid YAML: {cause}", text::name(file))],
        };
        let documents = documents.into_iter().filter(|it| !it.is_null());

        let mut errors = Vec::new();
        for (number, document) in (1..).zip(documents.flat_map(list_items)) {
            let origin = origin(file, number, &document);
            if let Err(cause) = self.add_document(file, origin.clone(), document) {
                for line in format!("{cause:#}").lines() {
                    errors.push(format!("{origin}: {line}"));
                }
            }
        }
        errors
    }

    fn add_document(&mut self, file: &Path, origin: String, document: Value) -> Result<()> {
        let (Some(version), Some(kind)) =
            (document["apiVersion"].as_str(), document["kind"].as_str())
        else {
            bail!("not a Kubernetes resource: give apiVersion and kind");
        };
        if version == "v1" && kind == "Secret" {
            self.secrets.push(serde_json::from_value(document)?);
            return Ok(());
        }
        // What only resembles ours goes on to validation, so that a misspelt kind or version is an
        // error.
        if !version.starts_with("baxos") && !kind.starts_with("Baxos") {
            self.skipped.push(origin);
            return Ok(());
        }

        match baxos_crds::validate(document)? {
            Manifest::Cluster(it) => push(&mut self.clusters, Found::new(file, origin, *it)?),
            Manifest::Attack(it) => push(&mut self.attacks, Found::new(file, origin, *it)?),
            Manifest::Experiment(it) => push(&mut self.experiments, Found::new(file, origin, *it)?),
        }
    }
}

impl<T> Found<T> {
    fn new(file: &Path, origin: String, resource: T) -> Result<Self> {
        let file = std::path::absolute(file)?;
        Ok(Self {
            origin,
            directory: file.parent().map(Path::to_owned).unwrap_or_default(),
            resource,
        })
    }
}

/// `kubectl get -o yaml` wraps several resources in a list. Any other document stands for itself.
fn list_items(mut document: Value) -> Vec<Value> {
    match document.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => items,
        _ => vec![document],
    }
}

fn origin(file: &Path, number: u32, document: &Value) -> String {
    let file = text::name(file);
    let kind = document["kind"].as_str();
    let name = document["metadata"]["name"].as_str();
    match (kind, name) {
        (Some(kind), Some(name)) => format!("{file}: {kind} {name}"),
        _ => format!("{file}: document {number}"),
    }
}

/// A resource may be given again, as by two files that each bring their cluster, but only as it
/// was.
fn push<T>(list: &mut Vec<Found<T>>, found: Found<T>) -> Result<()>
where
    T: kube::Resource + kube::core::object::HasSpec<Spec: PartialEq>,
{
    let name = &found.resource.meta().name;
    match list.iter().find(|it| it.resource.meta().name == *name) {
        Some(other) if other.resource.spec() == found.resource.spec() => {}
        Some(other) => bail!(
            "metadata.name: already taken, with another spec, by {}",
            other.origin
        ),
        None => list.push(found),
    }
    Ok(())
}

/// `path` itself, or the manifests directly in it, by name.
fn files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }

    let unreadable = || format!("cannot read {}", path.display());
    let mut files = Vec::new();
    for entry in fs::read_dir(path).with_context(unreadable)? {
        let file = entry.with_context(unreadable)?.path();
        let extension = file.extension().and_then(|it| it.to_str());
        if matches!(extension, Some("yaml" | "yml" | "json")) {
            files.push(file);
        }
    }
    ensure!(
        !files.is_empty(),
        "{} holds no .yaml, .yml or .json file",
        path.display()
    );

    files.sort();
    Ok(files)
}
