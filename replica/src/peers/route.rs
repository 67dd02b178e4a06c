//! What the caller and the callee of a peer stream agree on.

use baxos_consensus::MemberId;
use baxos_proto::peer::{Hello, peer_client::PeerClient};
use tonic::{Status, transport::Channel};

use crate::replica::Replica;

/// Of the streams themselves. What may be said on them follows the cluster version.
pub(super) const WIRE_FORMAT: u32 = 1;

/// Far above any parcel that we send: a Promise that reports thousands of choices is the largest
/// frame.
pub(super) const MAX_PARCEL_BYTES: usize = 16 << 20;

/// Marks the refusal of a removed member, so that no proxy's refusal is taken for one.
pub(super) const REMOVED_KEY: &str = "baxos-removed";

/// A member to call.
#[derive(Clone, Copy)]
pub(crate) struct Callee<'a> {
    pub(crate) id: MemberId,
    pub(crate) name: &'a str,
    pub(crate) address: &'a str,
}

impl<'a> Callee<'a> {
    /// The member that sent a hello, at the address that it gave.
    pub(crate) fn sender_of(hello: &'a Hello) -> Self {
        Self {
            id: MemberId(hello.from_id),
            name: &hello.from_name,
            address: &hello.from_address,
        }
    }
}

/// Whom to call, and what to say first.
#[derive(Clone, PartialEq)]
pub(crate) struct Route {
    pub(super) name: String,
    pub(super) address: String,
    pub(crate) hello: Hello,
}

impl Route {
    /// `own_address` is empty if this member does not know it yet.
    pub(crate) fn new(
        replica: &Replica,
        cluster_id: u64,
        own_address: &str,
        to: Callee<'_>,
    ) -> Self {
        let hello = Hello {
            format: WIRE_FORMAT,
            cluster_id,
            from_id: replica.id.0,
            to_id: to.id.0,
            from_name: replica.name.clone(),
            from_address: own_address.to_owned(),
        };
        Self {
            name: to.name.to_owned(),
            address: to.address.to_owned(),
            hello,
        }
    }

    pub(crate) fn connect(&self, replica: &Replica) -> Result<PeerClient<Channel>, Status> {
        Ok(PeerClient::new(replica.dial(&self.name, &self.address)?))
    }
}
