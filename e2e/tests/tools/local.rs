//! `baxos local`: its processes, its faults and its results.

use std::{fs, net::TcpListener, time::Duration};

use anyhow::Result;
use baxos_crds::results::{Run, Scope};
use baxos_e2e::{baxos, etcdctl, eventually, repository};
use nix::sys::signal::{Signal, kill};
use tempfile::TempDir;

use crate::{REGIONS, Running, children, local, nothing_is_left, read_result, resource};

#[tokio::test]
#[ignore = "needs etcdctl: run `make test`"]
async fn a_cluster_serves_restarts_a_dead_replica_and_leaves_nothing_after_ctrl_c() -> Result<()> {
    let saved_on_windows =
        fs::read_to_string(repository("examples/three-replicas.yaml"))?.replace('\n', "\r\n");
    let mut cluster = Running::start(&format!("\u{feff}{saved_on_windows}")).await?;
    etcdctl(&cluster.endpoints[0], "put colour blue").await?;

    kill(cluster.replica(2)?, Signal::SIGKILL)?;
    let value = eventually("it to serve again", async || {
        etcdctl(&cluster.endpoints[2], "get colour").await
    })
    .await?;
    assert_eq!(value, "colour\nblue");

    cluster.process.signal(Signal::SIGINT)?;
    assert!(cluster.process.wait().await?.success());
    assert_eq!(fs::read_dir(cluster.scratch.path().join("tmp"))?.count(), 0);
    nothing_is_left(cluster.scratch.path()).await
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn redis_takes_its_password_from_a_secret_and_nothing_outlives_a_sigkill() -> Result<()> {
    let secret = "apiVersion: v1\nkind: Secret\nmetadata: {name: login}\ndata: {word: c2VzYW1l}\n";
    let spec = "stateMachine: {redis: {passwordSecret: {name: login, key: word}}}";
    let mut cluster = Running::start(&format!(
        "{secret}{}",
        resource("BaxosCluster", "cache", spec)
    ))
    .await?;
    let bench = || {
        baxos("bench --workload ycsb-a --keys 20 --duration 500ms --json --endpoints")
            .arg(&cluster.endpoints[1])
    };
    assert!(bench().refusal().await?.contains("NOAUTH"));
    let summary =
        Run::from_json(&bench().env("BAXOS_REDIS_PASSWORD", "sesame").await?)?.summary(Scope::All);
    assert!(summary.requests() > 0 && summary.total.failed == 0);

    let mut servers = children(cluster.scratch.path())?;
    servers.retain(|child| child.command_line.contains("redis-server"));
    assert_eq!(servers.len(), 3);
    cluster.process.kill().await?;
    nothing_is_left(cluster.scratch.path()).await
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn a_start_that_fails_says_why_and_leaves_nothing() -> Result<()> {
    let scratch = TempDir::new()?;
    let app = |command| {
        resource(
            "BaxosCluster",
            "own",
            &format!("stateMachine: {{app: {{image: x, {command}}}}}"),
        )
    };
    let failing = app(
        "command: [sh, -c, 'echo no $(WHAT) today; exit 3'], env: [{name: WHAT, value: ledger}]",
    );
    let experiment = resource("BaxosCluster", "own", "experiments: {enabled: true}")
        + &resource(
            "BaxosExperiment",
            "long",
            "cluster: own, workload: {rate: 1, duration: 10m, kv: {}}",
        );
    let taken = TcpListener::bind("127.0.0.1:0")?;
    let port = taken.local_addr()?.port();
    for (manifest, flags, cause) in [
        (failing, String::new(), "no ledger today".to_owned()),
        (
            app("command: [./absent]"),
            String::new(),
            "cannot start `./absent`".to_owned(),
        ),
        (
            experiment.clone(),
            "--report absent/a.html".to_owned(),
            "cannot write absent/a.html".to_owned(),
        ),
        (
            experiment,
            "--results /proc".to_owned(),
            "cannot write in /proc".to_owned(),
        ),
        (
            resource("BaxosCluster", "own", ""),
            format!("--port {port}"),
            format!("cannot use port {port}"),
        ),
    ] {
        let refusal = local(scratch.path(), &manifest)?
            .words(&flags)
            .refusal()
            .await?;
        assert!(refusal.contains(&cause), "{refusal}");
        nothing_is_left(scratch.path()).await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcdctl: run `make test`"]
async fn a_partition_in_one_direction_or_both_cuts_a_replica_off_while_the_others_serve()
-> Result<()> {
    for direction in ["Both", "Egress", "Ingress"] {
        let fault = format!("target: {{regions: [c]}}, partition: {{direction: {direction}}}");
        let attack = resource(
            "BaxosAttack",
            "cut",
            &format!("cluster: wan, {fault}, duration: 1h"),
        );
        let cluster = Running::start(&(resource("BaxosCluster", "wan", REGIONS) + &attack)).await?;
        cluster.process.says(" on wan-c-0").await?;
        eventually("a write", async || {
            etcdctl(&cluster.endpoints[0], "put k v").await
        })
        .await?;
        etcdctl(&cluster.endpoints[2], "get k --command-timeout 1s")
            .refusal()
            .await?;
        assert_eq!(
            etcdctl(&cluster.endpoints[2], "get k --consistency s").await?,
            ""
        );
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn a_majority_is_crashed_only_if_that_is_allowed_and_then_nothing_is_served_until_it_returns()
-> Result<()> {
    let manifest = |allowed: bool| {
        let attack = format!(
            "at: 1s, duration: 6s, target: {{regions: [b, c]}}, crash: {{}}, allowMajority: {allowed}"
        );
        let spec = format!(
            "cluster: wan, workload: {{rate: 20, duration: 8s, kv: {{}}}}, attacks: [{{{attack}}}]"
        );
        resource("BaxosCluster", "wan", REGIONS) + &resource("BaxosExperiment", "outage", &spec)
    };
    let scratch = TempDir::new()?;
    let refusal = local(scratch.path(), &manifest(false))?.refusal().await?;
    assert!(refusal.contains("set allowMajority"), "{refusal}");

    local(scratch.path(), &manifest(true))?
        .words("--results .")
        .await?;
    let run = read_result(scratch.path(), "outage")?;
    let [outage] = &run.windows[..] else {
        panic!("{:?}", run.windows)
    };
    assert_eq!(outage.victims, ["wan-b-0", "wan-c-0"]);
    // Answers are counted by the second, and those to what was decided already may take a moment.
    let seconds = outage.from_ms.div_ceil(1000) as usize + 1..outage.to_ms as usize / 1000;
    assert!(!seconds.is_empty(), "{outage:?}");
    for client in &run.clients {
        for second in client
            .intervals
            .iter()
            .take(seconds.end)
            .skip(seconds.start)
        {
            assert_eq!(second.arrived, 0);
        }
    }
    // The members compare their states through the log, so this shows that they decide again.
    assert_eq!(run.consistent, Some(true));
    Ok(())
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn experiments_record_their_attacks_and_are_judged() -> Result<()> {
    let experiment = |name, cluster, load, attack, expect| {
        let workload = format!("workload: {{rate: 40, duration: 6s, timeout: 60s, {load}}}");
        let spec = format!(
            "cluster: {cluster}, {workload}, attacks: [{{at: 2s, {attack}}}], expect: [{{{expect}}}]"
        );
        resource("BaxosExperiment", name, &spec)
    };
    let slow = "duration: 3s, target: {proposer: {}}, delay: {latency: 2s}";
    let crash = "duration: 2s, target: {pods: [free-b-0]}, crash: {}";
    let manifest = [
        resource(
            "BaxosCluster",
            "led",
            &format!("{REGIONS}, consensus: {{mode: MultiPaxos}}"),
        ),
        resource(
            "BaxosCluster",
            "free",
            &format!("{REGIONS}, stateMachine: {{echo: {{}}}}"),
        ),
        experiment(
            "stall",
            "led",
            "kv: {readPercent: 20, keys: 10}",
            slow,
            "clients: Others, during: Attack, p99: 1s",
        ),
        experiment(
            "crash",
            "free",
            "echo: {streaming: true}",
            crash,
            "answered: {percent: 80, within: 60s}",
        ),
    ];
    let scratch = TempDir::new()?;
    let refusal = local(scratch.path(), &manifest.concat())?
        .words("--results out --report out/all.html")
        .refusal()
        .await?;
    assert!(
        refusal.ends_with("not every expectation of stall was met"),
        "{refusal}"
    );
    let stall = read_result(scratch.path(), "out/stall")?;
    let crash = read_result(scratch.path(), "out/crash")?;

    for run in [&stall, &crash] {
        assert_eq!(run.consistent, Some(true));
        assert_eq!(run.clients.len(), 3);
        assert_eq!(run.windows.len(), 1);
        assert!(
            run.summary(Scope::All).quantile(0.01) >= Some(Duration::from_millis(39)),
            "the WAN was not emulated"
        );
        assert!(run.replicas.iter().all(|replica| replica.sent_bytes > 0));
        assert!(run.replicas.iter().any(|replica| replica.choices_won > 0));
    }
    assert_eq!(crash.windows[0].victims, ["free-b-0"]);
    assert!(
        crash.clients[1].failovers > 0,
        "the victim's client did not move"
    );
    assert!(fs::read_to_string(scratch.path().join("out/all.html"))?.contains("crash on free-b-0"));
    nothing_is_left(scratch.path()).await
}
