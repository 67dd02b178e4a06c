//! Why a request was refused.

/// A refusal. Clients recognise etcd's errors by their exact text, so nothing may be added to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("etcdserver: key is not provided")]
    EmptyKey = 1,
    #[error("etcdserver: key not found")]
    KeyNotFound,
    #[error("etcdserver: value is provided")]
    ValueProvided,
    #[error("etcdserver: lease is provided")]
    LeaseProvided,
    #[error("etcdserver: too many operations in txn request")]
    TooManyOperations,
    #[error("etcdserver: duplicate key given in txn request")]
    DuplicateKey,
    #[error("etcdserver: invalid sort option")]
    InvalidSort,
    #[error("etcdserver: request is too large")]
    TooLarge,
    #[error("etcdserver: mvcc: required revision has been compacted")]
    Compacted,
    #[error("etcdserver: mvcc: required revision is a future revision")]
    FutureRevision,
    #[error("etcdserver: mvcc: database space exceeded")]
    NoSpace,
    #[error("etcdserver: requested lease not found")]
    LeaseNotFound,
    #[error("etcdserver: lease already exists")]
    LeaseExists,
    #[error("etcdserver: too large lease TTL")]
    TtlTooLarge,
    #[error("etcdserver: corrupt cluster")]
    Corrupt,
    #[error("baxos: 64 alarms are active already; disarm some")]
    TooManyAlarms,
    #[error(
        "baxos: the request ran, but its response passes 2 GiB or a transaction's million keys; ask for less"
    )]
    ResponseTooLarge,
    #[error("baxos: the store already has keys, and an import needs an empty one")]
    NotEmpty,
    #[error("baxos: the revision would be too large to go on from")]
    RevisionTooLarge,
    #[error("baxos: the request is malformed")]
    Malformed,
}

impl Error {
    /// The inverse of `error as u8`.
    pub(crate) fn from_number(number: u8) -> Self {
        use Error::*;
        let known = [
            EmptyKey,
            KeyNotFound,
            ValueProvided,
            LeaseProvided,
            TooManyOperations,
            DuplicateKey,
            InvalidSort,
            TooLarge,
            Compacted,
            FutureRevision,
            NoSpace,
            LeaseNotFound,
            LeaseExists,
            TtlTooLarge,
            Corrupt,
            TooManyAlarms,
            ResponseTooLarge,
            NotEmpty,
            RevisionTooLarge,
        ];
        known
            .into_iter()
            .find(|error| *error as u8 == number)
            .unwrap_or(Malformed)
    }
}
