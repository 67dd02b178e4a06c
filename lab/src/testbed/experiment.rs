//! An experiment on a testbed. It starts the clients and the attacks and watches the members;
//! `baxos-experiment` says what to start, and judges.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use baxos_crds::experiment::{BaxosExperimentSpec, LARGEST_PAYLOAD_BYTES, Workload};
use baxos_experiment::{
    clients,
    counters::{Reading, Sample},
    verdicts::{self, Findings},
};
use baxos_loadgen::{self as loadgen, Generator, console::Watch};
use baxos_results::Run;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::{AttackOrder, Cluster, OnExit, POLL_PAUSE};

/// Counters are read this often, so that a crash loses little of them.
const SAMPLE_PERIOD: Duration = Duration::from_secs(1);
/// A member may still be catching up when it is first asked for its state's hash.
const COMPARE_ATTEMPTS: u32 = 3;

// The load generator must take every workload that a manifest may give.
const _: () = assert!(LARGEST_PAYLOAD_BYTES <= loadgen::MAX_PAYLOAD_BYTES);

/// How a benchmark departs from the client plan. The default is the plan as it is.
#[derive(Clone, Copy, Default)]
pub struct Tuning {
    /// In place of the plan's.
    pub warmup: Option<Duration>,
    /// Closed-loop callers for each client, in place of the workload's rate.
    pub callers: Option<u32>,
    /// Added to each client's seed, so that repeats draw other arrivals.
    pub seed_offset: u64,
}

/// The name of the member that was proposing at the latest sample.
type Proposer = Arc<Mutex<Option<String>>>;

impl Cluster {
    /// Runs an experiment. Whether it passed is in the result's verdicts.
    pub async fn experiment(
        self: &Arc<Self>,
        name: &str,
        spec: &BaxosExperimentSpec,
        tuning: Tuning,
    ) -> Result<Run> {
        self.wait_ready(OnExit::KeepWaiting).await?;
        let generator = Generator::start(self.clients(&spec.workload, tuning)?).await?;
        let start = generator.start;
        let end = start + spec.workload.duration.0;

        let proposer = Proposer::default();
        let _progress = self.show_progress(name, &generator, proposer.clone());

        let attacks = spec.attacks.iter().enumerate().map(|(index, timed)| {
            self.attack(AttackOrder {
                name: format!("{name}/{index}"),
                attack: &timed.attack,
                origin: start,
                due: start + timed.at.0,
                give_up: end,
                announce: &|_| {},
            })
        });
        let samples = async { Ok(self.sample_between(start, end, &proposer).await) };
        let (mut run, attacks, samples) =
            tokio::try_join!(generator.finish(), try_join_all(attacks), samples)?;

        run.name = name.to_owned();
        run.system = self.software.name();
        run.notes.push(self.network.describe());
        let findings = Findings {
            // The clients are one generator, whose failure has ended the experiment above.
            client_failures: Vec::new(),
            attacks,
            samples,
            consistent: self.compare().await.map_err(|cause| format!("{cause:#}")),
            emulated_wan: self.wan.is_some(),
        };
        Ok(verdicts::conclude(spec, run, findings))
    }

    fn clients(&self, workload: &Workload, tuning: Tuning) -> Result<Vec<loadgen::Options>> {
        let endpoint = |position: usize| self.members[position].endpoint.to_string();

        let mut clients = Vec::new();
        for mut plan in clients::plan(&self.identities(), self.wan.as_ref()) {
            plan.warmup = tuning.warmup.unwrap_or(plan.warmup);
            plan.seed += tuning.seed_offset;
            let mut flags = plan.flags(workload, endpoint);
            if let Some(callers) = tuning.callers {
                flags.retain(|flag| !flag.starts_with("--rate="));
                flags.push(format!("--clients={callers}"));
            }

            let mut options = loadgen::Options::from_flags(flags)?;
            options.password = self.software.password();
            clients.push(options);
        }
        Ok(clients)
    }

    /// A live table that says, beside each client, whether its replica is under attack or
    /// proposing.
    fn show_progress(
        self: &Arc<Self>,
        name: &str,
        generator: &Generator,
        proposer: Proposer,
    ) -> Watch {
        // The table's task must not keep the processes alive.
        let cluster = Arc::downgrade(self);
        let remark = move |member: &str| {
            let fault = cluster.upgrade().and_then(|it| it.faults.describe(member));
            match fault {
                Some(fault) => fault,
                None if proposer.lock().as_deref() == Some(member) => "proposing".to_owned(),
                None => String::new(),
            }
        };
        let title = format!("{name} ({})", self.software.name());
        self.live.watch(title, generator, remark)
    }

    /// Reads the members' counters at both ends and in between. Meanwhile it keeps `proposer`
    /// current.
    async fn sample_between(
        &self,
        start: Instant,
        end: Instant,
        proposer: &Proposer,
    ) -> Vec<Sample> {
        let mut samples = Vec::new();
        let mut next = start;
        loop {
            sleep_until(next).await;
            samples.push(self.sample(proposer).await);
            if next >= end {
                return samples;
            }
            next = (next + SAMPLE_PERIOD).max(Instant::now()).min(end);
        }
    }

    async fn sample(&self, proposer: &Proposer) -> Sample {
        let pids: Vec<_> = (0..self.members.len()).map(|it| self.pid(it)).collect();
        let observations = self.observe().await;
        *proposer.lock() = self.view(&observations).proposer;

        let mut sample = Sample::new();
        for (position, observation) in observations.into_iter().enumerate() {
            let (Ok(observation), Some(pid)) = (observation, pids[position]) else {
                continue;
            };
            let identity = &self.members[position].identity;
            let mut counters = observation.counters;
            counters.name.clone_from(&identity.name);
            counters.region.clone_from(&identity.region);

            let process = pid.to_string();
            sample.insert(identity.name.clone(), Reading { process, counters });
        }
        sample
    }

    async fn compare(&self) -> Result<bool> {
        self.wait_ready(OnExit::KeepWaiting).await?;
        for _ in 1..COMPARE_ATTEMPTS {
            if let Ok(equal) = self.software.compare(&self.members).await {
                return Ok(equal);
            }
            sleep(POLL_PAUSE).await;
        }
        self.software.compare(&self.members).await
    }
}
