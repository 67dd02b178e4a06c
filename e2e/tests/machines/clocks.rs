//! Redis keys run on elapsed time, and the time that an application is given never falls, whatever
//! the date is.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use baxos_e2e::{WallClock, case, eventually, eventually_within, throughout};
use nix::sys::signal::Signal;
use tokio::time::sleep;

use crate::{redis::RedisCluster, resp::Client, tally::Tallies};

const DAY: i64 = 86_400;
/// For a busy machine, and for members that restart.
const LATENESS: Duration = Duration::from_secs(5);
/// After this long, no member counts as just started.
const SETTLING: Duration = Duration::from_secs(3);

fn true_date() -> i64 {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().expect("it is after 1970");
    since_1970.as_secs() as i64
}

/// A key with a time to live.
struct ExpiringKey {
    name: &'static str,
    ttl: Duration,
    asked: Instant,
}

impl ExpiringKey {
    async fn set(client: &mut Client, name: &'static str, seconds: u64) -> Result<Self> {
        let asked = Instant::now();
        let set = format!("SET {name} here EX {seconds} -> OK");
        client.expect(&[&set]).await?;
        Ok(Self {
            name,
            ttl: Duration::from_secs(seconds),
            asked,
        })
    }

    /// Waits for it to go, which must be neither before its time nor long after.
    async fn expect_timely_end(&self, mut client: Client) -> Result<()> {
        let Self { name, ttl, asked } = self;
        while client.call(&format!("EXISTS {name}")).await? != "0" {
            let age = asked.elapsed();
            ensure!(
                age < *ttl + LATENESS,
                "{name}, set for {ttl:?}, lives after {age:?}"
            );
            sleep(Duration::from_millis(20)).await;
        }

        // Redis counts in whole milliseconds.
        let age = asked.elapsed() + Duration::from_millis(1);
        ensure!(
            age >= *ttl,
            "{name}, set for {ttl:?}, was gone after {age:?}"
        );
        Ok(())
    }
}

async fn start_on(clocks: [&WallClock; 3]) -> Result<RedisCluster> {
    let mut cluster = RedisCluster::new("")?;
    for (index, clock) in clocks.into_iter().enumerate() {
        cluster.start_replica_with(index, |replica| clock.govern(replica))?;
    }
    cluster.replicas.wait_ready().await?;
    Ok(cluster)
}

/// Waits until the commands that take or give a date use one that is so far ahead of the true one.
async fn expect_date(client: &mut Client, ahead_seconds: i64) -> Result<()> {
    let what = format!("a date {ahead_seconds} s ahead");
    eventually_within(2 * LATENESS, &what, async || {
        let deadline = true_date() + ahead_seconds + 500;
        let by_date = format!("SET by-date v EXAT {deadline} -> OK");
        let script = ["SET by-span v EX 500 -> OK", &by_date];
        client.expect(&script).await?;

        let told: i64 = client.call("EXPIRETIME by-span").await?.parse()?;
        ensure!(
            told.abs_diff(deadline) <= 3,
            "EXPIRETIME is {told}, not {deadline}"
        );
        let left: i64 = client.call("TTL by-date").await?.parse()?;
        ensure!(
            left.abs_diff(500) <= 3,
            "a key with 500 s to go has a TTL of {left}"
        );
        Ok(())
    })
    .await
}

async fn outlast_one_wrong_clock(ahead_seconds: i64) -> Result<()> {
    let right = WallClock::new().await?;
    let wrong = WallClock::new().await?;
    let mut cluster = start_on([&right, &right, &wrong]).await?;
    wrong.set_ahead(ahead_seconds)?;
    expect_date(&mut cluster.client(2).await?, 0).await?;

    // Now only one member is left to contradict the wrong one, which has never seen the right date
    // in this life.
    let earlier = ExpiringKey::set(&mut cluster.client(0).await?, "earlier", 5).await?;
    cluster.replicas.kill(2).await?;
    cluster.replicas.kill(1).await?;
    cluster.start_replica_with(2, |replica| wrong.govern(replica))?;
    let through_wrong = ExpiringKey::set(&mut cluster.client(2).await?, "through-wrong", 3).await?;
    let through_right = ExpiringKey::set(&mut cluster.client(0).await?, "through-right", 3).await?;
    tokio::try_join!(
        earlier.expect_timely_end(cluster.client(2).await?),
        through_wrong.expect_timely_end(cluster.client(0).await?),
        through_right.expect_timely_end(cluster.client(2).await?),
    )
    .map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn one_wrong_clock_neither_ends_a_key_nor_keeps_it() -> Result<()> {
    tokio::try_join!(
        case("a slow clock", outlast_one_wrong_clock(-DAY / 4)),
        case("a fast clock", outlast_one_wrong_clock(30 * DAY)),
    )
    .map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn keys_keep_their_time_when_all_dates_jump_and_dates_follow() -> Result<()> {
    let clock = WallClock::new().await?;
    let cluster = start_on([&clock; 3]).await?;
    let mut client = cluster.client(0).await?;
    let lasting = ExpiringKey::set(&mut client, "lasting", 3600).await?;
    sleep(SETTLING).await;

    for ahead_seconds in [700 * DAY, -20 * DAY, 0] {
        let brief = ExpiringKey::set(&mut client, "brief", 2).await?;
        clock.set_ahead(ahead_seconds)?;
        tokio::try_join!(
            brief.expect_timely_end(cluster.client(1).await?),
            expect_date(&mut client, ahead_seconds)
        )?;
    }

    let left: u64 = client.call("TTL lasting").await?.parse()?;
    let expected = (lasting.ttl - lasting.asked.elapsed()).as_secs();
    ensure!(
        left.abs_diff(expected) <= 2,
        "a key with {expected} s to go has a TTL of {left}"
    );
    cluster.settled_contents().await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn a_member_that_has_just_started_does_not_take_a_jump_of_all_dates_for_an_outage()
-> Result<()> {
    let clock = WallClock::new().await?;
    let mut cluster = start_on([&clock; 3]).await?;
    cluster.expect(0, &["SET lasting v EX 3600 -> OK"]).await?;
    sleep(SETTLING).await;
    cluster.replicas.kill(1).await?;
    cluster.start_replica_with(1, |replica| clock.govern(replica))?;
    let mut client = cluster.client(1).await?;
    client.expect(&["SET before v -> OK"]).await?;

    clock.set_ahead(DAY)?;
    let script = ["GET lasting -> v", "SET during v -> OK"];
    let what = "the key to last, and writes to work";
    let check = async || client.expect(&script).await;
    throughout(Duration::from_secs(2), what, check).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn time_without_a_majority_counts_against_a_key() -> Result<()> {
    let mut cluster = RedisCluster::start("").await?;
    let mut client = cluster.client(0).await?;
    client
        .expect(&["SET session v EX 3 -> OK", "SET lasting v EX 100 -> OK"])
        .await?;
    cluster.replicas.kill(1).await?;
    cluster.replicas.process(2).signal(Signal::SIGSTOP)?;
    sleep(Duration::from_millis(3500)).await;

    cluster.replicas.process(2).signal(Signal::SIGCONT)?;
    let first_answer = eventually("the majority", async || {
        let mut client = cluster.client(2).await?;
        let answer = client.call("MGET session lasting").await?;
        ensure!(!answer.starts_with("CLUSTERDOWN"), "{answer}");
        Ok(answer)
    });
    assert_eq!(first_answer.await?, "[nil v]");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the binary: run `make test`"]
async fn the_time_of_an_application_never_falls_and_is_the_same_in_a_replay() -> Result<()> {
    let clock = WallClock::new().await?;
    let mut cluster = Tallies::start("", |replica| clock.govern(replica)).await?;
    let mut last = cluster.run(0, "first").await?;
    ensure!(
        (last.time_ms / 1000).abs_diff(true_date() as u64) <= 5,
        "the time is not the date: {last:?}"
    );

    for (index, ahead_seconds) in [-5 * DAY, 200 * DAY, 0].into_iter().enumerate() {
        clock.set_ahead(ahead_seconds)?;
        cluster.replicas.kill(index).await?;
        cluster.start_replica(index, |replica| clock.govern(replica))?;

        let span = Duration::from_millis(1500);
        throughout(span, "the time not to fall", async || {
            let id = format!("after {}", last.count);
            let next = cluster.run(last.count as usize % 3, &id).await?;
            ensure!(
                next.time_ms >= last.time_ms,
                "it fell from {last:?} to {next:?}"
            );
            last = next;
            Ok(())
        })
        .await?;
    }
    cluster.replicas.wait_ready().await?;
    crate::expect_equal_digests(&cluster.replicas.peer(0)).await
}
