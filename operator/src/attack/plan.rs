//! From the emulated network and the pulses that act, to each pod's plan.
//!
//! Only outgoing packets are shaped, so a fault on a victim's incoming ones is carried out by its peers. Rules name
//! only the addresses of replicas and load generators, which is what exempts probes, DNS and the operator.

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
    pub(super) id: String,
    pub(super) effect: Effect,
    pub(super) links: Vec<Link>,
    /// The replicas that it keeps down.
    pub(super) crashed: Vec<String>,
    pub(super) remaining: Duration,
}

pub(super) struct Network<'a> {
    pub(super) wan: Option<&'a Wan>,
    pub(super) replicas: &'a [Host],
    pub(super) clients: &'a [Host],
    pub(super) faults: &'a [Fault],
}

impl Network<'_> {
    pub(super) fn plan(&self, from: &Host) -> Plan {
        let one_way = |from: &Host, to: &Host| {
            self.wan
                .and_then(|wan| wan.one_way(&from.region, &to.region))
        };
        let mut rules = Vec::new();
        for to in self.replicas.iter().filter(|to| to.name != from.name) {
            for (index, address) in to.addresses.iter().enumerate() {
                let wan = Effect::delay(one_way(from, to).unwrap_or_default());
                rules.push(Rule {
                    peer: index == 0,
                    ..rule(address, wan)
                });
                let link = Link {
                    from: from.name.clone(),
                    to: to.name.clone(),
                };
                rules.extend(
                    self.faults
                        .iter()
                        .filter(|fault| fault.links.contains(&link))
                        .map(|fault| Rule {
                            attack: fault.id.clone(),
                            remaining_micros: micros(fault.remaining),
                            ..rule(address, fault.effect)
                        }),
                );
            }
        }
        // A load generator has no shaper, so its answers take the whole round trip.
        for to in self.clients {
            let round_trip = one_way(from, to)
                .zip(one_way(to, from))
                .map(|(there, back)| there + back);
            if let Some(round_trip) = round_trip.filter(|round_trip| !round_trip.is_zero()) {
                rules.extend(
                    to.addresses
                        .iter()
                        .map(|address| rule(address, Effect::delay(round_trip))),
                );
            }
        }
        let holds = self
            .faults
            .iter()
            .filter(|fault| fault.crashed.contains(&from.name));
        Plan {
            rules,
            hold_micros: holds
                .map(|fault| micros(fault.remaining))
                .max()
                .unwrap_or(0),
        }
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
