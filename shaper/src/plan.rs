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
pub(crate) const MAX_ADDRESSES: usize = 256;
/// Eight for each address.
const MAX_RULES: usize = 2048;
/// However many rules add up, since `tc` counts no further than 274 s.
const MAX_DELAY: Duration = Duration::from_secs(240);
/// A day, and a minute to spare.
const MAX_FAULT_DURATION: Duration = Duration::from_secs(24 * 3600 + 60);
/// In the state directory.
const FILE: &str = "plan";

/// The sum of the rules for each address that the plan names.
pub(crate) type Effects = BTreeMap<IpAddr, Effect>;

/// One effect on the packets to one address.
pub(crate) struct Rule {
    pub(crate) address: IpAddr,
    pub(crate) effect: Effect,
    /// Whether another shaper answers probes at the address.
    pub(crate) peer: bool,
    /// `None` for the emulated network, which has no end.
    pub(crate) fault: Option<Fault>,
}

/// What makes a rule part of an attack.
pub(crate) struct Fault {
    /// The name under which its probes are reported.
    pub(crate) attack: String,
    ends_at: Instant,
}

impl Rule {
    /// Checks a rule that arrived `age` before `now`.
    fn parse(rule: &wire::Rule, now: Instant, age: Duration) -> anyhow::Result<Self> {
        let address: IpAddr = rule
            .address
            .parse()
            .with_context(|| format!("{:?} is no address", rule.address))?;

        let effect = Effect {
            latency: Duration::from_micros(rule.latency_micros),
            jitter: Duration::from_micros(rule.jitter_micros),
            loss: rule.loss,
        };
        ensure!(
            effect.latency <= MAX_DELAY,
            "the delay to {address} is above {MAX_DELAY:?}"
        );
        ensure!(
            effect.jitter <= effect.latency,
            "the jitter to {address} is above the delay"
        );
        ensure!(
            (0.0..=1.0).contains(&effect.loss),
            "the loss to {address} is not between 0 and 1"
        );

        let ends_at = now + time_left(rule.remaining_micros, age)?;
        let fault = (!rule.attack.is_empty()).then(|| Fault {
            attack: rule.attack.clone(),
            ends_at,
        });
        Ok(Self {
            address,
            effect,
            peer: rule.peer,
            fault,
        })
    }
}

/// What remains of a span that was stated `age` ago.
fn time_left(micros: u64, age: Duration) -> anyhow::Result<Duration> {
    let span = Duration::from_micros(micros);
    ensure!(span <= MAX_FAULT_DURATION, "a fault lasts a day at most");
    Ok(span.saturating_sub(age))
}

/// All that the shaper was last told.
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
        let mut plan = Self::parse(message, Duration::ZERO)?;
        plan.stored = [&arrival.to_le_bytes()[..], &message.encode_to_vec()].concat();
        Ok(plan)
    }

    /// Checks a message that arrived `age` ago.
    fn parse(message: &wire::Plan, age: Duration) -> anyhow::Result<Self> {
        ensure!(
            message.rules.len() <= MAX_RULES,
            "a plan has at most {MAX_RULES} rules"
        );

        let now = Instant::now();
        let mut rules = Vec::new();
        for rule in &message.rules {
            rules.push(Rule::parse(rule, now, age)?);
        }
        let plan = Self {
            rules,
            hold_until: Some(now + time_left(message.hold_micros, age)?),
            stored: Vec::new(),
        };

        ensure!(
            plan.effects().len() <= MAX_ADDRESSES,
            "a plan names at most {MAX_ADDRESSES} addresses"
        );
        Ok(plan)
    }

    /// The plan of an earlier process, with the time since taken off its faults.
    pub(crate) fn load(directory: &Path) -> Option<Self> {
        let stored = fs::read(directory.join(FILE)).ok()?;
        Self::decode(&stored)
            .inspect_err(|error| tracing::warn!(%error, "ignoring the stored plan"))
            .ok()
    }

    fn decode(stored: &[u8]) -> anyhow::Result<Self> {
        let (arrival, message) = stored.split_first_chunk().context("it is cut short")?;
        let arrival = UNIX_EPOCH + Duration::from_micros(u64::from_le_bytes(*arrival));
        // If the clock was set back, the faults' age is unknown, and ending them is the safe
        // choice.
        let age = arrival.elapsed().unwrap_or(Duration::MAX);
        Self::parse(&wire::Plan::decode(message)?, age)
    }

    /// There is no fsync: the rules live in the pod's network namespace, which does not outlive the
    /// machine either.
    pub(crate) fn save(&self, directory: &Path) -> anyhow::Result<()> {
        let draft = directory.join("draft");
        fs::write(&draft, &self.stored)
            .and_then(|()| fs::rename(&draft, directory.join(FILE)))
            .with_context(|| format!("cannot keep the plan in {}", directory.display()))
    }

    /// Turns the faults that have ended into rules without effect, so that the packets they hold
    /// are still delivered.
    pub(crate) fn expire(&mut self, now: Instant) {
        for rule in &mut self.rules {
            if let Some(Fault { attack, .. }) = rule.fault.take_if(|fault| fault.ends_at <= now) {
                tracing::debug!(attack, address = %rule.address, "a fault has ended");
                rule.effect = Effect::default();
            }
        }
    }

    /// When the next fault ends.
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let faults = self.rules.iter().filter_map(|rule| rule.fault.as_ref());
        faults.map(|fault| fault.ends_at).min()
    }

    /// Until when the pod's replica must not start, because it counts as crashed.
    pub(crate) fn hold_until(&self) -> Instant {
        self.hold_until.unwrap_or_else(Instant::now)
    }

    pub(crate) fn effects(&self) -> Effects {
        let mut effects = Effects::new();
        for rule in &self.rules {
            let sum = effects.entry(rule.address).or_default();
            *sum = *sum + rule.effect;
            sum.latency = sum.latency.min(MAX_DELAY);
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
        let sum: Effect = plan.effects().into_values().sum();
        sum.latency.as_millis()
    }

    #[test]
    fn faults_end_one_by_one_and_the_network_stays() {
        let mut plan = Plan::accept(&message()).unwrap();
        let latencies = [0, 300, 600].map(|seconds| latency_after(&mut plan, seconds));
        assert_eq!(latencies, [1135, 135, 35]);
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
        let injection = wire::Rule {
            address: "192.0.2.1\nqdisc del".to_owned(),
            ..rule("", 1, 0)
        };
        let undefined_loss = wire::Rule {
            loss: f64::NAN,
            ..rule("", 1, 0)
        };
        let excess_jitter = wire::Rule {
            jitter_micros: 2000,
            ..rule("", 1, 0)
        };

        for (rule, complaint) in [
            (injection, "is no address"),
            (undefined_loss, "loss"),
            (excess_jitter, "jitter"),
            (rule("", 300_000, 0), "delay"),
            (rule("endless", 1, 1 << 40), "a day at most"),
        ] {
            let message = wire::Plan {
                rules: vec![rule],
                hold_micros: 0,
            };
            let error = Plan::accept(&message).err().unwrap().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
