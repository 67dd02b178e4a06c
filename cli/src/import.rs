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
/// A transaction keeps within the limits on operations and on size, unless one value alone fills it.
const TXN_KEYS: usize = 128;
const TXN_BYTES: usize = 1 << 20;
/// Overlapping writes hide the round trips of a cluster that spans regions.
const IN_FLIGHT: usize = 16;
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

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
struct End {
    address: String,
    channel: Channel,
}

impl End {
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
            range_end: Bytes::from_static(&[0]),
            ..options
        };
        self.call(self.kv().range(request)).await
    }

    async fn write(&self, keys: Vec<KeyValue>) -> anyhow::Result<()> {
        let (mut txns, mut bytes) = (Vec::<TxnRequest>::new(), 0);
        for KeyValue {
            key, value, lease, ..
        } in keys
        {
            let size = key.len() + value.len();
            bytes += size;
            let put = PutRequest {
                key,
                value,
                lease,
                ..PutRequest::default()
            };
            let put = RequestOp {
                request: Some(request_op::Request::RequestPut(put)),
            };
            if let Some(txn) = txns
                .last_mut()
                .filter(|txn| txn.success.len() < TXN_KEYS && bytes <= TXN_BYTES)
            {
                txn.success.push(put);
            } else {
                txns.push(TxnRequest {
                    success: vec![put],
                    ..TxnRequest::default()
                });
                bytes = size;
            }
        }
        let txns = stream::iter(txns).map(Ok);
        txns.try_for_each_concurrent(IN_FLIGHT, async |txn| {
            self.call(self.kv().txn(txn)).await.map(drop)
        })
        .await
    }
}

pub(crate) async fn run(options: Options) -> anyhow::Result<()> {
    let source = End::new(
        &options.from,
        [&options.from_ca, &options.from_cert, &options.from_key],
    )?;
    let target = End::new(&options.to, [&options.ca, &options.cert, &options.key])?;

    let before = source
        .read_from(
            &[0],
            RangeRequest {
                count_only: true,
                ..RangeRequest::default()
            },
        )
        .await;
    let before = before.context("cannot read --from")?;
    let revision = before.header.unwrap_or_default().revision;
    let begin = BeginRequest {
        source_revision: revision,
    };
    target
        .call(ImportClient::new(target.channel.clone()).begin(begin))
        .await
        .context("cannot import into --to")?;

    let again = "the copy is incomplete; empty the cluster with `etcdctl del '' --from-key`, and import again";
    let (keys, leases) = copy(&source, &target, revision).await.context(again)?;
    println!("Copied {keys} keys and {leases} leases as they were at revision {revision}.");
    Ok(())
}

/// Returns how many keys and leases it copied.
async fn copy(source: &End, target: &End, revision: i64) -> anyhow::Result<(usize, usize)> {
    let (mut next, mut keys) = (Some(vec![0]), 0);
    // Keys with a lease go last, so that a short lease does not run out during the copy.
    let mut leased = BTreeMap::<i64, Vec<KeyValue>>::new();
    while let Some(start) = next {
        let page = source
            .read_from(
                &start,
                RangeRequest {
                    revision,
                    limit: PAGE_KEYS,
                    ..<_>::default()
                },
            )
            .await?;
        next = page
            .kvs
            .last()
            .filter(|_| page.more)
            .map(|last| [&last.key[..], &[0]].concat());
        let (lasting, fleeting): (Vec<_>, Vec<_>) =
            page.kvs.into_iter().partition(|key| key.lease == 0);
        for key in fleeting {
            // A copy, so that the page can be freed.
            let key = KeyValue {
                key: key.key.to_vec().into(),
                value: key.value.to_vec().into(),
                ..key
            };
            leased.entry(key.lease).or_default().push(key);
        }
        keys += lasting.len();
        target.write(lasting).await?;
    }

    let live = source
        .call(source.leases().lease_leases(LeaseLeasesRequest {}))
        .await?
        .leases;
    let copies = live
        .iter()
        .map(|lease| copy_lease(source, target, lease.id, leased.remove(&lease.id)));
    let copied: Vec<_> = stream::iter(copies)
        .buffer_unordered(IN_FLIGHT)
        .try_collect()
        .await?;
    keys += copied.iter().flatten().sum::<usize>();

    ensure_unchanged(source, revision).await?;
    Ok((keys, copied.iter().flatten().count()))
}

/// Grants the lease under its id and with its whole TTL. Returns the number of its keys, unless it has ended.
async fn copy_lease(
    source: &End,
    target: &End,
    id: i64,
    keys: Option<Vec<KeyValue>>,
) -> anyhow::Result<Option<usize>> {
    let ttl = source
        .call(
            source
                .leases()
                .lease_time_to_live(LeaseTimeToLiveRequest { id, keys: false }),
        )
        .await?;
    if ttl.granted_ttl == 0 {
        return Ok(None);
    }
    let grant = async {
        match target
            .leases()
            .lease_grant(LeaseGrantRequest {
                id,
                ttl: ttl.granted_ttl,
            })
            .await
        {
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

/// A put since the copy began means that a writer still runs. A delete may be no more than a lease that ran out.
async fn ensure_unchanged(source: &End, revision: i64) -> anyhow::Result<()> {
    let since = RangeRequest {
        min_mod_revision: revision + 1,
        keys_only: true,
        limit: 1,
        ..RangeRequest::default()
    };
    let since = source.read_from(&[0], since).await?;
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
