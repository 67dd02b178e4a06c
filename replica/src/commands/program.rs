//! What the `app` and `echo` state machines each implement.

use std::io::Read;

use baxos_engine::{Image, MachineError};
use baxos_proto::app::Command;
use bytes::Bytes;

/// What runs the commands. It sees each request once, and nothing of ids or batches.
pub(crate) trait Program: Send + 'static {
    /// As [`baxos_engine::StateMachine::kind`].
    const KIND: &'static str;

    /// Says what is wrong with a command or query that should not be passed on.
    fn validate(_command: &[u8]) -> Result<(), String> {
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
