//! A stock Redis as a replicated state machine, and the protocol that its clients speak.
//!
//! This crate decides which commands may run, makes them deterministic, and turns Redis's contents
//! into snapshots. It must not know sockets, threads or an async runtime: the caller supplies the
//! way to Redis as a [`Dialer`], and carries the clients' bytes.
//!
//! The path of a command:
//!
//! 1. [`resp::RequestParser`] cuts it out of a client's stream.
//! 2. The client's [`Session`] checks it against the command `table` and the [`Quota`], and names
//!    an [`Action`].
//! 3. The caller gathers [`Step`]s, and sends them through the log with [`encode_batch`].
//! 4. On every member, the [`Machine`] has its `store` rewrite the command and put it in the
//!    `pipeline` to Redis.

mod argument;
mod backend;
mod batch;
mod blocking;
mod cursor;
mod draw;
mod expiry;
mod float;
mod freeze;
mod image;
mod key_index;
mod machine;
mod pipeline;
mod quota;
pub mod records;
pub mod resp;
mod session;
mod shared;
mod store;
mod table;

pub use backend::{Dialer, Stream};
pub use batch::{Mark, Step, decode_replies, encode_batch};
pub use blocking::BlockingPop;
pub use machine::Machine;
pub use quota::{Growth, OVER_QUOTA, Quota};
pub use session::{Action, Password, Rules, Session};
pub use shared::{Shared, Waiter};
