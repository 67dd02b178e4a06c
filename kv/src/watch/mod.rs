//! Watches.
//!
//! A watch that keeps up is *fed*: as the store publishes changes, the [`Hub`] looks up who wants
//! them and puts them in their streams' inboxes. So an idle watch costs nothing. A watch that
//! starts in the past, or whose stream's inbox overflowed, is *behind*: it reads the history at its
//! client's pace, holding nothing, until it can be fed again or compaction overtakes it.

mod hub;
mod stream;
mod target;

pub(crate) use hub::{Hub, Published};
pub use stream::WatchStream;
