//! Data that a release has stored opens, whole, in every later one. Never change the files in
//! `format-*/`.

use std::net::{Ipv4Addr, SocketAddr};
use std::{fs, path::Path, time::Duration};

use baxos_lab::harness::{Log, Peer, Process, ReplicaFlags, free_port, wait_ready};
use baxos_proto::etcd::{PutRequest, RangeRequest, kv_client::KvClient};
use tokio::process::Command;

fn free_address() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, free_port().unwrap()).into()
}

#[tokio::test]
async fn a_data_directory_of_format_1_opens_with_its_history_and_membership() {
    open("tests/format-1", &["log", "snapshot"]).await;
}

#[tokio::test]
async fn a_data_directory_of_format_2_opens_with_its_history_and_membership() {
    open("tests/format-2", &["log", "snapshot", "synced"]).await;
}

/// Each fixture is a one-member cluster that was killed. Its snapshot holds `first` (written twice)
/// and `gone`; its log then adds and removes a learner, deletes `gone`, and writes `last`.
async fn open(fixture: &str, files: &[&str]) {
    let directory = tempfile::tempdir().unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join(fixture);
    for name in files {
        fs::copy(fixture.join(name), directory.path().join(name)).unwrap();
    }

    let flags = ReplicaFlags::new(
        "m0",
        directory.path().into(),
        free_address(),
        free_address(),
    );
    let mut command = Command::new(env!("CARGO_BIN_EXE_baxos"));
    command.args(flags.args());
    let log_file = tempfile::NamedTempFile::new().unwrap();
    let replica = Process::spawn(command, Log::at(log_file.path().into())).unwrap();

    let client = flags.client.to_string();
    let peer = Peer {
        name: flags.name,
        address: flags.peer,
    };
    let status = match wait_ready(&peer, Duration::from_secs(60)).await {
        Ok(status) => status,
        Err(error) => panic!("{error:#}\n{}", replica.log().read()),
    };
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
