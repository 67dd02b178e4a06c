//! `bench/run`, on a copy of the page.

use std::{fs, time::Duration};

use anyhow::{Result, ensure};
use baxos_crds::results::Scope;
use baxos_e2e::repository;
use tempfile::TempDir;

use crate::{benchmarks, read_result};

#[tokio::test]
#[ignore = "needs etcd and root: run `make test`"]
async fn the_benchmarks_measure_etcd_and_baxos_on_shaped_links_and_write_the_page() -> Result<()> {
    let scratch = TempDir::new()?;
    let page = scratch.path().join("performance.md");
    fs::copy(repository("docs/performance.md"), &page)?;
    let readme = fs::read(repository("README.md"))?;

    benchmarks()?
        .words("attack-500ms --systems cooperative,etcd --repeats 1 --duration 4s --jobs 3")
        .arg("--results")
        .arg(scratch.path())
        .arg("--page")
        .arg(&page)
        .await?;

    for system in ["cooperative", "etcd"] {
        let run = read_result(scratch.path(), &format!("attack-500ms.{system}.1"))?;
        // No majority is nearer than 70 ms, and a victim waits out the delay.
        assert!(run.summary(Scope::All).quantile(0.0) >= Some(Duration::from_millis(69)));
        let victims = run.summary(Scope::Victims).total;
        assert!(
            victims.latency.max() >= Duration::from_millis(500),
            "{system}: {victims:?} in {:?}",
            run.windows
        );
    }

    let page = fs::read_to_string(page)?;
    for text in [
        "| 500 ms delay | Cooperative |",
        "|| etcd |",
        "Runs: 1 × 4 s.",
        "plots/sweep.svg",
    ] {
        ensure!(page.contains(text), "no {text} in {page}");
    }
    assert!(scratch.path().join("plots/sweep.svg").exists());
    assert!(
        !page.contains("| 4 s delay | "),
        "a figure of another run was kept"
    );
    assert!(
        fs::read(repository("README.md"))? == readme,
        "the README followed another page"
    );
    Ok(())
}
