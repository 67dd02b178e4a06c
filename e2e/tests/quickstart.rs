//! Follows docs/quickstart.md. Its operator serves every namespace, so nothing else may run beside this suite.

use std::fs;

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Cmd, Namespace, baxos, kubectl, repository};

/// Each section's heading, and the commands of its `sh` blocks.
fn sections(page: &str) -> impl Iterator<Item = (&str, String)> {
    page.split("\n## ").skip(1).map(|section| {
        let blocks = section
            .split("```")
            .filter_map(|block| block.strip_prefix("sh\n"));
        (section.lines().next().unwrap_or_default(), blocks.collect())
    })
}

#[tokio::test]
#[ignore = "needs the test cluster: run `make test`"]
async fn the_quick_start_works_as_written() -> Result<()> {
    let page = fs::read_to_string(repository("docs/quickstart.md"))?;
    let mut printed = String::new();
    for (heading, commands) in
        sections(&page).skip_while(|&(heading, _)| heading != "Install the operator")
    {
        let script = format!("trap 'jobs -p | xargs -r kill 2>/dev/null || true' EXIT\n{commands}");
        // A person starts etcdctl once the port is forwarded; a script must let it wait.
        let patient = Cmd::new("bash")
            .env("ETCDCTL_DIAL_TIMEOUT", "60s")
            .env("ETCDCTL_COMMAND_TIMEOUT", "60s");
        let outcome = patient.words("-euo pipefail -c").arg(script).await;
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
    let operator = baxos("operator --image none --identity test")
        .refusal()
        .await?;
    ensure!(
        operator.contains("the CRDs are not installed: run `baxos crds"),
        "{operator}"
    );
    let apply = kubectl("apply -f examples/three-replicas.yaml --cache-dir /dev/null")
        .refusal()
        .await?;
    ensure!(apply.contains("ensure CRDs are installed first"), "{apply}");
    Ok(())
}
