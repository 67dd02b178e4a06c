//! Every experiment in `examples/`, with its `expect:` block as shipped.
//!
//! Only the rate and the timeline are cut down, so that a dev build on a small machine waits on the
//! emulated network and not on the CPU. That leaves limits on latency and on shares as hard to meet
//! as the network makes them. A floor on throughput would fail here, and needs a test of its own on
//! a release build.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};
use baxos_crds::results::{Run, Scope};
use baxos_e2e::{Cmd, baxos, repository};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{benchmarks, local, read_result};

/// Requests a second from each of five regions.
const RATE: u32 = 20;
/// With an attack, three pulses. It starts at once, since the warm-up has settled the cluster.
const ATTACK_DURATION: &str = "14s";
/// Without, enough requests for a p99 to rest on ten of them.
const QUIET_DURATION: &str = "10s";
/// An example that expects nothing only has to run.
const UNJUDGED_DURATION: &str = "1s";

/// One manifest with a cluster and an experiment, cut down.
struct Example {
    file: String,
    cluster: Value,
    experiment: Value,
}

impl Example {
    /// `file` is relative to the top of the repository.
    fn read(file: &str) -> Result<Self> {
        let documents = serde_saphyr::from_multiple(&fs::read_to_string(repository(file))?)?;
        let [cluster, mut experiment]: [Value; 2] = documents
            .try_into()
            .ok()
            .with_context(|| format!("{file} is not one cluster and one experiment"))?;

        experiment["metadata"]["name"] = json!("example");
        let spec = &mut experiment["spec"];
        let mut duration = match spec.get("expect") {
            Some(_) => QUIET_DURATION,
            None => UNJUDGED_DURATION,
        };
        if let Some(Value::Array(attacks)) = spec.get_mut("attacks") {
            duration = ATTACK_DURATION;
            for attack in attacks {
                attack["at"] = json!("0s");
                attack["duration"] = json!(duration);
            }
        }
        spec["workload"]["rate"] = json!(RATE);
        spec["workload"]["duration"] = json!(duration);
        Ok(Self {
            file: file.to_owned(),
            cluster,
            experiment,
        })
    }

    /// All of them but the demo, which has its own test and no expectations.
    async fn all() -> Result<Vec<Self>> {
        let search = Cmd::new("grep").words("-rl --include=*.yaml BaxosExperiment examples");
        let mut examples = Vec::new();
        for file in search.await?.lines() {
            let expects = fs::read_to_string(repository(file))?.contains("expect:");
            if expects || file != "examples/demo.yaml" {
                examples.push(Self::read(file)?);
            }
        }
        Ok(examples)
    }

    fn manifest(&self) -> String {
        format!("{}\n---\n{}", self.cluster, self.experiment)
    }

    fn kind(&self) -> Kind {
        let Some(attacks) = self.experiment["spec"]["attacks"].as_array() else {
            return Kind::Quiet;
        };
        if attacks.iter().any(|attack| attack["loss"].is_object()) {
            Kind::Lossy
        } else {
            Kind::Attacked
        }
    }

    /// Fails if the runner does, which it does for any verdict that is not met.
    async fn run(&self, scratch: &Path) -> Result<Run> {
        if self.kind() != Kind::Lossy {
            let local = local(scratch, &self.manifest())?;
            local.words("--results .").await?;
            return read_result(scratch, "example");
        }

        let manifest = scratch.join("manifest.yaml");
        fs::write(&manifest, self.manifest())?;
        let run = benchmarks()?.arg("--manifest").arg(manifest);
        run.arg("--results").arg(scratch).await?;
        read_result(scratch, "manifest-example.cooperative.1")
    }
}

/// Each kind has a test, so that they run side by side.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Quiet,
    Attacked,
    /// `baxos local` cannot drop packets, so the benchmarks' network does.
    Lossy,
}

async fn expectations_are_met(kind: Kind) -> Result<()> {
    let mut examples = Example::all().await?;
    examples.retain(|example| example.kind() == kind);
    ensure!(!examples.is_empty(), "no example is {kind:?}");

    for example in examples {
        let file = &example.file;
        let scratch = TempDir::new()?;
        let run = example.run(scratch.path()).await.context(file.clone())?;
        println!("{file}: {:#?}", run.verdicts);

        // Beside those on the expectations, there is a verdict on the states and one on each
        // attack.
        let count = |list: &str| {
            example.experiment["spec"][list]
                .as_array()
                .map_or(0, Vec::len)
        };
        assert!(
            run.verdicts.len() > count("expect") + count("attacks"),
            "{file}"
        );
        assert!(run.passed(), "{file}");
        assert_eq!(run.consistent, Some(true), "{file}");
        assert_eq!(run.clients.len(), 5, "{file}");
        assert_eq!(run.windows.is_empty(), kind == Kind::Quiet, "{file}");
        let summary = run.summary(Scope::All);
        assert!(summary.requests() > summary.total.failed, "{file}");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn the_examples_without_an_attack_meet_their_expectations() -> Result<()> {
    expectations_are_met(Kind::Quiet).await
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn the_examples_with_a_delay_or_a_crash_meet_their_expectations() -> Result<()> {
    expectations_are_met(Kind::Attacked).await
}

#[tokio::test]
#[ignore = "needs root: run `make test`"]
async fn the_examples_with_loss_meet_their_expectations_on_real_packets() -> Result<()> {
    let locally = baxos("local -f examples/experiments/loss.yaml");
    let refusal = locally.refusal().await?;
    assert!(refusal.contains("cannot emulate packet loss"), "{refusal}");

    expectations_are_met(Kind::Lossy).await
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn multi_paxos_misses_the_expectation_of_the_delay_example_and_nothing_else() -> Result<()> {
    let mut example = Example::read("examples/experiments/delay.yaml")?;
    example.cluster["spec"]["consensus"]["mode"] = json!("MultiPaxos");
    let scratch = TempDir::new()?;

    let local = local(scratch.path(), &example.manifest())?;
    let refusal = local.words("--results .").refusal().await?;

    assert!(refusal.contains("not every expectation"), "{refusal}");
    let run = read_result(scratch.path(), "example")?;
    let mut missed = run.verdicts;
    missed.retain(|verdict| !verdict.passed);
    assert!(
        missed.len() == 1 && missed[0].expected.starts_with("other clients under attack"),
        "{missed:?}"
    );
    Ok(())
}
