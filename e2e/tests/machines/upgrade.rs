//! Rolling upgrades from the last release, under load. The suite `upgrade` runs these; those of
//! `kv` are in Go.

use std::env;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use baxos_e2e::{Cmd, LocalCluster, baxos, eventually, eventually_within};
use baxos_proto::echo;
use nix::sys::signal::Signal;

use crate::redis::RedisCluster;
use crate::tally::{Tallies, submit};

/// So that both releases write snapshots, and read each other's.
const FLAGS: &str = "--snapshot-after-bytes 3000";
/// Commands through each member, at each stage of an upgrade.
const COMMANDS: usize = 15;

fn old_release(replica: Cmd) -> Cmd {
    let binary = env::var_os("BAXOS_OLD_BINARY");
    replica.run_by(binary.expect("BAXOS_OLD_BINARY is not set: run `e2e/run upgrade`"))
}

async fn stop(replicas: &mut LocalCluster, index: usize) -> Result<()> {
    replicas.process(index).signal(Signal::SIGTERM)?;
    let status = replicas.process(index).wait().await?;
    ensure!(status.success(), "m{index} did not stop cleanly");
    Ok(())
}

/// Checks the versions that the members up to `upgraded` report, and that both releases hold the
/// same state.
async fn expect_stage(replicas: &LocalCluster, upgraded: usize) -> Result<()> {
    replicas.wait_ready().await?;

    // The cluster's version rises only once its last member knows the new one.
    let expected = if upgraded == 2 { 2 } else { 1 };
    let what = format!("cluster version {expected}");
    eventually_within(Duration::from_secs(10), &what, async || {
        for index in 0..=upgraded {
            let status = replicas.status(index).await?;
            let version = status.cluster_version;
            ensure!(version == expected, "m{index} is at {version}");
            assert_eq!(status.newest_cluster_version, 2);
        }
        Ok(())
    })
    .await?;

    let compare = baxos("status --compare --endpoints").arg(replicas.peer(0));
    compare.await.map(drop)
}

/// Runs `work` again and again while `event` lasts, and at least once.
async fn during(
    event: impl Future<Output = Result<()>>,
    mut work: impl AsyncFnMut() -> Result<()>,
) -> Result<()> {
    let over = std::cell::Cell::new(false);
    let event = async {
        event.await?;
        over.set(true);
        Ok(())
    };
    let load = async {
        work().await?;
        while !over.get() {
            work().await?;
        }
        Ok(())
    };
    tokio::try_join!(event, load).map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis and the last release: run `make test`"]
async fn redis_keeps_its_contents_and_times_to_live() -> Result<()> {
    let mut cluster = RedisCluster::new(FLAGS)?;
    for index in 0..3 {
        cluster.start_replica_with(index, old_release)?;
    }
    let began = Instant::now();
    let script = [
        "SET span v EX 5000 -> OK",
        "SET date v EXAT 4100000000 -> OK",
        "SADD plain a b -> 2",
    ];
    cluster.expect(0, &script).await?;
    let setting_took = began.elapsed();

    let mut count = 0;
    let mut brief_was_set = began;
    for index in 0..3 {
        let mut client = cluster.client((index + 1) % 3).await?;
        brief_was_set = Instant::now();
        client.expect(&["SET brief v EX 4 -> OK"]).await?;
        let upgrade = async {
            stop(&mut cluster.replicas, index).await?;
            cluster.start_replica(index)?;
            expect_stage(&cluster.replicas, index).await
        };
        during(upgrade, async || {
            for _ in 0..COMMANDS {
                count += 1;
                let increment = format!("INCR count -> {count}");
                let set = format!("SET load{count} v EX 600 -> OK");
                client.expect(&[&increment, &set]).await?;
            }
            Ok(())
        })
        .await?;
    }

    // This key was set under the old version, and ends under the new one.
    let mut client = cluster.client(2).await?;
    eventually_within(Duration::from_secs(10), "an expiry", async || {
        client.expect(&["GET brief -> nil"]).await
    })
    .await?;
    let age = brief_was_set.elapsed();
    ensure!(age >= Duration::from_millis(3999), "it ended after {age:?}");

    cluster.servers[1].restart().await?;
    for index in 0..3 {
        let mut client = cluster.client(index).await?;
        let counted = format!("GET count -> {count}");
        let script = [&counted, "EXPIRETIME date -> 4100000000", "TTL plain -> -1"];
        client.expect(&script).await?;

        let left = Duration::from_millis(client.call("PTTL span").await?.parse()?);
        let expected = Duration::from_secs(5000) - began.elapsed();
        let tolerance = setting_took + Duration::from_secs(1);
        ensure!(
            left.abs_diff(expected) < tolerance,
            "a key with {expected:?} to go has {left:?}"
        );
    }
    cluster.settled_contents().await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the last release: run `make test`"]
async fn an_application_runs_each_command_once_and_its_time_never_falls() -> Result<()> {
    let mut cluster = Tallies::start(FLAGS, old_release).await?;
    let first = cluster.run(0, "first").await?;
    let mut last = cluster.run(1, "second").await?;
    for index in 0..3 {
        stop(&mut cluster.replicas, index).await?;
        cluster.start_replica(index, |replica| replica)?;
        during(expect_stage(&cluster.replicas, index), async || {
            for number in 0..3 * COMMANDS {
                let id = format!("after {}", last.count);
                let next = cluster.run(number % 3, &id).await?;
                ensure!(
                    next.count == last.count + 1 && next.time_ms >= last.time_ms,
                    "{next:?} follows {last:?}"
                );
                last = next;
            }
            Ok(())
        })
        .await?;
    }

    let repeated = cluster.run(2, "first").await?;
    assert_eq!(repeated, first, "a request id was forgotten");
    let next = cluster.run(2, "last").await?;
    ensure!(
        (last.time_ms..last.time_ms + 60_000).contains(&next.time_ms),
        "{next:?} follows {last:?}"
    );
    crate::expect_equal_digests(&cluster.replicas.peer(0)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the last release: run `make test`"]
async fn echo_runs_the_same_commands_on_both_releases() -> Result<()> {
    let mut replicas = LocalCluster::new(3)?;
    let flags = format!("--echo {FLAGS}");
    for index in 0..3 {
        replicas.start_member(index, |replica| old_release(replica).words(&flags))?;
    }
    replicas.wait_ready().await?;
    let endpoints = [0, 1, 2].map(|index| replicas.client(index));

    for index in 0..3 {
        let upgrade = async {
            stop(&mut replicas, index).await?;
            replicas.start_member(index, |replica| replica.words(&flags))?;
            expect_stage(&replicas, index).await
        };
        during(upgrade, async || {
            for (number, endpoint) in endpoints.iter().cycle().take(3 * COMMANDS).enumerate() {
                let command = echo::command(100 + number, number, Duration::ZERO);
                let call = async || Ok(submit(endpoint, "", command.to_vec()).await?);
                let answer = eventually("an echo", call).await?;
                assert_eq!(answer.len(), number);
            }
            Ok(())
        })
        .await?;
    }
    crate::expect_equal_digests(&replicas.peer(2)).await
}
