//! The custom resources of Baxos as Rust types.

pub mod attack;
pub mod experiment;
pub mod results;
pub mod sidecar;
mod span;
pub mod wan;

pub use span::Span;
