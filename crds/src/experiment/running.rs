//! What follows from an experiment's spec alone: the load generator's flags, and the verdicts on
//! its expectations. `baxos-experiment` adds what depends on the cluster.

use std::{ops::Range, time::Duration};

use baxos_results::{Check, Run, Scope, Verdict, Window};

use super::{BaxosExperimentSpec, Clients, During, Expectation, Workload};
use crate::{Span, attack::Attack};

impl Workload {
    /// The flags of `baxos bench` that make this load. The runner adds where and when.
    pub fn bench_flags(&self) -> Vec<String> {
        let mut flags = vec![
            format!("--rate={}", self.rate),
            format!("--duration={}", self.duration),
            format!("--timeout={}", self.timeout),
        ];

        if let Some(echo) = &self.echo {
            flags.extend([
                "--workload=echo".to_owned(),
                format!("--request-bytes={}", echo.request_size),
                format!("--response-bytes={}", echo.response_size),
                format!("--service-time={}", echo.service_time),
            ]);
            if echo.streaming {
                flags.push("--streaming".to_owned());
            }
        } else if let Some(kv) = &self.kv {
            flags.extend([
                "--workload=kv".to_owned(),
                format!("--read-percent={}", kv.read_percent),
                format!("--keys={}", kv.keys),
                format!("--value-bytes={}", kv.value_size),
            ]);
        } else if let Some(redis) = &self.redis {
            flags.push("--workload=ycsb-a".to_owned());
            flags.push(format!("--keys={}", redis.keys));
        }
        flags
    }
}

impl Attack {
    /// One pulse as a result records it. `during` counts from the start of the workload.
    pub fn result_window(&self, during: Range<Duration>, victims: &[String]) -> Window {
        let effect = self.effect();
        Window {
            fault: self.describe(),
            from_ms: during.start.as_millis() as u64,
            to_ms: during.end.as_millis() as u64,
            delay_ms: (effect.latency + effect.jitter).as_millis() as u64,
            victims: victims.to_vec(),
        }
    }
}

impl BaxosExperimentSpec {
    /// A verdict for each limit of each expectation, then one on [`Run::consistent`].
    pub fn judge(&self, run: &Run) -> Vec<Verdict> {
        let measured = match run.consistent {
            Some(true) => "equal",
            Some(false) => "different",
            None => "not every replica answered",
        };
        let same_state = Verdict {
            expected: "all replicas hold the same state".to_owned(),
            measured: measured.to_owned(),
            passed: run.consistent == Some(true),
        };
        self.expect
            .iter()
            .flat_map(|expectation| expectation.judge(run))
            .chain([same_state])
            .collect()
    }
}

impl Expectation {
    fn judge(&self, run: &Run) -> Vec<Verdict> {
        let (scope, whose) = match self.clients {
            Clients::All => (Scope::All, "all clients"),
            Clients::Victims => (Scope::Victims, "victims' clients"),
            Clients::Others => (Scope::Bystanders, "other clients"),
        };
        let (summary, when) = match self.during {
            During::Run => (run.summary(scope), ""),
            During::Attack => (run.summary_under_attack(scope), " under attack"),
        };

        let mut verdicts = Vec::new();
        for check in self.checks() {
            let mut verdict = check.judge(&summary);
            verdict.expected = format!("{whose}{when}: {}", verdict.expected);
            verdicts.push(verdict);
        }
        verdicts
    }

    /// One for each limit that is given.
    fn checks(&self) -> Vec<Check> {
        let mut checks = Vec::new();
        for (quantile, limit) in [(0.5, self.p50), (0.99, self.p99)] {
            if let Some(Span(limit)) = limit {
                checks.push(Check::QuantileAtMost { quantile, limit });
            }
        }
        if let Some(answered) = &self.answered {
            checks.push(Check::AnsweredWithin {
                limit: answered.within.0,
                percent: answered.percent,
            });
        }
        if let Some(rate) = self.throughput {
            checks.push(Check::ThroughputAtLeast(rate.into()));
        }
        checks
    }
}
