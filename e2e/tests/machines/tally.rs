//! An application that runs inside the test, which can therefore slow it down. It counts its commands, and answers
//! each with that count and the time that it was given.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use baxos_e2e::{Cmd, LocalCluster, eventually, free_address};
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
    effort: Mutex<Duration>,
}

#[tonic::async_trait]
impl Application for Tally {
    type SnapshotStream = BoxStream<'static, Result<Chunk, Status>>;

    async fn apply(&self, request: Request<ApplyRequest>) -> Result<Response<Results>, Status> {
        let ApplyRequest { position, commands } = request.into_inner();
        for _ in &commands {
            let effort = *self.effort.lock().unwrap();
            if !effort.is_zero() {
                tokio::time::sleep(effort).await;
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
        Ok(Response::new(Position {
            position: self.state.lock().unwrap().position,
        }))
    }
}

/// The answer to a command.
#[derive(Debug, PartialEq)]
pub(crate) struct Receipt {
    /// How many commands have run, this one included.
    pub(crate) count: u64,
    pub(crate) time_ms: u64,
}

/// Three replicas, each with a tally of its own.
pub(crate) struct Tallies {
    pub(crate) replicas: LocalCluster,
    tallies: Vec<Arc<Tally>>,
    /// For each replica.
    flags: Vec<String>,
    _servers: Vec<AbortOnDropHandle<Result<(), tonic::transport::Error>>>,
}

impl Tallies {
    /// Starts the members, with `adjust` applied to each `baxos replica`, and waits until they are ready.
    pub(crate) async fn start(flags: &str, adjust: impl Fn(Cmd) -> Cmd) -> Result<Self> {
        let replicas = LocalCluster::new(3)?;
        let mut cluster = Self {
            replicas,
            tallies: Vec::new(),
            flags: Vec::new(),
            _servers: Vec::new(),
        };
        for index in 0..3 {
            let tally = Arc::new(Tally::default());
            let address = free_address();
            let service =
                ApplicationServer::from_arc(tally.clone()).max_decoding_message_size(usize::MAX);
            cluster._servers.push(AbortOnDropHandle::new(tokio::spawn(
                Server::builder().serve(address, service),
            )));
            cluster.tallies.push(tally);
            cluster.flags.push(format!("{flags} --app {address}"));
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
        self.replicas
            .start_member(index, |replica| adjust(replica.words(&self.flags[index])))
    }

    /// Has one member's application spend this long on each command.
    pub(crate) fn set_effort(&self, index: usize, effort: Duration) {
        *self.tallies[index].effort.lock().unwrap() = effort;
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
            Ok(client
                .clone()
                .query(commands::QueryRequest::default())
                .await?)
        };
        Ok(str::from_utf8(&eventually("a query", query).await?.into_inner().result)?.parse()?)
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
