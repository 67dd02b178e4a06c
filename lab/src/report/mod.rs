//! `baxos report`: results as one HTML page that needs nothing else.

#[doc(hidden)]
pub mod chart;
mod page;
mod scale;
#[doc(hidden)]
pub mod timeline;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baxos_loadgen::console;
use baxos_results::{CONFIG_MAP_KEY, Run, Scope};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};

use crate::text;

/// The title of the table that compares systems.
pub(crate) const ATTACK_TITLE: &str = "Under attack, clients whose own replica was not a victim";

/// Turns results into a report.
#[derive(clap::Args)]
pub struct Options {
    /// Results from `baxos local --results` or `baxos bench --json`; - is standard input
    #[arg(value_name = "RESULT", required_unless_present = "experiments")]
    files: Vec<PathBuf>,
    /// Fetch the results of these BaxosExperiments from the current Kubernetes context
    #[arg(
        short,
        long = "experiment",
        value_name = "NAME,...",
        value_delimiter = ','
    )]
    experiments: Vec<String>,
    /// The namespace of the experiments [default: that of the context]
    #[arg(short, long, requires = "experiments")]
    namespace: Option<String>,
    /// Where to write the page; - is standard output
    #[arg(short, long, value_name = "FILE", default_value = "report.html")]
    output: PathBuf,
}

/// Runs `baxos report`.
pub async fn run(options: Options) -> Result<()> {
    let mut runs = Vec::new();
    for file in &options.files {
        runs.push(read(file)?);
        ensure!(
            !is_same_file(file, &options.output),
            "the report would overwrite the result {}",
            file.display()
        );
    }
    if !options.experiments.is_empty() {
        runs.extend(fetch_all(&options.experiments, options.namespace).await?);
    }

    if options.output == Path::new("-") {
        return console::print(&page::render(&runs));
    }
    write(&runs, &options.output)?;
    let file = std::path::absolute(&options.output)?;
    console::print(&format!("The report is {}", file.display()))
}

fn read(file: &Path) -> Result<Run> {
    let text = text::read(file)?;
    let hint = if text.trim_start().starts_with('{') {
        ""
    } else {
        "; `baxos bench` prints one with --json"
    };
    Run::from_json(&text).map_err(|cause| anyhow!("{}: {cause}{hint}", text::name(file)))
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    match (fs::canonicalize(one), fs::canonicalize(other)) {
        (Ok(one), Ok(other)) => one == other,
        _ => false,
    }
}

async fn fetch_all(experiments: &[String], namespace: Option<String>) -> Result<Vec<Run>> {
    let client = Client::try_default().await.map_err(|error| {
        // Each of kube's errors repeats its causes, so only the last is shown.
        let cause = anyhow::Error::from(error).root_cause().to_string();
        anyhow!(
            "--experiment needs a Kubernetes cluster, from $KUBECONFIG or ~/.kube/config: {cause}"
        )
    })?;
    let namespace = namespace.unwrap_or_else(|| client.default_namespace().to_owned());
    let maps = Api::namespaced(client, &namespace);

    let mut runs = Vec::new();
    for name in experiments {
        let failure = || format!("cannot fetch the result of {name} from namespace {namespace}");
        runs.push(fetch(&maps, name).await.with_context(failure)?);
    }
    Ok(runs)
}

async fn fetch(maps: &Api<ConfigMap>, experiment: &str) -> Result<Run> {
    let name = format!("{experiment}-result");
    let Some(map) = maps.get_opt(&name).await? else {
        bail!("there is no ConfigMap {name}; has the experiment finished?");
    };
    let Some(text) = map.data.as_ref().and_then(|data| data.get(CONFIG_MAP_KEY)) else {
        bail!("the ConfigMap {name} has no {CONFIG_MAP_KEY}");
    };
    Ok(Run::from_json(text)?)
}

/// Writes the page on `runs` to `file`.
pub(crate) fn write(runs: &[Run], file: &Path) -> Result<()> {
    fs::write(file, page::render(runs)).with_context(|| format!("cannot write {}", file.display()))
}

/// The rows under [`ATTACK_TITLE`], if any run was attacked.
pub(crate) fn attack_rows(runs: &[Run]) -> Option<Vec<Vec<String>>> {
    let mut rows = Vec::new();
    for run in runs.iter().filter(|run| !run.windows.is_empty()) {
        let bystanders = run.summary_under_attack(Scope::Bystanders);
        rows.push(console::row(&[&run.name, &run.system], &bystanders));
    }
    (!rows.is_empty()).then_some(rows)
}

/// Text as HTML or XML, also inside a quoted attribute.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
