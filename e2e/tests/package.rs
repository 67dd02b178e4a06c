//! What a release gives out works away from the checkout.

use std::{env, fs, os::unix::fs::symlink, path::Path, time::Duration};

use anyhow::{Context, Result};
use baxos_e2e::{Cmd, etcdctl, repository};
use nix::sys::signal::Signal;
use tempfile::TempDir;

#[tokio::test]
#[ignore = "needs Helm and etcdctl: run `make test`"]
async fn the_files_of_a_release_are_whole_and_its_binary_runs_a_cluster() -> Result<()> {
    let elsewhere = TempDir::new()?;
    let dist = Cmd::new(repository("packaging/dist"))
        .env("IMAGE_REPOSITORY", "registry.example.com/baxos");
    dist.arg(elsewhere.path())
        .arg(env::var("BAXOS_BINARY")?)
        .await?;
    let shell = |script: &str| Cmd::new("bash").arg("-euc").arg(script).dir(&elsewhere);
    shell("sha256sum --check SHA256SUMS && tar -xzf baxos-*.tar.gz --strip-components 1").await?;

    let image = format!(
        "--image=registry.example.com/baxos:{}",
        env!("CARGO_PKG_VERSION")
    );
    for manifests in [
        shell("cat install.yaml").await?,
        shell("helm template baxos baxos-*.tgz").await?,
    ] {
        assert!(manifests.contains(&image));
        assert_eq!(
            manifests.matches("kind: CustomResourceDefinition").count(),
            3
        );
    }
    assert!(
        fs::read_to_string(elsewhere.path().join("THIRD-PARTY-LICENSES"))?.contains("==== tokio ")
    );
    let complete = "source completions/baxos.bash; COMP_WORDS=(baxos repl) COMP_CWORD=1; _baxos baxos repl baxos";
    assert_eq!(
        shell(&format!("{complete}; echo $COMPREPLY")).await?,
        "replica"
    );

    runs_a_cluster(elsewhere.path(), "baxos", "examples/three-replicas.yaml").await
}

/// This installs the last commit, in the profile and the target directory whose dependencies are
/// already built.
#[tokio::test]
#[ignore = "builds the workspace again: run `make test`"]
async fn cargo_installs_from_git_a_binary_that_runs_a_cluster() -> Result<()> {
    let elsewhere = TempDir::new()?;
    let cargo = || Cmd::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    let workspace = cargo()
        .words("metadata --format-version 1 --no-deps")
        .json()
        .await?;
    // Cargo takes a git checkout for unchanging, and would reuse the workspace's crates as they
    // were last built. It builds them anew, and only them, under a wrapper that it has not seen
    // before.
    let wrapper = elsewhere.path().join("env");
    symlink("/usr/bin/env", &wrapper)?;
    let mut install = cargo()
        .env("RUSTC_WORKSPACE_WRAPPER", wrapper)
        .env("CARGO_INCREMENTAL", "0");
    install = install
        .words("install baxos --locked --debug --git")
        .arg(format!("file://{}", repository("").display()));
    install = install.arg("--target-dir").arg(
        workspace["target_directory"]
            .as_str()
            .context("no directory")?,
    );
    for optimised in ["consensus", "engine", "kv", "redis", "replica", "shaper"] {
        install = install.arg(format!(
            "--config=profile.dev.package.baxos-{optimised}.opt-level=0"
        ));
    }
    install
        .arg("--root")
        .arg(elsewhere.path())
        .within(Duration::from_secs(1200))
        .await?;

    fs::copy(
        repository("examples/three-replicas.yaml"),
        elsewhere.path().join("cluster.yaml"),
    )?;
    runs_a_cluster(elsewhere.path(), "bin/baxos", "cluster.yaml").await
}

async fn runs_a_cluster(directory: &Path, binary: &str, manifest: &str) -> Result<()> {
    let mut local = Cmd::new(directory.join(binary))
        .words("local -f")
        .arg(manifest)
        .dir(directory)
        .spawn()?;
    let endpoints = local.endpoints().await?;
    etcdctl(&endpoints[0], "put greeting hello").await?;
    assert_eq!(
        etcdctl(&endpoints[2], "get greeting --print-value-only").await?,
        "hello"
    );
    local.signal(Signal::SIGINT)?;
    local.wait().await.map(drop)
}
