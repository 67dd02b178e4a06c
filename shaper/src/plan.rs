//! The rules in force, with their deadlines.

use std::{
    collections::BTreeMap,
    fs,
    net::IpAddr,
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, ensure};
use baxos_crds::attack::Effect;
use baxos_proto::shaper as wire;
use prost::Message;
use tokio::time::Instant;

/// Nine replicas and the clients of several experiments, each with two addresses.
pub(crate) const MOST_ADDRESSES: usize = 256;
const MOST_RULES: usize = 2048;
/// However many rules add up, since `tc` counts no further than 274 s.
const LONGEST_DELAY: Duration = Duration::from_secs(240);
const LONGEST_FAULT: Duration = Duration::from_secs(24 * 3600 + 60);
const FILE: &str = "plan";

/// The sum of the rules for each address that the plan names.
pub(crate) type Effects = BTreeMap<IpAddr, Effect>;

pub(crate) struct Rule {
    pub(crate) address: IpAddr,
    pub(crate) effect: Effect,
    pub(crate) peer: bool,
    /// The attack, and when it ends. `None` for the emulated network.
    pub(crate) fault: Option<(String, Instant)>,
}

#[derive(Default)]
pub(crate) struct Plan {
    pub(crate) rules: Vec<Rule>,
    hold_until: Option<Instant>,
    /// What is stored: the time of arrival in microseconds since 1970, then the message.
    stored: Vec<u8>,
}

impl Plan {
    /// Checks a message that has just arrived.
    pub(crate) fn accept(message: &wire::Plan) -> anyhow::Result<Self> {
        let arrival = SystemTime::now().duration_since(UNIX_EPOCH)?.as_micros() as u64;
        let stored = [&arrival.to_le_bytes()[..], &message.encode_to_vec()].concat();
        Ok(Self {
            stored,
            ..Self::aged(message, Duration::ZERO)?
        })
    }

    fn aged(message: &wire::Plan, age: Duration) -> anyhow::Result<Self> {
        ensure!(
            message.rules.len() <= MOST_RULES,
            "a plan has at most {MOST_RULES} rules"
        );
        let now = Instant::now();
        let deadline = |micros| {
            let remaining = Duration::from_micros(micros);
            ensure!(remaining <= LONGEST_FAULT, "a fault lasts a day at most");
            Ok(now + remaining.saturating_sub(age))
        };
        let rule = |rule: &wire::Rule| {
            let address: IpAddr = rule
                .address
                .parse()
                .with_context(|| format!("{:?} is no address", rule.address))?;
            let (latency, jitter) = (
                Duration::from_micros(rule.latency_micros),
                Duration::from_micros(rule.jitter_micros),
            );
            ensure!(
                latency <= LONGEST_DELAY,
                "the delay to {address} is above {LONGEST_DELAY:?}"
            );
            ensure!(
                jitter <= latency,
                "the jitter to {address} is above the delay"
            );
            ensure!(
                (0.0..=1.0).contains(&rule.loss),
                "the loss to {address} is not between 0 and 1"
            );
            let end = deadline(rule.remaining_micros)?;
            let fault = (!rule.attack.is_empty()).then(|| (rule.attack.clone(), end));
            Ok(Rule {
                address,
                effect: Effect {
                    latency,
                    jitter,
                    loss: rule.loss,
                },
                peer: rule.peer,
                fault,
            })
        };
        let rules = message
            .rules
            .iter()
            .map(rule)
            .collect::<anyhow::Result<_>>()?;
        let plan = Self {
            rules,
            hold_until: Some(deadline(message.hold_micros)?),
            stored: Vec::new(),
        };
        ensure!(
            plan.effects().len() <= MOST_ADDRESSES,
            "a plan names at most {MOST_ADDRESSES} addresses"
        );
        Ok(plan)
    }

    /// The plan of an earlier process, with the time since taken off its faults.
    pub(crate) fn load(directory: &Path) -> Option<Self> {
        let stored = fs::read(directory.join(FILE)).ok()?;
        let read = || {
            let (arrival, message) = stored.split_first_chunk().context("it is cut short")?;
            // If the clock was set back, the faults' age is unknown, and ending them is the safe choice.
            let age = (UNIX_EPOCH + Duration::from_micros(u64::from_le_bytes(*arrival))).elapsed();
            Self::aged(&wire::Plan::decode(message)?, age.unwrap_or(Duration::MAX))
        };
        read()
            .inspect_err(|error| tracing::warn!(%error, "ignoring the stored plan"))
            .ok()
    }

    /// Not synced: the rules live in the pod's network namespace, which does not outlive the machine either.
    pub(crate) fn save(&self, directory: &Path) -> anyhow::Result<()> {
        let draft = directory.join("draft");
        let saved =
            fs::write(&draft, &self.stored).and_then(|()| fs::rename(&draft, directory.join(FILE)));
        saved.with_context(|| format!("cannot keep the plan in {}", directory.display()))
    }

    /// Turns the faults that have ended into rules without effect, so that the packets they hold are still delivered.
    pub(crate) fn expire(&mut self, now: Instant) {
        for rule in &mut self.rules {
            if let Some((attack, _)) = rule.fault.take_if(|(_, end)| *end <= now) {
                tracing::debug!(attack, address = %rule.address, "a fault has ended");
                rule.effect = Effect::default();
            }
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.rules
            .iter()
            .filter_map(|rule| Some(rule.fault.as_ref()?.1))
            .min()
    }

    pub(crate) fn hold_until(&self) -> Instant {
        self.hold_until.unwrap_or_else(Instant::now)
    }

    pub(crate) fn effects(&self) -> Effects {
        let mut effects = Effects::new();
        for rule in &self.rules {
            let sum = effects.entry(rule.address).or_default();
            *sum = *sum + rule.effect;
            sum.latency = sum.latency.min(LONGEST_DELAY);
            sum.jitter = sum.jitter.min(sum.latency);
        }
        effects
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(attack: &str, latency_millis: u64, remaining_seconds: u64) -> wire::Rule {
        wire::Rule {
            address: "192.0.2.1".to_owned(),
            latency_micros: latency_millis * 1000,
            attack: attack.to_owned(),
            remaining_micros: remaining_seconds * 1_000_000,
            ..wire::Rule::default()
        }
    }

    fn message() -> wire::Plan {
        wire::Plan {
            rules: vec![
                rule("", 35, 0),
                rule("long", 100, 600),
                rule("short", 1000, 300),
            ],
            hold_micros: 0,
        }
    }

    fn latency_after(plan: &mut Plan, seconds: u64) -> u128 {
        plan.expire(Instant::now() + Duration::from_secs(seconds));
        plan.effects()
            .into_values()
            .sum::<Effect>()
            .latency
            .as_millis()
    }

    #[test]
    fn faults_end_one_by_one_and_the_network_stays() {
        let mut plan = Plan::accept(&message()).unwrap();
        assert_eq!(
            [0, 300, 600].map(|seconds| latency_after(&mut plan, seconds)),
            [1135, 135, 35]
        );
        assert_eq!(plan.next_deadline(), None);
    }

    #[test]
    fn a_stored_plan_resumes_for_the_time_left() {
        let directory = tempfile::tempdir().unwrap();
        let load_after = |seconds: i64| {
            let mut plan = Plan::accept(&message()).unwrap();
            let arrival = plan.stored.first_chunk_mut().unwrap();
            *arrival = (i64::from_le_bytes(*arrival) - seconds * 1_000_000).to_le_bytes();
            plan.save(directory.path()).unwrap();
            latency_after(&mut Plan::load(directory.path()).unwrap(), 0)
        };
        assert_eq!([0, 400, 700, -3600].map(load_after), [1135, 135, 35, 35]);
        fs::write(directory.path().join(FILE), b"junk").unwrap();
        assert!(Plan::load(directory.path()).is_none());
    }

    #[test]
    fn a_bad_rule_is_refused_with_its_cause() {
        for (rule, complaint) in [
            (
                wire::Rule {
                    address: "192.0.2.1\nqdisc del".to_owned(),
                    ..rule("", 1, 0)
                },
                "is no address",
            ),
            (
                wire::Rule {
                    loss: f64::NAN,
                    ..rule("", 1, 0)
                },
                "loss",
            ),
            (
                wire::Rule {
                    jitter_micros: 2000,
                    ..rule("", 1, 0)
                },
                "jitter",
            ),
            (rule("", 300_000, 0), "delay"),
            (rule("endless", 1, 1 << 40), "a day at most"),
        ] {
            let error = Plan::accept(&wire::Plan {
                rules: vec![rule],
                hold_micros: 0,
            })
            .err()
            .unwrap()
            .to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
