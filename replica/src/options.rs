//! The flags of `baxos replica`.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use baxos_consensus::{Config, Mode, Version};
use baxos_engine::Settings;

use crate::bootstrap::InitialMember;
use crate::tls::{Tls, TlsFiles};

/// How often stored files are read back, to find damage while it can still be repaired.
const SCRUB_INTERVAL: Duration = Duration::from_secs(10);
/// Bounds the flags that are added to an instant, which a huge duration would overflow.
const MAX_DURATION: Duration = Duration::from_secs(3600);

/// Run one replica
#[derive(clap::Args)]
pub struct Options {
    /// This member's name, unique in the cluster
    #[arg(long, value_parser = baxos_proto::member_name)]
    pub(crate) name: String,
    /// Where the log and the snapshot are kept; made if missing
    #[arg(long, value_name = "DIR")]
    pub(crate) data_dir: PathBuf,
    /// Where clients connect
    #[arg(long, value_name = "IP:PORT")]
    pub(crate) listen_client: SocketAddr,
    /// Where peers and the admin API connect
    #[arg(long, value_name = "IP:PORT")]
    pub(crate) listen_peer: SocketAddr,
    /// Where /metrics, /livez and /readyz are served, over plain HTTP
    #[arg(long, value_name = "IP:PORT")]
    pub(crate) listen_metrics: Option<SocketAddr>,
    /// The members that found the cluster once all of them are up with empty disks. Ignored
    /// afterwards. Without it, an empty replica waits for `baxos member add`
    #[arg(long, value_name = "NAME=HOST:PORT,...", value_delimiter = ',', value_parser = InitialMember::parse)]
    pub(crate) initial_cluster: Vec<InitialMember>,
    /// Dials these members at other addresses than their own, so that a test can put a proxy on
    /// each link
    #[arg(long, hide = true, value_delimiter = ',', value_parser = baxos_proto::named_address)]
    pub(crate) dial_via: Vec<(String, String)>,
    /// How this member proposes; give all members the same
    #[arg(long, default_value = "cooperative", value_parser = ["cooperative", "paper", "multi-paxos"])]
    pub(crate) mode: String,
    /// With --mode paper: propose only this member's own batches, which lets others starve
    #[arg(long)]
    pub(crate) own_batches_only: bool,
    /// The longest that a command waits for others to share its batch
    #[arg(long, value_name = "DURATION", default_value = "5ms", value_parser = up_to_an_hour)]
    pub(crate) max_batch_delay: Duration,
    /// A request that has no answer after this long fails. A write that has not been ordered 3 s
    /// later never runs
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = up_to_an_hour)]
    pub(crate) request_timeout: Duration,
    /// Take a snapshot and trim the log once it passes this size, and half that of the last
    /// snapshot
    #[arg(long, value_name = "BYTES", default_value_t = 4 << 20)]
    pub(crate) snapshot_after_bytes: u64,
    /// On SIGTERM, keep serving for this long while unready, so that load balancers turn away first
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = up_to_an_hour)]
    pub(crate) drain_delay: Duration,

    /// This member's certificate for mutual TLS on the peer port; it must name the member's host
    #[arg(long, value_name = "FILE", help_heading = "TLS", requires_all = ["peer_key", "peer_ca"])]
    pub(crate) peer_cert: Option<PathBuf>,
    /// The key of --peer-cert
    #[arg(
        long,
        value_name = "FILE",
        help_heading = "TLS",
        requires = "peer_cert"
    )]
    pub(crate) peer_key: Option<PathBuf>,
    /// Peers and administrators must present a certificate from this authority
    #[arg(
        long,
        value_name = "FILE",
        help_heading = "TLS",
        requires = "peer_cert"
    )]
    pub(crate) peer_ca: Option<PathBuf>,
    /// The certificate that clients are shown
    #[arg(
        long,
        value_name = "FILE",
        help_heading = "TLS",
        requires = "client_key"
    )]
    pub(crate) client_cert: Option<PathBuf>,
    /// The key of --client-cert
    #[arg(
        long,
        value_name = "FILE",
        help_heading = "TLS",
        requires = "client_cert"
    )]
    pub(crate) client_key: Option<PathBuf>,
    /// Clients must present a certificate from this authority
    #[arg(
        long,
        value_name = "FILE",
        help_heading = "TLS",
        requires = "client_cert"
    )]
    pub(crate) client_ca: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) etcd: crate::etcd::Options,
    #[command(flatten)]
    pub(crate) redis: crate::redis::Options,
    #[command(flatten)]
    pub(crate) app: crate::app::Options,
    #[command(flatten)]
    pub(crate) echo: crate::echo::Options,
}

fn up_to_an_hour(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if duration <= MAX_DURATION {
        Ok(duration)
    } else {
        Err("the most is 1h".to_owned())
    }
}

fn watch_tls(
    certificate: &Option<PathBuf>,
    key: &Option<PathBuf>,
    ca: &Option<PathBuf>,
) -> anyhow::Result<Option<Tls>> {
    let (Some(certificate), Some(key)) = (certificate, key) else {
        return Ok(None);
    };
    let files = TlsFiles {
        certificate: certificate.clone(),
        key: key.clone(),
        ca: ca.clone(),
    };
    Tls::watch(files).map(Some)
}

impl Options {
    pub(crate) fn settings(&self) -> Settings {
        let mode = match &*self.mode {
            "paper" if self.own_batches_only => Mode::PaperOwnBatchesOnly,
            "paper" => Mode::Paper,
            "multi-paxos" => Mode::MultiPaxos,
            _ => Mode::Cooperative,
        };
        let consensus = Config {
            mode,
            max_batch_delay: self.max_batch_delay,
            newest_version: Version::NEWEST,
            seed: rand::random(),
        };
        Settings {
            consensus,
            snapshot_after_bytes: self.snapshot_after_bytes,
            request_timeout: self.request_timeout,
            scrub_interval: SCRUB_INTERVAL,
        }
    }

    pub(crate) fn peer_tls(&self) -> anyhow::Result<Option<Tls>> {
        watch_tls(&self.peer_cert, &self.peer_key, &self.peer_ca)
    }

    pub(crate) fn client_tls(&self) -> anyhow::Result<Option<Tls>> {
        watch_tls(&self.client_cert, &self.client_key, &self.client_ca)
    }
}
