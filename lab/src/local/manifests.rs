//! From files to validated resources.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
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
    pub directory: PathBuf,
    pub resource: T,
}

#[derive(Default)]
pub struct Manifests {
    pub clusters: Vec<Found<BaxosCluster>>,
    pub attacks: Vec<Found<BaxosAttack>>,
    pub experiments: Vec<Found<BaxosExperiment>>,
    pub(super) secrets: Vec<Secret>,
    /// The origins of resources of other kinds.
    pub(super) skipped: Vec<String>,
}

impl Manifests {
    /// Reads files, and the manifests directly in directories. An error lists all that is wrong.
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let (mut manifests, mut complaints) = (Self::default(), Vec::new());
        for path in paths {
            for file in files(path)? {
                complaints.extend(manifests.add(&file, &text::read(&file)?));
            }
        }
        ensure!(complaints.is_empty(), complaints.join("\n"));
        Ok(manifests)
    }

    /// Returns its complaints.
    pub(super) fn add(&mut self, file: &Path, text: &str) -> Vec<String> {
        let documents = match serde_saphyr::from_multiple::<Value>(text) {
            Ok(documents) => documents,
            Err(cause) => return vec![format!("{}: not valid YAML: {cause}", text::name(file))],
        };
        // `kubectl get -o yaml` wraps several resources in a list.
        let unwrap = |mut document: Value| match document.get_mut("items").map(Value::take) {
            Some(Value::Array(items)) => items,
            _ => vec![document],
        };
        let mut complaints = Vec::new();
        for (number, document) in (1..).zip(
            documents
                .into_iter()
                .filter(|it| !it.is_null())
                .flat_map(unwrap),
        ) {
            let origin = match (
                document["kind"].as_str(),
                document["metadata"]["name"].as_str(),
            ) {
                (Some(kind), Some(name)) => format!("{}: {kind} {name}", text::name(file)),
                _ => format!("{}: document {number}", text::name(file)),
            };
            if let Err(cause) = self.add_document(file, origin.clone(), document) {
                complaints.extend(
                    format!("{cause:#}")
                        .lines()
                        .map(|line| format!("{origin}: {line}")),
                );
            }
        }
        complaints
    }

    fn add_document(&mut self, file: &Path, origin: String, document: Value) -> Result<()> {
        let (Some(version), Some(kind)) =
            (document["apiVersion"].as_str(), document["kind"].as_str())
        else {
            bail!("not a Kubernetes resource: give apiVersion and kind");
        };
        let directory = std::path::absolute(file)?
            .parent()
            .map(Path::to_owned)
            .unwrap_or_default();
        if (version, kind) == ("v1", "Secret") {
            self.secrets.push(serde_json::from_value(document)?);
        } else if !version.starts_with("baxos") && !kind.starts_with("Baxos") {
            self.skipped.push(origin);
        } else {
            match baxos_crds::validate(document)? {
                Manifest::Cluster(it) => push(
                    &mut self.clusters,
                    Found {
                        origin,
                        directory,
                        resource: *it,
                    },
                )?,
                Manifest::Attack(it) => push(
                    &mut self.attacks,
                    Found {
                        origin,
                        directory,
                        resource: *it,
                    },
                )?,
                Manifest::Experiment(it) => push(
                    &mut self.experiments,
                    Found {
                        origin,
                        directory,
                        resource: *it,
                    },
                )?,
            }
        }
        Ok(())
    }
}

/// A resource may be given again, as by two files that each bring their cluster, but only as it was.
fn push<T>(list: &mut Vec<Found<T>>, found: Found<T>) -> Result<()>
where
    T: kube::Resource + kube::core::object::HasSpec<Spec: PartialEq>,
{
    match list
        .iter()
        .find(|other| other.resource.meta().name == found.resource.meta().name)
    {
        Some(other) if other.resource.spec() == found.resource.spec() => {}
        Some(other) => bail!(
            "metadata.name: already taken, with another spec, by {}",
            other.origin
        ),
        None => list.push(found),
    }
    Ok(())
}

fn files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let entries =
        fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> =
        entries.with_context(|| format!("cannot read {}", path.display()))?;
    files.retain(|file| {
        file.extension()
            .is_some_and(|end| ["yaml", "yml", "json"].iter().any(|known| end == *known))
    });
    files.sort();
    if files.is_empty() {
        Err(anyhow!(
            "{} holds no .yaml, .yml or .json file",
            path.display()
        ))
    } else {
        Ok(files)
    }
}
