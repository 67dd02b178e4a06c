//! What a replicated application must do.

use std::io::{self, Read, Write};
use std::time::Duration;

use baxos_consensus::Time;
use bytes::Bytes;

use crate::StorageError;

/// One agreed command. Every field but `wanted` is the same on every member, also on replay.
#[derive(Clone, Debug)]
pub struct Command {
    /// As a client submitted it. Only the state machine knows what it means.
    pub bytes: Bytes,
    /// Its place among all commands that the cluster has run: 1, 2, 3 and so on, with no gaps.
    pub position: u64,
    /// Time in the log: the latest at which any batch so far was sealed.
    pub time: Time,
    /// A client of this member waits for the reply. If not, the reply may be left empty.
    pub wanted: bool,
}

/// The state machine has failed or lost its state.
///
/// The member turns unready, keeps voting, and retries `restore` with its last snapshot. Once that
/// works, it replays the commands since. A command that is merely wrong gets a reply that says so,
/// never this error.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct MachineError(pub String);

impl From<io::Error> for MachineError {
    fn from(error: io::Error) -> Self {
        Self(error.to_string())
    }
}

impl From<StorageError> for MachineError {
    fn from(error: StorageError) -> Self {
        Self(error.with_cause())
    }
}

/// Writes out a frozen state. It runs on another thread, while the machine goes on applying.
pub type Image = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()> + Send>;

/// Hashes a frozen state. It runs on another thread, while the machine goes on applying.
pub type Digest = Box<dyn FnOnce() -> io::Result<Vec<u8>> + Send>;

/// A deterministic application. It has a thread of its own, so its methods may block for a bounded
/// time.
///
/// It keeps nothing across restarts: each start calls `restore`, then replays the commands since.
pub trait StateMachine: Send {
    /// Stored with the data, so that one machine never opens another's.
    fn kind(&self) -> &'static str;

    /// Runs the commands in order, and returns one reply for each.
    fn apply(&mut self, commands: &[Command]) -> Result<Vec<Bytes>, MachineError>;

    /// Answers reads from the current state without changing it, one reply for each. A command
    /// submitted now would have about this `time`.
    fn query(&mut self, queries: &[Bytes], time: Time) -> Result<Vec<Bytes>, MachineError>;

    /// Freezes the current state.
    fn snapshot(&mut self) -> Result<Image, MachineError>;

    /// Replaces the whole state with an image, or with the empty state if there is none.
    /// The next command will have `position + 1`.
    fn restore(&mut self, image: Option<&mut dyn Read>, position: u64) -> Result<(), MachineError>;

    /// Freezes the current state for a hash that is equal on members with equal state.
    fn digest(&mut self) -> Result<Digest, MachineError>;

    /// Called a few times a second while idle, so that a lost state is noticed before a client
    /// needs it.
    fn check(&mut self) -> Result<(), MachineError> {
        Ok(())
    }

    /// Called once, on the founder, after `restore` from a backup of this age and before the new
    /// cluster's first snapshot.
    fn restored_from_backup(&mut self, _age: Duration) -> Result<(), MachineError> {
        Ok(())
    }
}
