//! What is measured, the most important first.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};
use baxos_crds::{
    Span,
    cluster::{BaxosCluster, Mode},
    experiment::BaxosExperimentSpec,
};
use baxos_lab::local::Manifests;
use clap::ValueEnum;
use serde_json::{Value, json};

pub(crate) const REGIONS: [&str; 5] = [
    "us-east-1",
    "eu-west-1",
    "us-west-1",
    "ap-northeast-1",
    "ap-east-1",
];
pub(crate) const SWEEP: [(&str, u32); 6] = [
    ("10ms", 10),
    ("50ms", 50),
    ("150ms", 150),
    ("500ms", 500),
    ("1s", 1000),
    ("4s", 4000),
];
/// Requests a second from each of five regions. The first is the paper's usual load.
pub(crate) const RATES: [u32; 5] = [2500, 20_000, 40_000, 80_000, 160_000];
pub(crate) const SIZES: [u32; 4] = [3, 5, 7, 9];
/// Divisible by every size, so that each size gets the same load in all.
const YCSB_RATE: u32 = 3150;
const YCSB_CALLERS: u32 = 6300;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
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
pub(crate) const QUIET: &[System] = &[Cooperative, Etcd, EtcdWorst, MultiPaxos, Paper];
pub(crate) const ATTACKED: &[System] = &[Cooperative, Etcd, EtcdDefault, MultiPaxos, Paper];
pub(crate) const FOUR: &[System] = &[Cooperative, Etcd, MultiPaxos, Paper];
pub(crate) const RIVALS: &[System] = &[Cooperative, Etcd];
pub(crate) const MODES: &[System] = &[Cooperative, MultiPaxos, Paper];
pub(crate) const TWO_MODES: &[System] = &[Cooperative, MultiPaxos];

#[derive(Clone)]
pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) systems: &'static [System],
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
        systems: &'static [System],
        cluster: BaxosCluster,
        experiment: BaxosExperimentSpec,
    ) -> Self {
        Self {
            name: name.to_owned(),
            systems,
            cluster,
            experiment,
            callers: None,
            first_winner: None,
            light: false,
        }
    }

    /// The one cluster and the one experiment of a manifest in `examples/`.
    fn read(name: &str, file: &str, systems: &'static [System]) -> Result<Self> {
        let mut manifests = Manifests::read(&[Path::new("examples").join(file)])?;
        let cluster = manifests
            .clusters
            .pop()
            .with_context(|| format!("{file} has no cluster"))?
            .resource;
        let experiment = manifests
            .experiments
            .pop()
            .with_context(|| format!("{file} has no experiment"))?
            .resource
            .spec;
        Ok(Self::new(name, systems, cluster, experiment))
    }

    /// Key-value load, with 256 B values over 1,000 keys.
    fn kv(
        name: &str,
        systems: &'static [System],
        cluster: Value,
        workload: Value,
        attacks: Value,
    ) -> Result<Self> {
        let cluster = BaxosCluster::new("bench", serde_json::from_value(cluster)?);
        let experiment = serde_json::from_value(
            json!({"cluster": "bench", "workload": workload, "attacks": attacks}),
        )?;
        Ok(Self::new(name, systems, cluster, experiment))
    }

    fn wan(
        name: &str,
        systems: &'static [System],
        reads: u8,
        seconds: u32,
        attacks: Value,
    ) -> Result<Self> {
        let regions = REGIONS.map(|name| json!({"name": name}));
        let cluster = json!({"replicas": 5, "regions": regions, "experiments": {"enabled": true, "wan": "aws"}});
        let workload =
            json!({"rate": 200, "duration": format!("{seconds}s"), "kv": {"readPercent": reads}});
        Ok(Self {
            light: true,
            ..Self::kv(name, systems, cluster, workload, attacks)?
        })
    }

    /// Pulses of 4 s in every 5 on `victims` replicas, the proposer first.
    fn pulsed(
        name: &str,
        systems: &'static [System],
        victims: u8,
        (kind, fault): (&str, Value),
    ) -> Result<Self> {
        let attack = json!({
            "at": "1s", "duration": "15s", "pulse": {"active": "4s", "idle": "1s"},
            "target": {"proposer": {"count": victims}}, kind: fault,
        });
        Self::wan(name, systems, 0, 16, json!([attack]))
    }

    fn loopback(
        name: &str,
        systems: &'static [System],
        reads: u8,
        callers: Option<u32>,
    ) -> Result<Self> {
        let workload = json!({"rate": 1000, "duration": "6s", "kv": {"readPercent": reads}});
        Ok(Self {
            callers,
            ..Self::kv(name, systems, json!({"replicas": 3}), workload, json!([]))?
        })
    }

    /// Stretches or shrinks the whole timeline, but not the pulses.
    pub(crate) fn lasting(mut self, duration: Duration) -> Self {
        let factor = duration.div_duration_f64(self.experiment.workload.duration.0);
        let scale = |span: Span| Span::from_millis(span.0.mul_f64(factor).as_millis() as u64);
        self.experiment.workload.duration = Span(duration);
        for timed in &mut self.experiment.attacks {
            (timed.at, timed.attack.duration) = (scale(timed.at), scale(timed.attack.duration));
        }
        self
    }
}

/// The case in which each region offers this rate.
pub(crate) fn rate_case(rate: u32) -> String {
    format!("paper-rate-{}", 5 * rate)
}

/// Reads manifests, so it must run at the top of the repository.
pub(crate) fn all() -> Result<Vec<Case>> {
    let delay = |latency: &str, direction: &str| {
        ("delay", json!({"latency": latency, "direction": direction}))
    };
    let crash = json!([{"at": "2s", "duration": "10s", "target": {"proposer": {}}, "crash": {}}]);
    let mut single = Case::loopback("loopback-one", RIVALS, 0, Some(1))?;
    // A region has one client, however many replicas it has.
    single.cluster.spec.regions = serde_json::from_value(json!([{"name": "here"}]))?;
    let mut cases = vec![
        Case::pulsed("attack-4s", ATTACKED, 1, delay("4s", "Egress"))?,
        Case::wan("quiet-put", QUIET, 0, 6, json!([]))?,
        Case::wan("quiet-get", QUIET, 100, 6, json!([]))?,
        Case::pulsed("attack-500ms", ATTACKED, 1, delay("500ms", "Egress"))?,
        Case::pulsed("attack-loss", ATTACKED, 1, ("loss", json!({"percent": 30})))?,
        Case::wan("attack-kill", ATTACKED, 0, 12, crash)?,
        Case::loopback("loopback-put", FOUR, 0, Some(300))?,
        Case::loopback("loopback-get", RIVALS, 100, Some(300))?,
        single,
        Case::loopback("loopback-memory", RIVALS, 0, None)?,
    ];
    for region in REGIONS {
        let case = Case::wan(&format!("first-{region}"), &[Cooperative], 0, 6, json!([]))?;
        cases.push(Case {
            first_winner: Some(region),
            ..case
        });
    }
    for (latency, _) in SWEEP
        .into_iter()
        .filter(|(latency, _)| !["500ms", "4s"].contains(latency))
    {
        cases.push(Case::pulsed(
            &format!("sweep-{latency}"),
            RIVALS,
            1,
            delay(latency, "Egress"),
        )?);
    }
    cases.push(Case::pulsed(
        "sweep-ingress",
        RIVALS,
        1,
        delay("4s", "Ingress"),
    )?);
    cases.push(Case::pulsed("sweep-two", RIVALS, 2, delay("4s", "Egress"))?);

    for rate in RATES {
        let systems = if rate <= RATES[1] { MODES } else { TWO_MODES };
        let mut case = Case::read(&rate_case(rate), "paper/throughput.yaml", systems)?;
        case.experiment.workload.rate = rate;
        cases.push(case.lasting(Duration::from_secs(5)));
    }
    cases.push(
        Case::read("paper-bandwidth", "paper/bandwidth.yaml", MODES)?
            .lasting(Duration::from_secs(5)),
    );
    for (name, file) in [
        ("paper-delay", "experiments/delay.yaml"),
        ("paper-crash", "experiments/crash.yaml"),
    ] {
        cases.push(Case {
            light: true,
            ..Case::read(name, file, MODES)?.lasting(Duration::from_secs(30))
        });
    }
    for (name, callers) in [("paper-ycsb", None), ("paper-peak", Some(YCSB_CALLERS))] {
        for size in SIZES {
            let mut case =
                Case::read(&format!("{name}-{size}"), "paper/ycsb.yaml", &[Cooperative])?;
            case.cluster.spec.replicas = size;
            case.experiment.workload.rate = YCSB_RATE / size;
            cases.push(Case {
                callers: callers.map(|all| all / size),
                ..case.lasting(Duration::from_secs(5))
            });
        }
    }
    Ok(cases)
}
