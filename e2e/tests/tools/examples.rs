//! The examples that `baxos local` can run. The experiments are in `expectations.rs`, and the
//! ledger's example in the suite `machines`.

use std::fs;

use anyhow::{Context, Result};
use baxos_e2e::{Cmd, etcdctl, eventually, repository};
use tempfile::TempDir;

use crate::Running;

fn example(name: &str) -> Result<String> {
    fs::read_to_string(repository(&format!("examples/{name}.yaml"))).context(name.to_owned())
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn the_demo_attacks_both_clusters_and_writes_its_report() -> Result<()> {
    let target = TempDir::new()?;
    let printed = Cmd::new(repository("lab/demo"))
        .env("CARGO_TARGET_DIR", target.path())
        .await?;
    let (_, comparison) = printed
        .split_once("whose own replica was not a victim")
        .context(printed.clone())?;
    let within_a_second = |system: &str| {
        let row = comparison.lines().find(|row| row.contains(system))?;
        row.split_whitespace()
            .find_map(|cell| cell.strip_suffix('%')?.parse::<f64>().ok())
    };
    // A leader stalls for 4 s of every 5, which a busy machine cannot hide, and Baxos does not.
    let (baxos, leader) = within_a_second("Cooperative")
        .zip(within_a_second("MultiPaxos"))
        .context(printed.clone())?;
    assert!(baxos > 70.0 && leader < 45.0, "{printed}");
    let report = fs::read_to_string(target.path().join("demo.html"))?;
    assert!(
        report.contains(" on baxos-") && report.contains(" on multi-paxos-"),
        "no attack is drawn"
    );
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcdctl: run `make test`"]
async fn the_attacks_find_their_victims_and_the_cluster_serves() -> Result<()> {
    for (name, words) in [
        ("partial-partition", " on lab-eu-west-1-0"),
        ("slow-proposer", "4s"),
    ] {
        let manifests = [
            example("attacks/cluster")?,
            example(&format!("attacks/{name}"))?,
        ];
        let cluster = Running::start(&manifests.join("---\n")).await?;
        cluster.process.says(&format!("{name}: ")).await?;
        cluster.process.says(words).await?;
        eventually("a write", async || {
            etcdctl(&cluster.endpoints[1], "put k v").await
        })
        .await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn redis_is_written_at_one_member_and_read_at_another() -> Result<()> {
    let cluster = Running::start(&example("redis/cluster")?).await?;
    let redis = |index: usize| {
        Cmd::new("redis-cli")
            .arg("-u")
            .arg(format!("redis://{}", cluster.endpoints[index]))
    };
    assert_eq!(redis(0).words("set greeting hello").await?, "OK");
    assert_eq!(redis(2).words("get greeting").await?, "hello");
    Ok(())
}
