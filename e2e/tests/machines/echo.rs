//! The `Commands` stream, on the `echo` state machine.

use std::time::Duration;

use anyhow::{Context, Result};
use baxos_e2e::LocalCluster;
use baxos_proto::commands::{SubmitBatch, SubmitRequest, commands_client::CommandsClient};
use baxos_proto::{channel, echo};
use tonic::Code;

const REQUESTS: usize = 100_000;
const BATCH_REQUESTS: usize = 100;

/// The size of the response that each request asks for: mostly small, some that fill a message,
/// some too large.
fn response_bytes(number: usize) -> usize {
    match number % 20_000 {
        0 | 777 => echo::MAX_RESPONSE_BYTES + 1,
        1..=5 => echo::MAX_RESPONSE_BYTES,
        _ => number % 17,
    }
}

#[tokio::test]
#[ignore = "needs the binary: run `make test`"]
async fn a_stream_is_answered_in_order_with_refusals_in_place() -> Result<()> {
    let flags = "--echo --request-timeout 120s --snapshot-after-bytes 100000";
    let cluster = LocalCluster::start(3, flags).await?;

    let request = |number| SubmitRequest {
        command: echo::command(8, response_bytes(number), Duration::ZERO),
        ..SubmitRequest::default()
    };
    let batch = move |first| SubmitBatch {
        requests: (first..first + BATCH_REQUESTS).map(request).collect(),
    };
    let mut client = CommandsClient::new(channel(&cluster.client(0), None)?);
    let batches = futures::stream::iter((0..REQUESTS).step_by(BATCH_REQUESTS).map(batch));
    let mut results = client.submit_stream(batches).await?.into_inner();

    let mut expected = (0..REQUESTS).map(response_bytes);
    while let Some(batch) = results.message().await? {
        for outcome in batch.outcomes {
            let expected = match expected.next().context("too many outcomes")? {
                bytes @ ..=echo::MAX_RESPONSE_BYTES => (Code::Ok, bytes),
                _ => (Code::InvalidArgument, 0),
            };
            let actual = (Code::from(outcome.code), outcome.result.len());
            assert_eq!(actual, expected, "{}", outcome.error);
        }
    }
    assert_eq!(expected.len(), 0);
    crate::expect_equal_digests(&cluster.peer(1)).await
}
