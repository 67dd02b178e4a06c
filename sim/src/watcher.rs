//! A client that watches every key, and resumes where it was when its member has gone.

use baxos_kv::{Reader, WatchStream};
use baxos_proto::etcd::{
    Event, WatchCreateRequest, WatchProgressRequest, WatchRequest, WatchResponse,
    watch_request::RequestUnion,
};
use bytes::Bytes;

use crate::Cluster;

/// That of the first write. As in etcd, an empty store is at revision 1.
pub(crate) const FIRST_REVISION: i64 = 2;

/// A watch on one process, which ends with it.
struct Connection {
    host: usize,
    process_id: u64,
    stream: WatchStream,
}

/// A stream that watches every key, and its first responses.
pub(crate) fn watch_everything(
    reader: &Reader,
    start_revision: i64,
) -> (WatchStream, Vec<WatchResponse>) {
    let mut stream = reader.watch(|| {});
    let zero = Bytes::from_static(&[0]);
    let create = WatchCreateRequest {
        key: zero.clone(),
        range_end: zero,
        start_revision,
        ..Default::default()
    };
    let responses = stream.handle(&WatchRequest {
        request_union: Some(RequestUnion::CreateRequest(create)),
    });
    (stream, responses)
}

/// Checks that a watch shows every revision once, in order.
pub struct Watcher {
    /// Where it connects next.
    pub host: usize,
    /// How often it was told that the history it needs is gone.
    pub compactions: usize,
    /// How many reports of progress it has had.
    pub reports: usize,
    /// The revision that must come next.
    next: i64,
    connection: Option<Connection>,
}

impl Watcher {
    /// It connects on the first `read`, and starts from the first revision.
    pub fn new(host: usize) -> Self {
        Self {
            host,
            compactions: 0,
            reports: 0,
            next: FIRST_REVISION,
            connection: None,
        }
    }

    /// Whether it has got to the end of the ledger.
    pub fn has_seen_everything(&self, cluster: &Cluster) -> bool {
        self.next > cluster.ledger.revision()
    }

    /// Asks for progress, reads what has come, and checks it against the ledger.
    pub fn read(&mut self, cluster: &mut Cluster) {
        let has_ended = |it: &mut Connection| cluster.hosts[it.host].process_id != it.process_id;
        self.connection.take_if(has_ended);

        let mut responses = Vec::new();
        let host = &cluster.hosts[self.host];
        if self.connection.is_none()
            && let Some(replica) = host.replica()
        {
            let (stream, first) = watch_everything(&replica.reader, self.next);
            self.connection = Some(Connection {
                host: self.host,
                process_id: host.process_id,
                stream,
            });
            responses = first;
        }

        if let Some(Connection { stream, .. }) = &mut self.connection {
            let progress = RequestUnion::ProgressRequest(WatchProgressRequest {});
            responses.extend(stream.handle(&WatchRequest {
                request_union: Some(progress),
            }));
            responses.extend(stream.poll());
        }
        for response in responses.iter() {
            self.check(response, cluster);
        }
    }

    pub(crate) fn disconnect(&mut self) {
        self.connection = None;
    }

    fn check(&mut self, response: &WatchResponse, cluster: &mut Cluster) {
        let revision_of = |event: &Event| event.kv.as_ref().map(|kv| kv.mod_revision);
        if response.canceled {
            let lost = self.next + 1..=cluster.ledger.view().compacted();
            assert!(
                lost.contains(&response.compact_revision),
                "watch: cancelled without cause: {response:?}"
            );
            self.next = response.compact_revision;
            self.disconnect();
            self.compactions += 1;
        } else if response.events.is_empty() && !response.created {
            let reported = response.header.as_ref().map(|header| header.revision);
            assert_eq!(
                reported,
                Some(self.next - 1),
                "watch: progress overtook events, or fell behind them"
            );
            self.reports += 1;
        }

        let is_same_revision = |one: &Event, other: &Event| revision_of(one) == revision_of(other);
        for events in response.events.chunk_by(is_same_revision) {
            assert_eq!(
                events,
                cluster.ledger.events_at(self.next),
                "watch: wrong events for revision {}",
                self.next
            );
            cluster.clients.seen = cluster.clients.seen.max(self.next);
            self.next += 1;
        }
    }
}
