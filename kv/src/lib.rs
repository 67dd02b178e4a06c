//! The multi-version key-value state machine behind the etcd API: keys, leases, alarms and watches.
//!
//! It has no clock, entropy or threads, so a simulator can run it. A [`Store`] applies each
//! [`Write`] that the log delivers, and then publishes an immutable [`View`]. A [`Reader`] serves
//! reads and watches from those views, on any thread. Whatever affects a result, time and the quota
//! included, comes from the log.

mod apply;
mod check;
mod command;
mod error;
mod history;
mod image;
mod key;
mod leases;
mod range;
mod store;
mod txn;
mod view;
mod watch;

pub use command::{Announce, Expire, MAX_REQUEST_BYTES, Write, decode_reply};
pub use error::Error;
pub use range::Pages;
pub use store::{Reader, Store};
pub use txn::only_reads;
pub use view::View;
pub use watch::WatchStream;
