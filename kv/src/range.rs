//! Reading keys.

use std::{cmp::Ordering, sync::Arc};

use baxos_proto::etcd::{
    KeyValue, RangeRequest, RangeResponse,
    range_request::{SortOrder, SortTarget},
};
use bytes::Bytes;

use crate::{Error, View, check, history::Version, key::Span};

/// A page ends with the key that takes it past this size, which leaves it under gRPC's usual limit
/// of 4 MiB.
const PAGE_BYTES: u64 = 1 << 20;

impl View {
    /// Answers etcd's `Range`, at the revision that it names or else at the newest.
    pub fn range(&self, request: &RangeRequest) -> Result<RangeResponse, Error> {
        check::range(request)?;
        Ok(self.range_at(request, self.history.readable(request.revision)?))
    }

    /// As [`Self::range`], for a request and a revision that have been checked.
    pub(crate) fn range_at(&self, request: &RangeRequest, revision: i64) -> RangeResponse {
        let limit = limit(request);
        // Asked for a sort target but no order, etcd applies the limit first and sorts what is
        // left.
        let needed = match request.count_only {
            true => 0,
            false if Pages::obstacle(request).is_none() => limit.saturating_add(1),
            false => usize::MAX,
        };
        let span = Span::new(&request.key, &request.range_end);
        let mut keys = self.history.scan(span, revision);
        let mut found: Vec<_> = keys.by_ref().take(needed).collect();
        let count = (found.len() + keys.count()) as i64;

        found.retain(|version| passes_filters(request, version));
        match (request.sort_target(), request.sort_order()) {
            (target, SortOrder::Descend) => found.sort_by(|a, b| order(target, b, a)),
            (SortTarget::Key, _) => {}
            (target, _) => found.sort_by(|a, b| order(target, a, b)),
        }

        let more = found.len() > limit;
        let kvs = found
            .into_iter()
            .take(limit)
            .map(|version| present(request, version))
            .collect();
        RangeResponse {
            header: self.header(),
            kvs,
            more,
            count,
        }
    }
}

/// The most keys that a request wants.
fn limit(request: &RangeRequest) -> usize {
    match usize::try_from(request.limit) {
        Ok(limit @ 1..) => limit,
        _ => usize::MAX,
    }
}

fn passes_filters(request: &RangeRequest, version: &Version) -> bool {
    // A bound of zero is no bound.
    let range = |min, max| min..=if max == 0 { i64::MAX } else { max };
    let modified = range(request.min_mod_revision, request.max_mod_revision);
    let created = range(request.min_create_revision, request.max_create_revision);
    modified.contains(&version.mod_revision) && created.contains(&version.create_revision)
}

fn order(target: SortTarget, a: &Version, b: &Version) -> Ordering {
    match target {
        SortTarget::Key => a.key.cmp(&b.key),
        SortTarget::Version => a.count.cmp(&b.count),
        SortTarget::Create => a.create_revision.cmp(&b.create_revision),
        SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
        SortTarget::Value => a.value.cmp(&b.value),
    }
}

/// As much of a version as the request asks for.
fn present(request: &RangeRequest, version: &Arc<Version>) -> KeyValue {
    match (request.keys_only, request.sort_target()) {
        (false, _) => version.key_value(),
        (true, SortTarget::Value) => version.without_value(),
        // etcd answers these from an index that does not know leases.
        (true, _) => KeyValue {
            lease: 0,
            ..version.without_value()
        },
    }
}

/// A range in key order, read a page at a time. It holds no view, so a slow client keeps no history
/// alive.
pub struct Pages {
    /// What is left to read.
    request: RangeRequest,
    /// The store's revision when the read began.
    began_at: i64,
    sent: usize,
}

impl Pages {
    /// What keeps a request from being read in pages, because its first keys are known only once
    /// all have been read.
    pub fn obstacle(request: &RangeRequest) -> Option<&'static str> {
        let filters = [
            request.min_mod_revision,
            request.max_mod_revision,
            request.min_create_revision,
            request.max_create_revision,
        ];
        match (request.sort_target(), request.sort_order()) {
            (_, SortOrder::None) | (SortTarget::Key, SortOrder::Ascend) => {
                (filters != [0; 4]).then_some("revision filters")
            }
            _ => Some("custom sort orders"),
        }
    }

    /// Begins a read at the revision that the request names, or else at that of the view.
    pub fn new(view: &View, request: RangeRequest) -> Result<Self, Error> {
        check::range(&request)?;
        let revision = if request.revision > 0 {
            request.revision
        } else {
            view.revision()
        };
        Ok(Self {
            request: RangeRequest {
                revision,
                ..request
            },
            began_at: view.revision(),
            sent: 0,
        })
    }

    /// The next page, from any view that still has the revision. The last page, and no other, has a
    /// header.
    pub fn next(&mut self, view: &View) -> Result<RangeResponse, Error> {
        let request = &self.request;
        let limit = if request.count_only {
            0
        } else {
            limit(request)
        };
        let revision = view.history.readable(request.revision)?;
        let span = Span::new(&request.key, &request.range_end);
        let mut keys = view.history.scan(span, revision).peekable();

        let mut page = RangeResponse::default();
        let mut bytes = 0;
        while let Some(version) = keys.next_if(|_| self.sent < limit && bytes < PAGE_BYTES) {
            page.kvs.push(present(request, version));
            bytes += version.bytes();
            self.sent += 1;
        }
        if let Some(next) = keys.peek().filter(|_| self.sent < limit) {
            let next = Bytes::copy_from_slice(&next.key);
            drop(keys);
            self.request.key = next;
            return Ok(page);
        }

        let unsent = keys.count();
        page.header = crate::view::header(self.began_at);
        page.more = unsent > 0 && !request.count_only;
        page.count = (self.sent + unsent) as i64;
        Ok(page)
    }
}
