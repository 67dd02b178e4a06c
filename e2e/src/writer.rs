//! A client that writes in the background, and afterwards proves that no acknowledged write was
//! lost.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use baxos_proto::{
    channel, describe,
    etcd::{PutRequest, RangeRequest, kv_client::KvClient},
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::transport::Channel;

use crate::{DEFAULT_TIMEOUT, eventually};

/// Between writes: enough load to meet every disruption, and little CPU.
const PAUSE: Duration = Duration::from_millis(25);
/// Above the replica's own limit, so that its error is seen; a connection to a vanished pod gives
/// none.
const WRITE_TIMEOUT: Duration = Duration::from_secs(12);

/// Puts one new key after another, and moves to its next endpoint after a failure. Stops when
/// dropped.
pub struct Writer {
    written: watch::Receiver<Written>,
    stop: CancellationToken,
    task: AbortOnDropHandle<()>,
}

/// What a [`Writer`] saw.
#[derive(Clone, Debug, Default)]
pub struct Written {
    prefix: String,
    /// The revision at which each acknowledged key was written.
    pub acknowledged: BTreeMap<String, i64>,
    /// Why each other write failed.
    pub failures: Vec<String>,
    /// The longest that an acknowledged write took.
    pub slowest: Duration,
}

impl Writer {
    /// Writes to `HOST:PORT` endpoints without TLS.
    pub fn start(endpoints: &[impl AsRef<str>]) -> Result<Self> {
        let channels = endpoints
            .iter()
            .map(|endpoint| channel(endpoint.as_ref(), None));
        Ok(Self::over(channels.collect::<Result<_, _>>()?))
    }

    /// Writes over channels that the caller has made, as for TLS.
    pub fn over(channels: Vec<Channel>) -> Self {
        static WRITERS: AtomicU32 = AtomicU32::new(0);
        let prefix = format!("writer-{}/", WRITERS.fetch_add(1, Ordering::Relaxed));
        let (record, written) = watch::channel(Written {
            prefix,
            ..Written::default()
        });

        let stop = CancellationToken::new();
        let task = AbortOnDropHandle::new(tokio::spawn(write(channels, record, stop.clone())));
        Self {
            written,
            stop,
            task,
        }
    }

    /// What it has seen so far.
    pub fn written(&self) -> Written {
        self.written.borrow().clone()
    }

    /// Waits until `count` further writes have been acknowledged.
    pub async fn wait_for_more(&self, count: usize) -> Result<()> {
        let mut written = self.written.clone();
        let goal = written.borrow().acknowledged.len() + count;
        let progress = written.wait_for(|written| written.acknowledged.len() >= goal);
        let reached = matches!(timeout(DEFAULT_TIMEOUT, progress).await, Ok(Ok(_)));

        ensure!(
            reached,
            "writes have stopped; the last failure: {:?}",
            self.written.borrow().failures.last()
        );
        Ok(())
    }

    /// Lets the write in flight end, and stops.
    pub async fn stop(self) -> Written {
        self.stop.cancel();
        self.task.await.expect("the writer does not panic");
        self.written.borrow().clone()
    }
}

async fn write(channels: Vec<Channel>, record: watch::Sender<Written>, stop: CancellationToken) {
    let prefix = record.borrow().prefix.clone();
    for sequence in (0_u64..).take_while(|_| !stop.is_cancelled()) {
        let failures = record.borrow().failures.len();
        let channel = channels[failures % channels.len()].clone();
        let key = format!("{prefix}{sequence:08}");
        let put = PutRequest {
            key: key.clone().into(),
            value: key.clone().into(),
            ..PutRequest::default()
        };

        let began = Instant::now();
        let answer = timeout(WRITE_TIMEOUT, KvClient::new(channel).put(put)).await;
        record.send_modify(|written| match answer {
            Ok(Ok(response)) => {
                let header = response.into_inner().header.unwrap_or_default();
                written.slowest = written.slowest.max(began.elapsed());
                written.acknowledged.insert(key, header.revision);
            }
            Ok(Err(status)) => {
                let failure = format!("{key}: {:?}: {}", status.code(), describe(&status));
                written.failures.push(failure);
            }
            Err(_) => written.failures.push(format!("{key}: no answer")),
        });
        sleep(PAUSE).await;
    }
}

impl Written {
    /// Checks that every acknowledged write is there, once, at the revision that its answer gave,
    /// and in order.
    pub async fn verify(&self, endpoint: &str) -> Result<()> {
        self.verify_over(channel(endpoint, None)?).await
    }

    /// Like [`Self::verify`], over a channel that the caller has made.
    pub async fn verify_over(&self, channel: Channel) -> Result<()> {
        ensure!(
            !self.acknowledged.is_empty(),
            "no write was acknowledged: {:?}",
            self.failures.last()
        );
        ensure!(
            self.acknowledged.values().is_sorted_by(|a, b| a < b),
            "revisions went back: {:?}",
            self.acknowledged
        );

        let range = RangeRequest {
            key: self.prefix.clone().into(),
            range_end: format!("{}~", self.prefix).into(),
            ..RangeRequest::default()
        };
        let read = async || {
            let mut client = KvClient::new(channel.clone());
            let response = timeout(WRITE_TIMEOUT, client.range(range.clone())).await??;
            Ok(response.into_inner().kvs)
        };
        let pairs = eventually("a linearizable read", read).await?;
        let stored: BTreeMap<_, _> = pairs.iter().map(|pair| (&pair.key[..], pair)).collect();

        for (key, &revision) in &self.acknowledged {
            let pair = stored
                .get(key.as_bytes())
                .with_context(|| format!("{key} was acknowledged, and is lost"))?;
            let intact =
                pair.value == key.as_bytes() && pair.mod_revision == revision && pair.version == 1;
            ensure!(
                intact,
                "{key} was written once, at revision {revision}, but is now {pair:?}"
            );
        }
        Ok(())
    }
}
