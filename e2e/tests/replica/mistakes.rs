//! The usual mistakes, and what is said of them.

use std::{fs, path::Path};

use anyhow::Result;
use baxos_e2e::{LocalCluster, ReplicaFlags, baxos, free_address};

use crate::{admin, assert_says};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_replica_that_cannot_start_names_the_cause() -> Result<()> {
    let mut cluster = LocalCluster::start(1, "").await?;
    let scratch = tempfile::tempdir()?;
    let used = cluster.data_dir(0);
    let fresh = scratch.path().join("fresh");
    let file = scratch.path().join("file");
    fs::write(&file, "")?;
    let taken = cluster.client(0).parse()?;
    let free = free_address();
    let replica = |name: &str, directory: &Path, client| {
        baxos_e2e::replica(&ReplicaFlags::new(
            name,
            directory.into(),
            client,
            free_address(),
        ))
    };

    let under_file = file.join("data");
    for (directory, client, cause) in [
        (&used, free, "is in use by another process"),
        (&fresh, taken, "(--listen-client): Address already in use"),
        (&file, free, "it is a file, not a directory"),
        (&under_file, free, "file/data: Not a directory"),
    ] {
        replica("m0", directory, client).fails_with(cause).await?;
    }

    for (flags, cause) in [
        (
            "--initial-cluster m1=127.0.0.1:1",
            "does not list this member, m0",
        ),
        (
            "--initial-cluster m0=127.0.0.1:1,m1=127.0.0.1:1",
            "address of m0 twice",
        ),
        ("--initial-cluster m0=127.0.0.1", "HOST:PORT"),
        (
            "--client-cert Cargo.toml --client-key Cargo.toml",
            "no PEM certificate",
        ),
        ("--echo --quota-bytes 9", "cannot be used with"),
        ("--own-batches-only", "needs --mode paper"),
        ("--redis-quota-bytes 9", "--redis <ADDR>"),
    ] {
        let command = replica("m0", &fresh, free).words(flags);
        command.fails_with(cause).await?;
    }

    cluster.kill(0).await?;
    replica("m1", &used, free)
        .fails_with("belongs to member m0, not m1")
        .await?;
    replica("m0", &used, free)
        .arg("--echo")
        .fails_with("data of the kv state machine")
        .await?;

    // A sound header, of a format from the future.
    let mut log = fs::read(used.join("log"))?;
    log[8] = 99;
    let checksum = crc32fast::hash(&log[..28]);
    log[28..32].copy_from_slice(&checksum.to_le_bytes());
    fs::write(used.join("log"), log)?;
    replica("m0", &used, free)
        .fails_with("log has format 99")
        .await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_command_with_a_wrong_port_or_path_names_the_cause() -> Result<()> {
    let cluster = LocalCluster::start(1, "").await?;
    let scratch = tempfile::tempdir()?;
    let client = cluster.client(0);
    let peer = cluster.peer(0);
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
