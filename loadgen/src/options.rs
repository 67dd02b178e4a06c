//! The flags of `baxos bench`.

use std::{env, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use baxos_proto::{Address, Pem, echo};
use clap::{Parser, value_parser};

use super::session::Protocol;

/// Of a value, a command or a result. It is under what a replica or etcd takes in one request.
pub const MAX_PAYLOAD_BYTES: u32 = 1 << 20;

const PASSWORD_VARIABLE: &str = "BAXOS_REDIS_PASSWORD";

/// What one connection's unanswered requests may hold in memory.
const IN_FLIGHT_BYTES: u64 = 256 << 20;
/// Roughly what an unanswered request holds beside its payload, by how it is sent.
const CALL_OVERHEAD_BYTES: u32 = 4096;
const STREAM_OVERHEAD_BYTES: u32 = 64;
const REDIS_OVERHEAD_BYTES: u32 = 256;
/// Ten fields of 100 B.
const YCSB_RECORD_BYTES: u32 = 1000;

/// Sends load to a cluster and measures it.
#[derive(Clone, Parser)]
pub struct Options {
    /// The replica to use, then those to move to when it fails
    #[arg(
        long,
        value_name = "HOST:PORT,...",
        value_delimiter = ',',
        default_value = "127.0.0.1:2379"
    )]
    pub(crate) endpoints: Vec<Address>,
    /// What to send. kv and ycsb-a overwrite keys that start with baxos-bench/
    #[arg(long, value_enum, default_value = "kv")]
    pub(crate) workload: Kind,
    /// Requests a second, with Poisson arrivals, whether or not earlier ones were answered
    #[arg(long, value_name = "PER_SECOND", default_value_t = 200, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub(crate) rate: u32,
    /// In place of a rate: this many callers, each of which sends its next request when the last is
    /// answered
    #[arg(long, value_name = "N", conflicts_with = "rate", value_parser = value_parser!(u32).range(1..=10_000))]
    pub(crate) clients: Option<u32>,
    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = between("100ms", "24h"))]
    pub(crate) duration: Duration,
    /// Send load for this long before the start, without measuring it
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = between("0s", "1h"))]
    pub(crate) warmup: Duration,
    /// Start measuring at this time, such as 2030-01-01T12:00:00Z, so that several generators share
    /// a timeline
    #[arg(long, value_name = "TIME")]
    pub(crate) start_at: Option<jiff::Timestamp>,
    /// A request without an answer this long after it was due has failed
    #[arg(long, value_name = "DURATION", default_value = "8s", value_parser = between("1ms", "60s"))]
    pub(crate) timeout: Duration,
    /// Draw the same arrivals and keys as another run with this seed [default: random]
    #[arg(long, value_name = "N")]
    pub(crate) seed: Option<u64>,
    /// The client's name in the result, such as its region
    #[arg(long, default_value = "client")]
    pub(crate) name: String,
    /// The member behind the first endpoint, by which a report tells victims from the rest
    #[arg(long, value_name = "NAME")]
    pub(crate) replica: Option<String>,
    /// Print the whole result as one line of JSON, for `baxos report`
    #[arg(long)]
    pub(crate) json: bool,
    /// For Redis. It is no flag, since a command line is for all to see.
    #[arg(skip = env::var(PASSWORD_VARIABLE).ok().filter(|password| !password.is_empty()))]
    pub password: Option<String>,

    /// How many keys, or records
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    #[arg(help_heading = "kv and ycsb-a")]
    pub(crate) keys: u32,
    /// The share of linearizable gets; the rest are puts
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = value_parser!(u8).range(..=100))]
    #[arg(help_heading = "kv")]
    pub(crate) read_percent: u8,
    /// The size of a value
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = payload(), help_heading = "kv")]
    pub(crate) value_bytes: u32,
    /// The size of a command, 8 at least
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = payload(), help_heading = "echo")]
    pub(crate) request_bytes: u32,
    /// The size of a result
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = payload(), help_heading = "echo")]
    pub(crate) response_bytes: u32,
    /// How long each replica works on each command
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = between("0s", "100ms"))]
    #[arg(help_heading = "echo")]
    pub(crate) service_time: Duration,
    /// Send all commands on one stream, not as a call each
    #[arg(long, help_heading = "echo")]
    pub(crate) streaming: bool,

    /// Use TLS, and trust this authority
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    ca: Option<PathBuf>,
    /// Present this certificate
    #[arg(long, value_name = "FILE", help_heading = "TLS", requires_all = ["ca", "key"])]
    cert: Option<PathBuf>,
    /// The key of --cert
    #[arg(long, value_name = "FILE", help_heading = "TLS", requires = "cert")]
    key: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Kind {
    /// Puts and gets over etcd's API, to Baxos or to etcd
    Kv,
    /// The paper's micro-benchmark, to the echo state machine
    Echo,
    /// YCSB's workload A over Redis's protocol; BAXOS_REDIS_PASSWORD gives a password
    YcsbA,
}

fn payload() -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(..=i64::from(MAX_PAYLOAD_BYTES))
}

fn between(min: &'static str, max: &'static str) -> impl Fn(&str) -> Result<Duration> + Clone {
    move |text| {
        let duration = humantime::parse_duration(text)?;
        let allowed = humantime::parse_duration(min)?..=humantime::parse_duration(max)?;
        ensure!(
            allowed.contains(&duration),
            "it must be between {min} and {max}"
        );
        Ok(duration)
    }
}

impl Options {
    /// Parses flags as the command line would.
    pub fn from_flags(flags: impl IntoIterator<Item = String>) -> Result<Self> {
        Ok(Self::try_parse_from(
            ["bench".to_owned()].into_iter().chain(flags),
        )?)
    }

    /// Refuses a flag that the workload would ignore.
    pub(crate) fn check(&self) -> Result<()> {
        let usual = Self::from_flags([])?;
        let only_for = |workloads: &str, flags: &[(&str, bool)]| {
            for (flag, given) in flags {
                ensure!(!given, "{flag} is only for --workload {workloads}");
            }
            Ok(())
        };

        if self.workload == Kind::Echo {
            only_for("kv or ycsb-a", &[("--keys", self.keys != usual.keys)])?;
        }
        if self.workload != Kind::Kv {
            let flags = [
                ("--read-percent", self.read_percent != usual.read_percent),
                ("--value-bytes", self.value_bytes != usual.value_bytes),
            ];
            only_for("kv", &flags)?;
        }
        if self.workload != Kind::Echo {
            let flags = [
                ("--request-bytes", self.request_bytes != usual.request_bytes),
                (
                    "--response-bytes",
                    self.response_bytes != usual.response_bytes,
                ),
                ("--service-time", self.service_time != usual.service_time),
                ("--streaming", self.streaming),
            ];
            only_for("echo", &flags)?;
        }
        Ok(())
    }

    pub(crate) fn protocol(&self) -> Protocol {
        match self.workload {
            Kind::Kv => Protocol::Calls,
            Kind::Echo if self.streaming => Protocol::Stream,
            Kind::Echo => Protocol::Calls,
            Kind::YcsbA => Protocol::Redis {
                password: self.password.clone(),
            },
        }
    }

    pub(crate) fn tls(&self) -> Result<Option<Arc<rustls::ClientConfig>>> {
        let identity = self.cert.as_deref().zip(self.key.as_deref());
        let pem = Pem::read(self.ca.as_deref(), identity)?;
        if self.ca.is_none() {
            return Ok(None);
        }

        let mut config = pem.client()?;
        // Redis's protocol is not HTTP/2.
        if self.workload == Kind::YcsbA {
            Arc::make_mut(&mut config).alpn_protocols.clear();
        }
        Ok(Some(config))
    }

    /// How many keys must be written before the start, so that reads find something.
    pub(crate) fn keys_to_fill(&self) -> u64 {
        let reads =
            self.workload == Kind::YcsbA || (self.workload == Kind::Kv && self.read_percent > 0);
        if reads { self.keys.into() } else { 0 }
    }

    /// How many requests one connection may leave unanswered. Later ones wait their turn, with the
    /// clock running.
    pub(crate) fn max_in_flight(&self) -> u64 {
        let request_bytes = match self.workload {
            Kind::Kv => self.value_bytes + CALL_OVERHEAD_BYTES,
            Kind::Echo if self.streaming => self.request_bytes + STREAM_OVERHEAD_BYTES,
            Kind::Echo => self.request_bytes + CALL_OVERHEAD_BYTES,
            Kind::YcsbA => YCSB_RECORD_BYTES + REDIS_OVERHEAD_BYTES,
        };
        IN_FLIGHT_BYTES / u64::from(request_bytes)
    }

    /// The workload of each client, in words.
    pub(crate) fn describe(&self) -> String {
        let Self {
            keys,
            value_bytes,
            response_bytes,
            ..
        } = self;
        let what = match (self.workload, self.read_percent) {
            (Kind::Kv, 0) => format!("puts of {value_bytes} B over {keys} keys"),
            (Kind::Kv, 100) => format!("gets of {value_bytes} B over {keys} keys"),
            (Kind::Kv, reads) => {
                format!("{reads}% gets, the rest puts, of {value_bytes} B over {keys} keys")
            }
            (Kind::YcsbA, _) => format!("YCSB-A over {keys} records"),
            (Kind::Echo, _) => format!(
                "{}echo commands of {} B with results of {response_bytes} B and {} of work",
                if self.streaming { "streamed " } else { "" },
                echo::MIN_REQUEST_BYTES.max(self.request_bytes as usize),
                humantime::format_duration(self.service_time),
            ),
        };
        match self.clients {
            Some(callers) => format!("{what}; {callers} at a time from each client"),
            None => format!("{what}; {} a second from each client", self.rate),
        }
    }
}
