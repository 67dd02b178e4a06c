//! The real shaper on real packets. `e2e/env/both-shapers` runs these tests once for each back end.

mod control;
mod wire;

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use baxos_proto::shaper::Rule;
use nix::sys::signal::Signal;
use wire::{OTHER, PEER, PEER_V6, POD, Wire, expect_round_trip, ping};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

/// A delay of the emulated network, which has no end.
fn wan(address: &str, millis: u64) -> Rule {
    Rule {
        address: address.to_owned(),
        latency_micros: millis * 1000,
        ..Rule::default()
    }
}

/// An attack that delays packets to [`PEER`] by `millis`, for so many `seconds`.
fn fault(attack: &str, millis: u64, seconds: u64) -> Rule {
    Rule {
        attack: attack.to_owned(),
        remaining_micros: seconds * 1_000_000,
        ..wan(PEER, millis)
    }
}

/// An attack that drops all packets to [`PEER`].
fn cut(seconds: u64) -> Rule {
    Rule {
        loss: 1.0,
        ..fault("cut", 0, seconds)
    }
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn each_address_gets_its_own_delay_and_others_get_none() -> Result<()> {
    let wire = Wire::new()?;
    let _shaper = wire.start(&[wan(PEER, 100), wan(PEER_V6, 20)]).await?;
    expect_round_trip(PEER, 100).await?;
    expect_round_trip(PEER_V6, 20).await?;
    expect_round_trip(OTHER, 0).await?;

    // The peer has moved, and its old address goes to a stranger.
    wire.apply(&[wan(OTHER, 100)]).await?;
    expect_round_trip(OTHER, 100).await?;
    expect_round_trip(PEER, 0).await
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn two_attacks_add_to_the_wan_and_end_in_either_order() -> Result<()> {
    let wire = Wire::new()?;
    let _shaper = wire.start(&[]).await?;
    let base = wan(PEER, 30);
    let first = fault("first", 50, 600);
    let second = fault("second", 120, 600);
    for (survivor, left) in [(&first, 80), (&second, 150)] {
        wire.apply(&[base.clone(), first.clone(), second.clone()])
            .await?;
        expect_round_trip(PEER, 200).await?;
        wire.apply(&[base.clone(), survivor.clone()]).await?;
        expect_round_trip(PEER, left).await?;
    }
    wire.apply(&[base]).await?;
    expect_round_trip(PEER, 30).await
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn jitter_spreads_the_delay_and_loss_drops_its_share() -> Result<()> {
    let wire = Wire::new()?;
    let noise = Rule {
        jitter_micros: 50_000,
        loss: 0.3,
        ..fault("noise", 100, 600)
    };
    let _shaper = wire.start(&[noise]).await?;

    let round_trips = ping(PEER, 1000, MILLISECOND, SECOND)?;
    let count = round_trips.len();
    // Six standard deviations.
    ensure!((613..=787).contains(&count), "{count} of 1000 came back");

    let low = round_trips[0];
    let high = round_trips[count * 9 / 10];
    ensure!(
        (49..100).contains(&low.as_millis()) && high.as_millis() > 125,
        "from {low:?} to {high:?}"
    );
    Ok(())
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn half_a_second_of_ten_thousand_packets_a_second_loses_none() -> Result<()> {
    let wire = Wire::new()?;
    let _shaper = wire.start(&[]).await?;
    // Resolves the neighbour, whose own queue is short.
    expect_round_trip(PEER, 0).await?;
    wire.apply(&[fault("slow", 500, 600)]).await?;

    let round_trips = ping(PEER, 10_000, Duration::from_micros(100), 10 * SECOND)?;
    let count = round_trips.len();
    ensure!(count == 10_000, "{count} of 10000 came back");
    let fastest = round_trips[0];
    ensure!(
        fastest >= 499 * MILLISECOND,
        "one came back after {fastest:?}"
    );
    Ok(())
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn offloaded_tcp_segments_arrive_intact() -> Result<()> {
    let wire = Wire::new()?;
    let _shaper = wire.start(&[wan(PEER, 20)]).await?;
    let listener = TcpListener::bind((PEER, 0))?;
    let address = listener.local_addr()?;
    let mut sender = wire.in_pod(|| Ok(TcpStream::connect_timeout(&address, 30 * SECOND)?))?;
    let (mut receiver, _) = listener.accept()?;
    receiver.set_read_timeout(Some(30 * SECOND))?;
    sender.set_write_timeout(Some(30 * SECOND))?;

    let sent = Vec::from_iter(0..251).repeat(16 << 10);
    let mut received = Vec::new();
    thread::scope(|scope| {
        let sent = &sent;
        scope.spawn(move || sender.write_all(sent));
        receiver.read_to_end(&mut received)
    })?;
    ensure!(
        received == sent,
        "{} of {} bytes arrived",
        received.len(),
        sent.len()
    );
    Ok(())
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn a_cut_spares_the_control_path_and_ends_unattended() -> Result<()> {
    let wire = Wire::new()?;
    let _shaper = wire.start(&[wan(PEER, 10), cut(600)]).await?;
    let round_trips = ping(PEER, 20, MILLISECOND, SECOND / 2)?;
    ensure!(round_trips.is_empty(), "the cut let a packet through");
    expect_round_trip(OTHER, 0).await?;

    let began = Instant::now();
    wire.apply(&[wan(PEER, 10), cut(1)]).await?;
    expect_round_trip(PEER, 10).await?;
    ensure!(began.elapsed() >= SECOND, "the cut ended early");
    Ok(())
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn a_killed_shaper_resumes_what_is_left_and_a_stopped_one_leaves_nothing() -> Result<()> {
    let wire = Wire::new()?;
    let rules = [wan(PEER, 10), fault("long", 50, 600), cut(1)];
    let mut shaper = wire.start(&rules).await?;
    shaper.kill().await?;
    let mut shaper = wire.in_pod(|| wire.spawn_shaper(POD))?;
    expect_round_trip(PEER, 60).await?;

    shaper.signal(Signal::SIGTERM)?;
    ensure!(shaper.wait().await?.success());
    expect_round_trip(PEER, 0).await?;
    for query in ["qdisc show", "filter show dev eth0 egress"] {
        let output = wire.in_pod(|| Ok(Command::new("tc").args(query.split(' ')).output()?))?;
        let shown = String::from_utf8(output.stdout)?;
        for ours in ["htb", "baxos", "u32"] {
            ensure!(!shown.contains(ours), "left behind: {shown}");
        }
    }
    Ok(())
}
