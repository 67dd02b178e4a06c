//! What is measured, the most important first.

use std::{path::Path, time::Duration};

use anyhow::{Result, bail};
use baxos_crds::{
    Span,
    cluster::{BaxosCluster, Mode},
    experiment::{BaxosExperimentSpec, TimedAttack},
};
use baxos_lab::local::Manifests;
use clap::ValueEnum;
use serde_json::{Value, from_value, json};

/// The paper's five.
pub(crate) const REGIONS: [&str; 5] = [
    "us-east-1",
    "eu-west-1",
    "us-west-1",
    "ap-northeast-1",
    "ap-east-1",
];
/// The delays on the proposer, in milliseconds.
pub(crate) const SWEEP_MS: [u64; 6] = [10, 50, 150, 500, 1000, 4000];
/// Those of them that are measured on every system.
pub(crate) const MAIN_DELAYS_MS: [u64; 2] = [500, 4000];
/// Requests a second from each of five regions. The first is the paper's usual load.
pub(crate) const RATES: [u32; 5] = [2500, 20_000, 40_000, 80_000, 160_000];
/// Numbers of replicas.
pub(crate) const SIZES: [u32; 4] = [3, 5, 7, 9];
/// Divisible by every size, so that each size gets the same load in all.
const YCSB_RATE: u32 = 3150;
/// Requests outstanding in all, which is divisible in the same way.
const YCSB_CALLERS: u32 = 6300;

/// What a case is measured on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum System {
    Cooperative,
    /// Tuned for the WAN, with its best leader
    Etcd,
    /// With the default election timeout, and its best leader
    #[value(name = "etcd-1s")]
    EtcdDefault,
    /// Tuned for the WAN, with its worst leader
    EtcdWorst,
    MultiPaxos,
    Paper,
}

impl System {
    /// On the command line, and in the names of files.
    pub(crate) fn key(self) -> String {
        self.to_possible_value()
            .expect("none is skipped")
            .get_name()
            .to_owned()
    }

    /// As the page names it.
    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Cooperative => "Cooperative",
            Self::Etcd => "etcd",
            Self::EtcdDefault => "etcd, 1 s timeout",
            Self::EtcdWorst => "etcd, worst leader",
            Self::MultiPaxos => "MultiPaxos",
            Self::Paper => "Paper",
        }
    }

    /// `None` for etcd.
    pub(crate) fn mode(self) -> Option<Mode> {
        match self {
            Self::Cooperative => Some(Mode::Cooperative),
            Self::MultiPaxos => Some(Mode::MultiPaxos),
            Self::Paper => Some(Mode::Paper),
            Self::Etcd | Self::EtcdDefault | Self::EtcdWorst => None,
        }
    }
}

use System::{Cooperative, Etcd, EtcdDefault, EtcdWorst, MultiPaxos, Paper};

// The systems on which each kind of case is measured.
pub(crate) const QUIET: &[System] = &[Cooperative, Etcd, EtcdWorst, MultiPaxos, Paper];
pub(crate) const ATTACKED: &[System] = &[Cooperative, Etcd, EtcdDefault, MultiPaxos, Paper];
pub(crate) const COMPARED: &[System] = &[Cooperative, Etcd, MultiPaxos, Paper];
pub(crate) const RIVALS: &[System] = &[Cooperative, Etcd];
pub(crate) const MODES: &[System] = &[Cooperative, MultiPaxos, Paper];
pub(crate) const OURS: &[System] = &[Cooperative];
/// Those that keep many choices in flight.
const FAST_MODES: &[System] = &[Cooperative, MultiPaxos];

/// One cluster under one load, and what is done to it.
#[derive(Clone)]
pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) systems: Vec<System>,
    pub(crate) cluster: BaxosCluster,
    pub(crate) experiment: BaxosExperimentSpec,
    /// Closed-loop callers for each client.
    pub(crate) callers: Option<u32>,
    /// The region that is made to propose first.
    pub(crate) first_winner: Option<&'static str>,
    /// It waits on the emulated network, not on the CPU, so it may share the machine.
    pub(crate) light: bool,
}

impl Case {
    fn new(
        name: &str,
        systems: &[System],
        cluster: BaxosCluster,
        experiment: BaxosExperimentSpec,
    ) -> Self {
        Self {
            name: name.to_owned(),
            systems: systems.to_vec(),
            cluster,
            experiment,
            callers: None,
            first_winner: None,
            light: false,
        }
    }

    /// The one cluster and the one experiment of a manifest, under its own name and in its own
    /// mode.
    pub(crate) fn read(file: &Path) -> Result<Self> {
        let manifests = Manifests::read(&[file.to_owned()])?;
        let ([cluster], [experiment]) = (&manifests.clusters[..], &manifests.experiments[..])
        else {
            bail!(
                "{} must have one cluster and one experiment",
                file.display()
            );
        };
        let cluster = cluster.resource.clone();
        let experiment = experiment.resource.clone();

        let system = match cluster.spec.consensus.mode {
            Mode::Cooperative => Cooperative,
            Mode::MultiPaxos => MultiPaxos,
            Mode::Paper => Paper,
        };
        let name = experiment.metadata.name.unwrap_or_default();
        Ok(Self::new(&name, &[system], cluster, experiment.spec))
    }

    /// A manifest in `examples/`, shortened to `seconds`.
    fn example(name: &str, file: &str, systems: &[System], seconds: u64) -> Result<Self> {
        let mut case = Self::read(&Path::new("examples").join(file))?;
        case.name = name.to_owned();
        case.systems = systems.to_vec();
        case.scale_to(Duration::from_secs(seconds));
        Ok(case)
    }

    /// Key-value load, with 256 B values over 1,000 keys.
    fn kv(name: &str, systems: &[System], cluster: Value, workload: Value) -> Result<Self> {
        let cluster = BaxosCluster::new("bench", from_value(cluster)?);
        let experiment = from_value(json!({"cluster": "bench", "workload": workload}))?;
        Ok(Self::new(name, systems, cluster, experiment))
    }

    /// Five regions, without an attack.
    fn wan(name: &str, systems: &[System], request: Request) -> Result<Self> {
        let regions = REGIONS.map(|name| json!({"name": name}));
        let experiments = json!({"enabled": true, "wan": "aws"});
        let cluster = json!({"replicas": 5, "regions": regions, "experiments": experiments});
        let workload = json!({"rate": 200, "duration": "6s", "kv": request.load()});

        let mut case = Self::kv(name, systems, cluster, workload)?;
        case.light = true;
        Ok(case)
    }

    /// Puts in five regions, until the attack ends.
    fn attacked(name: &str, systems: &[System], attack: Value) -> Result<Self> {
        let timed: TimedAttack = from_value(attack)?;
        let mut case = Self::wan(name, systems, Request::Put)?;
        case.experiment.workload.duration = Span(timed.at.0 + timed.attack.duration.0);
        case.experiment.attacks.push(timed);
        Ok(case)
    }

    /// Three replicas with nothing between them. With `callers`, each client keeps that many
    /// requests outstanding.
    fn loopback(
        name: &str,
        systems: &[System],
        request: Request,
        callers: Option<u32>,
    ) -> Result<Self> {
        let workload = json!({"rate": 1000, "duration": "6s", "kv": request.load()});
        let mut case = Self::kv(name, systems, json!({"replicas": 3}), workload)?;
        case.callers = callers;
        Ok(case)
    }

    /// Whether a word on the command line is its name, or the start of that up to a hyphen.
    pub(crate) fn answers_to(&self, word: &str) -> bool {
        self.name == word || self.name.starts_with(&format!("{word}-"))
    }

    /// Stretches or shrinks the whole timeline, but not the pulses.
    pub(crate) fn scale_to(&mut self, duration: Duration) {
        let factor = duration.div_duration_f64(self.experiment.workload.duration.0);
        let scale = |span: Span| Span::from_millis(span.0.mul_f64(factor).as_millis() as u64);

        self.experiment.workload.duration = Span(duration);
        for timed in &mut self.experiment.attacks {
            timed.at = scale(timed.at);
            timed.attack.duration = scale(timed.attack.duration);
        }
    }
}

#[derive(Clone, Copy)]
enum Request {
    Put,
    Get,
}

impl Request {
    fn load(self) -> Value {
        match self {
            Self::Put => json!({"readPercent": 0}),
            Self::Get => json!({"readPercent": 100}),
        }
    }
}

/// Three pulses of 4 s in every 5 on `victims` replicas, the proposer first. `fault` is a map with
/// one field.
fn pulses(victims: u8, mut fault: Value) -> Value {
    fault["at"] = json!("1s");
    fault["duration"] = json!("15s");
    fault["pulse"] = json!({"active": "4s", "idle": "1s"});
    fault["target"] = json!({"proposer": {"count": victims}});
    fault
}

fn delay(millis: u64) -> Value {
    json!({"delay": {"latency": Span::from_millis(millis)}})
}

/// The name of the case in which the proposer is delayed by this much.
pub(crate) fn delay_case(millis: u64) -> String {
    let latency = Span::from_millis(millis);
    if MAIN_DELAYS_MS.contains(&millis) {
        format!("attack-{latency}")
    } else {
        format!("sweep-{latency}")
    }
}

/// What all regions offer together, if each offers `rate`.
pub(crate) fn total_rate(rate: u32) -> u32 {
    rate * REGIONS.len() as u32
}

/// The name of the case in which each region offers this rate.
pub(crate) fn rate_case(rate: u32) -> String {
    format!("paper-rate-{}", total_rate(rate))
}

/// Reads manifests, so it must run at the top of the repository.
pub(crate) fn all() -> Result<Vec<Case>> {
    Ok([
        five_regions()?,
        loopback()?,
        variations()?,
        paper()?,
        ycsb()?,
    ]
    .concat())
}

fn five_regions() -> Result<Vec<Case>> {
    let loss = json!({"loss": {"percent": 30}});
    let crash = json!({"at": "2s", "duration": "10s", "target": {"proposer": {}}, "crash": {}});
    Ok(vec![
        Case::attacked(&delay_case(4000), ATTACKED, pulses(1, delay(4000)))?,
        Case::wan("quiet-put", QUIET, Request::Put)?,
        Case::wan("quiet-get", QUIET, Request::Get)?,
        Case::attacked(&delay_case(500), ATTACKED, pulses(1, delay(500)))?,
        Case::attacked("attack-loss", ATTACKED, pulses(1, loss))?,
        Case::attacked("attack-kill", ATTACKED, crash)?,
    ])
}

fn loopback() -> Result<Vec<Case>> {
    let mut single = Case::loopback("loopback-one", RIVALS, Request::Put, Some(1))?;
    // A region has one client, however many replicas it has.
    single.cluster.spec.regions = from_value(json!([{"name": "here"}]))?;
    Ok(vec![
        Case::loopback("loopback-put", COMPARED, Request::Put, Some(300))?,
        Case::loopback("loopback-get", RIVALS, Request::Get, Some(300))?,
        single,
        Case::loopback("loopback-memory", RIVALS, Request::Put, None)?,
    ])
}

/// Of the cases in five regions: other first winners, and other delays.
fn variations() -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for region in REGIONS {
        let mut case = Case::wan(&format!("first-{region}"), OURS, Request::Put)?;
        case.first_winner = Some(region);
        cases.push(case);
    }

    for millis in SWEEP_MS {
        if !MAIN_DELAYS_MS.contains(&millis) {
            let attack = pulses(1, delay(millis));
            cases.push(Case::attacked(&delay_case(millis), RIVALS, attack)?);
        }
    }
    let inbound = json!({"delay": {"latency": "4s", "direction": "Ingress"}});
    cases.push(Case::attacked("sweep-ingress", RIVALS, pulses(1, inbound))?);
    cases.push(Case::attacked("sweep-two", RIVALS, pulses(2, delay(4000)))?);
    Ok(cases)
}

fn paper() -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for rate in RATES {
        let systems = if rate <= RATES[1] { MODES } else { FAST_MODES };
        let mut case = Case::example(&rate_case(rate), "paper/throughput.yaml", systems, 5)?;
        case.experiment.workload.rate = rate;
        cases.push(case);
    }

    let bandwidth = Case::example("paper-bandwidth", "paper/bandwidth.yaml", MODES, 5)?;
    cases.push(bandwidth);

    for attack in ["delay", "crash"] {
        let file = format!("experiments/{attack}.yaml");
        let mut case = Case::example(&format!("paper-{attack}"), &file, MODES, 30)?;
        case.light = true;
        cases.push(case);
    }
    Ok(cases)
}

fn ycsb() -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for (name, callers) in [("paper-ycsb", None), ("paper-peak", Some(YCSB_CALLERS))] {
        for size in SIZES {
            let mut case = Case::example(&format!("{name}-{size}"), "paper/ycsb.yaml", OURS, 5)?;
            case.cluster.spec.replicas = size;
            case.experiment.workload.rate = YCSB_RATE / size;
            case.callers = callers.map(|all| all / size);
            cases.push(case);
        }
    }
    Ok(cases)
}
