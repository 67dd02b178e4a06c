//! What the state machine tells the connections of its own member. None of it is replicated.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub(super) struct Shared {
    /// The version of Redis, once it was reached.
    pub(super) version: Mutex<Option<String>>,
    pub(super) used_memory_bytes: AtomicU64,
    /// The earliest deadline of any key, or zero.
    pub(super) next_deadline_ms: AtomicU64,
    waiters: Mutex<HashMap<Bytes, Vec<Arc<Notify>>>>,
}

impl Shared {
    /// Starts to notice writes to `keys`.
    pub(super) fn waiter(self: &Arc<Self>, keys: Vec<Bytes>) -> Waiter {
        let (notify, mut waiters) = (Arc::<Notify>::default(), self.waiters.lock());
        keys.iter()
            .for_each(|key| waiters.entry(key.clone()).or_default().push(notify.clone()));
        Waiter {
            shared: self.clone(),
            keys,
            notify,
        }
    }

    pub(super) fn wake(&self, key: &[u8]) {
        self.waiters
            .lock()
            .get(key)
            .into_iter()
            .flatten()
            .for_each(|notify| notify.notify_one());
    }

    pub(super) fn wake_all(&self) {
        self.waiters
            .lock()
            .values()
            .flatten()
            .for_each(|notify| notify.notify_one());
    }
}

pub(super) struct Waiter {
    shared: Arc<Shared>,
    keys: Vec<Bytes>,
    notify: Arc<Notify>,
}

impl Waiter {
    /// Ends if one of the keys may have been written since the last call.
    pub(super) async fn written(&self) {
        self.notify.notified().await;
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let mut waiters = self.shared.waiters.lock();
        for key in &self.keys {
            let Some(others) = waiters.get_mut(key) else {
                continue;
            };
            others.retain(|other| !Arc::ptr_eq(other, &self.notify));
            if others.is_empty() {
                waiters.remove(key);
            }
        }
    }
}
