//! `baxos report`: results as one HTML page that needs nothing else.

#[doc(hidden)]
pub mod chart;
mod page;
#[doc(hidden)]
pub mod timeline;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use baxos_crds::results::{CONFIG_MAP_KEY, Run, Scope};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};

use crate::text;
use baxos_loadgen::console;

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
        let text = text::read(file)?;
        let hint = if text.trim_start().starts_with('{') {
            ""
        } else {
            "; `baxos bench` prints one with --json"
        };
        runs.push(
            Run::from_json(&text)
                .map_err(|cause| anyhow!("{}: {cause}{hint}", text::name(file)))?,
        );
        let same = fs::canonicalize(file)
            .is_ok_and(|file| fs::canonicalize(&options.output).is_ok_and(|it| it == file));
        ensure!(
            !same,
            "the report would overwrite the result {}",
            file.display()
        );
    }
    if !options.experiments.is_empty() {
        // Each of kube's errors repeats its causes, so only the last is shown.
        let client = Client::try_default().await.map_err(|error| {
            let cause = anyhow::Error::from(error).root_cause().to_string();
            anyhow!("--experiment needs a Kubernetes cluster, from $KUBECONFIG or ~/.kube/config: {cause}")
        })?;
        let namespace = options
            .namespace
            .unwrap_or_else(|| client.default_namespace().to_owned());
        let maps = Api::namespaced(client, &namespace);
        for name in &options.experiments {
            let run = fetch(&maps, name).await;
            runs.push(run.with_context(|| {
                format!("cannot fetch the result of {name} from namespace {namespace}")
            })?);
        }
    }
    if options.output == Path::new("-") {
        return console::print(&page::render(&runs));
    }
    write(&runs, &options.output)?;
    console::print(&format!(
        "The report is {}",
        std::path::absolute(&options.output)?.display()
    ))
}

async fn fetch(maps: &Api<ConfigMap>, experiment: &str) -> Result<Run> {
    let name = format!("{experiment}-result");
    let map = maps.get_opt(&name).await?;
    let map =
        map.with_context(|| format!("there is no ConfigMap {name}; has the experiment finished?"))?;
    let text = map.data.as_ref().and_then(|data| data.get(CONFIG_MAP_KEY));
    Ok(Run::from_json(text.with_context(|| {
        format!("the ConfigMap {name} has no {CONFIG_MAP_KEY}")
    })?)?)
}

pub(crate) fn write(runs: &[Run], file: &Path) -> Result<()> {
    fs::write(file, page::render(runs)).with_context(|| format!("cannot write {}", file.display()))
}

/// The rows under [`ATTACK_TITLE`], if any run was attacked.
pub(crate) fn attack_rows(runs: &[Run]) -> Option<Vec<Vec<String>>> {
    let row = |run: &Run| {
        console::row(
            &[&run.name, &run.system],
            &run.summary_under_attack(Scope::Bystanders),
        )
    };
    let rows: Vec<_> = runs
        .iter()
        .filter(|run| !run.windows.is_empty())
        .map(row)
        .collect();
    (!rows.is_empty()).then_some(rows)
}

/// Text as HTML or XML, also inside a quoted attribute.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
