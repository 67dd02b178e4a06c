//! The usual mistakes, and what is said of them.

use std::fs;

use anyhow::Result;
use baxos_e2e::{Cmd, LocalCluster, baxos, free_address};

use crate::{admin, assert_says};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_replica_that_cannot_start_names_the_cause() -> Result<()> {
    let (mut cluster, scratch) = (LocalCluster::start(1, "").await?, tempfile::tempdir()?);
    let (used, fresh, taken) = (
        cluster.data_dir(0),
        scratch.path().join("fresh"),
        cluster.client(0),
    );
    let replica = |name: &str, directory: &std::path::Path, client: &str| -> Cmd {
        let flags = format!(
            "replica --name {name} --listen-client {client} --listen-peer {}",
            free_address()
        );
        baxos(&flags).arg("--data-dir").arg(directory)
    };
    let free = free_address().to_string();
    fs::write(scratch.path().join("file"), "")?;
    for (command, cause) in [
        (replica("m0", &used, &free), "is in use by another process"),
        (
            replica("m0", &fresh, &taken),
            "(--listen-client): Address already in use",
        ),
        (
            replica("m0", &scratch.path().join("file"), &free),
            "it is a file, not a directory",
        ),
        (
            replica("m0", &scratch.path().join("file/data"), &free),
            "file/data: Not a directory",
        ),
        (
            replica("m0", &fresh, &free).words("--initial-cluster m1=127.0.0.1:1"),
            "does not list this member, m0",
        ),
        (
            replica("m0", &fresh, &free).words("--initial-cluster m0=127.0.0.1:1,m1=127.0.0.1:1"),
            "address of m0 twice",
        ),
        (
            replica("m0", &fresh, &free).words("--initial-cluster m0=127.0.0.1"),
            "HOST:PORT",
        ),
        (
            replica("m0", &fresh, &free).words("--client-cert Cargo.toml --client-key Cargo.toml"),
            "no PEM certificate",
        ),
        (
            replica("m0", &fresh, &free).words("--echo --quota-bytes 9"),
            "cannot be used with",
        ),
        (
            replica("m0", &fresh, &free).words("--redis-quota-bytes 9"),
            "--redis <ADDR>",
        ),
    ] {
        assert_says(&command.refusal().await?, cause);
    }

    cluster.kill(0).await?;
    assert_says(
        &replica("m1", &used, &free).refusal().await?,
        "belongs to member m0, not m1",
    );
    assert_says(
        &replica("m0", &used, &free).arg("--echo").refusal().await?,
        "data of the kv state machine",
    );
    let mut log = fs::read(used.join("log"))?;
    log[8] = 99;
    let checksum = crc32fast::hash(&log[..28]);
    log[28..32].copy_from_slice(&checksum.to_le_bytes());
    fs::write(used.join("log"), log)?;
    assert_says(
        &replica("m0", &used, &free).refusal().await?,
        "log has format 99",
    );
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_command_with_a_wrong_port_or_path_names_the_cause() -> Result<()> {
    let (cluster, scratch) = (LocalCluster::start(1, "").await?, tempfile::tempdir()?);
    let (client, peer) = (cluster.client(0), cluster.peer(0));
    fs::write(scratch.path().join("table.txt"), "Client  Requests")?;
    for (command, cause) in [
        (
            baxos("status --endpoints").arg(&client),
            "is it a client port?",
        ),
        (
            baxos(&format!("import --from {client} --to {peer}")),
            "this port does not serve that API",
        ),
        (
            admin(&cluster, 0, "snapshot save backups/"),
            "there is no directory backups/",
        ),
        (
            admin(&cluster, 0, "snapshot save backups/today"),
            "there is no directory backups",
        ),
        (
            baxos("bench --streaming --endpoints").arg(&client),
            "--streaming is only for --workload echo",
        ),
        (baxos("report table.txt"), "--json"),
        (
            baxos("report --experiment any").env("KUBECONFIG", "absent"),
            "needs a Kubernetes cluster",
        ),
    ] {
        let refusal = command.dir(&scratch).refusal().await?;
        assert_says(&refusal, cause);
        assert!(!refusal.contains("TLS"), "{refusal}");
    }
    let refusal = baxos(&format!("status --endpoints {}", free_address()))
        .refusal()
        .await?;
    assert!(
        refusal.contains("refused") && !refusal.contains("TLS"),
        "{refusal}"
    );
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_replica_without_a_cluster_says_what_it_waits_for() -> Result<()> {
    let mut cluster = LocalCluster::new(0)?;
    let newcomer = cluster.start_newcomer().await?;
    cluster.process(newcomer).says("no --initial-cluster").await
}
