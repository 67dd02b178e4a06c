use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use baxos_kv::WatchStream;
use baxos_proto::etcd::{
    WatchCancelRequest, WatchCreateRequest, WatchProgressRequest, WatchRequest, WatchResponse,
    watch_request::RequestUnion,
};
use proptest::{collection::vec, prelude::*};

use super::*;

/// A client's end of a stream.
struct Client {
    stream: WatchStream,
    wakes: Arc<AtomicUsize>,
    received: Vec<WatchResponse>,
}

impl Client {
    fn watching(member: &Member, request: WatchCreateRequest) -> Self {
        let wakes = Arc::new(AtomicUsize::new(0));
        let counter = wakes.clone();
        let stream = member
            .store
            .reader()
            .watch(move || _ = counter.fetch_add(1, Relaxed));
        let mut client = Self {
            stream,
            wakes,
            received: Vec::new(),
        };
        client.send(RequestUnion::CreateRequest(request));
        let reply = client.received.pop().unwrap();
        assert!(reply.created && !reply.canceled);
        client
    }

    fn send(&mut self, request: RequestUnion) {
        self.received.extend(self.stream.handle(&WatchRequest {
            request_union: Some(request),
        }));
    }

    fn request_progress(&mut self) {
        self.send(RequestUnion::ProgressRequest(WatchProgressRequest {}));
    }

    fn poll(&mut self) {
        self.received.extend(self.stream.poll());
    }

    /// Polls until there is nothing more, and returns the revision of each event so far.
    fn drain(&mut self) -> Vec<i64> {
        self.poll();
        while self.stream.is_behind() {
            self.poll();
        }
        self.received.iter().flat_map(revisions).collect()
    }
}

fn revisions(response: &WatchResponse) -> impl Iterator<Item = i64> {
    response
        .events
        .iter()
        .map(|event| event.kv.as_ref().unwrap().mod_revision)
}

fn progress(response: &WatchResponse) -> Option<i64> {
    (response.events.is_empty() && !response.created && !response.canceled)
        .then(|| response.header.unwrap().revision)
}

fn prefix(letter: u8) -> WatchCreateRequest {
    WatchCreateRequest {
        key: bytes([letter]),
        range_end: bytes([letter + 1]),
        ..<_>::default()
    }
}

#[derive(Clone, Debug)]
struct Put {
    watched: bool,
    /// A few of these overflow an inbox.
    large: bool,
}

#[derive(Clone, Debug)]
enum Step {
    Puts(Vec<Put>),
    Compact(i64),
    /// The member misses some writes, and gets them with a snapshot.
    CatchUpBySnapshot {
        missed: usize,
        compacted: bool,
    },
    Poll,
    RequestProgress,
}

fn step() -> impl Strategy<Value = Step> {
    let put = (any::<bool>(), proptest::bool::weighted(0.3))
        .prop_map(|(watched, large)| Put { watched, large });
    let snapshot = (0..3usize, proptest::bool::weighted(0.2))
        .prop_map(|(missed, compacted)| Step::CatchUpBySnapshot { missed, compacted });
    prop_oneof![
        6 => vec(put, 1..6).prop_map(Step::Puts),
        1 => (0..20i64).prop_map(Step::Compact),
        1 => snapshot,
        3 => Just(Step::Poll),
        2 => Just(Step::RequestProgress),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn a_watch_gets_every_event_in_order_or_is_cancelled(start in 1..8i64, steps in vec(step(), 0..30)) {
        let mut member = Member::new();
        member.run([put("w", ""), put("w", ""), put("w", "")]);
        let mut written = vec![2, 3, 4];
        let request = WatchCreateRequest { start_revision: start, prev_kv: true, ..prefix(b'w') };
        let mut client = Client::watching(&member, request);
        for step in steps {
            let revision = member.view().revision();
            match step {
                Step::Puts(puts) => {
                    let mut writes = Vec::new();
                    for (revision, Put { watched, large }) in (revision + 1..).zip(puts) {
                        if watched {
                            written.push(revision);
                            writes.push(put("w", vec![0; if large { 1 << 20 } else { 1 }]));
                        } else {
                            writes.push(put("other", [0]));
                        }
                    }
                    member.run(writes);
                }
                Step::Compact(back) => _ = member.try_run(compact(revision - back)),
                Step::CatchUpBySnapshot { missed, compacted } => {
                    let mut peer = Member::from_image(&member.image()).unwrap();
                    peer.run(vec![put("w", ""); missed]);
                    written.extend((revision + 1..).take(missed));
                    if compacted {
                        _ = peer.try_run(compact(peer.view().revision()));
                    }
                    member.store.restore(Some(&mut &peer.image()[..]), 0).unwrap();
                }
                Step::Poll => client.poll(),
                Step::RequestProgress => client.request_progress(),
            }
        }
        client.drain();

        let mut expected = written.into_iter().filter(|revision| *revision >= start).peekable();
        for response in &client.received {
            for revision in revisions(response) {
                prop_assert_eq!(Some(revision), expected.next());
            }
            if let Some((reported, next)) = progress(response).zip(expected.peek()) {
                prop_assert!(reported < *next, "progress {reported} overtook the event at {next}");
            }
        }
        let cancelled = client.received.last().is_some_and(|last| last.canceled && last.compact_revision > start);
        prop_assert!(cancelled || expected.next().is_none());
    }
}

#[test]
fn a_write_wakes_only_the_streams_that_want_it() {
    let mut member = Member::new();
    let watch = |n| WatchCreateRequest {
        key: bytes(format!("/{n}/")),
        range_end: bytes(format!("/{n}0")),
        ..<_>::default()
    };
    let clients: Vec<_> = (0..1000)
        .map(|n| Client::watching(&member, watch(n)))
        .collect();
    member.run([put("/7/a", ""), put("/7/b", ""), put("/elsewhere", "")]);
    let woken = clients
        .iter()
        .map(|client| client.wakes.load(Relaxed))
        .enumerate()
        .filter(|(_, wakes)| *wakes > 0);
    assert_eq!(woken.collect::<Vec<_>>(), [(7, 1)]);
}

#[test]
fn compaction_never_cancels_a_watch_that_keeps_up() {
    let mut member = Member::new();
    let mut busy = Client::watching(&member, prefix(b'a'));
    let mut idle = Client::watching(&member, prefix(b'b'));
    member.run([put("a", ""), put("a", ""), put("a", ""), compact(4)]);
    member.run([put("b", "")]);
    assert_eq!((busy.drain(), idle.drain()), (vec![2, 3, 4], vec![5]));
}

#[test]
fn a_client_that_stops_reading_holds_a_bounded_amount_and_is_told_what_it_lost() {
    let mut member = Member::new();
    let mut client = Client::watching(&member, prefix(b'a'));
    member.run(vec![put("a", vec![0; 1_000_000]); 20]);
    member.run([compact(21)]);
    assert_eq!(client.drain(), [2, 3, 4, 5]);
    let last = client.received.last().unwrap();
    assert_eq!((last.canceled, last.compact_revision), (true, 21));
}

#[test]
fn progress_requested_during_a_backlog_comes_after_it() {
    let mut member = Member::new();
    member.run(vec![put("a", ""); 10_000]);
    let mut client = Client::watching(
        &member,
        WatchCreateRequest {
            start_revision: 1,
            ..prefix(b'a')
        },
    );
    client.request_progress();
    assert_eq!(client.drain().len(), 10_000);
    assert_eq!(client.received.iter().filter_map(progress).count(), 1);
    assert_eq!(
        client
            .received
            .last()
            .map(|last| (last.watch_id, progress(last))),
        Some((-1, Some(10_001)))
    );
}

#[test]
fn periodic_progress_goes_to_idle_watches_that_asked() {
    let mut member = Member::new();
    let mut client = Client::watching(&member, prefix(b'a'));
    for letter in [b'b', b'c'] {
        client.send(RequestUnion::CreateRequest(WatchCreateRequest {
            progress_notify: true,
            ..prefix(letter)
        }));
    }
    member.run([put("c", "")]);
    let mut reported = || {
        client.stream.end_progress_period();
        let responses = client.stream.poll();
        responses
            .iter()
            .filter_map(|response| Some((response.watch_id, progress(response)?)))
            .collect::<Vec<_>>()
    };
    assert_eq!(reported(), [(1, 2)]);
    assert_eq!(reported(), [(1, 2), (2, 2)]);
}

#[test]
fn a_revision_is_split_only_for_a_client_that_joins_fragments() {
    let mut member = Member::new();
    member.run((0..8).map(|key| put([b'a', key], vec![0; 700_000])));
    let clients = [true, false].map(|fragment| {
        Client::watching(
            &member,
            WatchCreateRequest {
                fragment,
                prev_kv: true,
                ..prefix(b'a')
            },
        )
    });
    member.run([delete("a", "b")]);
    let [pieces, whole] = clients.map(|mut client| {
        assert_eq!(client.drain(), [10; 8]);
        client
            .received
            .iter()
            .map(|response| response.fragment)
            .collect::<Vec<_>>()
    });
    assert_eq!(pieces, [true, true, true, true, true, true, true, false]);
    assert_eq!(whole, [false]);
}

#[test]
fn nothing_follows_a_cancellation_even_under_a_reused_id() {
    let mut member = Member::new();
    let mut client = Client::watching(
        &member,
        WatchCreateRequest {
            watch_id: 5,
            ..prefix(b'a')
        },
    );
    member.run([put("a", "")]);
    client.send(RequestUnion::CancelRequest(WatchCancelRequest {
        watch_id: 5,
    }));
    assert!(client.received.last().unwrap().canceled);
    client.send(RequestUnion::CreateRequest(WatchCreateRequest {
        watch_id: 5,
        ..prefix(b'b')
    }));
    member.run([put("a", ""), put("b", "")]);
    assert_eq!(client.drain(), [2, 4]);

    drop(client);
    member.run([put("b", "")]);
}

#[test]
fn a_stream_whose_keys_take_64_mib_refuses_a_watch_until_one_is_cancelled() {
    let large = WatchCreateRequest {
        key: vec![1; 1 << 20].into(),
        ..<_>::default()
    };
    let mut client = Client::watching(&Member::new(), large.clone());
    (0..64).for_each(|_| client.send(RequestUnion::CreateRequest(large.clone())));
    let refusal = client.received.pop().unwrap();
    assert!(refusal.cancel_reason.contains("64 MiB"));
    assert!(client.received.iter().all(|reply| !reply.canceled));

    client.send(RequestUnion::CancelRequest(WatchCancelRequest {
        watch_id: 0,
    }));
    client.send(RequestUnion::CreateRequest(large));
    assert!(!client.received.pop().unwrap().canceled);
}
