//! Real packets: each member has a network namespace on a bridge, and the shaper delays and drops what it sends.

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

const HANDICAP: Duration = Duration::from_millis(120);

type Order = (BTreeMap<IpAddr, Effect>, oneshot::Sender<Result<()>>);

/// Moves the calling thread, and all that it starts from now on, to a network of its own with no way out.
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
    backend: &'static str,
    sites: Vec<(Pid, mpsc::Sender<Order>)>,
    favourite: watch::Receiver<Option<usize>>,
}

impl Namespaces {
    /// Call it after [`isolate`]. The caller reaches every member without delay, as a client in its region would.
    ///
    /// While there is a `favourite`, all links but its own are slower, which makes it the best proposer.
    pub(crate) async fn new(
        members: usize,
        favourite: watch::Receiver<Option<usize>>,
    ) -> Result<Self> {
        static SUBNETS: AtomicU16 = AtomicU16::new(0);
        let subnet = SUBNETS.fetch_add(1, Ordering::Relaxed);
        let mut network = Self {
            subnet,
            backend: "",
            sites: Vec::new(),
            favourite,
        };
        let (bridge, own) = (format!("hub{}", network.subnet), network.host(254));
        ip(&[
            format!("link add {bridge} up address 02:00:00:00:00:01 type bridge"),
            format!("address add {own}/24 dev {bridge}"),
        ])?;
        for member in 0..members {
            let (address, port) = (network.address(member), format!("{bridge}-{member}"));
            let ((ready, started), (orders, inbox)) = (oneshot::channel(), mpsc::channel(1));
            let hub = gettid();
            let outer = port.clone();
            thread::spawn(move || {
                match tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()
                {
                    Ok(runtime) => runtime.block_on(site(address, (hub, outer), ready, inbox)),
                    Err(cause) => drop(ready.send(Err(cause.into()))),
                }
            });
            let (thread, backend) = started.await??;
            ip(&[format!("link set {port} master {bridge} up")])?;
            network.backend = backend;
            network.sites.push((thread, orders));
        }
        Ok(network)
    }

    fn host(&self, number: u8) -> IpAddr {
        let [high, low] = self.subnet.to_be_bytes();
        [10, high, low, number].into()
    }
}

/// Makes this thread's namespace, with a cable whose far end is named `port` in that of thread `hub`, and shapes it.
async fn site(
    address: IpAddr,
    (hub, port): (Pid, String),
    ready: oneshot::Sender<Result<(Pid, &'static str)>>,
    mut orders: mpsc::Receiver<Order>,
) {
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
    drop(ready.send(Ok((gettid(), backend.name()))));
    while let Some((effects, reply)) = orders.recv().await {
        drop(reply.send(backend.set(effects).await));
    }
}

impl Network for Namespaces {
    fn address(&self, member: usize) -> IpAddr {
        self.host(member as u8 + 1)
    }

    fn launcher(&self, member: usize) -> Vec<OsString> {
        vec![
            "nsenter".into(),
            format!(
                "--net=/proc/{}/task/{}/ns/net",
                process::id(),
                self.sites[member].0
            )
            .into(),
        ]
    }

    fn shape(&self, from: usize, effects: Vec<Effect>) -> BoxFuture<'_, Result<()>> {
        let others = effects
            .into_iter()
            .enumerate()
            .filter(|(to, _)| *to != from);
        let favourite = *self.favourite.borrow();
        let handicap = |to| {
            favourite
                .filter(|&it| it != from && it != to)
                .map(|_| Effect::delay(HANDICAP))
        };
        let effects = others
            .map(|(to, effect)| {
                (
                    self.address(to),
                    handicap(to).into_iter().chain([effect]).sum(),
                )
            })
            .collect();
        async move {
            let (reply, done) = oneshot::channel();
            self.sites[from]
                .1
                .send((effects, reply))
                .await
                .context("the shaper has stopped")?;
            done.await?
        }
        .boxed()
    }

    fn describe(&self) -> String {
        format!(
            "The replicas ran on one machine, in network namespaces whose packets were shaped ({}).",
            self.backend
        )
    }
}
