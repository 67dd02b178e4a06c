//! A write runs soon after its timeout, or never.
//!
//! The exception is one that a member had accepted when an outage began. For all that a majority
//! can tell, it was decided then, so it may run: but only ahead of everything that follows the
//! outage.

use std::{fs, time::Duration};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{LocalCluster, case, etcdctl, eventually, eventually_within};
use tokio::time::{Instant, sleep, sleep_until};

use crate::converge;

const FLAGS: &str = "--request-timeout 1s";
/// A write that has not been ordered this long after its timeout never runs.
const GRACE: Duration = Duration::from_secs(3);

/// Which member takes the write. The proposer also accepts it for a choice, and any other only
/// stores it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Origin {
    Proposer,
    Other,
}

/// A cluster of which one member runs, and holds a write to the key `owner` that has timed out.
struct Stranded {
    cluster: LocalCluster,
    role: Origin,
    /// The member that took the write.
    origin: usize,
    others: [usize; 2],
    /// From then on, the write must not be ordered.
    too_late: Instant,
}

impl Stranded {
    async fn at(role: Origin) -> Result<Self> {
        let mut cluster = LocalCluster::start(3, FLAGS).await?;
        put(&cluster, 0, "owner first").await?;
        let proposer = cluster.proposer().await?;
        let origin = match role {
            Origin::Proposer => proposer,
            Origin::Other => (proposer + 1) % 3,
        };
        let others = [(origin + 1) % 3, (origin + 2) % 3];
        for index in others {
            cluster.kill(index).await?;
        }

        etcdctl(&cluster.client(origin), "put owner latecomer")
            .fails_with("request timed out")
            .await?;
        let too_late = Instant::now() + GRACE;

        let what = "the write to be in the log, where it outlives the process";
        eventually_within(GRACE, what, async || {
            let log = fs::read(cluster.data_dir(origin).join("log"))?;
            ensure!(String::from_utf8_lossy(&log).contains("latecomer"));
            Ok(())
        })
        .await?;
        Ok(Self {
            cluster,
            role,
            origin,
            others,
            too_late,
        })
    }

    fn start(&mut self, members: &[usize]) -> Result<()> {
        self.cluster.start_members(members.iter().copied(), FLAGS)
    }

    async fn owner(&self, index: usize) -> Result<String> {
        eventually("a read", async || {
            etcdctl(&self.cluster.client(index), "get owner --print-value-only").await
        })
        .await
    }

    /// What the key must hold for good, once the outage is over. For an accepted write, the first
    /// read decides.
    async fn settled_owner(&self) -> Result<String> {
        match self.role {
            Origin::Proposer => self.owner(self.others[0]).await,
            Origin::Other => Ok("first".to_owned()),
        }
    }

    /// Checks the key, and that all members agree.
    async fn expect_owner(&self, expected: &str) -> Result<()> {
        // A new write through the origin might overtake the stranded one and so rule it out. It
        // gets its chance first.
        self.cluster.wait_ready().await?;
        sleep(Duration::from_secs(1)).await;
        put(&self.cluster, self.origin, "marker set").await?;

        let owner = self.owner(self.origin).await?;
        ensure!(
            owner == expected,
            "the owner is {owner:?}, not {expected:?}"
        );
        converge(&self.cluster.peer(0)).await
    }

    async fn expect_owner_after_replay(&mut self, expected: &str) -> Result<()> {
        for index in 0..3 {
            self.cluster.kill(index).await?;
        }
        self.start(&[0, 1, 2])?;
        self.expect_owner(expected).await.context("after a replay")
    }
}

async fn put(cluster: &LocalCluster, index: usize, pair: &str) -> Result<()> {
    let write = async || etcdctl(&cluster.client(index), "put").words(pair).await;
    eventually("a write", write).await.map(drop)
}

async fn origin_returns(role: Origin) -> Result<()> {
    let mut stranded = Stranded::at(role).await?;
    let origin = stranded.origin;
    let others = stranded.others;
    stranded.cluster.kill(origin).await?;
    stranded.start(&others)?;
    put(&stranded.cluster, others[0], "owner second").await?;

    sleep_until(stranded.too_late).await;
    stranded.start(&[origin])?;
    stranded.expect_owner("second").await?;
    stranded.expect_owner_after_replay("second").await
}

async fn majority_returns(role: Origin) -> Result<()> {
    let mut stranded = Stranded::at(role).await?;
    let origin = stranded.origin;
    let others = stranded.others;

    // Reads wait for an accepted write only after a restart, or an outage of over 5.5 s.
    let prolonged = if role == Origin::Proposer {
        Duration::from_millis(2500)
    } else {
        Duration::ZERO
    };
    sleep_until(stranded.too_late + prolonged).await;
    stranded.start(&others)?;
    let owner = stranded.settled_owner().await?;
    stranded.expect_owner(&owner).await?;

    let expired = stranded
        .cluster
        .metric(origin, "baxos_writes_expired_total")
        .await?;
    ensure!(
        expired == f64::from(owner == "first"),
        "{expired} writes count as expired, and the owner is {owner}"
    );
    stranded.expect_owner_after_replay(&owner).await
}

async fn all_return(role: Origin) -> Result<()> {
    let mut stranded = Stranded::at(role).await?;
    stranded.cluster.kill(stranded.origin).await?;
    sleep_until(stranded.too_late).await;
    stranded.start(&[0, 1, 2])?;
    let owner = stranded.settled_owner().await?;
    stranded.expect_owner(&owner).await
}

async fn end_the_outage_in_each_way(role: Origin) -> Result<()> {
    tokio::try_join!(
        case("when its member returns", origin_returns(role)),
        case("when the majority returns", majority_returns(role)),
        case("when all members return", all_return(role)),
    )
    .map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_write_that_timed_out_at_the_proposer_runs_before_all_later_calls_or_never() -> Result<()>
{
    end_the_outage_in_each_way(Origin::Proposer).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_write_that_timed_out_at_another_member_never_runs_late() -> Result<()> {
    end_the_outage_in_each_way(Origin::Other).await
}
