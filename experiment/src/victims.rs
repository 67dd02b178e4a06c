//! Whom a pulse hits, and whether it may.

use std::{collections::BTreeMap, time::Duration};

use baxos_crds::attack::{Attack, AttackPhase, Candidate, agreed_proposer, guard_majority};

/// How long an attack waits for its first victims. One that was applied and forgotten must not go
/// off days later.
pub const MAX_PENDING: Duration = Duration::from_secs(600);

/// The answer of a replica that is up and votes.
#[derive(Clone, Debug)]
pub struct Answer {
    /// The replica that answered.
    pub name: String,
    /// The member that it names as the latest winner, or zero.
    pub proposer_id: u64,
}

/// A cluster as an attacker sees it just before a pulse.
#[derive(Clone, Debug, Default)]
pub struct ClusterView {
    /// Every replica, up or down.
    pub replicas: Vec<Candidate>,
    /// The one that most replicas name as the latest winner. It may be down.
    pub proposer: Option<String>,
    /// Those that did not answer.
    pub down: Vec<String>,
}

/// Why a pulse has no victims. The text is the message of the condition `Injected`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Blocker {
    /// The target is the proposer, and there is none.
    #[error("no replica has proposed yet: send a write")]
    NoProposer,
    /// Even without the attack, too few replicas are up.
    #[error("waiting for a majority to serve")]
    ClusterUnavailable,
    /// The fault would act on no link.
    #[error("{0}")]
    NoTarget(String),
    /// Too few replicas would be left up and unharmed.
    #[error("{0}")]
    WouldLoseMajority(String),
}

impl ClusterView {
    /// A replica without an answer is down. `member_names` gives the name for each member id.
    pub fn new(
        replicas: Vec<Candidate>,
        answers: &[Answer],
        member_names: &BTreeMap<u64, String>,
    ) -> Self {
        let proposer_id = agreed_proposer(answers.iter().map(|answer| answer.proposer_id));
        let proposer = proposer_id.and_then(|id| member_names.get(&id)).cloned();

        let down = replicas
            .iter()
            .map(|replica| replica.name.clone())
            .filter(|name| answers.iter().all(|answer| answer.name != *name))
            .collect();

        Self {
            replicas,
            proposer,
            down,
        }
    }

    /// The victims of one pulse, sorted by name. `under_attack` has the present victims of other
    /// attacks.
    pub fn choose_victims(
        &self,
        attack: &Attack,
        pulse: u32,
        under_attack: &[String],
    ) -> Result<Vec<String>, Blocker> {
        // 1. A cluster that has lost its majority is waited for: the attack is not at fault.
        let up = self.replicas.len() - self.down.len();
        if up <= self.replicas.len() / 2 && !attack.allow_majority {
            return Err(Blocker::ClusterUnavailable);
        }

        // 2. The target must match a replica.
        let proposer = self.proposer.as_deref();
        let victims = attack.target.choose(&self.replicas, proposer, pulse);
        if victims.is_empty() && attack.target.proposer.is_some() {
            return Err(Blocker::NoProposer);
        }
        if victims.is_empty() {
            return Err(self.no_target("the target matches"));
        }

        // 3. The fault must act on a link.
        if attack.links(&victims, &self.replicas).is_empty() {
            return Err(self.no_target("the partition's other side has"));
        }

        // 4. replicas - |victims ∪ down ∪ under attack| > replicas / 2
        if !attack.allow_majority {
            let impaired = [&self.down, under_attack].concat();
            guard_majority(self.replicas.len(), &victims, &impaired)
                .map_err(Blocker::WouldLoseMajority)?;
        }
        Ok(victims)
    }

    fn no_target(&self, subject: &str) -> Blocker {
        let names: Vec<_> = self.replicas.iter().map(|it| it.name.as_str()).collect();
        Blocker::NoTarget(format!("{subject} none of {}", names.join(", ")))
    }
}

impl Blocker {
    /// The reason of the condition `Injected`.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::NoProposer | Self::NoTarget(_) => "NoTarget",
            Self::ClusterUnavailable => "ClusterUnavailable",
            Self::WouldLoseMajority(_) => "WouldLoseMajority",
        }
    }

    /// What becomes of an attack in phase `current`. Only one that has not begun is given up; a
    /// later pulse waits.
    pub fn next_phase(&self, current: AttackPhase) -> AttackPhase {
        match (current, self) {
            (AttackPhase::Pending, Self::NoTarget(_)) => AttackPhase::Failed,
            (AttackPhase::Pending, Self::WouldLoseMajority(_)) => AttackPhase::Refused,
            _ => current,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    /// The replicas a, b and c have the ids 1, 2 and 3. Those in `answers` are up, and name that id
    /// as the proposer.
    fn view(answers: &[(&str, u64)]) -> ClusterView {
        let names = ["a", "b", "c"].map(str::to_owned);
        let replicas = names.clone().map(|name| Candidate {
            name,
            ..Candidate::default()
        });
        let answer = |&(name, proposer_id): &(&str, u64)| Answer {
            name: name.to_owned(),
            proposer_id,
        };
        let answers: Vec<_> = answers.iter().map(answer).collect();
        ClusterView::new(replicas.into(), &answers, &(1..).zip(names).collect())
    }

    fn crash(target: Value) -> Attack {
        from_value(json!({"target": target, "crash": {}})).unwrap()
    }

    #[test]
    fn the_proposer_is_the_one_that_most_replicas_name_even_if_it_is_down() {
        let attack = crash(json!({"proposer": {}}));
        for answers in [&[("a", 1), ("b", 3), ("c", 3)][..], &[("a", 3), ("b", 3)]] {
            let victims = view(answers).choose_victims(&attack, 0, &[]);
            assert_eq!(victims.unwrap(), ["c"]);
        }
    }

    #[test]
    fn a_replica_that_is_down_or_under_attack_counts_against_the_majority() {
        let mut attack = crash(json!({"pods": ["a"]}));
        let whole = view(&[("a", 1), ("b", 1), ("c", 1)]);
        let without_b = view(&[("a", 1), ("c", 1)]);

        for outcome in [
            without_b.choose_victims(&attack, 0, &[]),
            whole.choose_victims(&attack, 0, &["b".to_owned()]),
        ] {
            let blocker = outcome.unwrap_err();
            assert_eq!(blocker.reason(), "WouldLoseMajority");
            assert!(blocker.to_string().contains("with b already down"));
        }
        assert!(whole.choose_victims(&attack, 0, &["a".to_owned()]).is_ok());

        attack.allow_majority = true;
        assert!(without_b.choose_victims(&attack, 0, &[]).is_ok());
    }

    #[test]
    fn an_attack_on_a_cluster_without_a_majority_waits() {
        let mut attack = crash(json!({"pods": ["a"]}));
        let alone = view(&[("a", 1)]);

        let blocker = alone.choose_victims(&attack, 0, &[]).unwrap_err();
        assert_eq!(blocker, Blocker::ClusterUnavailable);
        assert!(!blocker.next_phase(AttackPhase::Pending).is_over());

        attack.allow_majority = true;
        assert!(alone.choose_victims(&attack, 0, &[]).is_ok());
    }

    #[test]
    fn a_blocker_ends_only_an_attack_that_has_not_begun_and_a_proposer_is_waited_for() {
        let idle = view(&[("a", 0), ("b", 0), ("c", 0)]);
        let one_sided = json!({"target": {"pods": ["a"]}, "partition": {"pods": ["z"]}});

        for (attack, phase) in [
            (crash(json!({"proposer": {}})), AttackPhase::Pending),
            (crash(json!({"pods": ["z"]})), AttackPhase::Failed),
            (from_value(one_sided).unwrap(), AttackPhase::Failed),
            (crash(json!({"pods": ["a", "b"]})), AttackPhase::Refused),
        ] {
            let blocker = idle.choose_victims(&attack, 0, &[]).unwrap_err();
            assert_eq!(blocker.next_phase(AttackPhase::Pending), phase);
            assert_eq!(
                blocker.next_phase(AttackPhase::Running),
                AttackPhase::Running
            );
        }
    }
}
