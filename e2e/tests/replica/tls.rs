//! Certificates for peers, administrators and clients.

use std::{fs, path::Path};

use anyhow::Result;
use baxos_e2e::{Cmd, LocalCluster, baxos, etcdctl, eventually, issue};

const HOSTS: &[&str] = &["127.0.0.1"];
/// What [`issue`] writes, and the flags that take those files in the same order.
const FILES: [&str; 3] = ["ca", "cert", "key"];
const PEER_FLAGS: [&str; 3] = ["--peer-ca", "--peer-cert", "--peer-key"];
const CLIENT_FLAGS: [&str; 3] = ["--client-ca", "--client-cert", "--client-key"];
const ADMIN_FLAGS: [&str; 3] = ["--ca", "--cert", "--key"];
const ETCDCTL_FLAGS: [&str; 3] = ["--cacert", "--cert", "--key"];

fn with_files(mut command: Cmd, flags: [&str; 3], directory: &Path) -> Cmd {
    for (flag, file) in flags.into_iter().zip(FILES) {
        command = command.arg(flag).arg(directory.join(file));
    }
    command
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn only_holders_of_a_certificate_get_in_and_new_ones_take_over_without_a_restart()
-> Result<()> {
    let mut cluster = LocalCluster::new(3)?;
    let scratch = tempfile::tempdir()?;
    let [peers, clients, old_peers] =
        ["peers", "clients", "old-peers"].map(|name| scratch.path().join(name));
    issue(&peers, "peers", HOSTS)?;
    issue(&clients, "clients", HOSTS)?;
    let secure = |replica| {
        let replica = with_files(replica, PEER_FLAGS, &peers);
        with_files(replica, CLIENT_FLAGS, &clients)
    };
    for index in 0..3 {
        cluster.start_member(index, secure)?;
    }

    let peer = cluster.peer(0);
    let client = format!("https://{}", cluster.client(0));
    let status = |caller: &Path| {
        let command = baxos("status --compare --endpoints").arg(&peer);
        with_files(command, ADMIN_FLAGS, caller)
    };
    let put = |caller: &Path| with_files(etcdctl(&client, "put a b"), ETCDCTL_FLAGS, caller);
    eventually("the cluster", async || status(&peers).await).await?;
    put(&clients).await?;

    baxos("status --endpoints")
        .arg(&peer)
        .fails_with("needs --ca, --cert and --key")
        .await?;
    let trusting_but_foreign = baxos("status --endpoints")
        .arg(&peer)
        .arg("--ca")
        .arg(peers.join("ca"))
        .arg("--cert")
        .arg(clients.join("cert"))
        .arg("--key")
        .arg(clients.join("key"));
    trusting_but_foreign.refusal().await?;
    let quick_put = "put a b --dial-timeout 2s --command-timeout 2s --cacert";
    let anonymous = etcdctl(&client, quick_put).arg(clients.join("ca"));
    anonymous.refusal().await?;

    fs::write(peers.join("key.good"), fs::read(peers.join("key"))?)?;
    fs::write(peers.join("key"), "half a key")?;
    cluster.process(0).says("keeping the certificates").await?;
    fs::rename(peers.join("key.good"), peers.join("key"))?;
    status(&peers).await?;

    fs::create_dir(&old_peers)?;
    for file in FILES {
        fs::copy(peers.join(file), old_peers.join(file))?;
    }
    issue(&peers, "new peers", HOSTS)?;
    issue(&clients, "new clients", HOSTS)?;
    cluster.kill(2).await?;
    cluster.start_member(2, secure)?;
    eventually("the new certificates", async || status(&peers).await).await?;
    eventually("the new client certificate", async || put(&clients).await).await?;
    status(&old_peers).refusal().await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_wrong_certificate_or_file_is_explained_and_a_byte_order_mark_does_no_harm() -> Result<()>
{
    let mut cluster = LocalCluster::new(1)?;
    let scratch = tempfile::tempdir()?;
    let [ours, theirs] = ["ours", "theirs"].map(|name| scratch.path().join(name));
    issue(&ours, "ours", HOSTS)?;
    issue(&theirs, "theirs", HOSTS)?;
    fs::write(scratch.path().join("empty"), "")?;
    for file in FILES.map(|name| ours.join(name)) {
        let as_on_windows = fs::read_to_string(&file)?.replace('\n', "\r\n");
        fs::write(&file, format!("\u{feff}{as_on_windows}"))?;
    }
    cluster.start_member(0, |replica| with_files(replica, PEER_FLAGS, &ours))?;

    let peer = cluster.peer(0);
    let plain = cluster.client(0);
    let run = |words: String| baxos(&words).dir(&scratch);
    let status = |ca, cert, key| {
        run(format!(
            "status --endpoints {peer} --ca {ca} --cert {cert} --key {key}"
        ))
    };
    eventually("the cluster", async || {
        status("ours/ca", "ours/cert", "ours/key").await
    })
    .await?;

    for (command, cause) in [
        (
            status("theirs/ca", "ours/cert", "ours/key"),
            "not from the authority that we trust",
        ),
        (
            status("ours/ca", "ours/cert", "theirs/key"),
            "does not belong to the certificate",
        ),
        (
            status("ours/ca", "ours/cert", "ours/cert"),
            "ours/cert is not usable: it holds no PEM private key",
        ),
        (
            status("empty", "ours/cert", "ours/key"),
            "empty is not usable: it holds no PEM certificate",
        ),
        (
            run(format!("bench --endpoints {plain} --ca ours/ca")),
            "it does not speak TLS",
        ),
        // The server's alert may be lost as it hangs up, so each of these has two wordings.
        (status("ours/ca", "theirs/cert", "theirs/key"), "authority"),
        (
            run(format!("bench --endpoints {peer} --ca ours/ca")),
            "certificate",
        ),
        (run(format!("bench --endpoints {peer}")), "TLS"),
    ] {
        command.fails_with(cause).await?;
    }
    Ok(())
}
