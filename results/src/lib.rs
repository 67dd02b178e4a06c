//! What an experiment measured. `baxos bench` writes it, the operator and `baxos local` add the attacks and the
//! replicas' counters, and `baxos report` draws it. Times count from the start that all clients share.

mod histogram;
mod summary;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, time::Duration};

pub use histogram::Histogram;
use serde::{Deserialize, Serialize};
pub use summary::{Check, Scope, Summary, Verdict};

/// The version of the format that this release writes.
const FORMAT: u32 = 1;
/// The key under which a ConfigMap holds a run.
pub const CONFIG_MAP_KEY: &str = "result.json";
/// A ConfigMap holds 1 MiB, its metadata included.
const MAX_BYTES: usize = 900 << 10;

/// One run of one workload against one cluster.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Run {
    pub name: String,
    /// What was measured, such as `Cooperative` or `etcd`.
    pub system: String,
    /// The workload in words.
    pub workload: String,
    pub started_unix_ms: u64,
    pub clients: Vec<Client>,
    pub windows: Vec<Window>,
    pub replicas: Vec<Replica>,
    /// Whether all replicas held the same state afterwards, if that was checked.
    pub consistent: Option<bool>,
    pub verdicts: Vec<Verdict>,
    /// What a reader should know, such as what was emulated.
    pub notes: Vec<String>,
}

/// What one client measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Client {
    /// Its region, as a rule.
    pub name: String,
    /// The member that it uses while that works.
    pub replica: String,
    pub duration_ms: u64,
    pub interval_ms: u64,
    pub intervals: Vec<Interval>,
    /// Requests that the generator itself sent late. Their latency includes the wait.
    pub sent_late: u64,
    pub worst_lag_ms: u64,
    /// How often it moved to another replica.
    pub failovers: u64,
    /// Failed requests by cause.
    pub errors: BTreeMap<String, u64>,
}

/// One slice of a client's time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Interval {
    /// Of the requests that were due in this interval, those that were answered, whenever that was.
    pub latency: Histogram,
    /// Of the same requests, those that failed or timed out.
    pub failed: u64,
    /// Answers that arrived in this interval.
    pub arrived: u64,
}

/// One pulse of an attack, or the whole of an attack without pulses.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Window {
    /// The fault in words, such as `4s delay`.
    pub fault: String,
    pub from_ms: u64,
    pub to_ms: u64,
    /// The delay injected, if any: packets are still on their way for this long after the end.
    pub delay_ms: u64,
    /// Names of members.
    pub victims: Vec<String>,
}

/// How much one replica's counters grew during the run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Replica {
    pub name: String,
    pub region: String,
    pub choices_won: u64,
    /// To and from its peers.
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub cpu_micros: u64,
    /// Resident at the end.
    pub memory_bytes: u64,
}

/// Text that is not a result that this release can read.
#[derive(Debug, thiserror::Error)]
pub enum BadResult {
    #[error("not a Baxos result: {0}")]
    Syntax(#[from] serde_json::Error),
    #[error("the result has format {0}, and this release reads format {FORMAT}")]
    Format(u32),
    #[error("the intervals of client {0:?} do not add up to its duration")]
    Intervals(String),
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

impl Run {
    pub fn from_json(text: &str) -> Result<Self, BadResult> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        let Header { format } = serde_json::from_str(text)?;
        if format != FORMAT {
            return Err(BadResult::Format(format));
        }
        let run: Self = serde_json::from_str(text)?;
        match run.clients.iter().find(|client| !client.is_whole()) {
            Some(client) => Err(BadResult::Intervals(client.name.clone())),
            None => Ok(run),
        }
    }

    /// One line of JSON that fits in a ConfigMap: a long run has its intervals widened until it does.
    pub fn to_json(&self) -> String {
        let mut run = self.clone();
        loop {
            let text = serde_json::to_string(&Versioned {
                format: FORMAT,
                content: &run,
            })
            .expect("keys are strings");
            if text.len() <= MAX_BYTES
                || run.clients.iter().all(|client| client.intervals.len() <= 1)
            {
                return text;
            }
            run.clients.iter_mut().for_each(Client::widen);
        }
    }

    /// Takes in the clients of another generator that had the same start.
    pub fn merge(&mut self, other: Run) {
        if self.clients.is_empty() {
            self.workload = other.workload;
            self.started_unix_ms = other.started_unix_ms;
        }
        self.clients.extend(other.clients);
        for note in other.notes {
            if !self.notes.contains(&note) {
                self.notes.push(note);
            }
        }
    }

    pub fn duration(&self) -> Duration {
        Duration::from_millis(
            self.clients
                .iter()
                .map(|client| client.duration_ms)
                .max()
                .unwrap_or(0),
        )
    }
}

impl Client {
    fn is_whole(&self) -> bool {
        self.interval_ms > 0
            && self.duration_ms.div_ceil(self.interval_ms) == self.intervals.len() as u64
    }

    fn widen(&mut self) {
        self.interval_ms *= 2;
        let pairs = self.intervals.chunks(2).map(|pair| {
            let mut sum = Interval::default();
            pair.iter().for_each(|interval| sum.merge(interval));
            sum
        });
        self.intervals = pairs.collect();
    }
}

impl Interval {
    pub fn merge(&mut self, other: &Self) {
        self.latency.merge(&other.latency);
        self.failed = self.failed.saturating_add(other.failed);
        self.arrived = self.arrived.saturating_add(other.arrived);
    }
}
