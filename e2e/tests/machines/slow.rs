//! A member whose state machine is slow, but never stalls, keeps a bounded log.

use std::{fs, path::Path, time::Duration};

use anyhow::{Result, ensure};
use baxos_e2e::{LocalCluster, trickle};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::redis::RedisCluster;
use crate::tally::{Tallies, submit};

const COMMAND_BYTES: usize = 400_000;
/// Twice the bound, so that a log which keeps all of them is far over it.
const COMMANDS: usize = 2 * MAX_DIRECTORY_BYTES as usize / COMMAND_BYTES;
const MAX_DIRECTORY_BYTES: u64 = 110_000_000;
/// The slow member.
const SLOW: usize = 1;

fn expect_bounded(replicas: &LocalCluster) -> Result<()> {
    // A file may be renamed between the listing and the look at it.
    let files =
        fs::read_dir(replicas.data_dir(SLOW))?.filter_map(|entry| entry.ok()?.metadata().ok());
    let bytes: u64 = files.map(|file| file.len()).sum();
    ensure!(
        bytes < MAX_DIRECTORY_BYTES,
        "the slow member's directory has grown to {bytes} bytes"
    );
    Ok(())
}

/// Listens at `path`, and passes commands on to Redis at the rate of the moment, in bytes a second.
fn slow_socket(
    path: &Path,
    redis: &Path,
    rate: watch::Receiver<f64>,
) -> Result<AbortOnDropHandle<Result<()>>> {
    let listener = UnixListener::bind(path)?;
    let redis = redis.to_owned();
    let task = tokio::spawn(async move {
        while let Ok((replica, _)) = listener.accept().await {
            let Ok(server) = UnixStream::connect(&redis).await else {
                continue;
            };
            let (commands, mut to_replica) = replica.into_split();
            let (mut replies, to_server) = server.into_split();
            let rate = rate.clone();
            tokio::spawn(trickle(commands, to_server, move || *rate.borrow()));
            tokio::spawn(async move { tokio::io::copy(&mut replies, &mut to_replica).await });
        }
        Ok(())
    });
    Ok(AbortOnDropHandle::new(task))
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis: run `make test`"]
async fn a_member_with_a_slow_redis_skips_ahead_and_ends_equal() -> Result<()> {
    let mut cluster = RedisCluster::new("")?;
    let scratch = tempfile::tempdir()?;
    cluster.sockets[SLOW] = scratch.path().join("slow");
    let rate = watch::Sender::new(1.5e6);
    let _socket = slow_socket(
        &cluster.sockets[SLOW],
        &cluster.servers[SLOW].socket(),
        rate.subscribe(),
    )?;
    cluster.start_replicas().await?;

    let mut client = cluster.client(0).await?;
    let value = "v".repeat(COMMAND_BYTES);
    for round in 1..=COMMANDS / 2 {
        let commands = [
            format!("SET left {value}"),
            format!("SET right {value}"),
            "INCR rounds".to_owned(),
        ];
        let replies = client.pipeline(&commands).await?;
        assert_eq!(replies[2].show(), round.to_string());
        expect_bounded(&cluster.replicas)?;
    }

    rate.send_replace(f64::INFINITY);
    let all_rounds = format!("GET rounds -> {}", COMMANDS / 2);
    cluster.expect(SLOW, &[&all_rounds]).await?;
    cluster.settled_contents().await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the binary: run `make test`"]
async fn a_member_with_a_slow_application_skips_ahead_and_ends_equal() -> Result<()> {
    let cluster = Tallies::start("--request-timeout 120s", |replica| replica).await?;
    cluster.set_command_time(SLOW, Duration::from_millis(200));
    let endpoint = cluster.replicas.client(2);
    let commands = stream::iter(0..COMMANDS).map(async |number| {
        submit(&endpoint, "", vec![number as u8; COMMAND_BYTES]).await?;
        expect_bounded(&cluster.replicas)
    });
    commands.buffer_unordered(4).try_collect::<()>().await?;

    cluster.set_command_time(SLOW, Duration::ZERO);
    assert_eq!(cluster.count(SLOW).await?, COMMANDS as u64);
    crate::expect_equal_digests(&cluster.replicas.peer(0)).await
}
