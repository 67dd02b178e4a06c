//! Every manifest in `examples/`, applied as it is.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use baxos_e2e::{CLIENT_PORT, Cmd, Namespace, etcdctl, eventually, in_namespace};
use futures::{StreamExt, stream};

/// In these, each file builds on those before it.
const SEQUENCES: [&str; 2] = ["examples/attacks", "examples/operations"];

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn every_example_is_applied_and_comes_to_life() -> Result<()> {
    let found = Cmd::new("find").words("examples -name *.yaml").await?;
    let mut groups = BTreeMap::<&str, Vec<&str>>::new();
    for file in found.lines() {
        let sequence = SEQUENCES.into_iter().find(|path| file.starts_with(path));
        let group = sequence.unwrap_or(file);
        groups.entry(group).or_default().push(file);
    }
    for sequence in SEQUENCES {
        ensure!(groups.contains_key(sequence), "the examples have moved");
    }

    let runs = stream::iter(groups).map(async |(group, mut files)| {
        files.sort_unstable();
        let name = group.trim_end_matches(".yaml").replace('/', "-");
        let outcome = in_namespace(&name, async |ns| apply_in_order(ns, &files).await).await;
        outcome.map_err(|error| error.context(name))
    });
    // All run to their end, so that each deletes its namespace.
    let outcomes: Vec<_> = runs.buffer_unordered(2).collect().await;
    outcomes.into_iter().collect()
}

async fn apply_in_order(ns: &Namespace, files: &[&str]) -> Result<()> {
    ns.install_operator("").await?;
    for file in files {
        let objects = ns
            .kubectl("apply --validate=strict --warnings-as-errors -o name -f")
            .arg(file)
            .await?;
        futures::future::try_join_all(objects.lines().map(|object| expect_working(ns, object)))
            .await?;
    }
    Ok(())
}

/// `object` is `KIND/NAME`, as `kubectl apply -o name` prints it.
async fn expect_working(ns: &Namespace, object: &str) -> Result<()> {
    match object.split_once('/').unwrap_or_default() {
        ("baxoscluster.baxos.dev", name) => drop(ns.wait_ready(name).await?),
        ("baxosattack.baxos.dev", _) => {
            // One waits for a proposer. Together they would take the majority, so each is deleted
            // in its turn.
            eventually("a write", async || {
                etcdctl(&ns.service("lab", CLIENT_PORT), "put a b").await
            })
            .await?;
            ns.wait_condition(object, "Injected", true).await?;
            ns.kubectl("delete").arg(object).await?;
        }
        // Its clients have been made. Their load is meant for a release build, so it is not waited
        // for.
        ("baxosexperiment.baxos.dev", _) => {
            ns.kubectl("wait --for=jsonpath={.status.phase}=Running --timeout 3m")
                .arg(object)
                .await?;
            ns.kubectl("delete").arg(object).await?;
        }
        ("job.batch", _) => drop(ns.wait_condition(object, "Complete", true).await?),
        // It is bound only when a pod uses it.
        ("persistentvolumeclaim", _) => {}
        _ => bail!("this test does not know what {object} should do"),
    }
    Ok(())
}
