//! Follows docs/quickstart.md. Its operator serves every namespace, so nothing else may run beside
//! this suite.

use std::fs;

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Cmd, Namespace, baxos, kubectl, repository};

/// A part of the page under one second-level heading.
struct Section<'a> {
    heading: &'a str,
    /// Its `sh` blocks, joined.
    commands: String,
}

fn sections(page: &str) -> impl Iterator<Item = Section<'_>> {
    page.split("\n## ").skip(1).map(|text| {
        let blocks = text.split("```");
        let shell_blocks = blocks.filter_map(|block| block.strip_prefix("sh\n"));
        Section {
            heading: text.lines().next().unwrap_or_default(),
            commands: shell_blocks.collect(),
        }
    })
}

#[tokio::test]
#[ignore = "needs the test cluster: run `make test`"]
async fn the_quick_start_works_as_written() -> Result<()> {
    let page = fs::read_to_string(repository("docs/quickstart.md"))?;
    let steps = sections(&page).skip_while(|section| section.heading != "Install the operator");

    let mut printed = String::new();
    for Section { heading, commands } in steps {
        let script = format!("trap 'jobs -p | xargs -r kill 2>/dev/null || true' EXIT\n{commands}");
        // A person starts etcdctl once the port is forwarded; a script must let it wait.
        let bash = Cmd::new("bash")
            .env("ETCDCTL_DIAL_TIMEOUT", "60s")
            .env("ETCDCTL_COMMAND_TIMEOUT", "60s");
        let outcome = bash.words("-euo pipefail -c").arg(script).await;
        if outcome.is_err() {
            Namespace::named("baxos-system").print_diagnostics().await;
            Namespace::named("default").print_diagnostics().await;
        }
        printed += &outcome.with_context(|| format!("in the section {heading:?}"))?;
    }

    for expected in [
        "greeting\nhello",
        "global-ap-east-1-0",
        "\"baxos-operator\" successfully rolled out",
    ] {
        ensure!(
            printed.contains(expected),
            "{expected:?} is not in:\n{printed}"
        );
    }

    // The page ends by deleting the CRDs.
    baxos("operator --image none --identity test")
        .fails_with("the CRDs are not installed: run `baxos crds")
        .await?;
    kubectl("apply -f examples/three-replicas.yaml --cache-dir /dev/null")
        .fails_with("ensure CRDs are installed first")
        .await
}
