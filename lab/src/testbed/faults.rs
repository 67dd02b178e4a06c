//! Attacks on a testbed: which faults are in force, and their pulses.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use baxos_crds::{
    attack::{Attack, Candidate, Effect, Link, guard_majority},
    results::Window,
};
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Cluster, POLL_PAUSE};

struct Fault {
    words: String,
    victims: Vec<String>,
    links: Vec<Link>,
    effect: Effect,
    crash: bool,
}

#[derive(Default)]
pub(super) struct Faults {
    /// By the name of their attack.
    active: Mutex<BTreeMap<String, Fault>>,
    /// Held while the network is told, so that an older state never overwrites a newer one.
    enforcing: tokio::sync::Mutex<()>,
}

impl Faults {
    /// What is being done to a member, in words.
    pub(super) fn upon(&self, member: &str) -> Option<String> {
        let active = self.active.lock();
        active
            .values()
            .find(|fault| fault.victims.iter().any(|name| name == member))
            .map(|fault| fault.words.clone())
    }
}

/// What an attack did.
#[derive(Default)]
pub(crate) struct Record {
    pub(crate) windows: Vec<Window>,
    /// Why the last pulse that was left out was left out.
    pub(crate) refusal: Option<String>,
}

impl Cluster {
    /// Makes the links and the processes match the WAN and the faults in force.
    pub async fn enforce(&self) -> Result<()> {
        let _turn = self.faults.enforcing.lock().await;
        let rows: Vec<Vec<Effect>> = {
            let active = self.faults.active.lock();
            for (member, programs) in self.members.iter().zip(&self.programs) {
                let down = active
                    .values()
                    .any(|fault| fault.crash && fault.victims.contains(&member.identity.name));
                programs.iter().for_each(|program| program.want(!down));
            }
            let effect = |from: &Candidate, to: &Candidate| {
                let wan = self
                    .wan
                    .as_ref()
                    .and_then(|wan| wan.one_way(&from.region, &to.region));
                let link = Link {
                    from: from.name.clone(),
                    to: to.name.clone(),
                };
                let faults = active.values().filter(|fault| fault.links.contains(&link));
                faults
                    .map(|fault| fault.effect)
                    .chain(wan.map(Effect::delay))
                    .sum()
            };
            let identities = || self.members.iter().map(|member| &member.identity);
            identities()
                .map(|from| identities().map(|to| effect(from, to)).collect())
                .collect()
        };
        try_join_all(
            rows.into_iter()
                .enumerate()
                .map(|(from, row)| self.network.shape(from, row)),
        )
        .await?;
        Ok(())
    }

    /// Carries out an attack that begins at `start`. Its windows count from `origin`.
    pub(crate) async fn attack(
        &self,
        name: &str,
        attack: &Attack,
        (origin, start): (Instant, Instant),
        announce: impl Fn(&[String]),
    ) -> Result<Record> {
        let mut record = Record::default();
        for pulse in attack.windows() {
            sleep_until(start + pulse.from).await;
            let end = start + pulse.until;
            match self.admit(name, attack, pulse.index, end).await {
                Ok(victims) => {
                    self.enforce().await?;
                    let from = origin.elapsed();
                    announce(&victims);
                    sleep_until(end).await;
                    self.faults.active.lock().remove(name);
                    self.enforce().await?;
                    record
                        .windows
                        .push(attack.result_window(from..origin.elapsed(), &victims));
                }
                Err(refusal) => record.refusal = Some(refusal.to_string()),
            }
        }
        Ok(record)
    }

    /// Chooses the victims of one pulse, and enters the fault among those in force.
    async fn admit(
        &self,
        name: &str,
        attack: &Attack,
        pulse: u32,
        end: Instant,
    ) -> Result<Vec<String>> {
        let mut proposer = None;
        // In the midst of an election there is none, and the attacker waits for the next.
        while attack.target.proposer.is_some() && proposer.is_none() {
            ensure!(
                Instant::now() < end,
                "no replica was proposing; an idle cluster may have no proposer"
            );
            proposer = self
                .proposer()
                .await
                .map(|member| member.identity.name.as_str());
            if proposer.is_none() {
                sleep(POLL_PAUSE).await;
            }
        }
        let candidates: Vec<_> = self
            .members
            .iter()
            .map(|member| member.identity.clone())
            .collect();
        let victims = attack.target.choose(&candidates, proposer, pulse);
        let links = attack.links(&victims, &candidates);
        ensure!(
            !links.is_empty(),
            "the target matches no replica, or the partition no link"
        );

        let mut active = self.faults.active.lock();
        if !attack.allow_majority {
            let impaired: Vec<_> = active
                .values()
                .flat_map(|fault| fault.victims.clone())
                .collect();
            guard_majority(candidates.len(), &victims, &impaired)
                .map_err(|refusal| anyhow!(refusal))?;
        }
        let (words, effect, crash) = (attack.describe(), attack.effect(), attack.crash.is_some());
        active.insert(
            name.to_owned(),
            Fault {
                words,
                victims: victims.clone(),
                links,
                effect,
                crash,
            },
        );
        Ok(victims)
    }
}
