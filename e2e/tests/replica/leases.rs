//! Leases run on the time that elapses while there is a majority, whatever the date is.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{
    LocalCluster, WallClock, case, etcdctl, eventually, eventually_within, throughout,
};
use baxos_proto::channel;
use baxos_proto::etcd::{
    LeaseGrantRequest, PutRequest, RangeRequest, kv_client::KvClient, lease_client::LeaseClient,
};
use nix::sys::signal::Signal;
use tokio::time::sleep;

use crate::{admin, assert_says};

const DAY: i64 = 86_400;
/// A lease ends about a second after its TTL. The rest is for a busy machine, and for members that
/// restart.
const LATENESS: Duration = Duration::from_secs(6);

/// A lease, with one key on it.
struct Lease {
    id: i64,
    ttl: Duration,
    asked: Instant,
}

impl Lease {
    async fn grant(endpoint: &str, seconds: u64) -> Result<Self> {
        let asked = Instant::now();
        let channel = channel(endpoint, None)?;
        let request = LeaseGrantRequest {
            ttl: seconds.try_into()?,
            id: 0,
        };
        let mut leases = LeaseClient::new(channel.clone());
        let id = leases.lease_grant(request).await?.into_inner().id;

        let put = PutRequest {
            key: format!("held/{id}").into(),
            lease: id,
            ..PutRequest::default()
        };
        KvClient::new(channel)
            .put(put)
            .await
            .context("the lease ended as soon as it was granted")?;
        Ok(Self {
            id,
            ttl: Duration::from_secs(seconds),
            asked,
        })
    }

    async fn is_held(&self, endpoint: &str) -> Result<bool> {
        let range = RangeRequest {
            key: format!("held/{}", self.id).into(),
            ..RangeRequest::default()
        };
        let read = async || {
            let mut client = KvClient::new(channel(endpoint, None)?);
            Ok(client.range(range.clone()).await?)
        };
        Ok(eventually("a read", read).await?.into_inner().count == 1)
    }

    /// Waits for its key to go, which must be neither before its TTL nor long after.
    async fn expect_timely_end(&self, endpoint: &str) -> Result<()> {
        while self.is_held(endpoint).await? {
            let age = self.asked.elapsed();
            ensure!(
                age < self.ttl + LATENESS,
                "a lease of {:?} still lives after {age:?}",
                self.ttl
            );
            sleep(Duration::from_millis(50)).await;
        }
        let age = self.asked.elapsed();
        ensure!(
            age >= self.ttl,
            "a lease of {:?} was gone after {age:?}",
            self.ttl
        );
        Ok(())
    }
}

async fn start_on(
    clocks: [&WallClock; 3],
    mut cluster: LocalCluster,
    flags: &str,
) -> Result<LocalCluster> {
    for (index, clock) in clocks.into_iter().enumerate() {
        cluster.start_member(index, |replica| clock.govern(replica).words(flags))?;
    }
    cluster.wait_ready().await?;
    Ok(cluster)
}

/// Has m1 come back with a wrong date while m0 is away, so that only one other member can
/// contradict it.
async fn outlast_one_wrong_clock(ahead_seconds: i64, absence: Signal) -> Result<()> {
    let right = WallClock::new().await?;
    let wrong = WallClock::new().await?;
    let mut cluster = start_on([&right, &wrong, &right], LocalCluster::new(3)?, "").await?;
    let earlier = Lease::grant(&cluster.client(2), 8).await?;
    cluster.kill(1).await?;
    wrong.set_ahead(ahead_seconds)?;
    cluster.process(0).signal(absence)?;
    cluster.start_member(1, |replica| wrong.govern(replica))?;

    let witness = cluster.client(2);
    ensure!(
        earlier.is_held(&cluster.client(1)).await?,
        "a lease ended when the wrong clock joined"
    );

    // Nothing is written for longer than the next leases last, so the last write's time is no
    // stand-in for now.
    sleep(Duration::from_millis(3500)).await;
    let through_wrong = Lease::grant(&cluster.client(1), 3).await?;
    let through_right = Lease::grant(&witness, 3).await?;
    let leases = [earlier, through_wrong, through_right];
    let endings = leases.iter().map(|lease| lease.expect_timely_end(&witness));
    futures::future::try_join_all(endings).await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn one_wrong_clock_neither_ends_a_lease_nor_keeps_it_while_another_member_is_away()
-> Result<()> {
    tokio::try_join!(
        case(
            "a slow clock",
            outlast_one_wrong_clock(-3 * DAY, Signal::SIGSTOP)
        ),
        case(
            "a slightly slow clock",
            outlast_one_wrong_clock(-40, Signal::SIGKILL)
        ),
        case(
            "a fast clock",
            outlast_one_wrong_clock(2 * DAY, Signal::SIGKILL)
        ),
    )
    .map(drop)
}

async fn expect_leases_to_end_and_history_to_go(endpoint: &str) -> Result<()> {
    let lease = Lease::grant(endpoint, 2).await?;
    let put = etcdctl(endpoint, "put counter 1 --write-out json")
        .json()
        .await?;
    let revision = put["header"]["revision"].as_i64().context("no revision")?;
    etcdctl(endpoint, "put counter 2").await?;
    lease.expect_timely_end(endpoint).await?;

    let get_old = format!("get counter --rev {revision}");
    let old_read = async || etcdctl(endpoint, &get_old).refusal().await;
    let refusal = eventually_within(LATENESS, "compaction", old_read).await?;
    assert_says(&refusal, "has been compacted");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn leases_and_compaction_keep_time_when_all_dates_jump_and_in_a_backup_taken_then()
-> Result<()> {
    const FLAGS: &str = "--compact-after 1s";
    let clock = WallClock::new().await?;
    let cluster = start_on([&clock; 3], LocalCluster::new(3)?, FLAGS).await?;
    let endpoint = cluster.client(1);
    let scratch = tempfile::tempdir()?;
    let backup = scratch.path().join("backup");

    let lease = Lease::grant(&endpoint, 4).await?;
    let jumps = async {
        for ahead_seconds in [-90 * DAY, 3000 * DAY] {
            clock.set_ahead(ahead_seconds)?;
            let write = async || etcdctl(&endpoint, "put during the-jump").await.map(drop);
            throughout(Duration::from_millis(1200), "writes to work", write).await?;
        }
        admin(&cluster, 0, "snapshot save").arg(&backup).await?;
        clock.set_ahead(0)
    };
    tokio::try_join!(jumps, lease.expect_timely_end(&endpoint))?;

    let restored = LocalCluster::new(3)?;
    restored.restore(0, &backup).await?;
    let restored = start_on([&clock; 3], restored, FLAGS).await?;
    let restored_endpoint = restored.client(2);
    tokio::try_join!(
        case(
            "after the jumps",
            expect_leases_to_end_and_history_to_go(&endpoint)
        ),
        case(
            "after a restore",
            expect_leases_to_end_and_history_to_go(&restored_endpoint)
        ),
    )
    .map(drop)
}

/// Takes the first so many members away for longer than the TTL. The holder then still has time to
/// renew.
async fn outlast_an_outage(away: usize, absence: Signal) -> Result<()> {
    const TTL: u64 = 5;
    let mut cluster = LocalCluster::start(3, "").await?;
    let endpoint = cluster.client(2);
    let mut lease = Lease::grant(&endpoint, TTL).await?;

    for index in 0..away {
        cluster.process(index).signal(absence)?;
    }
    sleep(Duration::from_secs(TTL + 2)).await;
    for index in 0..away {
        match absence {
            Signal::SIGSTOP => cluster.process(index).signal(Signal::SIGCONT)?,
            _ => cluster.start_member(index, |replica| replica)?,
        }
    }

    // Up to a second of the outage may count.
    let span = Duration::from_millis(1500);
    throughout(span, "the lease to be held", async || {
        ensure!(lease.is_held(&endpoint).await?, "it has ended");
        Ok(())
    })
    .await?;

    lease.asked = Instant::now();
    let renew = format!("lease keep-alive --once {:x}", lease.id);
    assert_says(&etcdctl(&endpoint, &renew).await?, "keepalived");
    lease.expect_timely_end(&endpoint).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn time_without_a_majority_does_not_count_against_a_lease() -> Result<()> {
    tokio::try_join!(
        case("two members paused", outlast_an_outage(2, Signal::SIGSTOP)),
        case("two members killed", outlast_an_outage(2, Signal::SIGKILL)),
        case("all members paused", outlast_an_outage(3, Signal::SIGSTOP)),
        case("all members killed", outlast_an_outage(3, Signal::SIGKILL)),
    )
    .map(drop)
}
