//! The transport between members: one gRPC stream in each direction, and calls for snapshots and hashes.
//!
//! It may lose frames, but only when a connection breaks or a queue overflows; the protocol asks again.

mod callers;
mod links;
mod service;
mod transfer;

use baxos_consensus::MemberId;
use baxos_proto::peer::{Hello, peer_client::PeerClient};
pub(crate) use callers::Callers;
pub(crate) use links::Links;
pub(crate) use service::service;
use tonic::{Status, transport::Channel};
pub(crate) use transfer::{fetch_snapshot, pieces, reader};

use crate::replica::Replica;

/// Of the streams themselves. What may be said on them follows the cluster version.
const WIRE_FORMAT: u32 = 1;

/// Far above any parcel that we send: a Promise that reports thousands of choices is the largest frame.
const MAX_PARCEL_BYTES: usize = 16 << 20;

/// Marks the refusal of a removed member, so that no proxy's refusal is taken for one.
const REMOVED_KEY: &str = "baxos-removed";

/// Whom to call, and what to say first.
#[derive(Clone, PartialEq)]
pub(crate) struct Route {
    name: String,
    address: String,
    hello: Hello,
}

impl Route {
    /// `own_address` is empty if this member does not know it yet.
    pub(crate) fn new(
        replica: &Replica,
        cluster_id: u64,
        own_address: &str,
        to: (MemberId, &str, &str),
    ) -> Self {
        let hello = Hello {
            format: WIRE_FORMAT,
            cluster_id,
            from_id: replica.id.0,
            to_id: to.0.0,
            from_name: replica.name.clone(),
            from_address: own_address.to_owned(),
        };
        Self {
            name: to.1.to_owned(),
            address: to.2.to_owned(),
            hello,
        }
    }

    pub(crate) fn connect(
        &self,
        replica: &Replica,
    ) -> Result<(PeerClient<Channel>, Hello), Status> {
        Ok((
            PeerClient::new(replica.dial(&self.name, &self.address)?),
            self.hello.clone(),
        ))
    }
}
