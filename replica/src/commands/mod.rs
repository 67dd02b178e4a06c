//! Opaque commands, for `app` and `echo`: the `Commands` service, and the request ids that make a retry run once.

mod machine;
mod remembered;
mod service;
#[cfg(test)]
mod tests;

use std::io::Read;

use baxos_engine::{Image, MachineError};
use baxos_proto::app::Command;
use bytes::Bytes;

use crate::application::Application;

/// What runs the commands. It sees each request once, and nothing of ids or batches.
pub(crate) trait Program: Send + 'static {
    /// As [`baxos_engine::StateMachine::kind`].
    const KIND: &'static str;

    /// Says what is wrong with a command or query that should not be passed on.
    fn vet(_command: &[u8]) -> Result<(), String> {
        Ok(())
    }

    /// Runs commands on a state that holds `position` of them, and returns one result for each.
    fn apply(&mut self, position: u64, commands: Vec<Command>) -> Result<Vec<Bytes>, MachineError>;

    /// Returns one result for each query.
    fn query(&mut self, position: u64, queries: &[Bytes]) -> Result<Vec<Bytes>, MachineError>;

    /// Freezes the state. Equal states give equal bytes.
    fn snapshot(&mut self, position: u64) -> Result<Image, MachineError>;

    /// Replaces the state with an image, or with the empty state if the image has no bytes.
    fn restore(&mut self, position: u64, image: &mut dyn Read) -> Result<(), MachineError>;

    /// Fails if the state was lost.
    fn check(&mut self, _position: u64) -> Result<(), MachineError> {
        Ok(())
    }
}

/// Replicates `program` and serves its clients.
pub(crate) fn application<P: Program>(program: P) -> Application {
    Application {
        machine: Box::new(machine::Once::new(program)),
        serve: Box::new(|frontage| {
            frontage
                .routes
                .add_service(service::server(frontage.handle, P::vet));
            Ok(())
        }),
    }
}
