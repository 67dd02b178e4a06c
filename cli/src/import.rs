//! `baxos import`: copies the keys and leases of a running etcd into an empty cluster.

use std::{collections::BTreeMap, future::Future, path::PathBuf, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use baxos_proto::{
    Pem,
    etcd::{
        KeyValue, LeaseGrantRequest, LeaseLeasesRequest, LeaseTimeToLiveRequest, PutRequest,
        RangeRequest, RangeResponse, RequestOp, TxnRequest, kv_client::KvClient,
        lease_client::LeaseClient, request_op,
    },
    import::{BeginRequest, import_client::ImportClient},
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tonic::{Code, Response, Status, transport::Channel};

/// etcd counts the rest of the range for each page, so pages are large.
const PAGE_KEYS: i64 = 1024;
/// A transaction keeps within the limits on operations and on size, unless one value alone fills
/// it.
const MAX_TXN_KEYS: usize = 128;
const MAX_TXN_BYTES: usize = 1 << 20;
/// Overlapping writes hide the round trips of a cluster that spans regions.
const IN_FLIGHT: usize = 16;
/// Generous, since etcd may take long over a page of a large store.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// As a key this is the smallest, and as the end of a range it means no end.
const ZERO_BYTE: &[u8] = &[0];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A client address of the etcd to copy, whose writers have been stopped
    #[arg(long, value_name = "HOST:PORT")]
    from: String,
    /// A client address of a Baxos cluster that has no keys
    #[arg(long, value_name = "HOST:PORT")]
    to: String,
    /// Use TLS with etcd, and trust this authority
    #[arg(long, value_name = "FILE")]
    from_ca: Option<PathBuf>,
    /// The certificate to show to etcd
    #[arg(long, value_name = "FILE", requires_all = ["from_ca", "from_key"])]
    from_cert: Option<PathBuf>,
    /// The key of --from-cert
    #[arg(long, value_name = "FILE", requires = "from_cert")]
    from_key: Option<PathBuf>,
    /// Use TLS with Baxos, and trust this authority
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The certificate to show to Baxos
    #[arg(long, value_name = "FILE", requires_all = ["ca", "key"])]
    cert: Option<PathBuf>,
    /// The key of --cert
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

/// One end of the copy.
struct Endpoint {
    address: String,
    channel: Channel,
}

impl Endpoint {
    fn new(address: &str, [ca, certificate, key]: [&Option<PathBuf>; 3]) -> anyhow::Result<Self> {
        ensure!(
            ca.is_some() || !address.starts_with("https://"),
            "{address} needs TLS, but no authority was given"
        );
        let pem = Pem::read(ca.as_deref(), certificate.as_deref().zip(key.as_deref()))?;
        let tls = ca.is_some().then(|| pem.client()).transpose()?;
        Ok(Self {
            address: address.to_owned(),
            channel: baxos_proto::channel(address, tls)?,
        })
    }

    fn kv(&self) -> KvClient<Channel> {
        KvClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }

    fn leases(&self) -> LeaseClient<Channel> {
        LeaseClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }

    async fn call<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> anyhow::Result<T> {
        match tokio::time::timeout(CALL_TIMEOUT, call).await {
            Ok(Ok(response)) => Ok(response.into_inner()),
            Ok(Err(status)) => Err(anyhow!(
                "{}: {}",
                self.address,
                baxos_proto::describe(&status)
            )),
            Err(_) => Err(anyhow!("{}: no answer in {CALL_TIMEOUT:?}", self.address)),
        }
    }

    /// Reads from a key to the end of the store.
    async fn read_from(&self, key: &[u8], options: RangeRequest) -> anyhow::Result<RangeResponse> {
        let request = RangeRequest {
            key: Bytes::copy_from_slice(key),
            range_end: Bytes::from_static(ZERO_BYTE),
            ..options
        };
        self.call(self.kv().range(request)).await
    }

    async fn write(&self, keys: Vec<KeyValue>) -> anyhow::Result<()> {
        let send = async |txn| self.call(self.kv().txn(txn)).await.map(drop);
        let txns = stream::iter(transactions(keys)).map(Ok);
        txns.try_for_each_concurrent(IN_FLIGHT, send).await
    }
}

/// Packs puts of the keys into as few transactions as the limits allow.
fn transactions(keys: Vec<KeyValue>) -> Vec<TxnRequest> {
    let mut txns: Vec<TxnRequest> = Vec::new();
    let mut txn_bytes = 0;
    for key in keys {
        let size = key.key.len() + key.value.len();
        let has_room = |txn: &TxnRequest| {
            txn.success.len() < MAX_TXN_KEYS && txn_bytes + size <= MAX_TXN_BYTES
        };
        if !txns.last().is_some_and(has_room) {
            txns.push(TxnRequest::default());
            txn_bytes = 0;
        }
        txn_bytes += size;

        let put = PutRequest {
            key: key.key,
            value: key.value,
            lease: key.lease,
            ..PutRequest::default()
        };
        let request = Some(request_op::Request::RequestPut(put));
        let txn = txns.last_mut().expect("the first key opens one");
        txn.success.push(RequestOp { request });
    }
    txns
}

pub(crate) async fn run(options: Options) -> anyhow::Result<()> {
    let source = Endpoint::new(
        &options.from,
        [&options.from_ca, &options.from_cert, &options.from_key],
    )?;
    let target = Endpoint::new(&options.to, [&options.ca, &options.cert, &options.key])?;

    let count = RangeRequest {
        count_only: true,
        ..RangeRequest::default()
    };
    let before = source.read_from(ZERO_BYTE, count).await;
    let before = before.context("cannot read --from")?;
    let revision = before.header.unwrap_or_default().revision;

    let begin = BeginRequest {
        source_revision: revision,
    };
    let mut import = ImportClient::new(target.channel.clone());
    let begun = target.call(import.begin(begin)).await;
    begun.context("cannot import into --to")?;

    let again = "the copy is incomplete; empty the cluster with `etcdctl del '' --from-key`, and import again";
    let Copied { keys, leases } = copy(&source, &target, revision).await.context(again)?;
    println!("Copied {keys} keys and {leases} leases as they were at revision {revision}.");
    Ok(())
}

/// How much an import has copied.
#[derive(Default)]
struct Copied {
    keys: usize,
    leases: usize,
}

async fn copy(source: &Endpoint, target: &Endpoint, revision: i64) -> anyhow::Result<Copied> {
    let mut copied = Copied::default();

    // Keys with a lease go last, so that a short lease does not run out during the copy.
    let mut leased = BTreeMap::<i64, Vec<KeyValue>>::new();
    let mut next = Some(ZERO_BYTE.to_vec());
    while let Some(start) = next.take() {
        let options = RangeRequest {
            revision,
            limit: PAGE_KEYS,
            ..RangeRequest::default()
        };
        let page = source.read_from(&start, options).await?;
        if page.more
            && let Some(last) = page.kvs.last()
        {
            next = Some([&last.key[..], ZERO_BYTE].concat());
        }

        let mut unleased = Vec::new();
        for mut key in page.kvs {
            if key.lease == 0 {
                unleased.push(key);
                continue;
            }
            // A copy, so that the page can be freed.
            key.key = Bytes::copy_from_slice(&key.key);
            key.value = Bytes::copy_from_slice(&key.value);
            leased.entry(key.lease).or_default().push(key);
        }
        copied.keys += unleased.len();
        target.write(unleased).await?;
    }

    let mut leases = source.leases();
    let listing = leases.lease_leases(LeaseLeasesRequest {});
    let live = source.call(listing).await?.leases;
    let copies = live
        .iter()
        .map(|lease| copy_lease(source, target, lease.id, leased.remove(&lease.id)));
    let mut copies = stream::iter(copies).buffer_unordered(IN_FLIGHT);
    while let Some(outcome) = copies.try_next().await? {
        if let Some(keys) = outcome {
            copied.keys += keys;
            copied.leases += 1;
        }
    }

    ensure_unchanged(source, revision).await?;
    Ok(copied)
}

/// Grants the lease under its id and with its whole TTL. Returns the number of its keys, unless it
/// has ended.
async fn copy_lease(
    source: &Endpoint,
    target: &Endpoint,
    id: i64,
    keys: Option<Vec<KeyValue>>,
) -> anyhow::Result<Option<usize>> {
    let request = LeaseTimeToLiveRequest { id, keys: false };
    let mut leases = source.leases();
    let lease = source.call(leases.lease_time_to_live(request)).await?;
    let ttl = lease.granted_ttl;
    if ttl == 0 {
        return Ok(None);
    }

    let grant = async {
        let request = LeaseGrantRequest { id, ttl };
        match target.leases().lease_grant(request).await {
            // An earlier attempt left it behind.
            Err(status) if status.code() == Code::FailedPrecondition => Ok(Response::new(())),
            outcome => outcome.map(|granted| granted.map(drop)),
        }
    };
    target.call(grant).await?;

    let keys = keys.unwrap_or_default();
    let count = keys.len();
    target.write(keys).await?;
    Ok(Some(count))
}

/// A put since the copy began means that a writer still runs. A delete may be no more than a lease
/// that ran out.
async fn ensure_unchanged(source: &Endpoint, revision: i64) -> anyhow::Result<()> {
    let since = RangeRequest {
        min_mod_revision: revision + 1,
        keys_only: true,
        limit: 1,
        ..RangeRequest::default()
    };
    let since = source.read_from(ZERO_BYTE, since).await?;
    if let Some(written) = since.kvs.first() {
        bail!(
            "\"{}\" was written in etcd during the copy; stop its writers first",
            written.key.escape_ascii()
        );
    }
    if since.header.unwrap_or_default().revision > revision {
        eprintln!(
            "warning: keys were deleted from etcd during the copy, by a client or by a lease that ran out"
        );
    }
    Ok(())
}
