//! After the run: gathers what was measured, compares the replicas, and judges.

use std::time::Duration;

use baxos_crds::attack::{Attack, AttackPhase, BaxosAttack, BaxosAttackStatus, Strike};
use baxos_crds::cluster::BaxosCluster;
use baxos_crds::experiment::{ExperimentPhase, Headline};
use baxos_crds::results::{Run, Scope, Verdict};
use baxos_proto::admin::CompareRequest;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use kube::{ResourceExt, api::LogParams};

use super::journal::{self, Journal};
use super::{Pass, clients};
use crate::admin::{Access, answer};
use crate::{attack::INJECTED, context::explain, pods};

/// After the last request's timeout, for clients to report, attacks to drain and crashed replicas to catch up.
const PATIENCE: Duration = Duration::from_secs(180);
const COMPARE_TIMEOUT: Duration = Duration::from_secs(60);
/// A result is a line of under 1 MiB at the end.
const LOG_LINES: i64 = 20;

impl Pass<'_> {
    pub(super) async fn conclude(
        &mut self,
        cluster: &BaxosCluster,
        start: Timestamp,
    ) -> anyhow::Result<()> {
        let workload = &self.experiment.spec.workload;
        let patient =
            Timestamp::now() < start + workload.duration.0 + workload.timeout.0 + PATIENCE;
        let (clients, attacks) = (self.clients().await?, self.attacks().await?);
        let recovered = attacks
            .iter()
            .flatten()
            .all(|attack| attack.phase != AttackPhase::Running);
        if patient && !(recovered && clients.iter().all(pods::has_ended)) {
            return Ok(());
        }
        // One that is still waiting must not go off after the run.
        let waiting = |index: &usize| {
            attacks[*index]
                .as_ref()
                .is_some_and(|it| it.phase == AttackPhase::Pending)
        };
        for index in (0..attacks.len()).filter(waiting) {
            self.context
                .api::<BaxosAttack>(&self.namespace)
                .delete(&self.attack_name(index), &Default::default())
                .await?;
        }
        let consistent = self.compare(cluster).await?;
        if patient && consistent.is_none() {
            self.enter(
                ExperimentPhase::Checking,
                "Checking",
                "waiting for every replica, to compare their states",
            );
            return Ok(());
        }

        let journal = Journal::load(self.context, &self.experiment, start).await?;
        let system = format!("{:?}", cluster.spec.consensus.mode);
        let mut run = Run {
            name: self.experiment.name_any(),
            system,
            consistent,
            ..Run::default()
        };
        let mut verdicts = self.gather(&clients, &journal, &mut run).await;
        journal.add_counters(&mut run);
        for (timed, status) in self.experiment.spec.attacks.iter().zip(&attacks) {
            verdicts.push(record_attack(
                &timed.attack,
                status.as_ref(),
                start,
                &mut run,
            ));
        }
        if cluster.spec.experiments.wan.is_some() {
            run.notes
                .push("The round trips between the regions were emulated.".to_owned());
        }
        run.verdicts = self
            .experiment
            .spec
            .judge(&run)
            .into_iter()
            .chain(verdicts)
            .collect();
        journal
            .save(self.context, &self.experiment, Some(&run))
            .await?;
        self.publish(&run);
        Ok(())
    }

    /// For each entry of the timeline, its status, unless it was never made or has been deleted.
    async fn attacks(&self) -> kube::Result<Vec<Option<BaxosAttackStatus>>> {
        let (api, mut statuses) = (self.context.api::<BaxosAttack>(&self.namespace), Vec::new());
        for index in 0..self.experiment.spec.attacks.len() {
            let attack = api
                .get_opt(&self.attack_name(index))
                .await?
                .filter(|attack| self.owns(attack));
            statuses.push(attack.map(|attack| attack.status.unwrap_or_default()));
        }
        Ok(statuses)
    }

    /// `None` unless every member gave a hash.
    async fn compare(&self, cluster: &BaxosCluster) -> anyhow::Result<Option<bool>> {
        let (access, replicas) = (
            Access::load(self.context, cluster).await?,
            self.replicas().await?,
        );
        for pod in &replicas {
            if !access
                .status(&pod.name_any())
                .await
                .is_ok_and(|status| status.ready)
            {
                return Ok(None);
            }
        }
        let Some(first) = replicas.first() else {
            return Ok(None);
        };
        let compared = answer(
            COMPARE_TIMEOUT,
            access.admin(&first.name_any())?.compare(CompareRequest {}),
        )
        .await;
        Ok(compared
            .ok()
            .filter(|it| it.digests.iter().all(|digest| !digest.hash.is_empty()))
            .map(|it| it.equal))
    }

    /// Merges the clients' results into `run`. Gives a failed verdict for each that has none.
    async fn gather(&self, clients: &[Pod], journal: &Journal, run: &mut Run) -> Vec<Verdict> {
        let api = self.context.api::<Pod>(&self.namespace);
        let tail = LogParams {
            tail_lines: Some(LOG_LINES),
            ..LogParams::default()
        };
        let mut failures = Vec::new();
        for pod in clients {
            let log = api
                .logs(&pod.name_any(), &tail)
                .await
                .map_err(|error| explain(&error.into()));
            match log.and_then(|log| clients::parse_log(&log)) {
                Ok(measured) => run.merge(measured),
                Err(cause) => failures.push(format!("{}: {cause}", pod.name_any())),
            }
        }
        if clients.len() < journal.clients {
            failures.push("a client's pod was deleted".to_owned());
        }
        let verdict = |measured| Verdict {
            expected: "every client reports".to_owned(),
            measured,
            passed: false,
        };
        failures.into_iter().map(verdict).collect()
    }

    fn publish(&mut self, run: &Run) {
        let summary = run.summary(Scope::All);
        self.status.headline = Some(Headline {
            throughput: format!("{:.0}/s", summary.throughput()),
            p50: summary.describe_quantile(0.5),
            p99: summary.describe_quantile(0.99),
            within_one_second: format!("{:.1}%", summary.percent_within(Duration::from_secs(1))),
        });
        let words = |verdict: &Verdict| format!("{} ({})", verdict.expected, verdict.measured);
        let check = |verdict: &Verdict| {
            format!(
                "{}: {}",
                if verdict.passed { "met" } else { "NOT MET" },
                words(verdict)
            )
        };
        self.status.checks = run.verdicts.iter().map(check).collect();
        self.status.result = Some(journal::name(&self.experiment));
        match Vec::from_iter(
            run.verdicts
                .iter()
                .filter(|verdict| !verdict.passed)
                .map(words),
        )
        .join("; ")
        {
            unmet if unmet.is_empty() => self.finish(true, "Passed", "every check is met"),
            unmet => self.finish(false, "NotMet", &format!("not met: {unmet}")),
        }
    }
}

/// Adds the pulses that really acted to `run`, and says whether the attack took effect.
fn record_attack(
    attack: &Attack,
    status: Option<&BaxosAttackStatus>,
    start: Timestamp,
    run: &mut Run,
) -> Verdict {
    let expected = format!("the {} takes effect", attack.describe());
    let Some(status) = status else {
        return Verdict {
            expected,
            measured: "it never started, or was deleted".to_owned(),
            passed: false,
        };
    };
    let since =
        |time: Timestamp| Duration::try_from(time.duration_since(start)).unwrap_or_default();
    let window = |pulse: &Strike| {
        attack.result_window(since(pulse.from.0)..since(pulse.until.0), &pulse.victims)
    };
    let windows: Vec<_> = status
        .pulses
        .iter()
        .filter(|pulse| pulse.injected)
        .map(window)
        .collect();
    let passed = status.phase == AttackPhase::Completed;
    let measured = match status
        .conditions
        .iter()
        .find(|condition| condition.type_ == INJECTED)
    {
        Some(condition) if !passed => condition.message.clone(),
        _ => {
            let delay = attack
                .delay
                .as_ref()
                .and_then(|_| status.measured.as_ref()?.added_delay);
            let delay = delay
                .map(|delay| format!(", {delay} measured"))
                .unwrap_or_default();
            let backend = status.backend.as_deref().unwrap_or("no shaper");
            format!(
                "{} of {} pulses, by {backend}{delay}",
                windows.len(),
                attack.windows().count()
            )
        }
    };
    run.windows.extend(windows);
    Verdict {
        expected,
        measured,
        passed,
    }
}
