//! A client that watches every key, and resumes where it was when its member has gone.

use baxos_kv::{Reader, WatchStream};
use baxos_proto::etcd::{
    Event, WatchCreateRequest, WatchProgressRequest, WatchRequest, WatchResponse,
    watch_request::RequestUnion,
};
use bytes::Bytes;

use crate::Cluster;

pub(crate) fn watch_everything(
    reader: &Reader,
    start_revision: i64,
) -> (WatchStream, Vec<WatchResponse>) {
    let (mut stream, zero) = (reader.watch(|| {}), Bytes::from_static(&[0]));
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

pub struct Watcher {
    /// Where it connects next.
    pub host: usize,
    /// How often it was told that the history it needs is gone.
    pub compactions: usize,
    /// How many reports of progress it has had.
    pub reports: usize,
    /// The revision that must come next.
    next: i64,
    /// With the host and the process that serve it.
    stream: Option<(usize, u64, WatchStream)>,
}

impl Watcher {
    pub fn new(host: usize) -> Self {
        Self {
            host,
            compactions: 0,
            reports: 0,
            next: 2,
            stream: None,
        }
    }

    pub fn has_seen_everything(&self, cluster: &Cluster) -> bool {
        self.next > cluster.ledger.revision()
    }

    /// Asks for progress, reads what has come, and checks it against the ledger.
    pub fn read(&mut self, cluster: &mut Cluster) {
        self.stream
            .take_if(|(host, life, _)| cluster.hosts[*host].life != *life);
        let mut responses = Vec::new();
        if let (None, Some(replica)) = (&self.stream, cluster.hosts[self.host].replica()) {
            let (stream, first) = watch_everything(&replica.reader, self.next);
            (self.stream, responses) = (
                Some((self.host, cluster.hosts[self.host].life, stream)),
                first,
            );
        }
        if let Some((.., stream)) = &mut self.stream {
            let progress = RequestUnion::ProgressRequest(WatchProgressRequest {});
            responses.extend(stream.handle(&WatchRequest {
                request_union: Some(progress),
            }));
            responses.extend(stream.poll());
        }
        responses
            .iter()
            .for_each(|response| self.check(response, cluster));
    }

    pub(crate) fn disconnect(&mut self) {
        self.stream = None;
    }

    fn check(&mut self, response: &WatchResponse, cluster: &mut Cluster) {
        let revision_of = |event: &Event| event.kv.as_ref().map(|kv| kv.mod_revision);
        if response.canceled {
            let lost = self.next + 1..=cluster.ledger.view().compacted();
            assert!(
                lost.contains(&response.compact_revision),
                "watch: cancelled without cause: {response:?}"
            );
            (self.next, self.stream) = (response.compact_revision, None);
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
        for events in response
            .events
            .chunk_by(|one, other| revision_of(one) == revision_of(other))
        {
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
