//! Stock clients, unchanged.

use std::fs;

use anyhow::{Result, ensure};
use baxos_e2e::{Cmd, repository};

use crate::PYTHON;
use crate::redis::RedisCluster;

fn tool(name: &str, address: &str) -> Cmd {
    Cmd::new(name).words(&format!("-h {}", address.replace(':', " -p ")))
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn redis_benchmark_runs_all_its_tests() -> Result<()> {
    let cluster = RedisCluster::start("").await?;
    let runs = ["-n 200 -c 20", "-n 2000 -c 5 -P 50 -r 1000"];
    for (index, flags) in runs.into_iter().enumerate() {
        let output = tool("redis-benchmark", &cluster.addresses[index])
            .words("--csv")
            .words(flags)
            .output()
            .await?;

        let report = String::from_utf8(output.stdout)?;
        let complaints = String::from_utf8(output.stderr)?;
        ensure!(
            output.status.success() && complaints.is_empty(),
            "{complaints}"
        );
        for test in ["PING_INLINE", "SPOP", "LRANGE_600", "MSET"] {
            ensure!(report.contains(test), "{report}");
        }
    }

    cluster
        .expect(2, &["GET counter:__rand_int__ -> 200"])
        .await?;
    cluster.settled_contents().await.map(drop)
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn redis_cli_and_redis_py_work_with_tls_and_a_password() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let path = |name: &str| directory.path().join(name).to_string_lossy().into_owned();
    let certificate = path("certificate");
    let key = path("key");
    let password = path("password");
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    fs::write(&certificate, identity.cert.pem())?;
    fs::write(&key, identity.signing_key.serialize_pem())?;
    fs::write(&password, "first\r\n")?;

    let flags =
        format!("--client-cert {certificate} --client-key {key} --redis-password-file {password}");
    let cluster = RedisCluster::start(&flags).await?;
    let cli = |index: usize, words: &str| {
        tool("redis-cli", &cluster.addresses[index])
            .words("--no-auth-warning --tls --cacert")
            .arg(&certificate)
            .words(words)
    };

    let script = repository("e2e/tests/machines/redis_py.py");
    Cmd::new(PYTHON)
        .arg(script)
        .args([&cluster.addresses[0], "first", &certificate])
        .await?;
    let user = cli(1, "-a first -3 --no-raw hgetall user").await?;
    assert_eq!(user.lines().next(), Some(r#"1# "name" => "Ada""#));
    let keys = cli(1, "--user default --pass first --scan --pattern j*").await?;
    assert_eq!(keys, "jobs");
    let load = cli(2, "-a first --pipe")
        .stdin("INCR count\r\n".repeat(1000))
        .await?;
    ensure!(load.ends_with("errors: 0, replies: 1000"), "{load}");

    for refused in [
        "get count",
        "-a wrong get count",
        "--user other --pass first get count",
        "hello 3",
    ] {
        ensure!(cli(0, refused).await?.starts_with("NOAUTH"), "{refused}");
    }

    fs::write(&password, "second")?;
    let with_old_password = cli(0, "hello 3 auth default first").await?;
    ensure!(with_old_password.starts_with("WRONGPASS"));
    assert_eq!(cli(0, "-a second get count").await?, "1040");
    Ok(())
}
