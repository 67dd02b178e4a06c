//! Commands as the log stores them, and their replies.
//!
//! A command is the byte [`FORMAT`] and then an [`Envelope`] in protobuf. Every later release must
//! replay it with the same effect. A new kind of write, or a new meaning for an old one, takes a
//! new format byte: an older member then stops at it, where it would otherwise skip it and diverge.

use baxos_engine::{Growth, MachineError};
use baxos_proto::etcd::{
    AlarmRequest, CompactionRequest, DeleteRangeRequest, LeaseGrantRequest, LeaseKeepAliveRequest,
    LeaseRevokeRequest, PutRequest, TxnRequest, request_op::Request,
};
use baxos_proto::import::BeginRequest;
use bytes::Bytes;
use prost::Message;

use crate::{
    Error,
    check::{self, require},
};

const FORMAT: u8 = 1;

/// etcd's default limit on a write: 1.5 MiB.
pub const MAX_REQUEST_BYTES: usize = 3 << 19;

/// The most that a gRPC client can be told to accept, less room for the header.
const MAX_RESPONSE_BYTES: usize = i32::MAX as usize - 64;

/// The first byte of a reply that holds a response. Any other is the number of an [`Error`].
const SUCCESS: u8 = 0;

/// A request that goes through the log. Its reply holds the response that etcd gives to it.
#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Write {
    /// Sets one key, in a new revision.
    #[prost(message, tag = "2")]
    Put(PutRequest),
    /// Takes a revision only if it finds a key.
    #[prost(message, tag = "3")]
    DeleteRange(DeleteRangeRequest),
    /// All its changes share one revision. One for which [`crate::only_reads`] holds need not come
    /// this way.
    #[prost(message, tag = "4")]
    Txn(TxnRequest),
    /// Forgets the history before a revision.
    #[prost(message, tag = "5")]
    Compact(CompactionRequest),
    /// The proposer chooses the id if the client did not.
    #[prost(message, tag = "6")]
    Grant(LeaseGrantRequest),
    /// Ends a lease, and deletes its keys in one revision.
    #[prost(message, tag = "7")]
    Revoke(LeaseRevokeRequest),
    /// Starts a lease's TTL again. The response has a TTL of zero if the lease has ended.
    #[prost(message, tag = "8")]
    Renew(LeaseKeepAliveRequest),
    /// Its response is `()`.
    #[prost(message, tag = "9")]
    Expire(Expire),
    /// Raises or clears an alarm. It runs even while a corruption alarm stops other writes.
    #[prost(message, tag = "10")]
    Alarm(AlarmRequest),
    /// Its response is `()`.
    #[prost(message, tag = "11")]
    Announce(Announce),
    /// Moves an empty store's revision past that of the etcd whose keys will be copied in.
    #[prost(message, tag = "12")]
    BeginImport(BeginRequest),
}

/// Tells the other members where this one serves clients, for etcd's list of members.
#[derive(Clone, PartialEq, Message)]
pub struct Announce {
    /// The member that proposes this.
    #[prost(uint64, tag = "1")]
    pub member_id: u64,
    /// With its scheme, as etcd's clients dial it.
    #[prost(string, tag = "2")]
    pub client_url: String,
    /// The membership as the proposer knows it. The URLs of all others are forgotten.
    #[prost(uint64, repeated, tag = "3")]
    pub members: Vec<u64>,
}

/// Ends the leases that are over by the log's time when it runs. It names none, so any member may
/// propose it at any time: a lease that was renewed in the meantime is not over.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Expire {}

#[derive(Message)]
pub(crate) struct Envelope {
    /// The proposer's quota, so that members with different flags still decide alike.
    #[prost(uint64, tag = "1")]
    pub(crate) quota_bytes: u64,
    #[prost(oneof = "Write", tags = "2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12")]
    pub(crate) write: Option<Write>,
}

/// Whether either branch has a put, at any depth.
fn has_put(txn: &TxnRequest) -> bool {
    let mut operations = txn.success.iter().chain(&txn.failure);
    operations.any(|operation| match &operation.request {
        Some(Request::RequestPut(_)) => true,
        Some(Request::RequestTxn(nested)) => has_put(nested),
        _ => false,
    })
}

impl Write {
    /// The writes that the quota can refuse are also those that a full volume refuses.
    pub fn growth(&self) -> Growth {
        match self {
            Self::Put(_) | Self::Grant(_) => Growth::Likely,
            Self::Txn(txn) if has_put(txn) => Growth::Likely,
            _ => Growth::None,
        }
    }

    /// Checks the request, and makes a command that is refused if it would take the store past the
    /// quota.
    pub fn into_command(self, quota_bytes: u64) -> Result<Bytes, Error> {
        match &self {
            Self::Put(put) => check::put(put)?,
            Self::DeleteRange(delete) => check::key(&delete.key)?,
            Self::Txn(txn) => check::txn(txn)?,
            _ => {}
        }
        require(self.encoded_len() <= MAX_REQUEST_BYTES, Error::TooLarge)?;
        let write = Some(self);
        Ok(tagged(FORMAT, &Envelope { quota_bytes, write }))
    }
}

impl Envelope {
    /// A malformed command has no write.
    pub(crate) fn open(command: &Bytes) -> Result<Self, MachineError> {
        match command.first() {
            Some(&FORMAT) => Ok(Self::decode(command.slice(1..)).unwrap_or_default()),
            Some(0) | None => Ok(Self::default()),
            Some(newer) => Err(MachineError(format!(
                "the log holds a key-value command of format {newer}, and this release knows only {FORMAT}; upgrade it"
            ))),
        }
    }
}

fn tagged(tag: u8, message: &impl Message) -> Bytes {
    let mut bytes = Vec::with_capacity(1 + message.encoded_len());
    bytes.push(tag);
    message.encode(&mut bytes).expect("a vector grows");
    bytes.into()
}

/// Lets a response through if a client could receive it.
pub(crate) fn fits<T: Message>(response: T) -> Result<T, Error> {
    if response.encoded_len() > MAX_RESPONSE_BYTES {
        return Err(Error::ResponseTooLarge);
    }
    Ok(response)
}

pub(crate) fn encode_reply(outcome: Result<impl Message, Error>) -> Bytes {
    match outcome.and_then(fits) {
        Ok(response) => tagged(SUCCESS, &response),
        Err(error) => vec![error as u8].into(),
    }
}

/// Opens the reply to a command, or to a query, which is an encoded `RangeRequest`.
pub fn decode_reply<T: Message + Default>(mut reply: Bytes) -> Result<T, Error> {
    match bytes::Buf::try_get_u8(&mut reply) {
        Ok(SUCCESS) => T::decode(reply).map_err(|_| Error::Malformed),
        Ok(number) => Err(Error::from_number(number)),
        Err(_) => Err(Error::Malformed),
    }
}
