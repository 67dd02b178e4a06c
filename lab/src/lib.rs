//! `baxos local`, `baxos bench` and `baxos report`: clusters on one machine, load, and what became of it.
//!
//! It knows a replica only by its flags and its gRPC services, so the same code measures etcd.

pub mod local;
pub mod report;
mod text;

/// For this project's benchmarks, which bring their own network and software. Not a stable interface.
#[doc(hidden)]
pub mod testbed;
