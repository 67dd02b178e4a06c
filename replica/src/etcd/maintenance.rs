//! The Maintenance service.

use baxos_kv::{View, Write};
use baxos_proto::{
    admin::Phase,
    etcd::{
        AlarmMember, AlarmRequest, AlarmResponse, AlarmType, DefragmentRequest, DefragmentResponse,
        DowngradeInfo, HashKvRequest, HashKvResponse, HashRequest, HashResponse, LeftOut,
        SnapshotRequest, SnapshotResponse, StatusRequest, StatusResponse,
        alarm_request::AlarmAction, maintenance_server::Maintenance,
    },
};
use bytes::Bytes;
use futures::stream;
use sha2::{Digest, Sha256};
use tokio::{
    fs::File,
    io::{self, AsyncReadExt},
};
use tonic::{Request, Status};

use super::{
    server::{Connectivity, Consistency, Replies, Reply, Server, TERM, failed, run_blocking},
    unsupported::unsupported,
};
use crate::handle::RequestError;

/// Clients turn features on by this. The release of Baxos is in `baxos status`.
const ETCD_VERSION: &str = "3.7.0";

/// etcd's clients take a snapshot only if it is whole blocks followed by their SHA-256.
const BLOCK_BYTES: u64 = 512;
const CHUNK_BYTES: u64 = 128 * BLOCK_BYTES;

/// A backup on its way to a client.
struct Download {
    file: File,
    /// Padding included.
    remaining_bytes: u64,
    /// Gone once it has been sent.
    hash: Option<Sha256>,
}

impl Download {
    async fn new(file: File) -> io::Result<Self> {
        let remaining_bytes = file.metadata().await?.len().next_multiple_of(BLOCK_BYTES);
        Ok(Self {
            file,
            remaining_bytes,
            hash: Some(Sha256::new()),
        })
    }

    /// The next chunk; after the last, their hash; and then nothing.
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        let length = self.remaining_bytes.min(CHUNK_BYTES);
        if length == 0 {
            return Ok(self.hash.take().map(|hash| hash.finalize().to_vec().into()));
        }

        let mut chunk = vec![0; length as usize];
        let padding = io::repeat(0).take(BLOCK_BYTES - 1);
        let mut padded = (&mut self.file).chain(padding);
        padded.read_exact(&mut chunk).await?;

        let hash = self.hash.as_mut().expect("the hash is sent last");
        hash.update(&chunk);
        self.remaining_bytes -= length;
        Ok(Some(chunk.into()))
    }
}

fn unreadable(error: io::Error) -> Status {
    Status::internal(format!("baxos: cannot read the backup: {error}"))
}

impl Server {
    /// The store's alarms, and one for each member whose volume is nearly full. Those last as long
    /// as their cause.
    fn alarms(&self, view: &View, wanted: AlarmType) -> AlarmResponse {
        let mut response = view.alarms(wanted);
        if matches!(wanted, AlarmType::None | AlarmType::Nospace) {
            let alarm = |&member_id| AlarmMember {
                member_id,
                alarm: AlarmType::Nospace.into(),
            };
            response
                .alarms
                .extend(self.handle.status().low_on_space.iter().map(alarm));
        }
        response
    }
}

#[tonic::async_trait]
impl Maintenance for Server {
    type SnapshotStream = Replies<SnapshotResponse>;

    async fn alarm(&self, request: Request<AlarmRequest>) -> Reply<AlarmResponse> {
        let request = self.admit(request)?;
        self.reply(match request.action() {
            AlarmAction::Get => {
                let view = self.view(Consistency::Linearizable).await?;
                self.alarms(&view, request.alarm())
            }
            AlarmAction::Activate | AlarmAction::Deactivate => {
                self.write(Write::Alarm(request)).await?
            }
        })
    }

    async fn status(&self, request: Request<StatusRequest>) -> Reply<StatusResponse> {
        self.admit(request)?;
        let status = self.handle.status();
        let view = self.reader.view();

        let mut errors = Vec::new();
        if !status.has_majority {
            errors.push(failed(RequestError::NoMajority).message().to_owned());
        }
        for alarm in self.alarms(&view, AlarmType::None).alarms {
            // As etcd words it, with the id in decimal, which tools parse.
            let kind = alarm.alarm().as_str_name();
            errors.push(format!("memberID:{} alarm:{kind}", alarm.member_id));
        }

        // etcdctl divides by the size.
        let size = view.bytes().max(1).cast_signed();
        self.reply(StatusResponse {
            header: self.header(),
            version: ETCD_VERSION.into(),
            db_size: size,
            leader: if status.has_majority {
                status.proposer_id
            } else {
                0
            },
            raft_index: status.applied,
            raft_term: TERM,
            raft_applied_index: status.applied,
            errors,
            db_size_in_use: size,
            is_learner: status.phase() == Phase::Learner,
            storage_version: ETCD_VERSION.into(),
            db_size_quota: self.quota_bytes.cast_signed(),
            downgrade_info: Some(DowngradeInfo::default()),
        })
    }

    /// Compaction has already freed all there is to free.
    async fn defragment(&self, request: Request<DefragmentRequest>) -> Reply<DefragmentResponse> {
        self.admit(request)?;
        self.reply(DefragmentResponse {
            header: self.header(),
        })
    }

    async fn hash(&self, request: Request<HashRequest>) -> Reply<HashResponse> {
        let newest = self
            .hash_kv(request.map(|_| HashKvRequest::default()))
            .await?;
        Ok(newest.map(|newest| HashResponse {
            header: newest.header,
            hash: newest.hash,
        }))
    }

    async fn hash_kv(&self, request: Request<HashKvRequest>) -> Reply<HashKvResponse> {
        let request = self.admit(request)?;
        let view = self.view(Consistency::Stale).await?;
        self.reply(run_blocking(move || view.hash(request.revision)).await?)
    }

    async fn snapshot(&self, request: Request<SnapshotRequest>) -> Reply<Self::SnapshotStream> {
        self.admit(request)?;
        let backup = self.handle.backup().await.map_err(failed)?;
        let download = Download::new(backup.into()).await.map_err(unreadable)?;

        let chunks = stream::try_unfold(download, |mut download| async move {
            let Some(blob) = download.next().await.map_err(unreadable)? else {
                return Ok(None);
            };
            let response = SnapshotResponse {
                header: None,
                remaining_bytes: download.remaining_bytes,
                blob,
                version: ETCD_VERSION.into(),
            };
            Ok(Some((response, download)))
        });
        self.guard(Connectivity::Removed, chunks)
    }

    async fn move_leader(&self, _: Request<LeftOut>) -> Reply<LeftOut> {
        Err(unsupported(
            "there is no leader to move, and any member can be stopped as it is",
        ))
    }

    async fn downgrade(&self, _: Request<LeftOut>) -> Reply<LeftOut> {
        Err(unsupported(
            "to change the release, change the image or the binary one member at a time; \
             none can go back once the cluster version has risen",
        ))
    }
}
