//! An experiment on a testbed: a client in each region, attacks on a timeline, and the judgement.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use baxos_crds::{
    experiment::{BaxosExperimentSpec, TimedAttack, Workload},
    results::{Replica, Run, Verdict},
};
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Cluster, Member, POLL_PAUSE, proposer_of};
use baxos_loadgen::{self as load, Generator};

/// Counters are read this often, so that a crash loses little of them.
const SAMPLE_PERIOD: Duration = Duration::from_secs(1);
/// A member may still be catching up when it is first asked for its state's hash.
const COMPARE_ATTEMPTS: u32 = 3;

/// What a manifest cannot say.
#[derive(Clone, Copy)]
pub struct Tuning {
    pub warmup: Duration,
    /// Closed-loop callers for each client, in place of the workload's rate.
    pub callers: Option<u32>,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            warmup: Duration::from_secs(1),
            callers: None,
        }
    }
}

impl Cluster {
    /// Runs an experiment. Whether it passed is in the result's verdicts.
    pub async fn experiment(
        self: &Arc<Self>,
        name: &str,
        spec: &BaxosExperimentSpec,
        tuning: Tuning,
    ) -> Result<Run> {
        self.wait_ready(false).await?;
        let generator = Generator::start(self.clients(&spec.workload, tuning)?).await?;
        let (start, duration) = (generator.start, spec.workload.duration.0);
        let proposer = Arc::new(Mutex::new(String::new()));
        let remark = {
            let (cluster, proposer) = (Arc::downgrade(self), proposer.clone());
            move |member: &str| {
                let fault = cluster
                    .upgrade()
                    .and_then(|cluster| cluster.faults.upon(member));
                fault.unwrap_or_else(|| {
                    if *proposer.lock() == member {
                        "proposing"
                    } else {
                        ""
                    }
                    .to_owned()
                })
            }
        };
        let title = format!("{name} ({})", self.software.name());
        let _watch = self
            .live
            .watch(title, (start, duration), generator.meter.clone(), remark);

        let attacks =
            spec.attacks
                .iter()
                .enumerate()
                .map(|(index, TimedAttack { at, attack })| async move {
                    self.attack(
                        &format!("{name}/{index}"),
                        attack,
                        (start, start + at.0),
                        |_| {},
                    )
                    .await
                });
        let tally = async { Ok(self.tally(start, duration, &proposer).await) };
        let (measured, records, replicas) =
            tokio::try_join!(generator.finish(), try_join_all(attacks), tally)?;

        let mut run = Run {
            name: name.to_owned(),
            system: self.software.name(),
            replicas,
            ..measured
        };
        run.notes.push(self.network.describe());
        let mut idle_attacks = Vec::new();
        for (index, record) in records.into_iter().enumerate() {
            match record.refusal {
                Some(measured) if record.windows.is_empty() => {
                    let expected = format!("attacks[{index}] takes effect");
                    idle_attacks.push(Verdict {
                        expected,
                        measured,
                        passed: false,
                    });
                }
                Some(refusal) => run.notes.push(format!(
                    "A pulse of attacks[{index}] was left out: {refusal}."
                )),
                None => {}
            }
            run.windows.extend(record.windows);
        }
        match self.compare().await {
            Ok(equal) => run.consistent = Some(equal),
            Err(cause) => run.notes.push(format!(
                "The replicas' states could not be compared: {cause:#}."
            )),
        }
        run.verdicts = spec.judge(&run).into_iter().chain(idle_attacks).collect();
        Ok(run)
    }

    /// One for each region, or for each member if there are no regions.
    fn clients(&self, workload: &Workload, tuning: Tuning) -> Result<Vec<load::Options>> {
        fn place(member: &Member) -> &str {
            if member.identity.region.is_empty() {
                &member.identity.name
            } else {
                &member.identity.region
            }
        }
        let client = |(index, home): (usize, &Member)| {
            let order = self.members[index..].iter().chain(&self.members[..index]);
            let endpoints: Vec<_> = order.map(|member| member.endpoint.to_string()).collect();
            let mut flags = workload.bench_flags();
            if let Some(callers) = tuning.callers {
                flags.retain(|flag| !flag.starts_with("--rate="));
                flags.push(format!("--clients={callers}"));
            }
            flags.extend([
                format!("--endpoints={}", endpoints.join(",")),
                format!("--name={}", place(home)),
                format!("--replica={}", home.identity.name),
                format!("--warmup={}ms", tuning.warmup.as_millis()),
            ]);
            let mut options = load::Options::from_flags(flags)?;
            options.password = self.software.password();
            Ok(options)
        };
        let first = |(index, member): &(usize, &Member)| {
            *index == 0 || place(&self.members[index - 1]) != place(member)
        };
        self.members
            .iter()
            .enumerate()
            .filter(first)
            .map(client)
            .collect()
    }

    /// How much each member's counters grow during the run. Meanwhile it keeps `proposer` current.
    async fn tally(
        &self,
        start: Instant,
        duration: Duration,
        proposer: &Mutex<String>,
    ) -> Vec<Replica> {
        let blank = |Member { identity, .. }: &Member| Replica {
            name: identity.name.clone(),
            region: identity.region.clone(),
            ..Replica::default()
        };
        let mut totals: Vec<_> = self.members.iter().map(blank).collect();
        let mut previous = vec![None; totals.len()];
        let mut next = start;
        loop {
            sleep_until(next).await;
            let seen = self.observe().await;
            *proposer.lock() = proposer_of(&seen)
                .map(|index| totals[index].name.clone())
                .unwrap_or_default();
            for ((total, previous), seen) in totals.iter_mut().zip(&mut previous).zip(seen) {
                let Ok(seen) = seen else { continue };
                if let Some(before) = previous.replace(seen.counters.clone()) {
                    grow(total, before, &seen.counters);
                }
            }
            if next >= start + duration {
                return totals;
            }
            next = (next + SAMPLE_PERIOD)
                .max(Instant::now())
                .min(start + duration);
        }
    }

    async fn compare(&self) -> Result<bool> {
        self.wait_ready(false).await?;
        for _ in 1..COMPARE_ATTEMPTS {
            if let Ok(equal) = self.software.compare(&self.members).await {
                return Ok(equal);
            }
            sleep(POLL_PAUSE).await;
        }
        self.software.compare(&self.members).await
    }
}

fn grow(total: &mut Replica, before: Replica, now: &Replica) {
    let restarted = now.cpu_micros < before.cpu_micros;
    let before = if restarted {
        Replica::default()
    } else {
        before
    };
    total.choices_won += now.choices_won.saturating_sub(before.choices_won);
    total.sent_bytes += now.sent_bytes.saturating_sub(before.sent_bytes);
    total.received_bytes += now.received_bytes.saturating_sub(before.received_bytes);
    total.cpu_micros += now.cpu_micros - before.cpu_micros;
    total.memory_bytes = now.memory_bytes;
}
