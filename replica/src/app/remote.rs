//! The application at the other end of `app.proto`.
//!
//! Every answer carries the application's position. A restart, a lost call or one that arrives late
//! therefore shows at the next answer, before any result is used.

use std::io::{self, Read};
use std::time::Duration;

use baxos_engine::{Image, MachineError};
use baxos_proto::app::application_client::ApplicationClient;
use baxos_proto::app::{
    ApplyRequest, Chunk, Command, PositionRequest, QueryRequest, Results, SnapshotRequest,
};
use baxos_proto::{BadAddress, describe};
use bytes::Bytes;
use tokio::{runtime, sync::mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, transport::Channel};

use crate::commands::Program;

/// A call ends with the item that passes either limit, which keeps it under gRPC's default of 4
/// MiB.
const CALL_BYTES: usize = 1 << 20;
const CALL_ITEMS: usize = 1024;
/// The application is trusted, so this only keeps a wrong length from becoming an allocation.
const MAX_ANSWER_BYTES: usize = 1 << 30;
/// An image goes to the application in chunks that suit gRPC's default limit.
const CHUNK_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub(super) struct Remote {
    address: String,
    client: ApplicationClient<Channel>,
    timeout: Duration,
    runtime: runtime::Handle,
}

impl Remote {
    /// Call this inside the runtime. The application need not be up yet.
    pub(super) fn new(address: &str, timeout: Duration) -> Result<Self, BadAddress> {
        let channel = baxos_proto::channel(address, None)?;
        let client = ApplicationClient::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES);
        Ok(Self {
            address: address.to_owned(),
            client,
            timeout,
            runtime: runtime::Handle::current(),
        })
    }

    fn error(&self, call: &str, problem: impl std::fmt::Display) -> MachineError {
        MachineError(format!(
            "{call} failed at the application on {}: {problem}",
            self.address
        ))
    }

    /// Blocks the state machine's thread until a call is answered or times out.
    fn wait<T>(
        &self,
        call: &str,
        answer: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, MachineError> {
        let timeout = self.timeout;
        // The timer must be made inside the runtime.
        let in_time = async { tokio::time::timeout(timeout, answer).await };
        let problem = match self.runtime.block_on(in_time) {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(status)) => describe(&status),
            Err(_) => format!("no answer within {timeout:?} (--app-timeout)"),
        };
        Err(self.error(call, problem))
    }

    fn expect_position(&self, call: &str, found: u64, expected: u64) -> Result<(), MachineError> {
        if found == expected {
            return Ok(());
        }
        let problem = format!("it is at position {found}, and should be at {expected}");
        Err(self.error(call, problem))
    }

    /// The results in an answer, which must be `count` and leave the application at `position`.
    fn results(
        &self,
        call: &str,
        answer: Results,
        count: usize,
        position: u64,
    ) -> Result<Vec<Bytes>, MachineError> {
        self.expect_position(call, answer.position, position)?;
        let given = answer.results.len();
        if given != count {
            let problem = format!("it gave {given} results for {count} requests");
            return Err(self.error(call, problem));
        }
        Ok(answer.results)
    }
}

impl Program for Remote {
    const KIND: &'static str = "app";

    fn apply(
        &mut self,
        mut position: u64,
        commands: Vec<Command>,
    ) -> Result<Vec<Bytes>, MachineError> {
        let mut results = Vec::with_capacity(commands.len());
        for commands in calls(&commands, |command| command.data.len()) {
            let request = ApplyRequest {
                position,
                commands: commands.to_vec(),
            };
            let answer = self
                .wait("Apply", self.client.clone().apply(request))?
                .into_inner();
            position += commands.len() as u64;
            results.extend(self.results("Apply", answer, commands.len(), position)?);
        }
        Ok(results)
    }

    fn query(&mut self, position: u64, queries: &[Bytes]) -> Result<Vec<Bytes>, MachineError> {
        let mut results = Vec::with_capacity(queries.len());
        for queries in calls(queries, Bytes::len) {
            let request = QueryRequest {
                queries: queries.to_vec(),
            };
            let answer = self
                .wait("Query", self.client.clone().query(request))?
                .into_inner();
            results.extend(self.results("Query", answer, queries.len(), position)?);
        }
        Ok(results)
    }

    fn snapshot(&mut self, position: u64) -> Result<Image, MachineError> {
        let mut chunks = self
            .wait("Snapshot", self.client.clone().snapshot(SnapshotRequest {}))?
            .into_inner();
        let remote = self.clone();
        let mut next = move || -> Result<_, MachineError> {
            let Some(chunk) = remote.wait("Snapshot", chunks.message())? else {
                return Ok(None);
            };
            remote.expect_position("Snapshot", chunk.position, position)?;
            Ok(Some(chunk.data))
        };
        let first = next()?.ok_or_else(|| self.error("Snapshot", "it sent no chunk"))?;
        Ok(Box::new(move |image| {
            image.write_all(&first)?;
            while let Some(data) = next().map_err(io::Error::other)? {
                image.write_all(&data)?;
            }
            Ok(())
        }))
    }

    fn restore(&mut self, position: u64, image: &mut dyn Read) -> Result<(), MachineError> {
        let (sender, receiver) = mpsc::channel(1);
        let mut client = self.client.clone();
        let mut call = Box::pin(async move { client.restore(ReceiverStream::new(receiver)).await });
        loop {
            let mut data = Vec::new();
            let last = (image.take(CHUNK_BYTES).read_to_end(&mut data)? as u64) < CHUNK_BYTES;
            let chunk = Chunk {
                data: data.into(),
                position,
            };
            self.wait("Restore", async {
                tokio::select! {
                    Ok(()) = sender.send(chunk) => Ok(()),
                    answer = &mut call => match answer {
                        Ok(_) => Err(Status::aborted("it answered too early")),
                        Err(status) => Err(status),
                    },
                }
            })?;
            if last {
                break;
            }
        }
        drop(sender);

        let answer = self.wait("Restore", call)?.into_inner();
        self.expect_position("Restore", answer.position, position)
    }

    fn check(&mut self, position: u64) -> Result<(), MachineError> {
        let mut client = self.client.clone();
        let answer = self.wait("GetPosition", client.get_position(PositionRequest {}))?;
        self.expect_position("GetPosition", answer.into_inner().position, position)
    }
}

/// Cuts items into the runs that share a call.
fn calls<T>(items: &[T], size: impl Fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    let mut bytes = 0;
    let mut count = 0;
    items.split_inclusive(move |item| {
        bytes += size(item);
        count += 1;
        let full = bytes >= CALL_BYTES || count == CALL_ITEMS;
        if full {
            bytes = 0;
            count = 0;
        }
        full
    })
}
