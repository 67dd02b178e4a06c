//! `BaxosExperiment`: a workload, attacks on a timeline, and expectations.

mod running;
#[cfg(test)]
mod tests;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::attack::{Attack, REMEMBERED_PULSES};
use crate::{Span, cel::Rules, definitions::Kind};

/// A result holds each second of each client, and must fit in a ConfigMap.
const MAX_RUN: Span = Span::from_secs(600);
/// The size limit of a request or a response.
pub const LARGEST_PAYLOAD_BYTES: u32 = 1 << 20;
/// How many attacks, and how many expectations, an experiment may list.
const MAX_ENTRIES: usize = 16;
/// Results are counted by the second.
const MIN_RUN: Span = Span::from_secs(1);
/// Every run may last this much longer, while its last requests are awaited.
const MAX_TIMEOUT: Span = Span::from_secs(60);
/// The apply thread does nothing else for this long.
const MAX_SERVICE_TIME: Span = Span::from_millis(100);
/// Requests a second, which is more than one client can send.
const MAX_RATE: u32 = 1_000_000;
/// The replicas hold every key in memory.
const MAX_KEYS: u32 = 1_000_000;

/// Runs a workload against a cluster, attacks it meanwhile, and judges the outcome.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "baxos.dev",
    version = "v1alpha1",
    kind = "BaxosExperiment",
    namespaced
)]
#[kube(
    status = "BaxosExperimentStatus",
    shortname = "bxe",
    category = "baxos"
)]
#[kube(doc = "A workload, attacks on a timeline, and expectations")]
#[kube(printcolumn = r#"{"name": "Cluster", "type": "string", "jsonPath": ".spec.cluster"}"#)]
#[kube(printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#)]
#[kube(
    printcolumn = r#"{"name": "Throughput", "type": "string", "jsonPath": ".status.headline.throughput"}"#
)]
#[kube(printcolumn = r#"{"name": "P50", "type": "string", "jsonPath": ".status.headline.p50"}"#)]
#[kube(printcolumn = r#"{"name": "P99", "type": "string", "jsonPath": ".status.headline.p99"}"#)]
#[kube(
    printcolumn = r#"{"name": "Within-1s", "type": "string", "jsonPath": ".status.headline.withinOneSecond"}"#
)]
#[kube(
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[kube(
    printcolumn = r#"{"name": "Message", "type": "string", "jsonPath": ".status.message", "priority": 1}"#
)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self == oldSelf", "message": "an experiment cannot be changed: delete it and apply another"},
]))]
pub struct BaxosExperimentSpec {
    /// A BaxosCluster in the same namespace, with `experiments.enabled`.
    #[schemars(length(min = 1, max = 253))]
    pub cluster: String,
    /// Open-loop load from one client in each region. Give exactly one of `echo`, `kv` and `redis`.
    pub workload: Workload,
    /// Up to 16 attacks of up to 256 pulses, each with its start.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES))]
    pub attacks: Vec<TimedAttack>,
    /// The experiment passes if all of these (16 at most) hold, every attack took effect, and the
    /// replicas end in the same state.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES))]
    pub expect: Vec<Expectation>,
}

/// The requests that the clients send.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.echo), has(self.kv), has(self.redis)].exists_one(given, given)",
    "message": "give exactly one of echo, kv and redis",
}]))]
pub struct Workload {
    /// Requests a second from each client, with Poisson arrivals.
    #[schemars(range(min = 1, max = MAX_RATE))]
    pub rate: u32,
    /// From 1s to 10m.
    #[serde(default = "seconds::<60>")]
    pub duration: Span,
    /// A request without an answer this long after it was due has failed. From 1ms to 1m.
    #[serde(default = "seconds::<8>")]
    pub timeout: Span,
    /// The paper's micro-benchmark, for the `echo` state machine.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub echo: Option<EchoLoad>,
    /// Puts and linearizable gets of evenly drawn keys, for the `kv` state machine.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kv: Option<KvLoad>,
    /// YCSB's workload A, for the `redis` state machine: half reads and half updates of 1 kB
    /// records with Zipfian keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redis: Option<RedisLoad>,
}

fn seconds<const N: u64>() -> Span {
    Span::from_secs(N)
}

/// Requests of a fixed size and cost.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct EchoLoad {
    /// In bytes, 1Mi at most.
    pub request_size: u32,
    /// In bytes, 1Mi at most.
    pub response_size: u32,
    /// How long each replica works on each request, 100ms at most.
    pub service_time: Span,
    /// Send all requests on one stream, not as a call each.
    pub streaming: bool,
}

impl Default for EchoLoad {
    fn default() -> Self {
        Self {
            request_size: 8,
            response_size: 8,
            service_time: Span::ZERO,
            streaming: false,
        }
    }
}

/// A mix of puts and gets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct KvLoad {
    /// The share of gets.
    #[schemars(range(max = 100))]
    pub read_percent: u8,
    /// How many keys, from 1 to 1000000.
    #[schemars(range(min = 1))]
    pub keys: u32,
    /// In bytes, 1Mi at most.
    pub value_size: u32,
}

impl Default for KvLoad {
    fn default() -> Self {
        Self {
            read_percent: 0,
            keys: 1000,
            value_size: 256,
        }
    }
}

/// The size of a YCSB run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct RedisLoad {
    /// How many records, from 1 to 1000000.
    #[schemars(range(min = 1))]
    pub keys: u32,
}

impl Default for RedisLoad {
    fn default() -> Self {
        Self { keys: 1000 }
    }
}

/// An attack that starts some time into the workload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TimedAttack {
    /// Counted from the start of the workload.
    #[serde(default)]
    pub at: Span,
    /// Its fields stand beside `at` in a manifest.
    #[serde(flatten)]
    pub attack: Attack,
}

/// A part of the clients, by whether their replica was attacked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Clients {
    /// Every client.
    #[default]
    All,
    /// Those whose own replica was a victim.
    Victims,
    /// Those whose own replica was left alone.
    Others,
}

/// A part of the run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum During {
    /// From the first request to the last.
    #[default]
    Run,
    /// From the start of the first attack to the end of the last.
    Attack,
}

/// Limits on some of the requests. Give one or more; each must hold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Expectation {
    /// Whose requests count: All, those whose own replica was a victim (Victims), or the rest
    /// (Others).
    #[serde(default)]
    pub clients: Clients,
    /// Which part of the run counts: the whole Run, or from the start of the first Attack to the
    /// end of the last.
    #[serde(default)]
    pub during: During,
    /// The median latency is this at most.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub p50: Option<Span>,
    /// The 99th percentile of latency is this at most.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub p99: Option<Span>,
    /// At least `percent` of the requests are answered `within` this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub answered: Option<Answered>,
    /// At least this many requests a second are answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub throughput: Option<u32>,
}

/// A share of requests and their deadline.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Answered {
    /// The least share of requests.
    #[schemars(range(min = 0, max = 100))]
    pub percent: f64,
    /// How soon an answer must come.
    #[serde(default = "seconds::<1>")]
    pub within: Span,
}

/// How far an experiment has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ExperimentPhase {
    /// The workload has not started.
    #[default]
    Pending,
    /// The clients send requests.
    Running,
    /// The results are gathered, and the replicas compared.
    Checking,
    /// Every check held.
    Passed,
    /// A check failed, or the experiment could not run.
    Failed,
}

/// How far the experiment has come, and what it found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct BaxosExperimentStatus {
    /// Pending, Running, Checking, then Passed or Failed.
    pub phase: ExperimentPhase,
    /// What the experiment waits for, or why it failed.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// `Finished` and `Passed`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// When the workload starts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub started_at: Option<MicroTime>,
    /// All clients over the whole run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headline: Option<Headline>,
    /// Each check in words, with what was measured.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub checks: Vec<String>,
    /// The ConfigMap that holds the full result for `baxos report`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<String>,
}

/// The main figures, as text for `kubectl get`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Headline {
    /// Answers a second.
    pub throughput: String,
    /// The median latency.
    pub p50: String,
    /// The 99th percentile of latency.
    pub p99: String,
    /// The share of requests answered within a second.
    pub within_one_second: String,
}

impl BaxosExperimentSpec {
    /// An error that names a field that is wrong.
    pub fn validate(&self) -> Result<(), String> {
        Rules::of(Kind::Experiment).check_spec(self)?;
        self.workload
            .validate()
            .map_err(|cause| format!("workload: {cause}"))?;
        if self.attacks.len().max(self.expect.len()) > MAX_ENTRIES {
            return Err(format!(
                "give at most {MAX_ENTRIES} attacks and {MAX_ENTRIES} expectations"
            ));
        }

        let run = self.workload.duration;
        for (index, TimedAttack { at, attack }) in self.attacks.iter().enumerate() {
            let field = format!("attacks[{index}]");
            attack
                .validate()
                .map_err(|cause| format!("{field}: {cause}"))?;
            if attack.windows().nth(REMEMBERED_PULSES).is_some() {
                return Err(format!("{field} has more than {REMEMBERED_PULSES} pulses"));
            }
            let end = Span(at.0.saturating_add(attack.duration.0));
            if end > run {
                return Err(format!("{field} ends at {end}, after the workload's {run}"));
            }
        }

        for (index, expectation) in self.expect.iter().enumerate() {
            expectation
                .validate(&self.attacks)
                .map_err(|cause| format!("expect[{index}]: {cause}"))?;
        }
        Ok(())
    }
}

impl Workload {
    /// The state machine that the cluster must run, as replicas name it.
    pub fn state_machine(&self) -> &'static str {
        match (&self.echo, &self.redis) {
            (Some(_), _) => "echo",
            (_, Some(_)) => "redis",
            _ => "kv",
        }
    }

    fn validate(&self) -> Result<(), String> {
        self.duration.within("duration", MIN_RUN, MAX_RUN)?;
        self.timeout
            .within("timeout", Span::from_millis(1), MAX_TIMEOUT)?;
        between("rate", self.rate, 1, MAX_RATE)?;

        if let Some(echo) = &self.echo {
            between("requestSize", echo.request_size, 0, LARGEST_PAYLOAD_BYTES)?;
            between("responseSize", echo.response_size, 0, LARGEST_PAYLOAD_BYTES)?;
            echo.service_time
                .within("serviceTime", Span::ZERO, MAX_SERVICE_TIME)?;
        }
        if let Some(kv) = &self.kv {
            between("readPercent", kv.read_percent.into(), 0, 100)?;
            between("keys", kv.keys, 1, MAX_KEYS)?;
            between("valueSize", kv.value_size, 0, LARGEST_PAYLOAD_BYTES)?;
        }
        if let Some(redis) = &self.redis {
            between("keys", redis.keys, 1, MAX_KEYS)?;
        }
        Ok(())
    }
}

impl Expectation {
    fn validate(&self, attacks: &[TimedAttack]) -> Result<(), String> {
        if self.p50.is_none()
            && self.p99.is_none()
            && self.answered.is_none()
            && self.throughput.is_none()
        {
            return Err("give at least one of p50, p99, answered and throughput".to_owned());
        }

        let needs_attack = self.clients == Clients::Victims || self.during == During::Attack;
        if needs_attack && attacks.is_empty() {
            return Err(
                "it counts requests under attack, but the experiment has no attack".to_owned(),
            );
        }
        match &self.answered {
            Some(Answered { percent, .. }) if !(0.0..=100.0).contains(percent) => Err(format!(
                "answered.percent is {percent}, but must be between 0 and 100"
            )),
            _ => Ok(()),
        }
    }
}

fn between(field: &str, value: u32, min: u32, max: u32) -> Result<(), String> {
    if (min..=max).contains(&value) {
        return Ok(());
    }
    Err(format!(
        "{field} is {value}, but must be between {min} and {max}"
    ))
}
