//! One replica without sockets or threads: log, snapshots and the state machine interface.

mod machine;

pub use machine::{Command, Digest, Image, MachineError, StateMachine};
