//! Why a request was refused.

/// A refusal. Clients recognise etcd's errors by their exact text, so nothing may be added to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A request names no key.
    #[error("etcdserver: key is not provided")]
    EmptyKey = 1,
    /// A put would keep the value or lease of a key that does not exist, or an operation is empty.
    #[error("etcdserver: key not found")]
    KeyNotFound,
    /// A put has both a value and `ignore_value`.
    #[error("etcdserver: value is provided")]
    ValueProvided,
    /// A put has both a lease and `ignore_lease`.
    #[error("etcdserver: lease is provided")]
    LeaseProvided,
    /// A transaction passes 128 comparisons, or operations in a branch, counting those that it is
    /// nested in.
    #[error("etcdserver: too many operations in txn request")]
    TooManyOperations,
    /// One branch of a transaction puts a key twice, or both puts and deletes it.
    #[error("etcdserver: duplicate key given in txn request")]
    DuplicateKey,
    /// The sort order or target has a number that etcd does not define.
    #[error("etcdserver: invalid sort option")]
    InvalidSort,
    /// A write passes [`crate::MAX_REQUEST_BYTES`].
    #[error("etcdserver: request is too large")]
    TooLarge,
    /// The revision lies before the compaction point, or a compaction would not move that point.
    #[error("etcdserver: mvcc: required revision has been compacted")]
    Compacted,
    /// The store has not reached the revision yet.
    #[error("etcdserver: mvcc: required revision is a future revision")]
    FutureRevision,
    /// The write would add data, and it passes the quota or the space alarm is active.
    #[error("etcdserver: mvcc: database space exceeded")]
    NoSpace,
    /// The lease was never granted, or has ended.
    #[error("etcdserver: requested lease not found")]
    LeaseNotFound,
    /// A grant asks for an id that is in use.
    #[error("etcdserver: lease already exists")]
    LeaseExists,
    /// A grant asks for more than etcd's nine billion seconds.
    #[error("etcdserver: too large lease TTL")]
    TtlTooLarge,
    /// A corruption alarm is active, which stops all changes to keys and leases.
    #[error("etcdserver: corrupt cluster")]
    Corrupt,
    /// Alarms do not count against the quota, so their number is limited.
    #[error("baxos: 64 alarms are active already; disarm some")]
    TooManyAlarms,
    /// Unlike the others, this leaves the request's writes in place.
    #[error(
        "baxos: the request ran, but its response passes 2 GiB or a transaction's million keys; ask for less"
    )]
    ResponseTooLarge,
    /// An import was begun on a store that has keys.
    #[error("baxos: the store already has keys, and an import needs an empty one")]
    NotEmpty,
    /// An import or a restore would leave too few revisions to count on with.
    #[error("baxos: the revision would be too large to go on from")]
    RevisionTooLarge,
    /// A command, query or reply does not decode.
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
