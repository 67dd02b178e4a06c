//! The run itself: counters at both ends, and each attack at its time.

use std::time::Duration;

use baxos_crds::attack::{Attack, BaxosAttack, BaxosAttackSpec};
use baxos_crds::experiment::{ExperimentPhase, TimedAttack};
use baxos_crds::{Span, cluster::BaxosCluster, names::EXPERIMENT_LABEL};
use jiff::Timestamp;
use kube::{Resource, ResourceExt};

use super::admission::CLIENTS_LATE;
use super::journal::{self, Journal};
use super::{POLL, Pass, clients};
use crate::admin::Access;

/// A kubelet may take this long to say that a pod has started.
const REPORTING_LAG: Duration = Duration::from_secs(5);
/// An attack that is later than this, as after an outage of the operator, is shortened to end on time.
const PUNCTUAL: Duration = Duration::from_secs(1);

impl Pass<'_> {
    /// Tells when the next pass is due.
    pub(super) async fn conduct(
        &mut self,
        cluster: &BaxosCluster,
        start: Timestamp,
    ) -> anyhow::Result<Duration> {
        let Ok(elapsed) = Duration::try_from(Timestamp::now().duration_since(start)) else {
            return Ok(time_until(start));
        };
        let mut journal = Journal::load(self.context, &self.experiment, start).await?;
        let stored = journal.clone();
        if journal.before.is_none() {
            let late: Vec<_> = self
                .clients()
                .await?
                .iter()
                .filter_map(|pod| clients::tardiness(pod, start))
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

        let spec = self.experiment.spec.clone();
        for (index, timed) in spec.attacks.iter().enumerate() {
            if let Some(attack) =
                remainder(timed, elapsed).filter(|_| journal.launched.insert(index))
            {
                self.launch(index, attack).await?;
            }
        }
        if elapsed >= spec.workload.duration.0 {
            journal.after = Some(self.sample(cluster).await?);
            self.enter(
                ExperimentPhase::Checking,
                "Checking",
                "waiting for the clients' results",
            );
        }
        if journal != stored {
            journal.save(self.context, &self.experiment, None).await?;
        }
        let events = spec
            .attacks
            .iter()
            .map(|timed| timed.at.0)
            .chain([spec.workload.duration.0]);
        Ok(time_until(
            start
                + events
                    .filter(|event| *event > elapsed)
                    .min()
                    .unwrap_or(elapsed),
        ))
    }

    async fn sample(&self, cluster: &BaxosCluster) -> anyhow::Result<journal::Sample> {
        Ok(journal::sample(
            &Access::load(self.context, cluster).await?,
            &self.replicas().await?,
        )
        .await)
    }

    /// With a part of the UID, so that it is never that of a user's attack or an earlier experiment's.
    pub(super) fn attack_name(&self, index: usize) -> String {
        format!(
            "{}-{index}-{:.5}",
            self.experiment.name_any(),
            self.experiment.uid().unwrap_or_default()
        )
    }

    async fn launch(&self, index: usize, attack: Attack) -> kube::Result<()> {
        let cluster = self.experiment.spec.cluster.clone();
        let mut attack = BaxosAttack::new(
            &self.attack_name(index),
            BaxosAttackSpec { cluster, attack },
        );
        attack
            .labels_mut()
            .insert(EXPERIMENT_LABEL.to_owned(), self.experiment.name_any());
        attack
            .owner_references_mut()
            .extend(self.experiment.controller_owner_ref(&()));
        match self
            .context
            .api::<BaxosAttack>(&self.namespace)
            .create(&Default::default(), &attack)
            .await
        {
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(()),
            created => created.map(drop),
        }
    }
}

fn time_until(moment: Timestamp) -> Duration {
    moment
        .duration_since(Timestamp::now())
        .try_into()
        .unwrap_or_default()
}

/// What is left of an attack that is due.
fn remainder(timed: &TimedAttack, elapsed: Duration) -> Option<Attack> {
    let late = elapsed.checked_sub(timed.at.0)?;
    let missed = if late > PUNCTUAL {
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
