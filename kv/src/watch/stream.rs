//! The watches of one client stream.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    sync::Arc,
};

use baxos_proto::etcd::{
    WatchCreateRequest, WatchRequest, WatchResponse, watch_request::RequestUnion,
};

use super::{
    hub::{Address, Hub, Published, Wake},
    target::{RESPONSE_BYTES, Target, weight},
};
use crate::{Error, View, view::header};

/// Far more than a client has use for, and yet a bound on what it can make a member hold.
const MAX_WATCHES: usize = 100_000;
/// For all of a stream's watches together, since one key may be as large as a request.
const MAX_KEY_BYTES: usize = 64 << 20;

/// One poll reads about this many changes of the history, so that it never holds a thread for long.
const CHANGES_PER_POLL: usize = 4096;

/// In a response, stands for the whole stream or for a watch that was refused.
const NO_WATCH: i64 = -1;

/// The server's side of one watch stream. Responses must be sent in the order in which its methods
/// hand them out.
pub struct WatchStream {
    published: Arc<Published>,
    id: u64,
    watches: BTreeMap<i64, Watch>,
    /// Of the watches' keys.
    key_bytes: usize,
    /// The watches that read the history, in turn. All others are fed.
    behind: VecDeque<i64>,
    next_watch_id: i64,
    progress_requested: bool,
    progress_period_ended: bool,
}

struct Watch {
    target: Arc<Target>,
    /// The revision that the client asked to start at.
    start: i64,
    /// Everything before this revision has been handed out.
    next: i64,
    reports_progress: bool,
    /// It has had no event in this progress period.
    idle: bool,
}

/// A response without events.
fn notice(watch_id: i64, revision: i64) -> WatchResponse {
    WatchResponse {
        header: header(revision),
        watch_id,
        ..WatchResponse::default()
    }
}

impl WatchStream {
    pub(crate) fn open(published: Arc<Published>, wake: Wake) -> Self {
        let id = published.hub.lock().open(wake);
        Self {
            published,
            id,
            watches: BTreeMap::new(),
            key_bytes: 0,
            behind: VecDeque::new(),
            next_watch_id: 0,
            progress_requested: false,
            progress_period_ended: false,
        }
    }

    /// Takes a request from the client, and returns what to send. Poll afterwards.
    pub fn handle(&mut self, request: &WatchRequest) -> Vec<WatchResponse> {
        match &request.request_union {
            Some(RequestUnion::CreateRequest(create)) => self
                .with_inbox_emptied(|stream, hub, view| [stream.answer_create(create, hub, view)]),
            Some(RequestUnion::CancelRequest(cancel)) => {
                let id = cancel.watch_id;
                self.with_inbox_emptied(|stream, hub, view| stream.cancel(id, hub, view))
            }
            Some(RequestUnion::ProgressRequest(_)) => {
                self.progress_requested = true;
                Vec::new()
            }
            None => Vec::new(),
        }
    }

    /// Has the watches that asked for it, and that had no event since the last call, report their
    /// progress. Poll afterwards.
    pub fn end_progress_period(&mut self) {
        self.progress_period_ended = true;
    }

    /// Whether there is more to poll for without being woken.
    pub fn is_behind(&self) -> bool {
        !self.behind.is_empty()
    }

    /// Does a bounded amount of work, and returns what to send.
    pub fn poll(&mut self) -> Vec<WatchResponse> {
        let mut out = Vec::new();
        let caught_up = self.catch_up(&mut out);
        out.extend(self.with_inbox_emptied(|stream, hub, view| {
            if let Some(id) = caught_up {
                stream.feed_or_queue(id, hub, view);
            }
            stream.progress(view.revision())
        }));
        out
    }

    /// Empties the inbox and then acts, both at one revision. So what the action says never
    /// overtakes an event.
    fn with_inbox_emptied<Responses: IntoIterator<Item = WatchResponse>>(
        &mut self,
        action: impl FnOnce(&mut Self, &mut Hub, &View) -> Responses,
    ) -> Vec<WatchResponse> {
        let published = self.published.clone();
        let mut hub = published.hub.lock();
        let view = published.view();
        let inbox = hub.take_inbox(self.id);
        if let Some(revision) = inbox.cut_off_at {
            self.fall_behind(revision, &mut hub);
        }
        let mut due = Vec::with_capacity(inbox.changes.len());
        for (id, changes) in inbox.changes {
            let watch = self
                .watches
                .get_mut(&id)
                .expect("the inbox is emptied before a watch is removed");
            watch.idle &= changes.is_empty();
            due.push((id, watch.target.clone(), changes));
        }
        let responses = action(self, &mut hub, &view);
        drop(hub);

        let mut out = Vec::new();
        for (id, target, changes) in due {
            target.respond(id, &changes, view.revision(), &mut out);
        }
        out.extend(responses);
        out
    }

    /// Has every watch that was fed read the history, from the first revision that the inbox lost.
    fn fall_behind(&mut self, revision: i64, hub: &mut Hub) {
        for (id, watch) in &mut self.watches {
            if hub.unsubscribe(Address::new(self.id, *id), &watch.target) {
                watch.next = watch.next.max(revision);
                self.behind.push_back(*id);
            }
        }
    }

    fn answer_create(
        &mut self,
        request: &WatchCreateRequest,
        hub: &mut Hub,
        view: &View,
    ) -> WatchResponse {
        let response = match self.create(request, hub, view) {
            Ok(id) => notice(id, view.revision()),
            Err(cancel_reason) => WatchResponse {
                canceled: true,
                cancel_reason,
                ..notice(NO_WATCH, view.revision())
            },
        };
        WatchResponse {
            created: true,
            ..response
        }
    }

    /// An unknown id gets no response.
    fn cancel(&mut self, id: i64, hub: &mut Hub, view: &View) -> Option<WatchResponse> {
        let watch = self.remove(id)?;
        hub.unsubscribe(Address::new(self.id, id), &watch.target);
        self.behind.retain(|behind| *behind != id);
        Some(WatchResponse {
            canceled: true,
            ..notice(id, view.revision())
        })
    }

    /// Returns the new watch's id, or why it was refused.
    fn create(
        &mut self,
        request: &WatchCreateRequest,
        hub: &mut Hub,
        view: &View,
    ) -> Result<i64, String> {
        let target = Target::new(request);
        let span = target.span();
        if request.start_revision < 0 {
            return Err(Error::Compacted.to_string());
        }
        if !span.contains(span.start) {
            return Err("mvcc: watcher range is empty".into());
        }
        if self.watches.len() >= MAX_WATCHES {
            return Err(format!(
                "baxos: a stream carries at most {MAX_WATCHES} watches"
            ));
        }
        if self.key_bytes + target.key_bytes() > MAX_KEY_BYTES {
            return Err(format!(
                "baxos: the keys of a stream's watches may take {} MiB",
                MAX_KEY_BYTES >> 20
            ));
        }

        let id = match request.watch_id {
            0 => self.unused_id(),
            id if self.watches.contains_key(&id) => {
                return Err("mvcc: duplicate watch ID provided on the WatchStream".into());
            }
            id => id,
        };
        let start = request.start_revision;
        let next = if start == 0 {
            view.revision() + 1
        } else {
            start
        };
        let watch = Watch {
            target: Arc::new(target),
            start,
            next,
            reports_progress: request.progress_notify,
            idle: true,
        };
        self.key_bytes += watch.target.key_bytes();
        self.watches.insert(id, watch);
        self.feed_or_queue(id, hub, view);
        Ok(id)
    }

    fn remove(&mut self, id: i64) -> Option<Watch> {
        let watch = self.watches.remove(&id)?;
        self.key_bytes -= watch.target.key_bytes();
        Some(watch)
    }

    fn unused_id(&mut self) -> i64 {
        let id = (self.next_watch_id..i64::MAX)
            .find(|id| !self.watches.contains_key(id))
            .expect("few ids are in use");
        self.next_watch_id = id + 1;
        id
    }

    /// Has a watch fed if it has seen all of the view, and queues it to read the history if not.
    fn feed_or_queue(&mut self, id: i64, hub: &mut Hub, view: &View) {
        let watch = &self.watches[&id];
        if watch.next > view.revision() {
            hub.subscribe(Address::new(self.id, id), &watch.target, watch.next);
        } else {
            self.behind.push_back(id);
        }
    }

    /// Reads some history for the watch whose turn it is, and returns it unless that was its end.
    fn catch_up(&mut self, out: &mut Vec<WatchResponse>) -> Option<i64> {
        let id = self.behind.pop_front()?;
        let view = self.published.view();
        let watch = self
            .watches
            .get_mut(&id)
            .expect("a removed watch leaves the queue");
        if watch.next < view.compacted() {
            self.remove(id);
            out.push(WatchResponse {
                canceled: true,
                compact_revision: view.compacted(),
                ..notice(id, 0)
            });
            return None;
        }

        let mut changes = Vec::new();
        let mut bytes = 0;
        let mut reading = watch.next;
        let mut next = watch.next.max(view.revision() + 1);
        for (read, change) in view.history.changes_from(watch.next).enumerate() {
            // A poll only ends between revisions.
            let has_enough = read >= CHANGES_PER_POLL || bytes >= RESPONSE_BYTES;
            if has_enough && change.revision() > reading {
                next = change.revision();
                break;
            }
            reading = change.revision();
            if watch.target.wants(&change.version) {
                let change = watch.target.select(change);
                bytes += weight(&change);
                changes.push(change);
            }
        }

        watch.next = next;
        watch.idle &= changes.is_empty();
        watch.target.respond(id, &changes, view.revision(), out);
        Some(id)
    }

    /// The progress reports that are due. They wait until no watch is behind.
    fn progress(&mut self, revision: i64) -> Vec<WatchResponse> {
        let mut out = Vec::new();
        if self.is_behind() {
            return out;
        }
        // A client resumes after the reported revision, which must not take it back before where it
        // is.
        let has_begun = |watch: &Watch| watch.start <= revision && watch.next <= revision + 1;
        if mem::take(&mut self.progress_period_ended) {
            for (id, watch) in &mut self.watches {
                let was_idle = mem::replace(&mut watch.idle, true);
                if was_idle && watch.reports_progress && has_begun(watch) {
                    out.push(notice(*id, revision));
                }
            }
        }
        if mem::take(&mut self.progress_requested)
            && !self.watches.is_empty()
            && self.watches.values().all(has_begun)
        {
            out.push(notice(NO_WATCH, revision));
        }
        out
    }
}

impl Drop for WatchStream {
    fn drop(&mut self) {
        let mut hub = self.published.hub.lock();
        for (id, watch) in &self.watches {
            hub.unsubscribe(Address::new(self.id, *id), &watch.target);
        }
        hub.close(self.id);
    }
}
