//! What an experiment measured. `baxos bench` writes it, the operator and `baxos local` add the
//! attacks and the replicas' counters, and `baxos report` draws it. Times count from the start that
//! all clients share.
//!
//! The format is released, so fields keep their names. This crate must not know Kubernetes or how a
//! run was made.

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
    /// That of the experiment.
    pub name: String,
    /// What was measured, such as `Cooperative` or `etcd`.
    pub system: String,
    /// The workload in words.
    pub workload: String,
    /// When measuring began.
    pub started_unix_ms: u64,
    /// What each client measured.
    pub clients: Vec<Client>,
    /// The pulses that acted, attack by attack.
    pub windows: Vec<Window>,
    /// Empty in the result of a lone `baxos bench`.
    pub replicas: Vec<Replica>,
    /// Whether all replicas held the same state afterwards, if that was checked.
    pub consistent: Option<bool>,
    /// An experiment has passed if all of these have.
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
    /// How long it measured.
    pub duration_ms: u64,
    /// The length of each interval, but for a shorter last one.
    pub interval_ms: u64,
    /// In order, from the start.
    pub intervals: Vec<Interval>,
    /// Requests that the generator itself sent late. Their latency includes the wait.
    pub sent_late: u64,
    /// The longest that the generator was late.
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
    /// When the fault began to act.
    pub from_ms: u64,
    /// When it stopped.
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
    /// That of the member.
    pub name: String,
    /// Empty in a cluster without regions.
    pub region: String,
    /// The choices that it decided as the proposer.
    pub choices_won: u64,
    /// To its peers.
    pub sent_bytes: u64,
    /// From its peers.
    pub received_bytes: u64,
    /// Of its own process, without the program beside it.
    pub cpu_micros: u64,
    /// Resident at the end.
    pub memory_bytes: u64,
}

/// Text that is not a result that this release can read.
#[derive(Debug, thiserror::Error)]
pub enum BadResult {
    /// It is not JSON, or a field has the wrong type.
    #[error("not a Baxos result: {0}")]
    Syntax(#[from] serde_json::Error),
    /// It has this other version of the format.
    #[error("the result has format {0}, and this release reads format {FORMAT}")]
    Format(u32),
    /// The client of this name has too few intervals, or too many.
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
    /// Reads what [`to_json`](Self::to_json) wrote.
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
        match run
            .clients
            .iter()
            .find(|client| !client.has_every_interval())
        {
            Some(client) => Err(BadResult::Intervals(client.name.clone())),
            None => Ok(run),
        }
    }

    /// One line of JSON that fits in a ConfigMap: a long run has its intervals widened until it
    /// does.
    pub fn to_json(&self) -> String {
        let mut run = self.clone();
        loop {
            let versioned = Versioned {
                format: FORMAT,
                content: &run,
            };
            let text = serde_json::to_string(&versioned).expect("keys are strings");

            let can_widen = run.clients.iter().any(|client| client.intervals.len() > 1);
            if text.len() <= MAX_BYTES || !can_widen {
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

    /// Whether no verdict has failed.
    pub fn passed(&self) -> bool {
        self.verdicts.iter().all(|verdict| verdict.passed)
    }

    /// How long the longest client measured.
    pub fn duration(&self) -> Duration {
        let longest_ms = self.clients.iter().map(|client| client.duration_ms).max();
        Duration::from_millis(longest_ms.unwrap_or(0))
    }
}

impl Client {
    fn has_every_interval(&self) -> bool {
        self.interval_ms > 0
            && self.duration_ms.div_ceil(self.interval_ms) == self.intervals.len() as u64
    }

    /// Merges its intervals in pairs.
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
    /// Adds the requests of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.latency.merge(&other.latency);
        self.failed = self.failed.saturating_add(other.failed);
        self.arrived = self.arrived.saturating_add(other.arrived);
    }
}
