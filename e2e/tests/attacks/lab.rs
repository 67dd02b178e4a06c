//! Attacks as a user makes them, and `ping` inside the pods as a witness that owes nothing to the
//! shaper's own probes.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use baxos_e2e::{Cmd, Namespace, Pod, eventually};
use serde_json::{Value, json};

/// Applies an attack, and gives its status once it is `Injected`.
pub(crate) async fn inject(ns: &Namespace, name: &str, spec: Value) -> Result<Value> {
    ns.apply_resource("BaxosAttack", name, spec).await?;
    let object = format!("baxosattack/{name}");
    let mut attack = ns.wait_condition(&object, "Injected", true).await?;
    Ok(attack["status"].take())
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
        let added = status["measured"]["addedDelay"].as_str();
        let measured = added.and_then(parse_millis);
        measured.is_some_and(|measured| measured.abs_diff(millis) <= millis / 20)
    })
    .await
}

/// Reads a whole number of `ms` or `s`.
fn parse_millis(text: &str) -> Option<u64> {
    if let Some(millis) = text.strip_suffix("ms") {
        return millis.parse().ok();
    }
    let seconds: u64 = text.strip_suffix('s')?.parse().ok()?;
    Some(seconds * 1000)
}

/// Of all the pod's containers, sidecars included.
pub(crate) fn restarts(pod: &Pod) -> u64 {
    let mut total = 0;
    for list in ["containerStatuses", "initContainerStatuses"] {
        for container in pod.json["status"][list].as_array().into_iter().flatten() {
            total += container["restartCount"].as_u64().unwrap_or(0);
        }
    }
    total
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
            "securityContext": {
                "runAsUser": 0,
                "runAsNonRoot": false,
                "capabilities": {"add": ["NET_RAW"]},
            },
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

    /// The shortest of a few round trips to `to`, or `None` if none ended in time.
    pub(crate) async fn round_trip(
        &self,
        to: &Pod,
        timeout_seconds: u32,
    ) -> Result<Option<Duration>> {
        let ping = format!("ping -q -c 8 -i 0.03 -W {timeout_seconds} {}", to.ip);
        let output = self.busybox(&ping).output().await?;
        let text = String::from_utf8_lossy(&output.stdout);
        ensure!(
            text.contains("packets transmitted"),
            "ping did not run: {}",
            String::from_utf8_lossy(&output.stderr)
        );

        let Some((_, figures)) = text.split_once("min/avg/max = ") else {
            return Ok(None);
        };
        let shortest_millis: f64 = figures.split('/').next().unwrap_or_default().parse()?;
        Ok(Some(Duration::from_secs_f64(shortest_millis / 1e3)))
    }

    /// Waits until the round trip is within 5% or 2 ms of `millis`.
    pub(crate) async fn expect(&self, to: &Pod, millis: u64) -> Result<()> {
        let asked = Duration::from_millis(millis);
        let tolerance = (asked / 20).max(Duration::from_millis(2));
        let timeout_seconds = 1 + asked.as_secs() as u32;

        let what = format!("a round trip of {asked:?} from {} to {}", self.pod, to.name);
        eventually(&what, async || {
            let measured = self.round_trip(to, timeout_seconds).await?;
            let measured = measured.context("no answer")?;
            ensure!(measured.abs_diff(asked) <= tolerance, "it is {measured:?}");
            println!(
                "{} to {}: asked for {asked:?}, measured {measured:?}",
                self.pod, to.name
            );
            Ok(())
        })
        .await
    }

    /// Fails unless DNS answers for `name`.
    pub(crate) async fn resolves(&self, name: &str) -> Result<()> {
        self.busybox("nslookup -type=a").arg(name).await.map(drop)
    }
}
