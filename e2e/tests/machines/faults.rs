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
                let counter = format!("INCR counter{}", progress.load(SeqCst) * 7919 % COUNTERS);
                let replies = client
                    .pipeline(&["MULTI", &counter, "INCR total", "EXEC"])
                    .await;
                let Some(total) = replies
                    .ok()
                    .and_then(|replies| replies[3].items.get(1)?.text.parse().ok())
                else {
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

async fn hurt(cluster: &mut RedisCluster, progress: &AtomicU64) -> Result<()> {
    for round in 0..12 {
        let (victim, goal) = (round % 3, progress.load(SeqCst) + 150);
        eventually("increments", async || {
            (progress.load(SeqCst) > goal)
                .then_some(())
                .ok_or(anyhow::anyhow!("few"))
        })
        .await?;
        crate::expect_equal_digests(&cluster.replicas.peer(victim)).await?;
        match round % 4 {
            0 => cluster.servers[victim].restart().await?,
            1 => cluster.replicas.kill(victim).await?,
            2 => {
                cluster.servers[victim]
                    .client()
                    .await?
                    .expect(&["FLUSHALL -> OK"])
                    .await?
            }
            _ => {
                // The dead replica's commands wait in the socket, and run once its successor has connected.
                cluster.servers[victim].process.signal(Signal::SIGSTOP)?;
                tokio::time::sleep(Duration::from_millis(100)).await;
                cluster.replicas.kill(victim).await?;
            }
        }
        if round % 2 == 1 {
            cluster.start_replica(victim)?;
            eventually("the replica", async || {
                cluster.replicas.status(victim).await
            })
            .await?;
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
    cluster
        .client(0)
        .await?
        .pipeline(&counters("SET # 0"))
        .await?;

    let (progress, stop) = (AtomicU64::new(0), CancellationToken::new());
    let addresses = cluster.addresses.iter().cycle().take(9).cloned();
    let clients =
        futures::future::join_all(addresses.map(|address| increment(address, &progress, &stop)));
    let (tallies, hurt) = tokio::join!(clients, async {
        let _stop = stop.drop_guard_ref();
        hurt(&mut cluster, &progress).await
    });
    hurt?;

    // Every process dies at once, too.
    for index in 0..3 {
        cluster.replicas.kill(index).await?;
        cluster.servers[index].restart().await?;
    }
    cluster.start_replicas().await?;
    let mut client = cluster.client(0).await?;
    let total: u64 = client.call("INCRBY total 0").await?.parse()?;
    let seen: BTreeSet<_> = tallies.iter().flat_map(|tally| &tally.totals).collect();
    let (answered, unanswered) = (
        progress.into_inner(),
        tallies.iter().map(|tally| tally.unanswered).sum::<u64>(),
    );
    ensure!(
        seen.len() as u64 == answered && seen.last() <= Some(&&total),
        "an answered increment was lost"
    );
    ensure!(
        total <= answered + unanswered,
        "{total} from {answered} answered and {unanswered} unanswered"
    );
    let values = client.pipeline(&counters("GET #")).await?;
    assert_eq!(
        values
            .iter()
            .map(|value| value.text.parse::<u64>())
            .sum::<Result<u64, _>>()?,
        total
    );
    cluster.settled_contents().await.map(drop)
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn a_backup_founds_a_cluster_with_the_same_contents() -> Result<()> {
    let (old, directory) = (RedisCluster::start("").await?, tempfile::tempdir()?);
    let (mut client, backup) = (old.client(0).await?, directory.path().join("backup"));
    let members: String = (0..2000)
        .map(|number| format!(" {number}.1 m{number}"))
        .collect();
    let fill = ["SADD", "RPUSH", "HSET", "ZADD"].map(|name| format!("{name} of-{name}{members}"));
    client.pipeline(&fill).await?;
    client
        .expect(&[
            "SET text v EXAT 4000000000 -> OK",
            "ZADD of-ZADD -inf low -0 zero -> 2",
        ])
        .await?;
    baxos("snapshot save")
        .arg(&backup)
        .arg("--endpoints")
        .arg(old.replicas.peer(0))
        .await?;

    let mut new = RedisCluster::new("")?;
    baxos("snapshot restore")
        .arg(&backup)
        .arg("--data-dir")
        .arg(new.replicas.data_dir(0))
        .await?;
    new.start_replicas().await?;
    assert_eq!(new.settled_contents().await?, old.settled_contents().await?);
    new.client(2)
        .await?
        .expect(&["EXPIRETIME text -> 4000000000", "DBSIZE -> 5"])
        .await
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn the_first_formats_still_open() -> Result<()> {
    let mut cluster = RedisCluster::new("")?;
    let backup = baxos_e2e::repository("e2e/tests/machines/redis-1.backup");
    baxos("snapshot restore")
        .arg(backup)
        .arg("--data-dir")
        .arg(cluster.replicas.data_dir(0))
        .await?;
    cluster.start_replicas().await?;
    let script = [
        "GET string -> v",
        "EXPIRETIME string -> 4000000000",
        "LRANGE list 0 -1 -> [a b]",
        "SMEMBERS set -> [a]",
        "HGETALL hash -> [a b]",
        "ZRANGE zset 0 -1 WITHSCORES -> [a 1.5]",
    ];
    cluster.client(1).await?.expect(&script).await
}
