//! `baxos bench`, against real etcd and Baxos.

use std::{fs, time::Duration};

use anyhow::{Context, Result, ensure};
use baxos_crds::results::{Run, Scope};
use baxos_e2e::{Cmd, LocalCluster, Process, baxos, etcdctl, eventually, free_address};
use nix::sys::signal::Signal;
use tempfile::TempDir;

async fn revision(endpoint: &str) -> Result<u64> {
    etcdctl(endpoint, "get none -w json").json().await?["header"]["revision"]
        .as_u64()
        .context("no revision")
}

async fn writes_reach(endpoint: &str) -> Result<()> {
    let before = revision(endpoint).await?;
    eventually("more writes", async || {
        ensure!(revision(endpoint).await? > before + 20, "too few");
        Ok(())
    })
    .await
}

async fn result(mut bench: Process) -> Result<Run> {
    ensure!(bench.wait().await?.success(), "{}", bench.log());
    Ok(Run::from_json(&bench.log())?)
}

/// A single etcd.
struct Etcd {
    endpoint: String,
    process: Process,
    _data: TempDir,
}

impl Etcd {
    async fn new() -> Result<Self> {
        let endpoint = free_address().to_string();
        let peer = free_address();
        let data = TempDir::new()?;
        let urls = format!(
            "--listen-client-urls http://{endpoint} --advertise-client-urls http://{endpoint}"
        );
        let etcd = Cmd::new("etcd").words(&format!(
            "{urls} --listen-peer-urls http://{peer} --log-level error --data-dir"
        ));
        let process = etcd.arg(data.path()).spawn()?;
        eventually("etcd", async || revision(&endpoint).await).await?;
        Ok(Self {
            endpoint,
            process,
            _data: data,
        })
    }
}

#[tokio::test]
#[ignore = "needs etcd: run `make test`"]
async fn every_put_that_is_counted_is_one_revision_of_real_etcd() -> Result<()> {
    let etcd = Etcd::new().await?;
    let mut counts = Vec::new();
    for pace in ["--rate 400 --seed 7", "--rate 400 --seed 7", "--clients 8"] {
        let before = revision(&etcd.endpoint).await?;
        let bench = baxos(&format!(
            "bench {pace} --duration 1s --timeout 60s --json --endpoints {}",
            etcd.endpoint
        ));
        let summary = Run::from_json(&bench.await?)?.summary(Scope::All);
        // One more put, before the start, proves the endpoint.
        let revisions = revision(&etcd.endpoint).await? - before;
        assert_eq!(revisions, summary.requests() + 1);
        assert_eq!(summary.total.failed, 0);
        counts.push(summary.requests());
    }
    assert!(
        counts[0] == counts[1] && (320..480).contains(&counts[0]),
        "{counts:?}"
    );
    let refusal = baxos("bench --workload echo --endpoints")
        .arg(&etcd.endpoint)
        .refusal()
        .await?;
    assert!(
        refusal.contains("does not offer this workload's API"),
        "{refusal}"
    );
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcd: run `make test`"]
async fn a_client_leaves_a_replica_that_hangs_and_returns_when_it_answers() -> Result<()> {
    // Two stores that share nothing, so that each one's revision shows where the writes go.
    let (home, away) = tokio::try_join!(Etcd::new(), Etcd::new())?;
    let endpoints = format!("{},{}", home.endpoint, away.endpoint);
    let _bench = baxos("bench --rate 50 --duration 10m --timeout 2s --endpoints")
        .arg(endpoints)
        .spawn()?;
    writes_reach(&home.endpoint).await?;
    home.process.signal(Signal::SIGSTOP)?;
    writes_reach(&away.endpoint).await?;
    home.process.signal(Signal::SIGCONT)?;
    // What was queued while it hung is let through first, and is fewer than these.
    for _ in 0..8 {
        writes_reach(&home.endpoint).await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcd: run `make test`"]
async fn a_generator_that_is_held_up_says_so_and_charges_the_wait_to_its_requests() -> Result<()> {
    let etcd = Etcd::new().await?;
    let bench = baxos("bench --rate 100 --duration 8s --timeout 60s --json --endpoints")
        .arg(&etcd.endpoint)
        .spawn()?;
    writes_reach(&etcd.endpoint).await?;
    bench.signal(Signal::SIGSTOP)?;
    tokio::time::sleep(Duration::from_secs(1)).await;
    bench.signal(Signal::SIGCONT)?;
    let run = result(bench).await?;
    assert!(
        run.notes.concat().contains("The generator fell behind"),
        "{:?}",
        run.notes
    );
    assert!(run.summary(Scope::All).total.latency.max() > Duration::from_millis(700));
    Ok(())
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn echo_is_served_over_mutual_tls_as_calls_and_as_a_stream() -> Result<()> {
    let directory = TempDir::new()?;
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    let [cert, key] =
        ["tls.crt", "tls.key"].map(|name| directory.path().join(name).display().to_string());
    fs::write(&cert, identity.cert.pem())?;
    fs::write(&key, identity.signing_key.serialize_pem())?;
    let cluster = LocalCluster::start(
        3,
        &format!("--echo --client-cert {cert} --client-key {key} --client-ca {cert}"),
    )
    .await?;

    let flags = format!(
        "--workload echo --duration 500ms --timeout 60s --json --endpoints {}",
        cluster.client(0)
    );
    for style in [
        "--response-bytes 100000 --rate 40",
        "--streaming --request-bytes 50000 --clients 20",
    ] {
        let bench = baxos(&format!(
            "bench {flags} {style} --ca {cert} --cert {cert} --key {key}"
        ));
        let run = Run::from_json(&bench.await?)?;
        let summary = run.summary(Scope::All);
        assert!(
            summary.requests() > 0 && summary.total.failed == 0,
            "{:?}",
            run.clients[0].errors
        );
    }
    assert!(
        baxos(&format!("bench {flags} --ca {cert}"))
            .refusal()
            .await?
            .contains("no endpoint serves")
    );
    Ok(())
}
