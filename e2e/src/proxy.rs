//! Slow links on loopback.

use std::time::Duration;

use anyhow::Result;
use tokio::io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

/// Listens at the returned address. What `target` answers comes back at `bytes_per_second` at most.
pub async fn throttle(
    target: String,
    bytes_per_second: f64,
) -> Result<(String, AbortOnDropHandle<()>)> {
    relay(target, move |mut caller, mut callee| async move {
        let (mut asked, answer) = caller.split();
        let (answered, mut ask) = callee.split();
        tokio::select! {
            ended = io::copy(&mut asked, &mut ask) => ended.map(drop),
            ended = trickle(answered, answer, || bytes_per_second) => ended,
        }
    })
    .await
}

/// Listens at the returned address. What is sent there reaches `target` after `lag`, or never if the handle is
/// dropped first.
pub async fn delay(target: String, lag: Duration) -> Result<(String, AbortOnDropHandle<()>)> {
    relay(target, move |mut caller, mut callee| async move {
        let (asked, mut answer) = caller.split();
        let (mut answered, ask) = callee.split();
        tokio::select! {
            ended = hold_back(asked, ask, lag) => ended,
            ended = io::copy(&mut answered, &mut answer) => ended.map(drop),
        }
    })
    .await
}

/// Copies at `bytes_per_second` at most, which may change, until the source ends.
pub async fn trickle(
    mut source: impl AsyncRead + Unpin,
    mut sink: impl AsyncWrite + Unpin,
    bytes_per_second: impl Fn() -> f64,
) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    while let count @ 1.. = source.read(&mut buffer).await? {
        sink.write_all(&buffer[..count]).await?;
        sleep(Duration::from_secs_f64(count as f64 / bytes_per_second())).await;
    }
    Ok(())
}

async fn hold_back(
    mut source: impl AsyncRead + Unpin,
    mut sink: impl AsyncWrite + Unpin,
    lag: Duration,
) -> io::Result<()> {
    let (hold, mut held) = mpsc::channel(4096);
    let take = async move {
        let mut buffer = vec![0; 64 << 10];
        while let count @ 1.. = source.read(&mut buffer).await? {
            hold.send((Instant::now() + lag, buffer[..count].to_vec()))
                .await
                .map_err(io::Error::other)?;
        }
        Ok(())
    };
    let give = async {
        while let Some((due, bytes)) = held.recv().await {
            sleep_until(due).await;
            sink.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(take, give).map(drop)
}

/// Gives `carry` each caller, with a connection to `target`. All connections end with the handle.
async fn relay<F: Future<Output = io::Result<()>> + Send + 'static>(
    target: String,
    carry: impl Fn(TcpStream, TcpStream) -> F + Send + 'static,
) -> Result<(String, AbortOnDropHandle<()>)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?.to_string();
    let task = tokio::spawn(async move {
        let mut connections = JoinSet::new();
        while let Ok((caller, _)) = listener.accept().await {
            let Ok(callee) = TcpStream::connect(&target).await else {
                continue;
            };
            if caller
                .set_nodelay(true)
                .and(callee.set_nodelay(true))
                .is_ok()
            {
                connections.spawn(carry(caller, callee));
            }
        }
    });
    Ok((address, AbortOnDropHandle::new(task)))
}
