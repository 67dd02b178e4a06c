//! Slow links on loopback.

use std::time::Duration;

use anyhow::Result;
use tokio::io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

/// The most that one read takes on a throttled link, which is also its largest burst.
const THROTTLE_CHUNK_BYTES: usize = 256 << 10;
/// The most that one read takes on a delayed link.
const DELAY_CHUNK_BYTES: usize = 64 << 10;
/// Beyond this many reads in flight, a delayed link pushes back on its sender.
const MAX_DELAYED_CHUNKS: usize = 4096;

/// A proxy on loopback. Dropping it ends all its connections.
pub struct Proxy {
    /// `HOST:PORT` to dial in place of the target.
    pub address: String,
    _task: AbortOnDropHandle<()>,
}

/// What `target` answers comes back at `bytes_per_second` at most.
pub async fn throttle(target: String, bytes_per_second: f64) -> Result<Proxy> {
    relay(target, move |mut caller, mut callee| async move {
        let (mut from_caller, to_caller) = caller.split();
        let (from_callee, mut to_callee) = callee.split();
        tokio::select! {
            ended = io::copy(&mut from_caller, &mut to_callee) => ended.map(drop),
            ended = trickle(from_callee, to_caller, || bytes_per_second) => ended,
        }
    })
    .await
}

/// What is sent to the proxy reaches `target` after `lag`, or never if the proxy is dropped first.
pub async fn delay(target: String, lag: Duration) -> Result<Proxy> {
    relay(target, move |mut caller, mut callee| async move {
        let (from_caller, mut to_caller) = caller.split();
        let (mut from_callee, to_callee) = callee.split();
        tokio::select! {
            ended = copy_delayed(from_caller, to_callee, lag) => ended,
            ended = io::copy(&mut from_callee, &mut to_caller) => ended.map(drop),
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
    let mut buffer = vec![0; THROTTLE_CHUNK_BYTES];
    while let count @ 1.. = source.read(&mut buffer).await? {
        sink.write_all(&buffer[..count]).await?;
        sleep(Duration::from_secs_f64(count as f64 / bytes_per_second())).await;
    }
    Ok(())
}

async fn copy_delayed(
    mut source: impl AsyncRead + Unpin,
    mut sink: impl AsyncWrite + Unpin,
    lag: Duration,
) -> io::Result<()> {
    let (queue, mut in_flight) = mpsc::channel(MAX_DELAYED_CHUNKS);
    let receive = async move {
        let mut buffer = vec![0; DELAY_CHUNK_BYTES];
        while let count @ 1.. = source.read(&mut buffer).await? {
            let due = Instant::now() + lag;
            let bytes = buffer[..count].to_vec();
            queue.send((due, bytes)).await.map_err(io::Error::other)?;
        }
        Ok(())
    };
    let deliver = async {
        while let Some((due, bytes)) = in_flight.recv().await {
            sleep_until(due).await;
            sink.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(receive, deliver).map(drop)
}

/// Gives `carry` each caller, with a connection to `target`.
async fn relay<F: Future<Output = io::Result<()>> + Send + 'static>(
    target: String,
    carry: impl Fn(TcpStream, TcpStream) -> F + Send + 'static,
) -> Result<Proxy> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?.to_string();

    let task = tokio::spawn(async move {
        let mut connections = JoinSet::new();
        while let Ok((caller, _)) = listener.accept().await {
            let Ok(callee) = TcpStream::connect(&target).await else {
                continue;
            };
            if caller.set_nodelay(true).is_ok() && callee.set_nodelay(true).is_ok() {
                connections.spawn(carry(caller, callee));
            }
        }
    });
    Ok(Proxy {
        address,
        _task: AbortOnDropHandle::new(task),
    })
}
