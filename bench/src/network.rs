//! Real packets: each member has a network namespace on a bridge, and the shaper delays and drops
//! what it sends.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    io::Write,
    net::IpAddr,
    process::{self, Command, Stdio},
    sync::atomic::{AtomicU16, Ordering},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use baxos_crds::attack::Effect;
use baxos_lab::testbed::Network;
use baxos_shaper::Backend;
use futures::{FutureExt, future::BoxFuture};
use nix::{
    sched::{CloneFlags, unshare},
    unistd::{Pid, gettid},
};
use tokio::sync::{mpsc, oneshot, watch};

use crate::store::SHAPER_NOTE;

/// Added each way to the links that the favourite has no part in.
const HANDICAP: Duration = Duration::from_millis(120);
/// The last byte of our own address on the bridge. The members count up from 1.
const OWN_HOST: u8 = 254;

/// New effects on what one member sends, by destination.
struct Order {
    effects: BTreeMap<IpAddr, Effect>,
    done: oneshot::Sender<Result<()>>,
}

/// One member's namespace.
struct Site {
    /// The thread that lives in it, by which it is entered.
    thread: Pid,
    /// The name of its shaper's back end.
    backend: &'static str,
    orders: mpsc::Sender<Order>,
}

/// What joins a site to the bridge.
struct Cable {
    /// That of the site's end.
    address: IpAddr,
    /// The name of the far end.
    port: String,
    /// A thread in the bridge's namespace.
    hub: Pid,
}

/// Moves the calling thread, and all that it starts from now on, to a network of its own with no
/// way out.
pub(crate) fn isolate() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNET)
        .context("cannot make a network namespace, which takes root")?;
    ip(&["link set lo up".to_owned()])
}

fn ip(commands: &[String]) -> Result<()> {
    let mut child = Command::new("ip")
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .context("cannot run ip")?;
    writeln!(
        child.stdin.take().expect("it is piped"),
        "{}",
        commands.join("\n")
    )?;
    ensure!(
        child.wait()?.success(),
        "ip failed: {}",
        commands.join("; ")
    );
    Ok(())
}

/// A namespace lives as long as the thread that shapes it, which ends when this is dropped.
pub(crate) struct Namespaces {
    subnet: u16,
    sites: Vec<Site>,
    favourite: watch::Receiver<Option<usize>>,
}

impl Namespaces {
    /// Call it after [`isolate`]. The caller reaches every member without delay, as a client in its
    /// region would.
    ///
    /// While there is a `favourite`, all links but its own are slower, which makes it the best
    /// proposer.
    pub(crate) async fn new(
        members: usize,
        favourite: watch::Receiver<Option<usize>>,
    ) -> Result<Self> {
        static SUBNETS: AtomicU16 = AtomicU16::new(0);
        let subnet = SUBNETS.fetch_add(1, Ordering::Relaxed);
        let mut network = Self {
            subnet,

            sites: Vec::new(),
            favourite,
        };

        let bridge = format!("hub{subnet}");
        let own = network.host(OWN_HOST);
        ip(&[
            format!("link add {bridge} up address 02:00:00:00:00:01 type bridge"),
            format!("address add {own}/24 dev {bridge}"),
        ])?;
        for member in 0..members {
            let port = format!("{bridge}-{member}");
            let cable = Cable {
                address: network.address(member),
                port: port.clone(),
                hub: gettid(),
            };
            network.sites.push(Site::start(cable).await?);
            ip(&[format!("link set {port} master {bridge} up")])?;
        }
        Ok(network)
    }

    fn host(&self, number: u8) -> IpAddr {
        let [high, low] = self.subnet.to_be_bytes();
        [10, high, low, number].into()
    }
}

impl Site {
    async fn start(cable: Cable) -> Result<Self> {
        let (ready, started) = oneshot::channel();
        thread::spawn(move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            match builder.enable_all().build() {
                Ok(runtime) => runtime.block_on(serve_site(cable, ready)),
                Err(cause) => drop(ready.send(Err(cause.into()))),
            }
        });
        started.await?
    }
}

/// Moves this thread to a new namespace, hands its [`Site`] to `ready`, and shapes it until that is
/// dropped.
async fn serve_site(cable: Cable, ready: oneshot::Sender<Result<Site>>) {
    let Cable { address, port, hub } = cable;
    let start = async {
        isolate()?;
        ip(&[
            format!("link add eth0 type veth peer name {port} netns {hub}"),
            format!("address add {address}/24 dev eth0"),
            "link set eth0 up".to_owned(),
        ])?;
        Backend::start("eth0").await
    };
    let mut backend = match start.await {
        Ok(backend) => backend,
        Err(cause) => return drop(ready.send(Err(cause))),
    };

    let (orders, mut inbox) = mpsc::channel(1);
    let site = Site {
        thread: gettid(),
        backend: backend.name(),
        orders,
    };
    drop(ready.send(Ok(site)));
    while let Some(order) = inbox.recv().await {
        drop(order.done.send(backend.set(order.effects).await));
    }
}

impl Network for Namespaces {
    fn address(&self, member: usize) -> IpAddr {
        self.host(member as u8 + 1)
    }

    fn launcher(&self, member: usize) -> Vec<OsString> {
        let thread = self.sites[member].thread;
        let namespace = format!("--net=/proc/{}/task/{thread}/ns/net", process::id());
        vec!["nsenter".into(), namespace.into()]
    }

    fn shape(&self, from: usize, by_position: Vec<Effect>) -> BoxFuture<'_, Result<()>> {
        let favourite = *self.favourite.borrow();
        let mut effects = BTreeMap::new();
        for (to, mut effect) in by_position.into_iter().enumerate() {
            if favourite.is_some_and(|it| it != from && it != to) {
                effect.latency += HANDICAP;
            }
            if to != from {
                effects.insert(self.address(to), effect);
            }
        }

        async move {
            let (done, outcome) = oneshot::channel();
            let sent = self.sites[from].orders.send(Order { effects, done }).await;
            sent.context("the shaper has stopped")?;
            outcome.await?
        }
        .boxed()
    }

    fn backend(&self) -> &str {
        self.sites[0].backend
    }

    fn describe(&self) -> String {
        format!("{SHAPER_NOTE}{}).", self.backend())
    }
}
