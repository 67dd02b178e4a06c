//! A change of membership is made only if a live majority remains, and is reported only once that
//! majority has it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use baxos_e2e::{LocalCluster, Writer, case, delay, etcdctl, eventually_within};
use nix::sys::signal::Signal;

use crate::{admin, converge};

const SERVICE_TIMEOUT: Duration = Duration::from_secs(30);

async fn expect_service(cluster: &LocalCluster, index: usize) -> Result<()> {
    let write = async || etcdctl(&cluster.client(index), "put served yes").await;
    eventually_within(SERVICE_TIMEOUT, &format!("m{index} to serve"), write).await?;
    Ok(())
}

async fn address_of(cluster: &LocalCluster, index: usize, seen_by: usize) -> Result<String> {
    let members = cluster.status(seen_by).await?.members;
    let name = format!("m{index}");
    let member = members.into_iter().find(|member| member.name == name);
    Ok(member.context("no such member")?.address)
}

/// Has m0 remove itself over slow links, which are lost with its host the moment that the command
/// returns. Only the first `alive` members run by then, so that the others could not have decided
/// the change without it.
async fn leave_and_switch_off(size: usize, alive: usize) -> Result<()> {
    let mut cluster = LocalCluster::start(size, "").await?;
    cluster.kill(0).await?;

    let mut links = Vec::new();
    let mut flags = String::new();
    for index in 1..alive {
        let link = delay(cluster.peer(index), Duration::from_millis(300)).await?;
        flags += &format!(" --dial-via m{index}={}", link.address);
        links.push(link);
    }
    cluster.start_member(0, |replica| replica.words(&flags))?;
    for index in alive..size {
        cluster.kill(index).await?;
    }
    expect_service(&cluster, 0).await?;

    admin(&cluster, 0, "member remove m0").await?;
    drop(links);
    cluster.kill(0).await?;
    expect_service(&cluster, 1).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_member_that_removed_itself_can_be_switched_off_at_once() -> Result<()> {
    tokio::try_join!(
        case("one of two", leave_and_switch_off(2, 2)),
        case(
            "one of six, of which two are dead",
            leave_and_switch_off(6, 4)
        ),
    )
    .map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_change_is_refused_though_the_member_that_it_needs_fell_silent_only_just_now()
-> Result<()> {
    let remove = async {
        let mut cluster = LocalCluster::start(3, "").await?;
        converge(&cluster.peer(0)).await?;
        cluster.process(1).signal(Signal::SIGSTOP)?;
        admin(&cluster, 2, "member remove m0")
            .fails_with("majority")
            .await?;
        expect_service(&cluster, 2).await?;
        ensure!(
            cluster.status(2).await?.members.len() == 3,
            "the refused removal was made"
        );
        Ok(())
    };
    let promote = async {
        let mut cluster = LocalCluster::start(1, "").await?;
        let learner = cluster.start_newcomer().await?;
        let add = format!("member add m1={}", cluster.peer(learner));
        admin(&cluster, 0, &add).await?;
        converge(&cluster.peer(0)).await?;
        cluster.process(learner).signal(Signal::SIGSTOP)?;
        admin(&cluster, 0, "member promote m1").refusal().await?;
        expect_service(&cluster, 0).await
    };
    tokio::try_join!(remove, promote).map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn every_member_can_be_moved_before_or_after_it_restarts_at_its_new_address() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    let mut histories = Vec::new();
    for (moving, starts_first) in [(0, true), (1, false), (2, true)] {
        let asked = (moving + 1) % 3;
        let writer = Writer::start(&[cluster.client(asked)])?;
        let old_address = cluster.peer(moving);
        cluster.kill(moving).await?;
        cluster.relocate(moving);
        let moved = format!("m{moving}={}", cluster.peer(moving));

        if starts_first {
            cluster.start_member(moving, |replica| replica)?;
            cluster.wait_answering(moving).await?;
            admin(&cluster, asked, "member add")
                .arg(&moved)
                .fails_with("member update")
                .await?;
            assert_eq!(address_of(&cluster, moving, asked).await?, old_address);
        }
        admin(&cluster, asked, "member update").arg(&moved).await?;
        assert_eq!(
            address_of(&cluster, moving, asked).await?,
            cluster.peer(moving)
        );
        if !starts_first {
            cluster.start_member(moving, |replica| replica)?;
        }
        expect_service(&cluster, moving).await?;
        writer.wait_for_more(3).await?;
        histories.push(writer.stop().await);
    }

    // No member is where it was bootstrapped, so they find each other only by what they have
    // stored.
    for index in 0..3 {
        cluster.kill(index).await?;
    }
    cluster.start_members(0..3, "")?;
    converge(&cluster.peer(0)).await?;
    for written in histories {
        written.verify(&cluster.client(0)).await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_move_that_cannot_work_is_refused_and_changes_nothing() -> Result<()> {
    let mut cluster = LocalCluster::start(3, "").await?;
    let nowhere = baxos_e2e::free_address();
    admin(&cluster, 0, &format!("member update m5={nowhere}"))
        .fails_with("no member m5")
        .await?;
    let onto_another = format!("member update m1={}", cluster.peer(2));
    admin(&cluster, 0, &onto_another).refusal().await?;

    // With m2 dead, the cluster would not survive losing touch with m1.
    cluster.kill(2).await?;
    admin(&cluster, 0, &format!("member update m1={nowhere}"))
        .fails_with("majority")
        .await?;
    expect_service(&cluster, 0).await?;
    assert_eq!(address_of(&cluster, 1, 0).await?, cluster.peer(1));
    Ok(())
}
