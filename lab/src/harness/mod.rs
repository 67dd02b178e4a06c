//! The one way in which Rust code starts replicas on this machine: their ports, their flags and
//! their processes.
//!
//! The [testbed](crate::testbed) and the end-to-end tests are both built on it. It has no policy:
//! whether a process is restarted, and what a cluster is for, are the caller's business.

mod group;
mod ports;
mod process;
mod replica;
mod wait;

pub(crate) use self::{group::ProcessGroup, ports::claim};
pub use self::{
    ports::free_port,
    process::{Log, Process},
    replica::{Peer, ReplicaFlags, Sidecar, status, wait_ready},
    wait::eventually_within,
};
