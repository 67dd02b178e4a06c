//! `baxos local`, `baxos bench`, `baxos report` and the benchmarks, beside real etcd, Redis,
//! go-ycsb and Chromium.

mod bench;
mod benchmarks;
mod examples;
mod expectations;
mod local;
mod report;
mod rules;
mod ycsb;

use std::{fs, path::Path};

use anyhow::{Context, Result};
use baxos_crds::results::Run;
use baxos_e2e::{Cmd, Process, baxos, eventually, repository};
use nix::unistd::Pid;
use tempfile::TempDir;

/// `baxos local` on this text, with all that it makes under `scratch/tmp`.
fn local(scratch: &Path, manifest: &str) -> Result<Cmd> {
    fs::create_dir_all(scratch.join("tmp"))?;
    fs::write(scratch.join("manifest.yaml"), manifest)?;
    Ok(baxos("local -f manifest.yaml")
        .dir(scratch)
        .env("TMPDIR", scratch.join("tmp")))
}

/// `bench/run` on the binaries that the suite has built.
fn benchmarks() -> Result<Cmd> {
    let this = std::env::current_exe()?;
    let built = this.ancestors().nth(2).context("no target directory")?;
    let run = Cmd::new(repository("bench/run"));
    Ok(run
        .env("BAXOS_BENCHMARKS", built.join("baxos-benchmarks"))
        .env("BAXOS_BINARY", std::env::var("BAXOS_BINARY")?))
}

fn read_result(directory: &Path, name: &str) -> Result<Run> {
    let text = fs::read_to_string(directory.join(format!("{name}.json")));
    Ok(Run::from_json(
        &text.with_context(|| format!("no result {name}"))?,
    )?)
}

/// Three regions that may be attacked, as fields of a cluster's spec.
const REGIONS: &str = "regions: [{name: a}, {name: b}, {name: c}], \
    experiments: {enabled: true, wan: {a: {b: 40ms, c: 40ms}, b: {c: 40ms}}}";

/// One document of a manifest. `spec` has its fields in YAML's flow style.
fn resource(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\napiVersion: baxos.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n"
    )
}

/// A `baxos local` whose cluster is ready.
struct Running {
    process: Process,
    endpoints: Vec<String>,
    scratch: TempDir,
}

impl Running {
    async fn start(manifest: &str) -> Result<Self> {
        let scratch = TempDir::new()?;
        let process = local(scratch.path(), manifest)?.spawn()?;
        Ok(Self {
            endpoints: process.endpoints().await?,
            process,
            scratch,
        })
    }

    /// The process of the replica at this position.
    fn replica(&self, position: usize) -> Result<Pid> {
        let flag = format!("--listen-client={}", self.endpoints[position]);
        let mut children = children(self.scratch.path())?.into_iter();
        let replica = children.find(|child| child.command_line.contains(&flag));
        Ok(replica.context(flag)?.pid)
    }
}

/// A process that `baxos local` started.
#[derive(Debug)]
struct Child {
    pid: Pid,
    command_line: String,
}

/// The processes that `baxos local` started under `scratch`.
fn children(scratch: &Path) -> Result<Vec<Child>> {
    let tmp = scratch.join("tmp");
    let mark = format!("TMPDIR={}", tmp.display());

    let mut children = Vec::new();
    for entry in fs::read_dir("/proc")?.flatten() {
        let Ok(pid) = entry.file_name().to_string_lossy().parse() else {
            continue;
        };
        let read = |file| {
            let bytes = fs::read(entry.path().join(file)).unwrap_or_default();
            String::from_utf8_lossy(&bytes).replace('\0', " ")
        };

        // Redis overwrites its environment, but works in the scratch directory.
        let works_inside =
            fs::read_link(entry.path().join("cwd")).is_ok_and(|it| it.starts_with(&tmp));
        if works_inside || read("environ").contains(&mark) {
            children.push(Child {
                pid: Pid::from_raw(pid),
                command_line: read("cmdline"),
            });
        }
    }
    Ok(children)
}

async fn nothing_is_left(scratch: &Path) -> Result<()> {
    eventually("every process and file to go", async || {
        let processes = children(scratch)?;
        let files = fs::read_dir(scratch.join("tmp"))?.count();
        anyhow::ensure!(
            processes.is_empty() && files == 0,
            "{files} files, and {processes:?}"
        );
        Ok(())
    })
    .await
}
