//! What is wrong with a request whatever the state. Of several faults, the one that etcd reports
//! comes first.

use std::collections::BTreeSet;

use baxos_proto::etcd::{
    PutRequest, RangeRequest, RequestOp, TxnRequest,
    range_request::{SortOrder, SortTarget},
    request_op::Request,
};

use crate::{Error, key::Span};

/// etcd's default limit on the comparisons, and on each branch, of a transaction.
const MAX_OPERATIONS: usize = 128;

pub(crate) fn require(condition: bool, otherwise: Error) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(otherwise) }
}

pub(crate) fn key(key: &[u8]) -> Result<(), Error> {
    require(!key.is_empty(), Error::EmptyKey)
}

pub(crate) fn range(request: &RangeRequest) -> Result<(), Error> {
    key(&request.key)?;
    let known = SortOrder::try_from(request.sort_order).is_ok()
        && SortTarget::try_from(request.sort_target).is_ok();
    require(known, Error::InvalidSort)
}

pub(crate) fn put(request: &PutRequest) -> Result<(), Error> {
    key(&request.key)?;
    if request.ignore_value && !request.value.is_empty() {
        return Err(Error::ValueProvided);
    }
    if request.ignore_lease && request.lease != 0 {
        return Err(Error::LeaseProvided);
    }
    Ok(())
}

pub(crate) fn txn(request: &TxnRequest) -> Result<(), Error> {
    operations(request, MAX_OPERATIONS)?;
    Footprint::of_either(request).map(drop)
}

/// A nested transaction may use what its parent left of the allowance.
fn operations(request: &TxnRequest, allowance: usize) -> Result<(), Error> {
    let longer_branch = request.success.len().max(request.failure.len());
    let used = request.compare.len().max(longer_branch);
    require(used <= allowance, Error::TooManyOperations)?;

    for compare in &request.compare {
        key(&compare.key)?;
    }
    for operation in request.success.iter().chain(&request.failure) {
        match &operation.request {
            Some(Request::RequestRange(request)) => range(request)?,
            Some(Request::RequestPut(request)) => put(request)?,
            Some(Request::RequestDeleteRange(request)) => key(&request.key)?,
            Some(Request::RequestTxn(request)) => operations(request, allowance - used)?,
            None => return Err(Error::KeyNotFound),
        }
    }
    Ok(())
}

/// What a branch may write. No key may be put twice, or both put and deleted.
///
/// Like etcd, this lets two overlaps through: with a delete that has no end, and with a delete in a
/// later nested transaction. Such operations run in order.
#[derive(Default)]
struct Footprint<'a> {
    puts: BTreeSet<&'a [u8]>,
    deletes: Vec<Span<'a>>,
}

impl<'a> Footprint<'a> {
    /// Only one branch runs, so the two may overlap.
    fn of_either(request: &'a TxnRequest) -> Result<Self, Error> {
        let mut either = Self::of(&request.success)?;
        let other = Self::of(&request.failure)?;
        either.puts.extend(other.puts);
        either.deletes.extend(other.deletes);
        Ok(either)
    }

    fn of(branch: &'a [RequestOp]) -> Result<Self, Error> {
        let mut all = Self::default();
        let mut deletes = Vec::new();
        let mut nested = Vec::new();
        for operation in branch {
            match &operation.request {
                Some(Request::RequestPut(put)) => all.put(&put.key)?,
                Some(Request::RequestDeleteRange(delete)) => {
                    deletes.push(Span::new(&delete.key, &delete.range_end))
                }
                Some(Request::RequestTxn(txn)) => nested.push(txn),
                Some(Request::RequestRange(_)) | None => {}
            }
        }

        // Each delete is checked against the puts that are known by then, so this order decides
        // what is let through.
        for txn in nested.into_iter().rev() {
            let inner = Self::of_either(txn)?;
            all.delete(inner.deletes)?;
            inner.puts.into_iter().try_for_each(|key| all.put(key))?;
        }
        all.delete(deletes)?;
        Ok(all)
    }

    fn put(&mut self, key: &'a [u8]) -> Result<(), Error> {
        require(self.puts.insert(key), Error::DuplicateKey)
    }

    fn delete(&mut self, spans: Vec<Span<'a>>) -> Result<(), Error> {
        for span in spans {
            // Not `Span::contains`: as in etcd, an end of one zero byte is compared like any other.
            let overlaps = match self.puts.range(span.start..).next() {
                Some(&key) if span.end.is_empty() => key == span.start,
                Some(&key) => key < span.end,
                None => false,
            };
            require(!overlaps, Error::DuplicateKey)?;
            self.deletes.push(span);
        }
        Ok(())
    }
}
