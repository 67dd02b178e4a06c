//! Snapshots on the wire, in pieces, so that their size never shows in memory.

use std::{io, time::Duration};

use baxos_engine::Staged;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::time::timeout;
use tokio_util::io::{ReaderStream, StreamReader, SyncIoBridge};
use tonic::Status;

use super::route::Route;
use crate::replica::Replica;

/// Large enough that framing costs nothing, and far below gRPC's default limit on a message.
const PIECE_BYTES: usize = 256 << 10;
/// A transfer may take any time, so long as pieces keep coming.
const PIECE_TIMEOUT: Duration = Duration::from_secs(30);

/// Reads a file as the receiver asks for more.
pub(crate) fn pieces(file: tokio::fs::File) -> impl Stream<Item = Result<Bytes, Status>> {
    ReaderStream::with_capacity(file, PIECE_BYTES).map_err(Status::from)
}

/// Turns pieces into something that a blocking thread can read.
pub(crate) fn reader(
    pieces: impl Stream<Item = Result<Bytes, Status>> + Send + 'static,
) -> impl io::Read + Send {
    let pieces = tokio_stream::StreamExt::timeout(pieces, PIECE_TIMEOUT).map(|piece| match piece {
        Ok(piece) => piece.map_err(|status| io::Error::other(baxos_proto::describe(&status))),
        Err(_) => Err(io::Error::other("the transfer stalled")),
    });
    SyncIoBridge::new(StreamReader::new(pieces.boxed()))
}

/// Stages a peer's snapshot on our disk.
pub(crate) async fn fetch_snapshot(replica: &Replica, route: Route) -> Result<Staged, String> {
    let fetched = async {
        let mut client = route.connect(replica)?;
        let answer = timeout(PIECE_TIMEOUT, client.fetch(route.hello.clone())).await;
        answer.map_err(|_| Status::unavailable("it does not answer"))?
    };
    let pieces = match fetched.await {
        Ok(response) => response.into_inner().map_ok(|piece| piece.data),
        Err(status) => {
            let cause = baxos_proto::describe(&status);
            return Err(format!("{}: {cause}", route.name));
        }
    };

    let from = reader(pieces);
    let disk = replica.disk.clone();
    let staged = tokio::task::spawn_blocking(move || baxos_engine::stage(&*disk, from)).await;
    staged
        .map_err(|error| error.to_string())?
        .map_err(|error| format!("{:#}", anyhow::Error::from(error)))
}
