//! What one watch asked for, and the responses that it gets.

use std::mem;

use baxos_proto::etcd::{
    Event, WatchCreateRequest, WatchResponse, event::EventType, watch_create_request::FilterType,
};

use crate::{
    history::{Change, Version},
    key::{Key, Span},
    view::header,
};

/// A response is closed before it passes this size, so that it suits gRPC's usual limit of 4 MiB.
/// Only one event, or one revision for a client that takes no fragments, can make it larger.
pub(super) const RESPONSE_BYTES: u64 = 1 << 20;

pub(super) struct Target {
    start: Key,
    end: Key,
    wants_puts: bool,
    wants_deletes: bool,
    /// Events carry the version that they replaced.
    wants_previous: bool,
    /// The client can join a revision that is split over several responses.
    takes_fragments: bool,
}

impl Target {
    pub(super) fn new(request: &WatchCreateRequest) -> Self {
        // As in etcd, no key stands for the smallest one.
        let start: &[u8] = match &*request.key {
            [] => &[0],
            key => key,
        };
        let filters_out = |kind| request.filters().any(|filter| filter == kind);
        Self {
            start: Key::new(start),
            end: Key::new(&request.range_end),
            wants_puts: !filters_out(FilterType::Noput),
            wants_deletes: !filters_out(FilterType::Nodelete),
            wants_previous: request.prev_kv,
            takes_fragments: request.fragment,
        }
    }

    pub(super) fn span(&self) -> Span<'_> {
        Span::new(&self.start, &self.end)
    }

    pub(super) fn key_bytes(&self) -> usize {
        self.start.len() + self.end.len()
    }

    pub(super) fn wants(&self, version: &Version) -> bool {
        let wants_kind = match version.is_live() {
            true => self.wants_puts,
            false => self.wants_deletes,
        };
        wants_kind && self.span().contains(&version.key)
    }

    /// The part of a change that this watch shows.
    pub(super) fn select(&self, change: &Change) -> Change {
        let created = change.version.create_revision == change.revision();
        let replaced = change
            .replaced
            .as_ref()
            .filter(|replaced| self.wants_previous && !created && replaced.is_live());
        Change {
            version: change.version.clone(),
            replaced: replaced.cloned(),
        }
    }

    /// Turns selected changes, which are whole revisions, into responses.
    pub(super) fn respond(
        &self,
        watch_id: i64,
        changes: &[Change],
        revision: i64,
        out: &mut Vec<WatchResponse>,
    ) {
        let response = |events, fragment| WatchResponse {
            header: header(revision),
            watch_id,
            events,
            fragment,
            ..<_>::default()
        };

        let mut events = Vec::new();
        let mut bytes = 0;
        for together in changes.chunk_by(|a, b| a.revision() == b.revision()) {
            if bytes > 0 && bytes + together.iter().map(weight).sum::<u64>() > RESPONSE_BYTES {
                out.push(response(mem::take(&mut events), false));
                bytes = 0;
            }
            for change in together {
                if self.takes_fragments && bytes > 0 && bytes + weight(change) > RESPONSE_BYTES {
                    out.push(response(mem::take(&mut events), true));
                    bytes = 0;
                }
                events.push(event(change));
                bytes += weight(change);
            }
        }
        if !events.is_empty() {
            out.push(response(events, false));
        }
    }
}

/// The memory that a selected change keeps alive, which is also more than its event takes on the
/// wire.
pub(super) fn weight(change: &Change) -> u64 {
    let replaced = change.replaced.as_deref().map_or(0, Version::bytes);
    change.version.bytes() + replaced
}

fn event(change: &Change) -> Event {
    let kind = if change.version.is_live() {
        EventType::Put
    } else {
        EventType::Delete
    };
    let prev_kv = change.replaced.as_ref().map(Version::key_value);
    Event {
        r#type: kind.into(),
        kv: Some(change.version.key_value()),
        prev_kv,
    }
}
