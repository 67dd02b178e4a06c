//! No command is lost or run twice, whichever process dies.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, ensure};
use baxos_e2e::{baxos, eventually};
use nix::sys::signal::Signal;
use tokio_util::sync::CancellationToken;

use crate::redis::RedisCluster;
use crate::resp::Client;

/// Enough that reading a snapshot takes many pages, between which counters change.
const COUNTERS: u64 = 5000;

/// A prime, so that successive increments are spread over all counters.
const STRIDE: u64 = 7919;

/// What one client knows of its increments.
#[derive(Default)]
struct Tally {
    /// The totals that its answered transactions saw.
    totals: Vec<u64>,
    unanswered: u64,
}

/// Adds to one counter after another, and in the same transaction to their total.
async fn increment(address: String, progress: &AtomicU64, stop: &CancellationToken) -> Tally {
    let mut tally = Tally::default();
    while !stop.is_cancelled() {
        if let Ok(mut client) = Client::tcp(&address).await {
            while !stop.is_cancelled() {
                let counter = progress.load(SeqCst) * STRIDE % COUNTERS;
                let Some(total) = increment_once(&mut client, counter).await else {
                    tally.unanswered += 1;
                    break;
                };
                tally.totals.push(total);
                progress.fetch_add(1, SeqCst);
            }
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    tally
}

/// The total that the transaction saw, if it was answered.
async fn increment_once(client: &mut Client, counter: u64) -> Option<u64> {
    let increment = format!("INCR counter{counter}");
    let transaction = ["MULTI", &increment, "INCR total", "EXEC"];
    let replies = client.pipeline(&transaction).await.ok()?;
    replies[3].items.get(1)?.text.parse().ok()
}

/// Has each member in turn lose its Redis, its replica or its contents, with increments in between.
async fn inject_faults(cluster: &mut RedisCluster, progress: &AtomicU64) -> Result<()> {
    for round in 0..12 {
        let victim = round % 3;
        let goal = progress.load(SeqCst) + 150;
        eventually("increments", async || {
            ensure!(progress.load(SeqCst) > goal, "too few were answered");
            Ok(())
        })
        .await?;
        crate::expect_equal_digests(&cluster.replicas.peer(victim)).await?;

        match round % 4 {
            0 => cluster.servers[victim].restart().await?,
            1 => cluster.replicas.kill(victim).await?,
            2 => {
                let mut direct = cluster.servers[victim].client().await?;
                direct.expect(&["FLUSHALL -> OK"]).await?;
            }
            _ => {
                // The dead replica's commands wait in the socket, and run once its successor has
                // connected.
                cluster.servers[victim].process.signal(Signal::SIGSTOP)?;
                tokio::time::sleep(Duration::from_millis(100)).await;
                cluster.replicas.kill(victim).await?;
            }
        }

        if round % 2 == 1 {
            cluster.start_replica(victim)?;
            cluster.replicas.wait_answering(victim).await?;
            cluster.servers[victim].process.signal(Signal::SIGCONT)?;
        }
        cluster.client(victim).await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn increments_run_once_under_kills_of_either_process() -> Result<()> {
    let mut cluster = RedisCluster::start("--snapshot-after-bytes 4096").await?;
    let counters = |command: &str| {
        (0..COUNTERS)
            .map(|n| command.replace('#', &format!("counter{n}")))
            .collect::<Vec<_>>()
    };
    let zeroes = counters("SET # 0");
    cluster.client(0).await?.pipeline(&zeroes).await?;

    let progress = AtomicU64::new(0);
    let stop = CancellationToken::new();
    let addresses = cluster.addresses.iter().cycle().take(9).cloned();
    let clients =
        futures::future::join_all(addresses.map(|address| increment(address, &progress, &stop)));
    let faults = async {
        let _stop = stop.drop_guard_ref();
        inject_faults(&mut cluster, &progress).await
    };
    let (tallies, outcome) = tokio::join!(clients, faults);
    outcome?;

    // Every process dies at once, too.
    for index in 0..3 {
        cluster.replicas.kill(index).await?;
        cluster.servers[index].restart().await?;
    }
    cluster.start_replicas().await?;

    let mut client = cluster.client(0).await?;
    let total: u64 = client.call("INCRBY total 0").await?.parse()?;
    let seen: BTreeSet<_> = tallies.iter().flat_map(|tally| &tally.totals).collect();
    let answered = progress.into_inner();
    let unanswered = tallies.iter().map(|tally| tally.unanswered).sum::<u64>();
    ensure!(
        seen.len() as u64 == answered && seen.last() <= Some(&&total),
        "an answered increment was lost"
    );
    ensure!(
        total <= answered + unanswered,
        "{total} from {answered} answered and {unanswered} unanswered"
    );

    let mut sum = 0;
    for value in client.pipeline(&counters("GET #")).await? {
        sum += value.text.parse::<u64>()?;
    }
    assert_eq!(sum, total);
    cluster.settled_contents().await.map(drop)
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn a_backup_bootstraps_a_cluster_with_the_same_contents() -> Result<()> {
    let old = RedisCluster::start("").await?;
    let directory = tempfile::tempdir()?;
    let mut client = old.client(0).await?;
    let backup = directory.path().join("backup");
    let members: String = (0..2000)
        .map(|number| format!(" {number}.1 m{number}"))
        .collect();
    let fill = ["SADD", "RPUSH", "HSET", "ZADD"].map(|name| format!("{name} of-{name}{members}"));
    client.pipeline(&fill).await?;
    let edge_cases = [
        "SET text v EXAT 4000000000 -> OK",
        "ZADD of-ZADD -inf low -0 zero -> 2",
    ];
    client.expect(&edge_cases).await?;
    baxos("snapshot save")
        .arg(&backup)
        .arg("--endpoints")
        .arg(old.replicas.peer(0))
        .await?;

    let mut new = RedisCluster::new("")?;
    new.replicas.restore(0, &backup).await?;
    new.start_replicas().await?;
    assert_eq!(new.settled_contents().await?, old.settled_contents().await?);
    new.expect(2, &["EXPIRETIME text -> 4000000000", "DBSIZE -> 5"])
        .await
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn the_first_formats_still_open() -> Result<()> {
    let mut cluster = RedisCluster::new("")?;
    let backup = baxos_e2e::repository("e2e/tests/machines/redis-1.backup");
    cluster.replicas.restore(0, backup).await?;
    cluster.start_replicas().await?;
    let script = [
        "GET string -> v",
        "EXPIRETIME string -> 4000000000",
        "LRANGE list 0 -1 -> [a b]",
        "SMEMBERS set -> [a]",
        "HGETALL hash -> [a b]",
        "ZRANGE zset 0 -1 WITHSCORES -> [a 1.5]",
    ];
    cluster.expect(1, &script).await
}
