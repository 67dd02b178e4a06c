//! The custom resources of Baxos as Rust types.

pub mod results;
pub mod sidecar;
