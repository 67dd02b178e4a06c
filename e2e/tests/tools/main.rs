//! `baxos local`, `baxos bench`, `baxos report` and the benchmarks, beside real etcd, Redis, go-ycsb and Chromium.

mod bench;
mod examples;
mod local;
mod report;
mod ycsb;

use std::{fs, path::Path};

use anyhow::Result;
use baxos_e2e::{Cmd, Process, baxos, eventually};
use tempfile::TempDir;

/// `baxos local` on this text, with all that it makes under `scratch/tmp`.
fn local(scratch: &Path, manifest: &str) -> Result<Cmd> {
    fs::create_dir_all(scratch.join("tmp"))?;
    fs::write(scratch.join("manifest.yaml"), manifest)?;
    Ok(baxos("local -f manifest.yaml")
        .dir(scratch)
        .env("TMPDIR", scratch.join("tmp")))
}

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
}

/// The ids and command lines of the processes that `baxos local` started under `scratch`.
fn children(scratch: &Path) -> Result<Vec<(i32, String)>> {
    let mark = format!("TMPDIR={}", scratch.join("tmp").display());
    let child = |pid: i32| {
        let read = |file| {
            fs::read(format!("/proc/{pid}/{file}"))
                .ok()
                .map(|it| String::from_utf8_lossy(&it).into_owned())
        };
        // Redis overwrites its environment, but works in the scratch directory.
        let inside = fs::read_link(format!("/proc/{pid}/cwd"))
            .is_ok_and(|it| it.starts_with(scratch.join("tmp")));
        (inside || read("environ")?.contains(&mark))
            .then_some((pid, read("cmdline")?.replace('\0', " ")))
    };
    Ok(fs::read_dir("/proc")?
        .filter_map(|entry| child(entry.ok()?.file_name().to_str()?.parse().ok()?))
        .collect())
}

async fn nothing_is_left(scratch: &Path) -> Result<()> {
    eventually("every process and file to go", async || {
        let (processes, files) = (
            children(scratch)?,
            fs::read_dir(scratch.join("tmp"))?.count(),
        );
        anyhow::ensure!(
            processes.is_empty() && files == 0,
            "{files} files, and {processes:?}"
        );
        Ok(())
    })
    .await
}
