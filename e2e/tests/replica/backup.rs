//! `baxos snapshot`.

use std::fs;

use anyhow::Result;
use baxos_e2e::{LocalCluster, Writer, baxos, etcdctl, eventually};

use crate::{admin, converge};

async fn revision(endpoint: &str) -> Result<i64> {
    let get = etcdctl(endpoint, "get nothing --write-out json");
    Ok(get.json().await?["header"]["revision"].as_i64().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_backup_bootstraps_a_new_cluster_whose_revisions_do_not_go_back() -> Result<()> {
    let old = LocalCluster::start(3, "").await?;
    let backups = tempfile::tempdir()?;
    let writer = Writer::start(&[old.client(0)])?;
    let foreign_file = backups.path().join("baxos-notes.snapshot");
    fs::write(foreign_file, "not a backup of ours")?;

    let mut before_backup = writer.written();
    for _ in 0..3 {
        writer.wait_for_more(5).await?;
        before_backup = writer.written();
        admin(&old, 1, "snapshot save --keep 2")
            .arg(backups.path())
            .await?;
    }
    assert_eq!(fs::read_dir(backups.path())?.count(), 3);
    writer.wait_for_more(10).await?;
    assert_eq!(writer.stop().await.failures, [""; 0]);

    let mut new = LocalCluster::new(3)?;
    new.restore(2, backups.path()).await?;
    new.start_members(0..3, "")?;
    converge(&new.peer(0)).await?;
    before_backup.verify(&new.client(0)).await?;
    assert!(revision(&new.client(0)).await? > revision(&old.client(0)).await?);
    assert_ne!(
        new.status(0).await?.cluster_id,
        old.status(0).await?.cluster_id
    );

    admin(&new, 0, "snapshot save --keep 1")
        .arg(backups.path())
        .await?;
    assert_eq!(
        fs::read_dir(backups.path())?.count(),
        4,
        "the old cluster's backups must stay"
    );

    let both = format!(
        "snapshot save /dev/null/x --endpoints {},{}",
        old.peer(0),
        new.peer(0)
    );
    baxos(&both).fails_with("different clusters").await?;
    admin(&new, 0, "snapshot restore")
        .arg(backups.path())
        .fails_with("into a new cluster")
        .await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs real programs: run `make test`"]
async fn a_survivor_gives_a_backup_only_when_told_that_it_may_be_stale() -> Result<()> {
    let mut old = LocalCluster::start(3, "").await?;
    let directory = tempfile::tempdir()?;
    let file = directory.path().join("last");
    etcdctl(&old.client(2), "put kept yes").await?;
    old.kill(0).await?;
    old.kill(1).await?;
    fs::write(&file, "an older backup")?;
    admin(&old, 2, "snapshot save").arg(&file).refusal().await?;
    assert_eq!(fs::read_to_string(&file)?, "an older backup");
    admin(&old, 2, "snapshot save --allow-stale")
        .arg(&file)
        .await?;

    let mut new = LocalCluster::new(2)?;
    new.start_member(1, |replica| replica)?;
    let whole = fs::read(&file)?;
    let cut_short = directory.path().join("cut-short");
    fs::write(&cut_short, &whole[..whole.len() - 1])?;
    admin(&new, 1, "snapshot restore")
        .arg(&cut_short)
        .fails_with("cut-short is corrupt at offset")
        .await?;

    let upload = async || admin(&new, 1, "snapshot restore").arg(&file).await;
    eventually("the upload", upload).await?;
    new.start_member(0, |replica| replica)?;
    new.wait_ready().await?;
    let kept = etcdctl(&new.client(0), "get --print-value-only kept").await?;
    assert_eq!(kept, "yes");
    Ok(())
}
