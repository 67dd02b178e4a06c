//! After the run: gathers what was measured, compares the replicas, and publishes the verdicts.

use std::time::Duration;

use baxos_crds::attack::{Attack, AttackPhase, BaxosAttack, BaxosAttackStatus};
use baxos_crds::cluster::BaxosCluster;
use baxos_crds::experiment::{ExperimentPhase, Headline};
use baxos_experiment::verdicts::{self, AttackOutcome, Findings};
use baxos_proto::admin::CompareRequest;
use baxos_results::{Run, Scope};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use kube::{ResourceExt, api::LogParams};

use super::journal::{self, Journal};
use super::{Pass, clients};
use crate::admin::{Access, answer};
use crate::{attack::INJECTED, context::explain, pods};

/// After the last request's timeout, for clients to report, attacks to drain and crashed replicas
/// to catch up.
const CHECKING_TIMEOUT: Duration = Duration::from_secs(180);
/// Each replica hashes its whole state.
const COMPARE_TIMEOUT: Duration = Duration::from_secs(60);
/// A result is a line of under 1 MiB at the end.
const LOG_LINES: i64 = 20;

impl Pass<'_> {
    /// Ends the experiment once all is in, or it has waited long enough.
    pub(super) async fn conclude(
        &mut self,
        cluster: &BaxosCluster,
        start: Timestamp,
    ) -> anyhow::Result<()> {
        let workload = &self.experiment.spec.workload;
        let deadline = start + workload.duration.0 + workload.timeout.0 + CHECKING_TIMEOUT;
        let may_wait = Timestamp::now() < deadline;

        // 1. The clients and the attacks end.
        let clients = self.clients().await?;
        let attacks = self.attacks().await?;
        let under_attack = attacks
            .iter()
            .flatten()
            .any(|attack| attack.phase == AttackPhase::Running);
        if may_wait && (under_attack || !clients.iter().all(pods::has_ended)) {
            return Ok(());
        }
        self.delete_pending(&attacks).await?;

        // 2. The replicas compare their states.
        let access = Access::load(self.context, cluster).await?;
        let consistent = compare(&access, &self.replicas().await?).await;
        if may_wait && consistent.is_err() {
            let message = "waiting for every replica, to compare their states";
            self.enter(ExperimentPhase::Checking, "Checking", message);
            return Ok(());
        }

        // 3. The result is judged, and stored before the status names it.
        let journal = Journal::load(self.context, &self.experiment, start).await?;
        let mut run = Run {
            name: self.experiment.name_any(),
            system: verdicts::system_name(&cluster.spec.consensus),
            ..Run::default()
        };
        let spec = &self.experiment.spec;
        let outcomes = spec
            .attacks
            .iter()
            .zip(&attacks)
            .map(|(timed, status)| attack_outcome(&timed.attack, status.as_ref(), start))
            .collect();
        let findings = Findings {
            client_failures: self.gather(&clients, &journal, &mut run).await,
            attacks: outcomes,
            samples: journal.samples(),
            consistent,
            emulated_wan: cluster.spec.experiments.wan.is_some(),
        };
        let run = verdicts::conclude(spec, run, findings);
        journal
            .save(self.context, &self.experiment, Some(&run))
            .await?;
        self.publish(&run);
        Ok(())
    }

    /// For each entry of the timeline, its status, unless it was never made or has been deleted.
    async fn attacks(&self) -> kube::Result<Vec<Option<BaxosAttackStatus>>> {
        let api = self.context.api::<BaxosAttack>(&self.namespace);
        let mut statuses = Vec::new();
        for index in 0..self.experiment.spec.attacks.len() {
            let attack = api.get_opt(&self.attack_name(index)).await?;
            let attack = attack.filter(|attack| self.owns(attack));
            statuses.push(attack.map(|attack| attack.status.unwrap_or_default()));
        }
        Ok(statuses)
    }

    /// An attack that is still waiting must not go off after the run.
    async fn delete_pending(&self, attacks: &[Option<BaxosAttackStatus>]) -> kube::Result<()> {
        let api = self.context.api::<BaxosAttack>(&self.namespace);
        for (index, status) in attacks.iter().enumerate() {
            if let Some(status) = status
                && status.phase == AttackPhase::Pending
            {
                let name = self.attack_name(index);
                api.delete(&name, &Default::default()).await?;
            }
        }
        Ok(())
    }

    /// Merges the clients' results into `run`. For each that has none, tells why.
    async fn gather(&self, clients: &[Pod], journal: &Journal, run: &mut Run) -> Vec<String> {
        let api = self.context.api::<Pod>(&self.namespace);
        let tail = LogParams {
            tail_lines: Some(LOG_LINES),
            ..LogParams::default()
        };

        let mut failures = Vec::new();
        for pod in clients {
            let result = match api.logs(&pod.name_any(), &tail).await {
                Ok(log) => clients::parse_log(&log),
                Err(error) => Err(explain(&error.into())),
            };
            match result {
                Ok(measured) => run.merge(measured),
                Err(cause) => failures.push(format!("{}: {cause}", pod.name_any())),
            }
        }
        if clients.len() < journal.clients {
            failures.push("a client's pod was deleted".to_owned());
        }
        failures
    }

    fn publish(&mut self, run: &Run) {
        let summary = run.summary(Scope::All);
        self.status.headline = Some(Headline {
            throughput: format!("{:.0}/s", summary.throughput()),
            p50: summary.describe_quantile(0.5),
            p99: summary.describe_quantile(0.99),
            within_one_second: format!("{:.1}%", summary.percent_within(Duration::from_secs(1))),
        });
        self.status.result = Some(journal::name(&self.experiment));

        let mut checks = Vec::new();
        let mut unmet = Vec::new();
        for verdict in &run.verdicts {
            let words = format!("{} ({})", verdict.expected, verdict.measured);
            if verdict.passed {
                checks.push(format!("met: {words}"));
            } else {
                checks.push(format!("NOT MET: {words}"));
                unmet.push(words);
            }
        }
        self.status.checks = checks;

        if unmet.is_empty() {
            self.enter(ExperimentPhase::Passed, "Passed", "every check is met");
        } else {
            let message = format!("not met: {}", unmet.join("; "));
            self.enter(ExperimentPhase::Failed, "NotMet", &message);
        }
    }
}

/// Whether all replicas hold the same state, or why they cannot tell yet.
async fn compare(access: &Access, replicas: &[Pod]) -> Result<bool, String> {
    for name in replicas.iter().map(ResourceExt::name_any) {
        if !access.status(&name).await.is_ok_and(|status| status.ready) {
            return Err(format!("{name} is not ready"));
        }
    }

    let first = replicas.first().ok_or("no replica has a pod")?;
    let mut admin = access.admin(&first.name_any()).map_err(|it| explain(&it))?;
    let comparison = answer(COMPARE_TIMEOUT, admin.compare(CompareRequest {})).await;
    verdicts::consistency(&comparison.map_err(|it| explain(&it))?)
}

/// What an attack's status says that it did, timed from the `start` of the workload.
fn attack_outcome(
    attack: &Attack,
    status: Option<&BaxosAttackStatus>,
    start: Timestamp,
) -> AttackOutcome {
    let Some(status) = status else {
        return AttackOutcome::failed("it never started, or was deleted");
    };

    let elapsed = |at: Timestamp| Duration::try_from(at.duration_since(start)).unwrap_or_default();
    let mut windows = Vec::new();
    for pulse in status.pulses.iter().filter(|pulse| pulse.injected) {
        let during = elapsed(pulse.from.0)..elapsed(pulse.until.0);
        windows.push(attack.result_window(during, &pulse.victims));
    }

    let injected = status.conditions.iter().find(|it| it.type_ == INJECTED);
    let failure = match (status.phase, injected) {
        (AttackPhase::Completed, _) => None,
        (_, Some(condition)) => Some(condition.message.clone()),
        (_, None) => Some("it never started".to_owned()),
    };
    AttackOutcome {
        windows,
        failure,
        backend: status.backend.clone(),
        added_delay: status.measured.as_ref().and_then(|it| it.added_delay),
    }
}
