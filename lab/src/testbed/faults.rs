//! Attacks on a testbed: which faults are in force, and their pulses.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::Result;
use baxos_crds::attack::{Attack, AttackPhase, Candidate, Effect, Link};
use baxos_experiment::{
    verdicts::AttackOutcome,
    victims::{Blocker, ClusterView},
};
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Cluster, OBSERVE_TIMEOUT, POLL_PAUSE};

/// For a member that did not answer before the last pulse either. A hung one must not hold up every
/// pulse for longer than the shortest lasts.
const SILENT_TIMEOUT: Duration = Duration::from_millis(500);

/// A pulse that acts now.
struct Fault {
    description: String,
    victims: Vec<String>,
    links: Vec<Link>,
    effect: Effect,
    /// The victims' processes are kept down.
    crash: bool,
}

/// The faults in force on one cluster.
#[derive(Default)]
pub(super) struct Faults {
    /// By the name of their attack.
    active: Mutex<BTreeMap<String, Fault>>,
    /// Held while the network is told, so that an older state never overwrites a newer one.
    enforcing: tokio::sync::Mutex<()>,
    /// The positions of the members that did not answer before the last pulse. It is held until a
    /// pulse has its victims, so that attacks pass the guard in the order in which they fell due.
    silent: tokio::sync::Mutex<BTreeSet<usize>>,
}

impl Faults {
    /// What is being done to a member, in words.
    pub(super) fn describe(&self, member: &str) -> Option<String> {
        let active = self.active.lock();
        let hits_it = |fault: &&Fault| fault.victims.iter().any(|name| name == member);
        let fault = active.values().find(hits_it)?;
        Some(fault.description.clone())
    }

    /// Chooses the victims, and enters the fault among those in force.
    fn enter(
        &self,
        order: &AttackOrder<'_>,
        pulse: u32,
        view: &ClusterView,
    ) -> Result<Vec<String>, Blocker> {
        let attack = order.attack;
        let mut active = self.active.lock();
        let under_attack: Vec<_> = active.values().flat_map(|it| it.victims.clone()).collect();
        let victims = view.choose_victims(attack, pulse, &under_attack)?;

        let fault = Fault {
            description: attack.describe(),
            victims: victims.clone(),
            links: attack.links(&victims, &view.replicas),
            effect: attack.effect(),
            crash: attack.crash.is_some(),
        };
        active.insert(order.name.clone(), fault);
        Ok(victims)
    }
}

/// One attack to carry out.
pub(crate) struct AttackOrder<'a> {
    /// Unique among the cluster's attacks.
    pub(crate) name: String,
    pub(crate) attack: &'a Attack,
    /// The times in its outcome count from here.
    pub(crate) origin: Instant,
    /// When it begins, if it finds victims at once.
    pub(crate) due: Instant,
    /// When it stops waiting for its first victims.
    pub(crate) give_up: Instant,
    /// Is told of each pulse, and of why one waits.
    pub(crate) announce: &'a (dyn Fn(&str) + Sync),
}

impl Cluster {
    /// Makes the links and the processes match the WAN and the faults in force.
    pub async fn enforce(&self) -> Result<()> {
        let _turn = self.faults.enforcing.lock().await;

        let mut shapings = Vec::new();
        {
            let active = self.faults.active.lock();
            for (position, member) in self.members.iter().enumerate() {
                let from = &member.identity;
                let crashed = active
                    .values()
                    .any(|fault| fault.crash && fault.victims.contains(&from.name));
                // At the start, the links are set before any program runs.
                for program in self.programs.get(position).into_iter().flatten() {
                    program.set_running(!crashed);
                }

                let effects = self
                    .members
                    .iter()
                    .map(|to| self.effect(from, &to.identity, &active));
                shapings.push(self.network.shape(position, effects.collect()));
            }
        }
        try_join_all(shapings).await?;
        Ok(())
    }

    /// The sum of the WAN's delay and the faults on one link.
    fn effect(&self, from: &Candidate, to: &Candidate, active: &BTreeMap<String, Fault>) -> Effect {
        let link = Link {
            from: from.name.clone(),
            to: to.name.clone(),
        };
        let faults = active.values().filter(|fault| fault.links.contains(&link));
        let wan = self
            .wan
            .as_ref()
            .and_then(|wan| wan.one_way(&from.region, &to.region));
        faults
            .map(|fault| fault.effect)
            .chain(wan.map(Effect::delay))
            .sum()
    }

    /// Carries out an attack. As under the operator, its time counts from when it has its first
    /// victims.
    pub(crate) async fn attack(&self, order: AttackOrder<'_>) -> Result<AttackOutcome> {
        sleep_until(order.due).await;
        let mut outcome = AttackOutcome {
            backend: Some(self.network.backend().to_owned()),
            ..AttackOutcome::default()
        };

        let mut start = None;
        for pulse in order.attack.windows() {
            let admitted = match start {
                None => {
                    self.admit(&order, pulse.index, AttackPhase::Pending, order.give_up)
                        .await
                }
                Some(start) => {
                    sleep_until(start + pulse.from).await;
                    let end = start + pulse.until;
                    self.admit(&order, pulse.index, AttackPhase::Running, end)
                        .await
                }
            };
            let victims = match admitted {
                Ok(victims) => victims,
                Err(cause) if start.is_none() => return Ok(AttackOutcome::failed(cause)),
                Err(_) => continue,
            };
            let start = *start.get_or_insert_with(Instant::now);

            self.enforce().await?;
            let from = order.origin.elapsed();
            let fault = order.attack.describe();
            (order.announce)(&format!("{fault} on {}", victims.join(", ")));

            sleep_until(start + pulse.until).await;
            self.faults.active.lock().remove(&order.name);
            self.enforce().await?;
            let during = from..order.origin.elapsed();
            outcome
                .windows
                .push(order.attack.result_window(during, &victims));
        }
        Ok(outcome)
    }

    /// Asks every member, and notes in `silent` which did not answer.
    async fn view_before_pulse(&self, silent: &mut BTreeSet<usize>) -> ClusterView {
        let positions = 0..self.members.len();
        let ask = |position| match silent.contains(&position) {
            true => self.observe_one(position, SILENT_TIMEOUT),
            false => self.observe_one(position, OBSERVE_TIMEOUT),
        };
        let observations = join_all(positions.clone().map(ask)).await;

        *silent = positions
            .filter(|&position| observations[position].is_err())
            .collect();
        self.view(&observations)
    }

    /// Waits until a pulse may act, enters its fault among those in force, and gives its victims.
    /// An error says why the attack was given up, or why the pulse was still waiting at `deadline`.
    async fn admit(
        &self,
        order: &AttackOrder<'_>,
        pulse: u32,
        phase: AttackPhase,
        deadline: Instant,
    ) -> Result<Vec<String>, String> {
        let mut waiting_for: Option<Blocker> = None;
        loop {
            let mut silent = self.faults.silent.lock().await;
            let view = self.view_before_pulse(&mut silent).await;
            if Instant::now() >= deadline {
                return Err(match waiting_for {
                    Some(blocker) => blocker.to_string(),
                    None => "the replicas did not answer in time".to_owned(),
                });
            }

            let blocker = match self.faults.enter(order, pulse, &view) {
                Ok(victims) => return Ok(victims),
                Err(blocker) => blocker,
            };
            drop(silent);

            if blocker.next_phase(phase).is_over() {
                return Err(blocker.to_string());
            }
            if waiting_for.as_ref() != Some(&blocker) {
                (order.announce)(&format!("a pulse waits: {blocker}"));
            }
            waiting_for = Some(blocker);
            sleep(POLL_PAUSE).await;
        }
    }
}
