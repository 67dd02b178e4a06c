//! What is the same on both back ends: the control port, the gate and the probes.

use std::{net::TcpStream, time::Instant};

use anyhow::{Context, Result, ensure};
use baxos_e2e::{eventually, issue};
use baxos_proto::{
    Pem, SHAPER_GATE_PORT,
    shaper::{Plan, Rule},
};

use crate::wire::{PEER, POD, Wire, expect_round_trip, send};
use crate::{MILLISECOND, cut, fault, wan};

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
        ensure!(
            send(
                POD,
                caller,
                Plan {
                    rules: vec![cut(600)],
                    hold_micros: 0
                }
            )
            .await
            .is_err()
        );
    }
    let refusal = wire
        .apply(&[cut(600), wan("nowhere", 1)])
        .await
        .err()
        .context("a bad plan was taken")?;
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
        send(
            POD,
            Some(&wire.credentials),
            Plan {
                rules: Vec::new(),
                hold_micros: 1_500_000,
            },
        )
        .await
        .map(|_| began)
    };
    let began = eventually("the shaper", hold).await?;
    eventually("the gate", async || {
        Ok(TcpStream::connect((POD, SHAPER_GATE_PORT))?)
    })
    .await?;
    ensure!(
        began.elapsed() >= 1500 * MILLISECOND,
        "the gate opened after {:?}",
        began.elapsed()
    );
    Ok(())
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn probes_between_shapers_measure_the_delay() -> Result<()> {
    let wire = Wire::new()?;
    let _shapers = (wire.start(&[]).await?, wire.spawn_shaper(PEER)?);
    let far = Plan {
        rules: vec![Rule {
            peer: true,
            ..wan(POD, 40)
        }],
        hold_micros: 0,
    };
    eventually("the far shaper", async || {
        send(PEER, Some(&wire.credentials), far.clone()).await
    })
    .await?;
    let rules = [
        Rule {
            peer: true,
            ..wan(PEER, 40)
        },
        fault("slow", 300, 600),
    ];
    eventually("a measurement", async || {
        let report = wire.apply(&rules).await?;
        let [measurement] = &report.measurements[..] else {
            anyhow::bail!("{report:?}")
        };
        ensure!(
            measurement.attack == "slow" && measurement.address == PEER,
            "{report:?}"
        );
        ensure!(
            measurement
                .round_trip_micros
                .is_some_and(|micros| micros.abs_diff(380_000) < 19_000),
            "{report:?}"
        );
        Ok(())
    })
    .await
}
