//! Data that a release has stored opens, whole, in every later one. Never change the files in `format-*/`.

use std::net::{Ipv4Addr, TcpListener};
use std::process::{Child, Command};
use std::{fs, path::Path, time::Duration};

use baxos_proto::admin::{StatusRequest, admin_client::AdminClient};
use baxos_proto::etcd::{PutRequest, RangeRequest, kv_client::KvClient};

struct Replica(Child);

impl Drop for Replica {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

#[tokio::test]
async fn a_data_directory_of_format_1_opens_with_its_history_and_membership() {
    open("tests/format-1", &["log", "snapshot"]).await;
}

#[tokio::test]
async fn a_data_directory_of_format_2_opens_with_its_history_and_membership() {
    open("tests/format-2", &["log", "snapshot", "synced"]).await;
}

/// Each fixture is a one-member cluster that was killed. Its snapshot holds `first` (written twice) and `gone`; its
/// log then adds and removes a learner, deletes `gone`, and writes `last`.
async fn open(fixture: &str, files: &[&str]) {
    let directory = tempfile::tempdir().unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join(fixture);
    for name in files {
        fs::copy(fixture.join(name), directory.path().join(name)).unwrap();
    }
    let sockets = [(); 2].map(|()| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
    let [client, peer] = sockets.map(|socket| socket.local_addr().unwrap().to_string());
    let mut replica = Command::new(env!("CARGO_BIN_EXE_baxos"));
    replica.args([
        "replica",
        "--name",
        "m0",
        "--listen-client",
        &client,
        "--listen-peer",
        &peer,
        "--data-dir",
    ]);
    let _replica = Replica(replica.arg(directory.path()).spawn().unwrap());

    let mut admin = AdminClient::new(baxos_proto::channel(&peer, None).unwrap());
    let ready = async {
        loop {
            match admin.status(StatusRequest {}).await {
                Ok(status) if status.get_ref().ready => return status.into_inner(),
                _ => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    };
    let status = tokio::time::timeout(Duration::from_secs(60), ready)
        .await
        .expect("the replica never became ready");
    assert_eq!(status.members.len(), 1);
    assert_eq!(status.members[0].id, status.member_id);
    assert_eq!(status.removed_ids.len(), 1);

    let mut store = KvClient::new(baxos_proto::channel(&client, None).unwrap());
    for (revision, expected) in [
        (2, "first=1"),
        (4, "first=2 gone=soon"),
        (0, "first=2 last=3"),
    ] {
        let everything = RangeRequest {
            key: "\0".into(),
            range_end: "\0".into(),
            revision,
            ..RangeRequest::default()
        };
        let pairs = store.range(everything).await.unwrap().into_inner().kvs;
        let pairs: Vec<_> = pairs
            .iter()
            .map(|pair| format!("{}={}", pair.key.escape_ascii(), pair.value.escape_ascii()))
            .collect();
        assert_eq!(pairs.join(" "), expected);
    }
    let request = PutRequest {
        key: "new".into(),
        ..PutRequest::default()
    };
    let put = store.put(request).await.unwrap();
    assert_eq!(put.into_inner().header.unwrap().revision, 7);
}
