//! A network that needs no privilege: a TCP proxy on each directed link holds the bytes back.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, ensure};
use baxos_crds::attack::Effect;
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use super::Network;

/// What one direction of a connection holds before it makes the sender wait, as TCP's window would.
const WINDOW_BYTES: usize = 32 << 20;
/// One read takes this much at most, which is what loopback puts in a packet.
const CHUNK_BYTES: usize = 64 << 10;
/// So that a process that is out of file descriptors does not spin.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// The effect on each link, by sender and then by receiver.
type Links = Vec<Vec<Effect>>;

/// Loopback, with a proxy between any two members.
pub(crate) struct Proxies {
    links: watch::Sender<Links>,
    listeners: Mutex<JoinSet<()>>,
}

impl Proxies {
    pub(crate) fn new(members: usize) -> Self {
        Self {
            links: watch::Sender::new(vec![vec![Effect::default(); members]; members]),
            listeners: Mutex::default(),
        }
    }

    /// An error unless a proxy can do this.
    pub(crate) fn can_emulate(effect: Effect) -> Result<()> {
        ensure!(
            effect.loss == 0.0 || effect.loss == 1.0,
            "baxos local cannot emulate packet loss, because its proxies carry TCP's bytes and never see a packet. \
             Run this on Kubernetes, or use a delay or a partition"
        );
        Ok(())
    }
}

impl Network for Proxies {
    fn address(&self, _: usize) -> IpAddr {
        Ipv4Addr::LOCALHOST.into()
    }

    fn route(&self, from: usize, to: usize, target: SocketAddr) -> Result<SocketAddr> {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;

        let link = Link {
            from,
            to,
            links: self.links.subscribe(),
        };
        let listening = listen(TcpListener::from_std(listener)?, target, link);
        self.listeners.lock().spawn(listening);
        Ok(address)
    }

    fn shape(&self, from: usize, effects: Vec<Effect>) -> BoxFuture<'_, Result<()>> {
        self.links.send_modify(|links| links[from] = effects);
        async { Ok(()) }.boxed()
    }

    fn backend(&self) -> &str {
        "proxies"
    }

    fn describe(&self) -> String {
        "The replicas ran on one machine. Proxies between them delayed TCP's bytes, with no congestion or \
         retransmission."
            .to_owned()
    }
}

/// Loopback as it is, for a cluster that has not enabled experiments.
pub struct Loopback;

impl Network for Loopback {
    fn address(&self, _: usize) -> IpAddr {
        Ipv4Addr::LOCALHOST.into()
    }

    fn shape(&self, _: usize, effects: Vec<Effect>) -> BoxFuture<'_, Result<()>> {
        async move {
            ensure!(
                effects.iter().all(Effect::is_none),
                "links are emulated only with experiments.enabled"
            );
            Ok(())
        }
        .boxed()
    }

    fn backend(&self) -> &str {
        "loopback"
    }

    fn describe(&self) -> String {
        "The replicas ran on one machine, and talked over loopback.".to_owned()
    }
}

/// One direction between two members, with a view of its present effect.
#[derive(Clone)]
struct Link {
    from: usize,
    to: usize,
    links: watch::Receiver<Links>,
}

impl Link {
    fn reverse(&self) -> Self {
        Self {
            from: self.to,
            to: self.from,
            links: self.links.clone(),
        }
    }

    fn delay(&self) -> Duration {
        self.links.borrow()[self.from][self.to].delay_for(rand::random())
    }

    /// TCP needs both directions, so a cut in either holds the bytes until it heals.
    async fn wait_uncut(&self) -> io::Result<()> {
        let Self { from, to, .. } = *self;
        let is_uncut = |links: &Links| links[from][to].loss < 1.0 && links[to][from].loss < 1.0;

        let mut links = self.links.clone();
        links.wait_for(is_uncut).await.map_err(io::Error::other)?;
        Ok(())
    }
}

async fn listen(listener: TcpListener, target: SocketAddr, link: Link) {
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((caller, _)) => drop(connections.spawn(join(caller, target, link.clone()))),
            Err(_) => sleep(ACCEPT_RETRY).await,
        }
        while connections.try_join_next().is_some() {}
    }
}

/// Connects `caller` to `target`, and carries the bytes both ways until either end closes.
async fn join(mut caller: TcpStream, target: SocketAddr, link: Link) -> io::Result<()> {
    link.wait_uncut().await?;
    let mut callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;

    let (from_caller, to_caller) = caller.split();
    let (from_callee, to_callee) = callee.split();
    tokio::try_join!(
        carry(from_caller, to_callee, link.clone()),
        carry(from_callee, to_caller, link.reverse())
    )?;
    Ok(())
}

/// Bytes on their way.
struct Chunk {
    due: Instant,
    /// Empty at the end of the stream.
    bytes: Vec<u8>,
    /// Their room in the window, which is free again once they are delivered.
    _room: OwnedSemaphorePermit,
}

/// Bytes keep the delay that the link had when they set out, and their order. So does the end of
/// the stream.
async fn carry(mut source: ReadHalf<'_>, mut sink: WriteHalf<'_>, link: Link) -> io::Result<()> {
    let window = Arc::new(Semaphore::new(WINDOW_BYTES));
    let (sender, mut underway) = mpsc::unbounded_channel();
    let read = async {
        let mut buffer = vec![0; CHUNK_BYTES];
        loop {
            let length = source.read(&mut buffer).await.unwrap_or(0);
            let room = window.clone().acquire_many_owned(length as u32).await;
            let chunk = Chunk {
                due: Instant::now() + link.delay(),
                bytes: buffer[..length].to_vec(),
                _room: room.map_err(io::Error::other)?,
            };
            sender.send(chunk).ok();
            if length == 0 {
                return Ok(());
            }
        }
    };

    let write = async {
        while let Some(chunk) = underway.recv().await {
            // A timer costs a millisecond even when it is already due.
            if chunk.due > Instant::now() {
                sleep_until(chunk.due).await;
            }
            link.wait_uncut().await?;
            if chunk.bytes.is_empty() {
                break;
            }
            sink.write_all(&chunk.bytes).await?;
        }
        sink.shutdown().await
    };
    tokio::try_join!(read, write).map(drop)
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    const NONE: Effect = Effect {
        latency: Duration::ZERO,
        jitter: Duration::ZERO,
        loss: 0.0,
    };
    const MOMENT: Duration = Duration::from_millis(100);

    /// Member 0's end and member 1's end of a connection.
    async fn connect(proxies: &Proxies) -> (TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let caller =
            TcpStream::connect(proxies.route(0, 1, listener.local_addr().unwrap()).unwrap())
                .await
                .unwrap();
        (caller, listener.accept().await.unwrap().0)
    }

    #[tokio::test]
    async fn a_delay_acts_in_one_direction_and_jitter_keeps_the_order() {
        let proxies = Proxies::new(2);
        let (mut caller, mut callee) = connect(&proxies).await;
        let jittery = Effect {
            latency: 2 * MOMENT,
            jitter: MOMENT,
            loss: 0.0,
        };
        proxies.shape(0, vec![NONE, jittery]).await.unwrap();

        let began = Instant::now();
        let mut received = Vec::new();
        for byte in 0..20 {
            caller.write_u8(byte).await.unwrap();
            sleep(Duration::from_millis(1)).await;
        }
        caller.shutdown().await.unwrap();
        callee.read_to_end(&mut received).await.unwrap();
        assert!(began.elapsed() >= MOMENT);
        assert_eq!(received, Vec::from_iter(0..20));

        proxies
            .shape(0, vec![NONE, Effect::delay(Duration::from_secs(3600))])
            .await
            .unwrap();
        callee.write_u8(7).await.unwrap();
        assert_eq!(
            timeout(Duration::from_secs(60), caller.read_u8())
                .await
                .unwrap()
                .unwrap(),
            7
        );
    }

    #[tokio::test]
    async fn a_cut_holds_the_bytes_until_it_heals() {
        let proxies = Proxies::new(2);
        let (mut caller, mut callee) = connect(&proxies).await;
        proxies.shape(1, vec![Effect::CUT, NONE]).await.unwrap();
        caller.write_u8(7).await.unwrap();
        assert!(timeout(MOMENT, callee.read_u8()).await.is_err());
        proxies.shape(1, vec![NONE, NONE]).await.unwrap();
        assert_eq!(callee.read_u8().await.unwrap(), 7);
    }
}
