//! A slow link on loopback.

use std::time::Duration;

use anyhow::Result;
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

/// Listens at the returned address. What `target` answers comes back at `bytes_per_second` at most.
pub(crate) async fn throttle(target: String, bytes_per_second: f64) -> Result<(String, AbortOnDropHandle<()>)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?.to_string();
    let task = tokio::spawn(async move {
        while let Ok((caller, _)) = listener.accept().await {
            tokio::spawn(carry(caller, target.clone(), bytes_per_second));
        }
    });
    Ok((address, AbortOnDropHandle::new(task)))
}

async fn carry(mut caller: TcpStream, target: String, bytes_per_second: f64) -> io::Result<()> {
    let mut callee = TcpStream::connect(target).await?;
    [&caller, &callee].into_iter().try_for_each(|socket| socket.set_nodelay(true))?;
    let ((mut asked, mut answer), (mut answered, mut ask)) = (caller.split(), callee.split());
    let slowly = async {
        let mut buffer = vec![0; 256 << 10];
        while let count @ 1.. = answered.read(&mut buffer).await? {
            answer.write_all(&buffer[..count]).await?;
            tokio::time::sleep(Duration::from_secs_f64(count as f64 / bytes_per_second)).await;
        }
        Ok(())
    };
    tokio::select! {
        ended = io::copy(&mut asked, &mut ask) => ended.map(drop),
        ended = slowly => ended,
    }
}
