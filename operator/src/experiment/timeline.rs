//! The run itself: counters at both ends, and each attack at its time.

use std::time::Duration;

use baxos_crds::attack::{Attack, BaxosAttack, BaxosAttackSpec};
use baxos_crds::experiment::{ExperimentPhase, TimedAttack};
use baxos_crds::{Span, cluster::BaxosCluster, names::EXPERIMENT_LABEL};
use baxos_experiment::counters::Sample;
use jiff::Timestamp;
use kube::{Resource, ResourceExt};

use super::admission::CLIENTS_LATE;
use super::journal::{self, Journal};
use super::{POLL, Pass, clients};
use crate::admin::Access;

/// A kubelet may take this long to say that a pod has started.
const REPORTING_LAG: Duration = Duration::from_secs(5);
/// An attack that is later than this, as after an outage of the operator, is shortened to end on
/// time.
const MAX_LATENESS: Duration = Duration::from_secs(1);

impl Pass<'_> {
    /// Does what is due by now, and tells when the next pass is.
    pub(super) async fn run_timeline(
        &mut self,
        cluster: &BaxosCluster,
        start: Timestamp,
    ) -> anyhow::Result<Duration> {
        let Ok(elapsed) = Duration::try_from(Timestamp::now().duration_since(start)) else {
            return Ok(time_until(start));
        };
        let spec = self.experiment.spec.clone();
        let stored = Journal::load(self.context, &self.experiment, start).await?;
        let mut journal = stored.clone();

        // 1. The run counts only if every client was there from its start.
        if journal.before.is_none() {
            let pods = self.clients().await?;
            let late: Vec<_> = pods
                .iter()
                .filter_map(|pod| clients::why_late(pod, start))
                .collect();
            if !late.is_empty() {
                if elapsed > REPORTING_LAG {
                    self.status.started_at = None;
                    self.enter(ExperimentPhase::Pending, CLIENTS_LATE, &late.join("; "));
                }
                return Ok(POLL);
            }
            journal.before = Some(self.sample(cluster).await?);
        }

        // 2. Each attack is made once, when it is due.
        for (index, timed) in spec.attacks.iter().enumerate() {
            if let Some(attack) = remainder(timed, elapsed)
                && journal.launched.insert(index)
            {
                self.launch(index, attack).await?;
            }
        }

        // 3. The workload ends.
        let end = spec.workload.duration.0;
        if elapsed >= end {
            journal.after = Some(self.sample(cluster).await?);
            let message = "waiting for the clients' results";
            self.enter(ExperimentPhase::Checking, "Checking", message);
        }
        if journal != stored {
            journal.save(self.context, &self.experiment, None).await?;
        }

        let events = spec.attacks.iter().map(|timed| timed.at.0).chain([end]);
        let next_event = events.filter(|event| *event > elapsed).min();
        Ok(time_until(start + next_event.unwrap_or(elapsed)))
    }

    async fn sample(&self, cluster: &BaxosCluster) -> anyhow::Result<Sample> {
        let access = Access::load(self.context, cluster).await?;
        let replicas = self.replicas().await?;
        Ok(journal::sample(&access, &replicas).await)
    }

    /// With a part of the UID, so that it is never that of a user's attack or an earlier
    /// experiment's.
    pub(super) fn attack_name(&self, index: usize) -> String {
        let name = self.experiment.name_any();
        let uid = self.experiment.uid().unwrap_or_default();
        format!("{name}-{index}-{uid:.5}")
    }

    async fn launch(&self, index: usize, attack: Attack) -> kube::Result<()> {
        let cluster = self.experiment.spec.cluster.clone();
        let spec = BaxosAttackSpec { cluster, attack };
        let mut attack = BaxosAttack::new(&self.attack_name(index), spec);
        let labels = attack.labels_mut();
        labels.insert(EXPERIMENT_LABEL.to_owned(), self.experiment.name_any());
        let owner = self.experiment.controller_owner_ref(&());
        attack.owner_references_mut().extend(owner);

        let api = self.context.api::<BaxosAttack>(&self.namespace);
        match api.create(&Default::default(), &attack).await {
            // An earlier pass made it, and died before it saved the journal.
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(()),
            created => created.map(drop),
        }
    }
}

fn time_until(moment: Timestamp) -> Duration {
    Duration::try_from(moment.duration_since(Timestamp::now())).unwrap_or_default()
}

/// What is left of an attack that is due.
fn remainder(timed: &TimedAttack, elapsed: Duration) -> Option<Attack> {
    let late = elapsed.checked_sub(timed.at.0)?;
    let missed = if late > MAX_LATENESS {
        Duration::from_millis(late.as_millis() as u64)
    } else {
        Duration::ZERO
    };
    let attack = Attack {
        duration: Span(timed.attack.duration.0.checked_sub(missed)?),
        ..timed.attack.clone()
    };
    attack.validate().is_ok().then_some(attack)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_attack_still_ends_on_time_and_a_missed_one_never_starts() {
        let timed = serde_json::json!({"at": "10s", "duration": "30s", "target": {"proposer": {}}, "crash": {}});
        let timed = serde_json::from_value(timed).unwrap();
        let left = |millis| {
            remainder(&timed, Duration::from_millis(millis))
                .map(|attack| attack.duration.0.as_secs())
        };
        assert_eq!(
            [9_999, 10_050, 25_000, 39_900, 50_000].map(left),
            [None, Some(30), Some(15), None, None]
        );
    }
}
