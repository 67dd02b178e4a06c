//! The `redis`, `app` and `echo` state machines, with real replicas, real Redis and the example
//! application.

mod clients;
mod clocks;
mod damage;
mod differential;
mod echo;
mod expiry;
mod faults;
mod late_writes;
mod ledger;
mod on_kubernetes;
mod redis;
mod resp;
mod semantics;
mod slow;
mod space;
mod tally;
mod upgrade;

use anyhow::{Result, ensure};
use baxos_proto::admin::{CompareRequest, admin_client::AdminClient};

/// Debian's interpreter, which has the packages of `e2e/env/packages`.
const PYTHON: &str = "/usr/bin/python3";

/// Has every member hash its state at one point of the log.
async fn expect_equal_digests(peer: &str) -> Result<()> {
    let mut admin = AdminClient::new(baxos_proto::channel(peer, None)?);
    let comparison = admin.compare(CompareRequest {}).await?.into_inner();
    ensure!(comparison.equal, "{comparison:?}");
    Ok(())
}
