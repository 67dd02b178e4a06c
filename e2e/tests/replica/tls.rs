//! Certificates for peers, administrators and clients.

use std::{fs, path::Path};

use anyhow::Result;
use baxos_e2e::{Cmd, LocalCluster, baxos, etcdctl, eventually, issue};

use crate::assert_says;

const HOSTS: &[&str] = &["127.0.0.1"];

fn with(command: Cmd, flags: [&str; 3], directory: &Path) -> Cmd {
    flags
        .into_iter()
        .zip(["ca", "cert", "key"])
        .fold(command, |command, (flag, file)| {
            command.arg(flag).arg(directory.join(file))
        })
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn only_holders_of_a_certificate_get_in_and_new_ones_take_over_without_a_restart()
-> Result<()> {
    let (mut cluster, scratch) = (LocalCluster::new(3)?, tempfile::tempdir()?);
    let [peers, clients, old_peers] =
        ["peers", "clients", "old-peers"].map(|name| scratch.path().join(name));
    issue(&peers, "peers", HOSTS)?;
    issue(&clients, "clients", HOSTS)?;
    let secure = |replica| {
        let replica = with(replica, ["--peer-ca", "--peer-cert", "--peer-key"], &peers);
        with(
            replica,
            ["--client-ca", "--client-cert", "--client-key"],
            &clients,
        )
    };
    (0..3).try_for_each(|index| cluster.start_member(index, secure))?;
    let (peer, client) = (cluster.peer(0), format!("https://{}", cluster.client(0)));
    let status = |as_who: &Path| {
        with(
            baxos("status --compare --endpoints").arg(&peer),
            ["--ca", "--cert", "--key"],
            as_who,
        )
    };
    let put = |as_who: &Path| {
        with(
            etcdctl(&client, "put a b"),
            ["--cacert", "--cert", "--key"],
            as_who,
        )
    };
    eventually("the cluster", async || status(&peers).await).await?;
    put(&clients).await?;

    assert_says(
        &baxos("status --endpoints").arg(&peer).refusal().await?,
        "needs --ca, --cert and --key",
    );
    let trusting_but_foreign = baxos("status --endpoints")
        .arg(&peer)
        .arg("--ca")
        .arg(peers.join("ca"));
    trusting_but_foreign
        .arg("--cert")
        .arg(clients.join("cert"))
        .arg("--key")
        .arg(clients.join("key"))
        .refusal()
        .await?;
    let anonymous = etcdctl(
        &client,
        "put a b --dial-timeout 2s --command-timeout 2s --cacert",
    )
    .arg(clients.join("ca"));
    anonymous.refusal().await?;

    fs::write(peers.join("key.good"), fs::read(peers.join("key"))?)?;
    fs::write(peers.join("key"), "half a key")?;
    cluster.process(0).says("keeping the certificates").await?;
    fs::rename(peers.join("key.good"), peers.join("key"))?;
    status(&peers).await?;

    fs::create_dir(&old_peers)?;
    ["ca", "cert", "key"]
        .into_iter()
        .try_for_each(|file| fs::copy(peers.join(file), old_peers.join(file)).map(drop))?;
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
    let (mut cluster, scratch) = (LocalCluster::new(1)?, tempfile::tempdir()?);
    let [ours, theirs] = ["ours", "theirs"].map(|name| scratch.path().join(name));
    issue(&ours, "ours", HOSTS)?;
    issue(&theirs, "theirs", HOSTS)?;
    fs::write(scratch.path().join("empty"), "")?;
    for file in ["ca", "cert", "key"].map(|name| ours.join(name)) {
        fs::write(
            &file,
            format!(
                "\u{feff}{}",
                fs::read_to_string(&file)?.replace('\n', "\r\n")
            ),
        )?;
    }
    cluster.start_member(0, |replica| {
        with(replica, ["--peer-ca", "--peer-cert", "--peer-key"], &ours)
    })?;
    let (peer, plain) = (cluster.peer(0), cluster.client(0));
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
        assert_says(&command.refusal().await?, cause);
    }
    Ok(())
}
