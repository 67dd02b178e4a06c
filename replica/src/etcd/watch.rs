//! The Watch service: moves requests and responses between gRPC and the store's watches.

use std::{sync::Arc, time::Duration};

use baxos_kv::WatchStream;
use baxos_proto::etcd::{WatchRequest, WatchResponse, watch_server::Watch};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::{
    sync::Notify,
    task::yield_now,
    time::{Instant, Interval, MissedTickBehavior, interval_at},
};
use tonic::{Request, Status, Streaming};

use super::server::{Replies, Reply, Server, unfit_for};

/// How often an idle watch that asked for it is told the revision. Kubernetes recommends this
/// setting for etcd.
const PROGRESS_PERIOD: Duration = Duration::from_secs(5);

/// It runs only while gRPC has room to send, so a client that reads slowly makes nothing pile up
/// here.
struct Session {
    watches: WatchStream,
    requests: stream::Fuse<Streaming<WatchRequest>>,
    /// Notified by the store when a watch has events.
    news: Arc<Notify>,
    progress: Interval,
}

impl Session {
    /// Waits for something to do, and returns what there is to send after it.
    async fn step(&mut self) -> Result<Vec<WatchResponse>, Status> {
        let mut responses = Vec::new();
        let behind = self.watches.is_behind();
        if behind {
            give_way().await;
        }
        tokio::select! {
            // A client that has finished sending still gets its events.
            Some(request) = self.requests.next() => responses = self.watches.handle(&request?),
            _ = self.progress.tick() => self.watches.end_progress_period(),
            () = self.news.notified() => {}
            () = std::future::ready(()), if behind => {}
        }
        responses.append(&mut self.watches.poll());
        Ok(responses)
    }
}

/// Lets the connection's other calls run. tonic takes the first pause only as its cue to send, and
/// polls again at once.
async fn give_way() {
    yield_now().await;
    yield_now().await;
}

#[tonic::async_trait]
impl Watch for Server {
    type WatchStream = Replies<WatchResponse>;

    async fn watch(&self, request: Request<Streaming<WatchRequest>>) -> Reply<Self::WatchStream> {
        self.require_store()?;
        let unfit = unfit_for(&request);
        let requests = self.admit(request)?.fuse();

        let news = Arc::new(Notify::new());
        let wake = news.clone();
        let mut progress = interval_at(Instant::now() + PROGRESS_PERIOD, PROGRESS_PERIOD);
        progress.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let session = Session {
            watches: self.reader.watch(move || wake.notify_one()),
            requests,
            news,
            progress,
        };

        let steps = stream::try_unfold(session, |mut session| async move {
            let responses = session.step().await?;
            Ok::<_, Status>(Some((stream::iter(responses).map(Ok), session)))
        });
        let server = self.clone();
        let responses = steps
            .try_flatten()
            .map_ok(move |response| server.fill_header(response));
        self.guard(unfit, responses)
    }
}
