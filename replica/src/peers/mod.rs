//! The transport between members: one gRPC stream in each direction, and calls for snapshots and
//! hashes.
//!
//! It may lose frames, but only when a connection breaks or a queue overflows; the protocol asks
//! again.

mod links;
mod route;
mod service;
mod transfer;

pub(crate) use links::Links;
pub(crate) use route::{Callee, Route};
pub(crate) use service::service;
pub(crate) use transfer::{fetch_snapshot, pieces, reader};
