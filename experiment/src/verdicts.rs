//! From what a runner saw to the result, with its verdicts and notes.

use baxos_crds::{Span, attack::Attack, cluster::Consensus, experiment::BaxosExperimentSpec};
use baxos_proto::admin::CompareResponse;
use baxos_results::{Run, Verdict, Window};

use crate::counters::{self, Sample};

/// What one attack did.
#[derive(Clone, Debug, Default)]
pub struct AttackOutcome {
    /// The pulses that acted.
    pub windows: Vec<Window>,
    /// Why it did not take effect, if it did not.
    pub failure: Option<String>,
    /// What carried out the fault, such as `netem`.
    pub backend: Option<String>,
    /// The growth of the round trip, if probes measured it.
    pub added_delay: Option<Span>,
}

/// All that a runner saw, beside what its clients measured.
#[derive(Clone, Debug)]
pub struct Findings {
    /// For each client that gave no result, why not.
    pub client_failures: Vec<String>,
    /// One for each attack of the spec, in its order.
    pub attacks: Vec<AttackOutcome>,
    /// The replicas' counters, from the start of the workload to its end.
    pub samples: Vec<Sample>,
    /// Whether all replicas held the same state afterwards, or why that is not known.
    pub consistent: Result<bool, String>,
    /// Round trips were added between the regions.
    pub emulated_wan: bool,
}

/// Whether all replicas hold the same state. An error unless every one gave a hash.
pub fn consistency(comparison: &CompareResponse) -> Result<bool, String> {
    match comparison.digests.iter().find(|it| it.hash.is_empty()) {
        Some(silent) => Err(format!("{} did not answer", silent.name)),
        None => Ok(comparison.equal),
    }
}

/// What a result calls a cluster with these settings.
pub fn system_name(consensus: &Consensus) -> String {
    let mode = consensus.mode;
    if consensus.own_batches_only {
        return format!("{mode:?}, own batches only");
    }
    format!("{mode:?}")
}

/// Completes `run`, which has the clients' measurements. The experiment has passed if every verdict
/// has.
///
/// The verdicts are those on the expectations, on the replicas' states, on clients without a
/// result, and on each attack.
pub fn conclude(spec: &BaxosExperimentSpec, mut run: Run, findings: Findings) -> Run {
    counters::add_growth(&findings.samples, &mut run);
    for outcome in &findings.attacks {
        run.windows.extend_from_slice(&outcome.windows);
    }
    if findings.emulated_wan {
        let note = "The round trips between the regions were emulated.";
        run.notes.push(note.to_owned());
    }
    match findings.consistent {
        Ok(equal) => run.consistent = Some(equal),
        Err(cause) => {
            let note = format!("The replicas' states could not be compared: {cause}.");
            run.notes.push(note);
        }
    }

    // Only now, since the windows say who counts as a victim.
    run.verdicts = spec.judge(&run);
    for cause in findings.client_failures {
        run.verdicts.push(Verdict {
            expected: "every client reports".to_owned(),
            measured: cause,
            passed: false,
        });
    }
    for (timed, outcome) in spec.attacks.iter().zip(&findings.attacks) {
        run.verdicts.push(outcome.judge(&timed.attack));
    }
    run
}

impl AttackOutcome {
    /// Of an attack that never acted.
    pub fn failed(cause: impl Into<String>) -> Self {
        Self {
            failure: Some(cause.into()),
            ..Self::default()
        }
    }

    fn judge(&self, attack: &Attack) -> Verdict {
        let expected = format!("the {} takes effect", attack.describe());
        if let Some(cause) = &self.failure {
            return Verdict {
                expected,
                measured: cause.clone(),
                passed: false,
            };
        }

        let acted = self.windows.len();
        let planned = attack.windows().count();
        let backend = self.backend.as_deref().unwrap_or("no shaper");
        let mut measured = format!("{acted} of {planned} pulses, by {backend}");
        if let Some(delay) = self.added_delay
            && attack.delay.is_some()
        {
            measured += &format!(", {delay} measured");
        }
        Verdict {
            expected,
            measured,
            passed: acted > 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use baxos_proto::admin::Digest;
    use serde_json::{from_value, json};

    use super::*;

    /// The verdicts and then the notes on an experiment with a delay of two pulses.
    fn concluded(findings: Findings) -> Vec<String> {
        let attack = json!({
            "target": {"proposer": {}},
            "delay": {"latency": "4s"},
            "pulse": {"active": "4s", "idle": "1s"},
            "duration": "10s",
        });
        let spec = json!({"cluster": "c", "workload": {"rate": 1, "kv": {}}, "attacks": [attack]});

        let run = conclude(&from_value(spec).unwrap(), Run::default(), findings);

        let describe = |it: &Verdict| format!("{}: {} ({})", it.passed, it.expected, it.measured);
        run.verdicts.iter().map(describe).chain(run.notes).collect()
    }

    #[test]
    fn an_attack_takes_effect_if_any_pulse_acts() {
        let attack = AttackOutcome {
            windows: vec![Window::default()],
            failure: None,
            backend: Some("netem".to_owned()),
            added_delay: Some(Span::from_secs(4)),
        };
        let findings = Findings {
            client_failures: Vec::new(),
            attacks: vec![attack],
            samples: Vec::new(),
            consistent: Ok(true),
            emulated_wan: true,
        };

        assert_eq!(
            concluded(findings),
            [
                "true: all replicas hold the same state (equal)",
                "true: the 4s delay takes effect (1 of 2 pulses, by netem, 4s measured)",
                "The round trips between the regions were emulated.",
            ]
        );
    }

    #[test]
    fn a_silent_replica_a_lost_client_and_a_refused_attack_each_fail_with_the_cause() {
        let comparison = CompareResponse {
            equal: true,
            digests: vec![Digest {
                name: "b".to_owned(),
                ..Digest::default()
            }],
        };
        let findings = Findings {
            client_failures: vec!["it crashed".to_owned()],
            attacks: vec![AttackOutcome::failed("no majority")],
            samples: Vec::new(),
            consistent: consistency(&comparison),
            emulated_wan: false,
        };

        assert_eq!(
            concluded(findings),
            [
                "false: all replicas hold the same state (not every replica answered)",
                "false: every client reports (it crashed)",
                "false: the 4s delay takes effect (no majority)",
                "The replicas' states could not be compared: b did not answer.",
            ]
        );
    }
}
