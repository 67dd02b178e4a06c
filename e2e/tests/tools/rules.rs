//! `baxos local` follows the rules of `docs/attacks.md`, as the operator does.

use std::{slice, time::Duration};

use anyhow::{Context, Result, ensure};
use baxos_crds::results::{Run, Scope};
use baxos_e2e::eventually;
use nix::sys::signal::{Signal, kill};
use tempfile::TempDir;

use crate::{REGIONS, Running, local, read_result, resource};

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn a_pulse_waits_while_another_replica_is_down_and_acts_once_that_is_back() -> Result<()> {
    let spec = "cluster: wan, target: {regions: [a]}, delay: {latency: 10ms}, \
                pulse: {active: 4s, idle: 0s}, duration: 1h";
    let manifest =
        resource("BaxosCluster", "wan", REGIONS) + &resource("BaxosAttack", "slow", spec);
    let cluster = Running::start(&manifest).await?;
    let pulse = "slow: 10ms delay on wan-a-0";
    cluster.process.says(pulse).await?;

    let bystander = cluster.replica(2)?;
    kill(bystander, Signal::SIGSTOP)?;
    let refusal = "hitting wan-a-0, with wan-c-0 already down";
    cluster.process.says(refusal).await?;
    let pulses = || cluster.process.log().matches(pulse).count();
    let before = pulses();

    kill(bystander, Signal::SIGCONT)?;
    eventually("another pulse", async || {
        ensure!(pulses() > before, "{}", cluster.process.log());
        Ok(())
    })
    .await
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn a_hung_replica_does_not_suppress_short_pulses() -> Result<()> {
    let spec = "cluster: wan, target: {regions: [a]}, delay: {latency: 10ms}, \
                pulse: {active: 1s, idle: 0s}, duration: 4m, allowMajority: true";
    let manifest =
        resource("BaxosCluster", "wan", REGIONS) + &resource("BaxosAttack", "slow", spec);
    let cluster = Running::start(&manifest).await?;
    let pulse = "slow: 10ms delay on wan-a-0";
    cluster.process.says(pulse).await?;

    kill(cluster.replica(2)?, Signal::SIGSTOP)?;
    let pulses = || cluster.process.log().matches(pulse).count();
    let before = pulses();
    eventually("three more pulses", async || {
        ensure!(pulses() >= before + 3, "{}", cluster.process.log());
        Ok(())
    })
    .await
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn a_client_moves_to_the_nearest_replica_and_each_attack_gets_a_verdict() -> Result<()> {
    // The replica that follows a's in the ring is far from all others.
    let far = Duration::from_millis(800);
    let cluster = "replicas: 5, regions: [{name: a}, {name: b}, {name: c}, {name: d}, {name: e}], \
        experiments: {enabled: true, wan: {b: {a: 800ms, c: 800ms, d: 800ms, e: 800ms}, \
        a: {c: 10ms, d: 10ms, e: 10ms}, c: {d: 10ms, e: 10ms}, d: {e: 10ms}}}";
    // The second attack would take the majority at its first pulse, though not at its last.
    let experiment = "cluster: wan, workload: {rate: 20, duration: 8s, kv: {}}, attacks: [\
        {duration: 6s, target: {regions: [a]}, crash: {}}, \
        {at: 3s, duration: 5s, target: {regions: [d, e]}, delay: {latency: 10ms}, \
         pulse: {active: 1s, idle: 0s}}]";
    let manifest = resource("BaxosCluster", "wan", cluster)
        + &resource("BaxosExperiment", "moves", experiment);
    let scratch = TempDir::new()?;

    let local = local(scratch.path(), &manifest)?;
    local.words("--results .").refusal().await?;

    let run = read_result(scratch.path(), "moves")?;
    let client = slice::from_ref(&run.clients[0]);
    let while_moved = run.summarize(client, Scope::All, 1000..5000);
    let quickest = while_moved.quantile(0.0).context("no answer")?;
    assert!(
        quickest < far,
        "a's client was no quicker than {quickest:?}"
    );

    let [_states, crash, delay] = &run.verdicts[..] else {
        panic!("{:?}", run.verdicts)
    };
    assert_eq!(crash.expected, "the crash takes effect");
    assert_eq!(crash.measured, "1 of 1 pulses, by proxies");
    assert!(crash.passed);
    assert!(
        !delay.passed && delay.measured.contains("no majority"),
        "{delay:?}"
    );
    assert_eq!(run.windows.len(), 1, "a refused attack went off later");

    let notes = run.notes.join("\n");
    assert!(
        notes.contains("counters of wan-a-0") || notes.contains("wan-a-0 did not answer"),
        "{notes}"
    );
    assert!(notes.contains("were emulated"), "{notes}");
    Ok(())
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn every_run_of_a_workload_has_the_same_arrivals() -> Result<()> {
    let spec = "cluster: wan, workload: {rate: 100, duration: 1s, timeout: 60s, kv: {}}";
    let manifest = [
        resource("BaxosCluster", "wan", REGIONS),
        resource("BaxosExperiment", "first", spec),
        resource("BaxosExperiment", "second", spec),
    ];
    let scratch = TempDir::new()?;

    let local = local(scratch.path(), &manifest.concat())?;
    local.words("--results .").await?;

    let requests = |run: Run| -> Vec<u64> {
        run.clients
            .iter()
            .map(|client| client.intervals[0].latency.count())
            .collect()
    };
    let first = requests(read_result(scratch.path(), "first")?);
    let second = requests(read_result(scratch.path(), "second")?);
    assert_eq!(first, second);
    assert!(
        first.iter().any(|count| *count != first[0]),
        "the clients share a seed: {first:?}"
    );
    Ok(())
}
