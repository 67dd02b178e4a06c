//! The custom resources of Baxos as Rust types, with their validation and the definitions generated
//! from them.
//!
//! It never talks to an API server or a replica.

pub mod attack;
mod cel;
pub mod cluster;
mod definitions;
pub mod experiment;
pub mod names;
mod openapi;
pub mod sidecar;
mod size;
mod span;
mod validate;
pub mod wan;

pub use baxos_results as results;
pub use definitions::manifests;
pub use size::Size;
pub use span::Span;
pub use validate::{Invalid, Manifest, validate};
