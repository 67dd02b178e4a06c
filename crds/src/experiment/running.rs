//! What every runner of an experiment shares: the load generator's flags, and the judgement.

use std::{ops::Range, time::Duration};

use super::{BaxosExperimentSpec, Clients, During, Expectation, Workload};
use crate::attack::Attack;
use crate::results::{Check, Run, Scope, Verdict, Window};

impl Workload {
    /// The flags of `baxos bench` that make this load. The runner adds where and when.
    pub fn bench_flags(&self) -> Vec<String> {
        let Self {
            rate,
            duration,
            timeout,
            echo,
            kv,
            redis,
        } = self;
        let mut flags = format!("--rate={rate} --duration={duration} --timeout={timeout}");
        if let Some(echo) = echo {
            flags += &format!(
                " --workload=echo --request-bytes={} --response-bytes={} --service-time={}{}",
                echo.request_size,
                echo.response_size,
                echo.service_time,
                if echo.streaming { " --streaming" } else { "" }
            );
        } else if let Some(kv) = kv {
            let (reads, keys, bytes) = (kv.read_percent, kv.keys, kv.value_size);
            flags += &format!(
                " --workload=kv --read-percent={reads} --keys={keys} --value-bytes={bytes}"
            );
        } else if let Some(redis) = redis {
            flags += &format!(" --workload=ycsb-a --keys={}", redis.keys);
        }
        flags.split(' ').map(str::to_owned).collect()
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
        let checks = [
            self.p50.map(|limit| Check::QuantileAtMost {
                quantile: 0.5,
                limit: limit.0,
            }),
            self.p99.map(|limit| Check::QuantileAtMost {
                quantile: 0.99,
                limit: limit.0,
            }),
            self.answered.as_ref().map(|share| Check::AnsweredWithin {
                limit: share.within.0,
                percent: share.percent,
            }),
            self.throughput
                .map(|rate| Check::ThroughputAtLeast(rate.into())),
        ];
        let verdicts = checks
            .into_iter()
            .flatten()
            .map(|check| check.judge(&summary));
        verdicts
            .map(|verdict| Verdict {
                expected: format!("{whose}{when}: {}", verdict.expected),
                ..verdict
            })
            .collect()
    }
}
