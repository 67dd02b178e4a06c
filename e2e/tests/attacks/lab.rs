//! Attacks as a user makes them, and `ping` inside the pods as a witness that owes nothing to the shaper's own probes.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Cmd, Namespace, Pod, eventually};
use serde_json::{Value, json};

/// Applies an attack, and gives its status once it is `Injected`.
pub(crate) async fn inject(ns: &Namespace, name: &str, spec: Value) -> Result<Value> {
    ns.apply_resource("BaxosAttack", name, spec).await?;
    Ok(ns
        .wait_condition(&format!("baxosattack/{name}"), "Injected", true)
        .await?["status"]
        .take())
}

/// Waits until the status of `object` passes `check`, and gives it.
pub(crate) async fn wait_status(
    ns: &Namespace,
    object: &str,
    check: impl Fn(&Value) -> bool,
) -> Result<Value> {
    eventually(&format!("the status of {object}"), async || {
        let status = ns.get(object).await?["status"].take();
        ensure!(check(&status), "it is {status}");
        Ok(status)
    })
    .await
}

/// Waits until an attack's own probes have measured about `millis` of added delay.
pub(crate) async fn wait_measured(ns: &Namespace, attack: &str, millis: u64) -> Result<Value> {
    wait_status(ns, &format!("baxosattack/{attack}"), |status| {
        let text = status["measured"]["addedDelay"]
            .as_str()
            .unwrap_or_default();
        let number =
            |unit, factor: u64| Some(text.strip_suffix(unit)?.parse::<u64>().ok()? * factor);
        number("ms", 1)
            .or(number("s", 1000))
            .is_some_and(|measured| measured.abs_diff(millis) <= millis / 20)
    })
    .await
}

pub(crate) fn restarts(pod: &Pod) -> u64 {
    let containers = ["containerStatuses", "initContainerStatuses"]
        .map(|list| pod.json["status"][list].as_array());
    containers
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|container| container["restartCount"].as_u64())
        .sum()
}

/// A container with `ping`, added to a replica's pod.
pub(crate) struct Witness<'a> {
    ns: &'a Namespace,
    pod: String,
}

impl<'a> Witness<'a> {
    pub(crate) async fn join(ns: &'a Namespace, pod: &Pod) -> Result<Self> {
        let container = json!({
            "name": "witness",
            "image": "localhost/busybox:test",
            "command": ["/bin/busybox", "sleep", "900"],
            "securityContext": {"runAsUser": 0, "runAsNonRoot": false, "capabilities": {"add": ["NET_RAW"]}},
        });
        let patch = json!({"spec": {"ephemeralContainers": [container]}}).to_string();
        ns.kubectl("patch pod --subresource ephemeralcontainers")
            .arg(&pod.name)
            .arg("--patch")
            .arg(patch)
            .await?;
        let witness = Self {
            ns,
            pod: pod.name.clone(),
        };
        eventually("the witness", async || witness.busybox("true").await).await?;
        Ok(witness)
    }

    fn busybox(&self, words: &str) -> Cmd {
        self.ns
            .kubectl("exec -c witness")
            .arg(&self.pod)
            .words("-- /bin/busybox")
            .words(words)
    }

    /// The shortest of a few round trips to `to`, or `None` if none ended within `patience` seconds.
    pub(crate) async fn round_trip(&self, to: &Pod, patience: u32) -> Result<Option<Duration>> {
        let output = self
            .busybox(&format!("ping -q -c 8 -i 0.03 -W {patience} {}", to.ip))
            .output()
            .await?;
        let text = String::from_utf8_lossy(&output.stdout);
        ensure!(
            text.contains("packets transmitted"),
            "ping did not run: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        let shortest = text
            .split_once("min/avg/max = ")
            .and_then(|(_, figures)| figures.split('/').next());
        Ok(shortest
            .map(str::parse::<f64>)
            .transpose()?
            .map(|millis| Duration::from_secs_f64(millis / 1e3)))
    }

    /// Waits until the round trip is within 5% or 2 ms of `millis`.
    pub(crate) async fn expect(&self, to: &Pod, millis: u64) -> Result<()> {
        let asked = Duration::from_millis(millis);
        eventually(
            &format!("a round trip of {asked:?} from {} to {}", self.pod, to.name),
            async || {
                let measured = self
                    .round_trip(to, 1 + asked.as_secs() as u32)
                    .await?
                    .context("no answer")?;
                ensure!(
                    measured.abs_diff(asked) <= (asked / 20).max(Duration::from_millis(2)),
                    "it is {measured:?}"
                );
                println!(
                    "{} to {}: asked for {asked:?}, measured {measured:?}",
                    self.pod, to.name
                );
                Ok(())
            },
        )
        .await
    }

    pub(crate) async fn resolves(&self, name: &str) -> Result<()> {
        self.busybox("nslookup -type=a").arg(name).await.map(drop)
    }
}
