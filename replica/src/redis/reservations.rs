//! Has commands that could add much memory take turns when they do not fit the quota together.

use baxos_redis::Quota;
use tokio::sync::watch;

/// The memory that is promised to commands under way.
#[derive(Default)]
pub(super) struct Reservations {
    bytes: watch::Sender<u64>,
}

impl Reservations {
    /// Waits until `bytes` fit beside the other reservations, or there is no other. Gives nothing
    /// beyond the quota.
    pub(super) async fn reserve(&self, quota: &Quota, bytes: u64) -> Option<Reservation<'_>> {
        let mut releases = self.bytes.subscribe();
        loop {
            if self.try_add(bytes, quota.room_bytes()?) {
                return Some(Reservation { all: self, bytes });
            }
            releases.changed().await.expect("`self` holds the sender");
        }
    }

    fn try_add(&self, bytes: u64, room_bytes: u64) -> bool {
        let mut fits = false;
        self.bytes.send_if_modified(|reserved| {
            fits = *reserved == 0 || *reserved + bytes <= room_bytes;
            if fits {
                *reserved += bytes;
            }
            // Only a release wakes the others.
            false
        });
        fits
    }
}

/// Held until the commands are answered, by when the state machine has measured what they took.
pub(super) struct Reservation<'a> {
    all: &'a Reservations,
    bytes: u64,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.all.bytes.send_modify(|total| *total -= self.bytes);
    }
}
