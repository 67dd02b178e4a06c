//! What the state machine tells the connections of its own member. None of it is replicated.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;

type Wake = Arc<dyn Fn() + Send + Sync>;

/// Written by a member's [`Machine`](crate::Machine), and read by its sessions.
#[derive(Default)]
pub struct Shared {
    /// The version of Redis, once it was reached.
    pub(crate) version: Mutex<Option<String>>,
    pub(crate) used_memory_bytes: AtomicU64,
    /// The earliest deadline of any key, or zero.
    pub(crate) next_deadline_ms: AtomicU64,
    waiters: Mutex<HashMap<Bytes, Vec<Wake>>>,
}

impl Shared {
    /// Whether Redis still holds a key whose time was up at this elapsed time of the log.
    pub fn has_key_expired_by(&self, elapsed_ms: u64) -> bool {
        (1..=elapsed_ms).contains(&self.next_deadline_ms.load(Relaxed))
    }

    /// Has the state machine call `wake`, which must not block, whenever one of `keys` may have
    /// been written.
    pub fn waiter(
        self: &Arc<Self>,
        keys: Vec<Bytes>,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Waiter {
        let wake: Wake = Arc::new(wake);
        let mut waiters = self.waiters.lock();
        for key in &keys {
            waiters.entry(key.clone()).or_default().push(wake.clone());
        }
        Waiter {
            shared: self.clone(),
            keys,
            wake,
        }
    }

    pub(crate) fn wake(&self, key: &[u8]) {
        if let Some(waiters) = self.waiters.lock().get(key) {
            waiters.iter().for_each(|wake| wake());
        }
    }

    pub(crate) fn wake_all(&self) {
        for wake in self.waiters.lock().values().flatten() {
            wake();
        }
    }
}

/// Ends the calls that [`Shared::waiter`] asked for when it is dropped.
pub struct Waiter {
    shared: Arc<Shared>,
    keys: Vec<Bytes>,
    wake: Wake,
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let mut waiters = self.shared.waiters.lock();
        for key in &self.keys {
            let Some(others) = waiters.get_mut(key) else {
                continue;
            };
            others.retain(|other| !Arc::ptr_eq(other, &self.wake));
            if others.is_empty() {
                waiters.remove(key);
            }
        }
    }
}
