//! What is the same on both back ends: the control port, the gate and the probes.

use std::{net::TcpStream, time::Instant};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{eventually, issue};
use baxos_proto::{
    Pem, SHAPER_GATE_PORT,
    shaper::{Plan, Rule},
};

use crate::wire::{PEER, POD, Wire, expect_round_trip, plan, send};
use crate::{MILLISECOND, cut, fault, wan};

/// A rule for a link at whose other end a shaper answers probes.
fn wan_to_peer(address: &str, millis: u64) -> Rule {
    Rule {
        peer: true,
        ..wan(address, millis)
    }
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn only_a_caller_with_a_peer_certificate_and_a_sound_plan_is_obeyed() -> Result<()> {
    let wire = Wire::new()?;
    let _shaper = wire.start(&[wan(PEER, 10)]).await?;
    let anonymous = Pem {
        ca: wire.credentials.ca.clone(),
        ..Pem::default()
    };
    let foreign = issue(tempfile::tempdir()?.path(), "authority", &[POD, PEER])?;
    let stranger = Pem {
        ca: wire.credentials.ca.clone(),
        ..foreign
    };

    for caller in [None, Some(&anonymous), Some(&stranger)] {
        ensure!(send(POD, caller, plan(&[cut(600)])).await.is_err());
    }

    let outcome = wire.apply(&[cut(600), wan("nowhere", 1)]).await;
    let refusal = outcome.err().context("a bad plan was taken")?;
    ensure!(refusal.to_string().contains("is no address"), "{refusal}");
    expect_round_trip(PEER, 10).await
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn a_crashed_replica_is_kept_from_starting_until_its_time_is_up() -> Result<()> {
    let wire = Wire::new()?;
    let _shaper = wire.in_pod(|| wire.spawn_shaper(POD))?;
    let hold = async || {
        let began = Instant::now();
        let crashed = Plan {
            rules: Vec::new(),
            hold_micros: 1_500_000,
        };
        send(POD, Some(&wire.credentials), crashed).await?;
        Ok(began)
    };
    let began = eventually("the shaper", hold).await?;

    eventually("the gate", async || {
        Ok(TcpStream::connect((POD, SHAPER_GATE_PORT))?)
    })
    .await?;
    let held = began.elapsed();
    ensure!(held >= 1500 * MILLISECOND, "the gate opened after {held:?}");
    Ok(())
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn probes_between_shapers_measure_the_delay() -> Result<()> {
    let wire = Wire::new()?;
    let _near_shaper = wire.start(&[]).await?;
    let _far_shaper = wire.spawn_shaper(PEER)?;
    let far = plan(&[wan_to_peer(POD, 40)]);
    eventually("the far shaper", async || {
        send(PEER, Some(&wire.credentials), far.clone()).await
    })
    .await?;

    let rules = [wan_to_peer(PEER, 40), fault("slow", 300, 600)];
    eventually("a measurement", async || {
        let report = wire.apply(&rules).await?;
        let [measurement] = &report.measurements[..] else {
            anyhow::bail!("{report:?}")
        };
        ensure!(measurement.attack == "slow", "{report:?}");
        ensure!(measurement.address == PEER, "{report:?}");

        let within_5_percent = |micros: u64| micros.abs_diff(380_000) < 19_000;
        let round_trip = measurement.round_trip_micros;
        ensure!(round_trip.is_some_and(within_5_percent), "{report:?}");
        Ok(())
    })
    .await
}
