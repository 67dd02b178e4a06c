//! The paper's claim, end to end: its attack stalls a leader's cluster, and not ours.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Namespace, baxos, eventually, in_namespace};
use serde_json::{Value, json};

use crate::lab::{Witness, inject, restarts, wait_measured, wait_status};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn the_pulsed_delay_stalls_multi_paxos_but_not_cooperative() -> Result<()> {
    in_namespace("paper", async |ns| {
        ns.install_operator("").await?;
        let (leader, cooperative) = tokio::try_join!(
            run(ns, "leader", "MultiPaxos"),
            run(ns, "baxos", "Cooperative")
        )?;
        println!("{}", ns.kubectl("get baxosexperiments,baxosattacks").await?);

        ensure!(cooperative["phase"] == "Passed", "{cooperative:#}");
        ensure!(
            leader["phase"] == "Failed" && share_in_time(&leader)? < 50.0,
            "{leader:#}"
        );
        let checks = leader["checks"].as_array().context("no checks")?;
        ensure!(
            checks[1..]
                .iter()
                .all(|check| check.as_str().is_some_and(|it| it.starts_with("met"))),
            "{leader:#}"
        );

        ns.kubectl("delete baxoscluster leader --wait=false")
            .await?;
        results_outlive_the_pods(ns).await?;
        deleting_the_attack_restores_the_round_trips(ns).await
    })
    .await
}

/// Runs the paper's delay experiment, shortened and at a rate that suits a small machine, but with
/// its expectation as shipped. Gives its final status.
async fn run(ns: &Namespace, name: &str, mode: &str) -> Result<Value> {
    let example = ns
        .kubectl("create --dry-run=client -o json -f examples/experiments/delay.yaml")
        .await?;
    let documents = serde_json::Deserializer::from_str(&example).into_iter::<Value>();
    let specs = documents
        .map(|document| Ok(document?["spec"].take()))
        .collect::<Result<Vec<_>>>()?;
    let [mut cluster, mut experiment] = <[Value; 2]>::try_from(specs)
        .ok()
        .context("not two documents")?;
    cluster["consensus"]["mode"] = mode.into();
    experiment["cluster"] = name.into();
    experiment["workload"]["rate"] = 20.into();
    experiment["workload"]["duration"] = "20s".into();
    experiment["attacks"][0]["at"] = "4s".into();
    experiment["attacks"][0]["duration"] = "14s".into();
    ns.apply_cluster(name, cluster).await?;
    ns.apply_resource("BaxosExperiment", name, experiment)
        .await?;
    ns.wait_ready(name).await?;
    let status = ns
        .wait_condition(&format!("baxosexperiment/{name}"), "Finished", true)
        .await?["status"]
        .take();
    println!("{mode}: {:#}", status["checks"]);
    Ok(status)
}

/// The percentage in a first check such as
/// `NOT MET: other clients under attack: 90% within 1000 ms (4.00%)`.
fn share_in_time(status: &Value) -> Result<f64> {
    let measured = status["checks"][0]
        .as_str()
        .and_then(|check| check.rsplit_once('(')?.1.strip_suffix("%)"));
    Ok(measured
        .with_context(|| format!("no share in {status:#}"))?
        .parse()?)
}

async fn results_outlive_the_pods(ns: &Namespace) -> Result<()> {
    eventually("the clients' pods to go", async || {
        let left = ns
            .kubectl("get pods -o name -l baxos.dev/experiment")
            .await?;
        ensure!(left.is_empty(), "{left}");
        Ok(())
    })
    .await?;
    let stored = ns.get("configmap/baxos-result").await?;
    let text = stored["data"]["result.json"]
        .as_str()
        .context("no result")?;
    let result: Value = serde_json::from_str(text)?;
    let length = |list: &str| result[list].as_array().map_or(0, Vec::len);
    ensure!(
        length("clients") == 5 && length("replicas") == 5 && length("windows") > 0,
        "{result}"
    );

    let page = tempfile::NamedTempFile::new()?;
    let report = baxos("report --experiment baxos --experiment leader --namespace").arg(ns.name());
    report.arg("--output").arg(page.path()).await?;
    let page = std::fs::read_to_string(page)?;
    ensure!(
        ["Cooperative", "MultiPaxos", "ap-east-1"]
            .iter()
            .all(|word| page.contains(word))
    );
    Ok(())
}

async fn deleting_the_attack_restores_the_round_trips(ns: &Namespace) -> Result<()> {
    let pods = ns.pods("baxos").await?;
    let pod = |name: &str| {
        pods.iter()
            .find(|pod| pod.name == name)
            .with_context(|| format!("no pod {name}"))
    };
    let witness = Witness::join(ns, pod("baxos-us-east-1-0")?).await?;
    // From the built-in table: half of each direction's cell.
    let normal = [
        ("eu-west-1", 70),
        ("us-west-1", 64),
        ("ap-northeast-1", 150),
        ("ap-east-1", 198),
    ];
    for (region, millis) in normal {
        witness
            .expect(pod(&format!("baxos-{region}-0"))?, millis)
            .await?;
    }

    let attack = json!({
        "cluster": "baxos",
        "target": {"proposer": {}},
        "delay": {"latency": "4s"},
        "pulse": {"active": "4s", "idle": "1s"},
        "duration": "10m",
    });
    inject(ns, "pulsed", attack).await?;
    wait_measured(ns, "pulsed", 4000).await?;
    wait_status(ns, "baxosattack/pulsed", |status| {
        status["pulses"][1]["injected"] == true
    })
    .await?;
    ns.kubectl("delete baxosattack pulsed").await?;
    // At the first attempt, whoever the last victim was.
    for (region, _) in normal {
        let round_trip = witness
            .round_trip(pod(&format!("baxos-{region}-0"))?, 3)
            .await?;
        ensure!(
            round_trip.is_some_and(|it| it < Duration::from_secs(2)),
            "{region} is at {round_trip:?}"
        );
    }
    witness.expect(pod("baxos-eu-west-1-0")?, 70).await?;
    ensure!(
        ns.pods("baxos").await?.iter().map(restarts).sum::<u64>() == 0,
        "a container has restarted"
    );
    Ok(())
}
