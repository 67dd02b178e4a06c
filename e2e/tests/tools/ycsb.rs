//! Our YCSB-A beside go-ycsb's, by what plain Redis sees of each.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use baxos_e2e::{Cmd, baxos, eventually, free_address};
use tempfile::TempDir;

use crate::{Running, resource};

const WORKLOAD_A: &str = "redis.datatype=hash recordcount=1000 readproportion=0.5 updateproportion=0.5 \
    readallfields=true requestdistribution=zipfian threadcount=8";

/// A run draws from one record more than its `recordcount`, so it is given one fewer than were
/// loaded.
fn go_ycsb(address: &str, settings: &str) -> Cmd {
    let go = Cmd::new("go")
        .words("-C e2e/go/ycsb run -trimpath .")
        .env("CGO_ENABLED", "0");
    go.words(&format!("redis.addr={address} {WORKLOAD_A} {settings}"))
}

#[derive(Debug)]
struct Traffic {
    /// Each kind of command, as its name and the lengths of what follows the key.
    shapes: BTreeSet<(String, Vec<usize>)>,
    records: usize,
    /// The shares of reads, and of the hottest 1, 10 and 100 keys.
    shares: [f64; 4],
}

/// What `client` sends to a new Redis.
async fn traffic(client: impl AsyncFnOnce(&str) -> Result<String>) -> Result<Traffic> {
    let address = free_address();
    let directory = TempDir::new()?;
    let port = address.port().to_string();
    let _redis = Cmd::new("redis-server")
        .words("--bind 127.0.0.1 --port")
        .arg(&port)
        .dir(directory.path())
        .spawn()?;
    let cli = |words| Cmd::new("redis-cli").arg("-p").arg(&port).words(words);
    eventually("Redis", async || cli("ping").await).await?;
    let monitor = cli("monitor").spawn()?;
    monitor.says("OK").await?;
    client(&address.to_string()).await?;
    cli("echo finished").await?;
    monitor.says("\"finished\"").await?;

    let log = monitor.log();
    let mut shapes = BTreeSet::new();
    let mut records = BTreeSet::new();
    let mut uses = BTreeMap::new();
    let mut reads = 0u32;
    for line in log.lines() {
        // MONITOR puts each word in quotes.
        let words: Vec<_> = line.split('"').skip(1).step_by(2).collect();
        let [name @ ("HMGET" | "HSET"), key, rest @ ..] = &words[..] else {
            continue;
        };
        shapes.insert((
            (*name).to_owned(),
            rest.iter().map(|word| word.len()).collect(),
        ));
        // Only the load writes all ten fields.
        if rest.len() == 20 {
            records.insert(*key);
        } else {
            ensure!(records.contains(key), "{key} was never loaded");
            *uses.entry(*key).or_default() += 1u32;
            reads += u32::from(*name == "HMGET");
        }
    }
    let mut uses: Vec<u32> = uses.into_values().collect();
    uses.sort_unstable_by(|a, b| b.cmp(a));
    let hottest = |count| uses.iter().take(count).sum::<u32>();
    let shares = [reads, hottest(1), hottest(10), hottest(100)]
        .map(|part| f64::from(part) / f64::from(hottest(usize::MAX)));
    Ok(Traffic {
        shapes,
        records: records.len(),
        shares,
    })
}

#[tokio::test]
#[ignore = "needs Redis and Go: run `make test`"]
async fn our_workload_a_is_go_ycsbs() -> Result<()> {
    let flags =
        "bench --workload ycsb-a --rate 10000 --duration 2s --timeout 60s --seed 1 --endpoints";
    let ours = traffic(async |address| baxos(flags).arg(address).await).await?;
    let theirs = traffic(async |address| {
        go_ycsb(address, "dotransactions=false").await?;
        go_ycsb(
            address,
            "recordcount=999 dotransactions=true operationcount=20000",
        )
        .await
    });
    let theirs = theirs.await?;
    println!("ours {:?}, go-ycsb's {:?}", ours.shares, theirs.shares);
    assert_eq!(ours.shapes, theirs.shapes);
    assert_eq!(ours.records, theirs.records);
    // Each tolerance is six standard deviations of go-ycsb's unseeded draws, or more.
    for ((ours, theirs), tolerance) in ours
        .shares
        .into_iter()
        .zip(theirs.shares)
        .zip([0.03, 0.012, 0.025, 0.03])
    {
        assert!((ours - theirs).abs() < tolerance, "{ours} against {theirs}");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Redis and Go: run `make test`"]
async fn go_ycsb_loads_through_one_member_and_runs_through_another() -> Result<()> {
    let cluster = Running::start(&resource(
        "BaxosCluster",
        "cache",
        "stateMachine: {redis: {}}",
    ))
    .await?;
    let loaded = go_ycsb(&cluster.endpoints[0], "recordcount=80 dotransactions=false").await?;
    assert!(
        loaded.contains("INSERT ") && !loaded.contains("ERROR"),
        "{loaded}"
    );
    let ran = go_ycsb(
        &cluster.endpoints[1],
        "recordcount=79 dotransactions=true operationcount=400",
    )
    .await?;
    assert!(
        ran.contains("READ ") && ran.contains("UPDATE ") && !ran.contains("ERROR"),
        "{ran}"
    );
    Ok(())
}
