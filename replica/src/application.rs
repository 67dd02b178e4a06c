//! How a state machine and its client API plug into the replica.

use baxos_engine::StateMachine;

use crate::{handle::Handle, http::Routes, tls::Tls};

/// A state machine, and what serves its clients.
pub(crate) struct Application {
    pub(crate) machine: Box<dyn StateMachine>,
    pub(crate) serve: Serve,
}

/// Runs once, inside the runtime: adds gRPC services to the client port and spawns any tasks of its
/// own.
pub(crate) type Serve = Box<dyn FnOnce(ServerContext<'_>) -> anyhow::Result<()> + Send>;

/// What a client API is given.
pub(crate) struct ServerContext<'a> {
    /// The way to submit and to read.
    pub(crate) handle: Handle,
    /// What the client port serves.
    pub(crate) routes: &'a mut Routes,
    /// Where the client port listens.
    pub(crate) client_address: std::net::SocketAddr,
    /// The clients' TLS, for a listener of the application's own.
    pub(crate) tls: Option<Tls>,
}
