//! From the emulated network and the pulses that act, to each pod's plan.
//!
//! Only outgoing packets are shaped, so a fault on a victim's incoming ones is carried out by its
//! peers. Rules name only the addresses of replicas and load generators, which is what exempts
//! probes, DNS and the operator.

use std::time::Duration;

use baxos_crds::{
    attack::{Effect, Link},
    wan::Wan,
};
use baxos_proto::shaper::{Plan, Rule};

/// A pod that packets are sent to.
#[derive(Clone, Debug, Default)]
pub(super) struct Host {
    pub(super) name: String,
    pub(super) region: String,
    /// The main address first; none while the pod has no network.
    pub(super) addresses: Vec<String>,
}

/// A pulse that acts now.
pub(super) struct Fault {
    /// The UID of its attack.
    pub(super) id: String,
    pub(super) effect: Effect,
    pub(super) links: Vec<Link>,
    /// The replicas that it keeps down.
    pub(super) crashed: Vec<String>,
    /// The shapers end the fault by themselves after this long.
    pub(super) remaining: Duration,
}

/// All that the plans of one cluster follow from.
pub(super) struct Network<'a> {
    pub(super) wan: Option<&'a Wan>,
    pub(super) replicas: &'a [Host],
    pub(super) clients: &'a [Host],
    pub(super) faults: &'a [Fault],
}

impl Network<'_> {
    /// The whole plan for the shaper of the replica `from`.
    pub(super) fn plan(&self, from: &Host) -> Plan {
        let mut rules = Vec::new();
        for to in self.replicas.iter().filter(|to| to.name != from.name) {
            rules.extend(self.rules_to_replica(from, to));
        }
        for to in self.clients {
            rules.extend(self.rules_to_client(from, to));
        }

        let crashes = self
            .faults
            .iter()
            .filter(|fault| fault.crashed.contains(&from.name));
        let stays_down = crashes.map(|fault| fault.remaining).max();
        Plan {
            rules,
            hold_micros: micros(stays_down.unwrap_or_default()),
        }
    }

    fn rules_to_replica(&self, from: &Host, to: &Host) -> Vec<Rule> {
        let wan = Effect::delay(self.one_way(from, to).unwrap_or_default());
        let link = Link {
            from: from.name.clone(),
            to: to.name.clone(),
        };

        let mut rules = Vec::new();
        for (index, address) in to.addresses.iter().enumerate() {
            // Only the main address is probed.
            rules.push(Rule {
                peer: index == 0,
                ..rule(address, wan)
            });
            for fault in self.faults.iter().filter(|it| it.links.contains(&link)) {
                rules.push(Rule {
                    attack: fault.id.clone(),
                    remaining_micros: micros(fault.remaining),
                    ..rule(address, fault.effect)
                });
            }
        }
        rules
    }

    /// A load generator has no shaper, so its answers take the whole round trip.
    fn rules_to_client(&self, from: &Host, to: &Host) -> Vec<Rule> {
        let (Some(there), Some(back)) = (self.one_way(from, to), self.one_way(to, from)) else {
            return Vec::new();
        };
        let effect = Effect::delay(there + back);
        if effect.is_none() {
            return Vec::new();
        }
        to.addresses.iter().map(|it| rule(it, effect)).collect()
    }

    fn one_way(&self, from: &Host, to: &Host) -> Option<Duration> {
        self.wan?.one_way(&from.region, &to.region)
    }
}

fn rule(address: &str, effect: Effect) -> Rule {
    Rule {
        address: address.to_owned(),
        latency_micros: micros(effect.latency),
        jitter_micros: micros(effect.jitter),
        loss: effect.loss,
        ..Rule::default()
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros() as u64
}
