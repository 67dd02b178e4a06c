//! Deciding what a transaction will do. All of it, nested comparisons too, is decided on the state
//! before it.

use std::cmp::Ordering;

use baxos_proto::etcd::{
    Compare, DeleteRangeRequest, PutRequest, RangeRequest, RangeResponse, RequestOp, ResponseOp,
    TxnRequest, TxnResponse,
    compare::{CompareResult, CompareTarget, TargetUnion},
    request_op::Request,
    response_op::Response,
};

use crate::{
    Error, View,
    check::{self, require},
    command::fits,
    history::Version,
    key::{Key, Span},
    leases::NO_LEASE,
};

/// One range is bounded by the store, but a transaction could ask for all of it thousands of times.
const MAX_KEYS_READ: usize = 1_000_000;

/// Counts the keys in a transaction's response.
#[derive(Default)]
pub(crate) struct KeysRead(usize);

impl KeysRead {
    pub(crate) fn count(&mut self, response: RangeResponse) -> RangeResponse {
        self.0 += response.kvs.len();
        response
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        require(self.0 <= MAX_KEYS_READ, Error::ResponseTooLarge)
    }
}

/// The branch that a transaction takes. None of its steps can fail, so it never has to be undone.
pub(crate) struct Plan<'a> {
    pub(crate) succeeded: bool,
    pub(crate) steps: Vec<Step<'a>>,
}

pub(crate) enum Step<'a> {
    Range(&'a RangeRequest),
    Put(&'a PutRequest),
    Delete(&'a DeleteRangeRequest),
    Txn(Plan<'a>),
}

/// The ranges of a transaction that holds nothing else. [`View::read_txn`] answers it without the
/// log.
pub fn only_reads(request: &TxnRequest) -> Option<Vec<&RangeRequest>> {
    let operations = request.success.iter().chain(&request.failure);
    operations
        .map(|operation| match &operation.request {
            Some(Request::RequestRange(range)) => Some(range),
            _ => None,
        })
        .collect()
}

impl View {
    /// Runs a transaction for which [`only_reads`] holds.
    pub fn read_txn(&self, request: &TxnRequest) -> Result<TxnResponse, Error> {
        check::txn(request)?;
        let plan = self.plan(request)?;

        let mut keys = KeysRead::default();
        let mut responses = Vec::with_capacity(plan.steps.len());
        for step in &plan.steps {
            let Step::Range(range) = step else {
                return Err(Error::Malformed);
            };
            let response = Some(Response::ResponseRange(keys.count(self.range(range)?)));
            keys.check()?;
            responses.push(ResponseOp { response });
        }
        fits(TxnResponse {
            header: self.header(),
            succeeded: plan.succeeded,
            responses,
        })
    }

    pub(crate) fn plan<'a>(&self, request: &'a TxnRequest) -> Result<Plan<'a>, Error> {
        let succeeded = request.compare.iter().all(|compare| self.holds(compare));
        let branch = if succeeded {
            &request.success
        } else {
            &request.failure
        };
        let steps = branch.iter().map(|operation| self.plan_step(operation));
        let steps = steps.collect::<Result<_, _>>()?;
        Ok(Plan { succeeded, steps })
    }

    fn plan_step<'a>(&self, operation: &'a RequestOp) -> Result<Step<'a>, Error> {
        match operation.request.as_ref().ok_or(Error::KeyNotFound)? {
            Request::RequestRange(range) => {
                // Here, unlike in a plain read, etcd takes a negative revision for an old one.
                if range.revision != 0 && range.revision < self.compacted() {
                    return Err(Error::Compacted);
                }
                self.history.readable(range.revision)?;
                Ok(Step::Range(range))
            }
            Request::RequestPut(put) => self.can_put(put).map(|()| Step::Put(put)),
            Request::RequestDeleteRange(delete) => Ok(Step::Delete(delete)),
            Request::RequestTxn(nested) => self.plan(nested).map(Step::Txn),
        }
    }

    /// Fails if a put's lease is missing, or the key of which it would keep a part.
    pub(crate) fn can_put(&self, put: &PutRequest) -> Result<(), Error> {
        if put.lease != NO_LEASE && self.leases.get(put.lease).is_none() {
            return Err(Error::LeaseNotFound);
        }
        if (put.ignore_value || put.ignore_lease) && self.history.get(&put.key).is_none() {
            return Err(Error::KeyNotFound);
        }
        Ok(())
    }

    /// Whether a comparison holds for every key in its range.
    fn holds(&self, compare: &Compare) -> bool {
        let span = Span::new(&compare.key, &compare.range_end);
        let mut keys = self.history.scan(span, self.revision()).peekable();
        if keys.peek().is_some() {
            return keys.all(|version| satisfies(compare, version));
        }
        // An absent key has zero for each number, but no value to compare.
        compare.target() != CompareTarget::Value
            && satisfies(compare, &Version::tombstone(Key::new(&[]), 0))
    }
}

/// An operand of the wrong kind counts as zero or empty, and unknown targets and results are
/// lenient, as in etcd.
fn satisfies(compare: &Compare, version: &Version) -> bool {
    use {CompareTarget as Target, TargetUnion as Operand};
    let ordering = match (Target::try_from(compare.target), &compare.target_union) {
        (Ok(Target::Version), Some(Operand::Version(count))) => version.count.cmp(count),
        (Ok(Target::Version), _) => version.count.cmp(&0),
        (Ok(Target::Create), Some(Operand::CreateRevision(revision))) => {
            version.create_revision.cmp(revision)
        }
        (Ok(Target::Create), _) => version.create_revision.cmp(&0),
        (Ok(Target::Mod), Some(Operand::ModRevision(revision))) => {
            version.mod_revision.cmp(revision)
        }
        (Ok(Target::Mod), _) => version.mod_revision.cmp(&0),
        (Ok(Target::Value), Some(Operand::Value(value))) => (*version.value).cmp(value),
        (Ok(Target::Value), _) => version.value.len().cmp(&0),
        (Ok(Target::Lease), Some(Operand::Lease(lease))) => version.lease.cmp(lease),
        (Ok(Target::Lease), _) => version.lease.cmp(&0),
        (Err(_), _) => Ordering::Equal,
    };
    match CompareResult::try_from(compare.result) {
        Ok(CompareResult::Equal) => ordering.is_eq(),
        Ok(CompareResult::NotEqual) => ordering.is_ne(),
        Ok(CompareResult::Greater) => ordering.is_gt(),
        Ok(CompareResult::Less) => ordering.is_lt(),
        Err(_) => true,
    }
}
