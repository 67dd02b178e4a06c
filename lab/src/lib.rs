//! `baxos local` and `baxos report`: clusters on one machine, and what became of their load.
//!
//! It knows a replica only by its flags and its gRPC services, so the same code measures etcd.

pub mod local;
pub mod report;
mod text;

// For this project's end-to-end tests. Not a stable interface.
#[doc(hidden)]
pub mod harness;

// For this project's benchmarks, which bring their own network and software. Not a stable
// interface.
#[doc(hidden)]
pub mod testbed;
