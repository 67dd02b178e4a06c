//! What is wrong with a request whatever the state. Of several faults, the one that etcd reports comes first.

use std::collections::BTreeSet;

use baxos_proto::etcd::{
    PutRequest, RangeRequest, RequestOp, TxnRequest,
    range_request::{SortOrder, SortTarget},
    request_op::Request,
};

use crate::Error;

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
    require(
        !request.ignore_value || request.value.is_empty(),
        Error::ValueProvided,
    )?;
    require(
        !request.ignore_lease || request.lease == 0,
        Error::LeaseProvided,
    )
}

pub(crate) fn txn(request: &TxnRequest) -> Result<(), Error> {
    operations(request, MAX_OPERATIONS)?;
    Footprint::of_either(request).map(drop)
}

/// A nested transaction may use what its parent left of the allowance.
fn operations(request: &TxnRequest, allowance: usize) -> Result<(), Error> {
    let used = request
        .compare
        .len()
        .max(request.success.len())
        .max(request.failure.len());
    let left = allowance
        .checked_sub(used)
        .ok_or(Error::TooManyOperations)?;
    request
        .compare
        .iter()
        .try_for_each(|compare| key(&compare.key))?;
    request
        .success
        .iter()
        .chain(&request.failure)
        .try_for_each(|operation| match &operation.request {
            Some(Request::RequestRange(request)) => range(request),
            Some(Request::RequestPut(request)) => put(request),
            Some(Request::RequestDeleteRange(request)) => key(&request.key),
            Some(Request::RequestTxn(request)) => operations(request, left),
            None => Err(Error::KeyNotFound),
        })
}

/// What a branch may write. No key may be put twice, or both put and deleted.
///
/// Like etcd, this lets two overlaps through: with a delete that has no end, and with a delete in a later nested
/// transaction. Such operations run in order.
#[derive(Default)]
struct Footprint<'a> {
    puts: BTreeSet<&'a [u8]>,
    deletes: Vec<(&'a [u8], &'a [u8])>,
}

impl<'a> Footprint<'a> {
    /// Only one branch runs, so the two may overlap.
    fn of_either(request: &'a TxnRequest) -> Result<Self, Error> {
        let (mut either, other) = (Self::of(&request.success)?, Self::of(&request.failure)?);
        either.puts.extend(other.puts);
        either.deletes.extend(other.deletes);
        Ok(either)
    }

    fn of(branch: &'a [RequestOp]) -> Result<Self, Error> {
        let (mut all, mut deletes, mut nested) = (Self::default(), Vec::new(), Vec::new());
        for operation in branch {
            match &operation.request {
                Some(Request::RequestPut(put)) => all.put(&put.key)?,
                Some(Request::RequestDeleteRange(delete)) => {
                    deletes.push((&*delete.key, &*delete.range_end))
                }
                Some(Request::RequestTxn(txn)) => nested.push(txn),
                Some(Request::RequestRange(_)) | None => {}
            }
        }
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

    fn delete(&mut self, ranges: Vec<(&'a [u8], &'a [u8])>) -> Result<(), Error> {
        for (start, end) in ranges {
            let first = self.puts.range(start..).next();
            require(
                !first.is_some_and(|key| {
                    if end.is_empty() {
                        *key == start
                    } else {
                        *key < end
                    }
                }),
                Error::DuplicateKey,
            )?;
            self.deletes.push((start, end));
        }
        Ok(())
    }
}
