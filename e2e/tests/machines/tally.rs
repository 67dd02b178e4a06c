//! An application that runs inside the test, which can therefore slow it down. It counts its
//! commands, and answers each with that count and the time that it was given.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use baxos_e2e::{Cmd, LocalCluster, Sidecar, eventually, free_address};
use baxos_proto::app::application_server::{Application, ApplicationServer};
use baxos_proto::app::{
    ApplyRequest, Chunk, Position, PositionRequest, QueryRequest, Results, SnapshotRequest,
};
use baxos_proto::channel;
use baxos_proto::commands::{self, SubmitRequest, commands_client::CommandsClient};
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Request, Response, Status, Streaming, transport::Server};

#[derive(Clone, Copy, Default)]
struct State {
    position: u64,
    /// Of all commands and their times, so that members are equal only if they were given the same.
    checksum: u32,
}

#[derive(Default)]
struct Tally {
    state: Mutex<State>,
    /// How long each command takes.
    command_time: Mutex<Duration>,
}

#[tonic::async_trait]
impl Application for Tally {
    type SnapshotStream = BoxStream<'static, Result<Chunk, Status>>;

    async fn apply(&self, request: Request<ApplyRequest>) -> Result<Response<Results>, Status> {
        let ApplyRequest { position, commands } = request.into_inner();
        for _ in &commands {
            let command_time = *self.command_time.lock().unwrap();
            if !command_time.is_zero() {
                tokio::time::sleep(command_time).await;
            }
        }

        let mut state = self.state.lock().unwrap();
        if position != state.position {
            return Err(Status::failed_precondition("another position"));
        }

        let mut results = Vec::new();
        for command in commands {
            let mut checksum = crc32fast::Hasher::new_with_initial(state.checksum);
            checksum.update(&command.data);
            checksum.update(&command.time_ms.to_le_bytes());
            *state = State {
                position: state.position + 1,
                checksum: checksum.finalize(),
            };
            results.push(format!("{} {}", state.position, command.time_ms).into());
        }
        Ok(Response::new(Results {
            results,
            position: state.position,
        }))
    }

    async fn query(&self, request: Request<QueryRequest>) -> Result<Response<Results>, Status> {
        let position = self.state.lock().unwrap().position;
        let results = vec![position.to_string().into(); request.get_ref().queries.len()];
        Ok(Response::new(Results { results, position }))
    }

    async fn snapshot(
        &self,
        _: Request<SnapshotRequest>,
    ) -> Result<Response<Self::SnapshotStream>, Status> {
        let State { position, checksum } = *self.state.lock().unwrap();
        let chunk = Chunk {
            data: checksum.to_le_bytes().to_vec().into(),
            position,
        };
        Ok(Response::new(futures::stream::iter([Ok(chunk)]).boxed()))
    }

    async fn restore(
        &self,
        request: Request<Streaming<Chunk>>,
    ) -> Result<Response<Position>, Status> {
        let chunks: Vec<_> = request.into_inner().try_collect().await?;
        let data: Vec<_> = chunks
            .iter()
            .flat_map(|chunk| chunk.data.to_vec())
            .collect();
        let position = chunks.first().map_or(0, |chunk| chunk.position);
        *self.state.lock().unwrap() = State {
            position,
            checksum: data.try_into().map_or(0, u32::from_le_bytes),
        };
        Ok(Response::new(Position { position }))
    }

    async fn get_position(
        &self,
        _: Request<PositionRequest>,
    ) -> Result<Response<Position>, Status> {
        let position = self.state.lock().unwrap().position;
        Ok(Response::new(Position { position }))
    }
}

/// The answer to a command.
#[derive(Debug, PartialEq)]
pub(crate) struct Receipt {
    /// How many commands have run, this one included.
    pub(crate) count: u64,
    pub(crate) time_ms: u64,
}

/// A tally that is being served.
struct TallyServer {
    tally: Arc<Tally>,
    address: SocketAddr,
    _task: AbortOnDropHandle<Result<(), tonic::transport::Error>>,
}

impl TallyServer {
    fn start() -> Self {
        let tally = Arc::new(Tally::default());
        let address = free_address();
        let service =
            ApplicationServer::from_arc(tally.clone()).max_decoding_message_size(usize::MAX);
        let task = tokio::spawn(Server::builder().serve(address, service));
        Self {
            tally,
            address,
            _task: AbortOnDropHandle::new(task),
        }
    }
}

/// Three replicas, each with a tally of its own.
pub(crate) struct Tallies {
    pub(crate) replicas: LocalCluster,
    servers: Vec<TallyServer>,
    /// For every replica.
    flags: String,
}

impl Tallies {
    /// Starts the members, with `adjust` applied to each `baxos replica`, and waits until they are
    /// ready.
    pub(crate) async fn start(flags: &str, adjust: impl Fn(Cmd) -> Cmd) -> Result<Self> {
        let mut cluster = Self {
            replicas: LocalCluster::new(3)?,
            servers: Vec::new(),
            flags: flags.to_owned(),
        };
        for index in 0..3 {
            cluster.servers.push(TallyServer::start());
            cluster.start_replica(index, &adjust)?;
        }
        cluster.replicas.wait_ready().await?;
        Ok(cluster)
    }

    pub(crate) fn start_replica(
        &mut self,
        index: usize,
        adjust: impl FnOnce(Cmd) -> Cmd,
    ) -> Result<()> {
        let address = self.servers[index].address.to_string();
        let sidecar = Sidecar::App { address };
        let with_flags = |replica: Cmd| adjust(replica.words(&self.flags));
        self.replicas
            .start_member_beside(index, sidecar, with_flags)
    }

    /// Has one member's application spend this long on each command.
    pub(crate) fn set_command_time(&self, index: usize, time: Duration) {
        *self.servers[index].tally.command_time.lock().unwrap() = time;
    }

    /// Runs a command through a member, and retries under its id until it has an answer.
    pub(crate) async fn run(&self, index: usize, id: &str) -> Result<Receipt> {
        let endpoint = self.replicas.client(index);
        let answer = eventually(id, async || Ok(submit(&endpoint, id, id.into()).await?)).await?;
        let (count, time_ms) = str::from_utf8(&answer)?
            .split_once(' ')
            .context("not a receipt")?;
        Ok(Receipt {
            count: count.parse()?,
            time_ms: time_ms.parse()?,
        })
    }

    /// How many commands have run, by a linearizable read.
    pub(crate) async fn count(&self, index: usize) -> Result<u64> {
        let client = CommandsClient::new(channel(&self.replicas.client(index), None)?);
        let query = async || {
            let request = commands::QueryRequest::default();
            Ok(client.clone().query(request).await?.into_inner())
        };
        let response = eventually("a query", query).await?;
        Ok(str::from_utf8(&response.result)?.parse()?)
    }
}

/// Submits a command once, to any `app` or `echo` member. The id may be empty.
pub(crate) async fn submit(endpoint: &str, id: &str, command: Vec<u8>) -> Result<Vec<u8>, Status> {
    let mut client =
        CommandsClient::new(channel(endpoint, None).expect("the address is well formed"));
    let request = SubmitRequest {
        command: command.into(),
        request_id: id.to_owned().into(),
    };
    Ok(client.submit(request).await?.into_inner().result.into())
}
