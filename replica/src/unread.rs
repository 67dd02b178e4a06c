//! A limit on the replies that clients have not read, for APIs whose clients may send without
//! reading.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// For one client: two of the largest answers that the Redis state machine gives.
const MAX_CLIENT_BYTES: usize = 512 << 20;
/// For all clients together.
const MAX_MEMBER_BYTES: usize = 1 << 30;
/// A client that holds this little is not blamed for what the others hold.
const BLAMELESS_BYTES: usize = 64 << 10;

static MEMBER_BYTES: AtomicUsize = AtomicUsize::new(0);

/// The replies that wait for one client.
#[derive(Default)]
pub(crate) struct Unread(AtomicUsize);

#[derive(Debug, thiserror::Error)]
#[error("too many replies were left unread; unanswered requests may have run")]
pub(crate) struct TooMuchUnread;

impl Unread {
    /// After an error the client must be dropped.
    pub(crate) fn add(&self, bytes: usize) -> Result<(), TooMuchUnread> {
        let client = self.0.load(Relaxed) + bytes;
        let member = MEMBER_BYTES.load(Relaxed) + bytes;
        if client > MAX_CLIENT_BYTES || (client > BLAMELESS_BYTES && member > MAX_MEMBER_BYTES) {
            return Err(TooMuchUnread);
        }
        self.0.fetch_add(bytes, Relaxed);
        MEMBER_BYTES.fetch_add(bytes, Relaxed);
        Ok(())
    }

    pub(crate) fn remove(&self, bytes: usize) {
        self.0.fetch_sub(bytes, Relaxed);
        MEMBER_BYTES.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        self.remove(self.0.load(Relaxed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_member_refuses_only_clients_that_hold_much() {
        let [first, second, third] = <[Unread; 3]>::default();
        assert!(first.add(MAX_CLIENT_BYTES + 1).is_err());
        assert!(first.add(MAX_CLIENT_BYTES).is_ok() && second.add(MAX_CLIENT_BYTES).is_ok());
        assert!(third.add(BLAMELESS_BYTES).is_ok() && third.add(1).is_err());
        drop(first);
        assert!(third.add(1).is_ok());
    }
}
