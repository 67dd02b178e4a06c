//! One replica without sockets, threads or a clock.
//!
//! A [`Node`] takes [`Event`]s and hands out [`Action`]s. The slow ones go to a [`Log`] and an [`Applier`], whose
//! results come back as events. The real replica gives each of the three a thread; the simulator runs the same
//! three on a fake network, clock and [`Disk`].

mod applier;
mod founding;
mod machine;
mod node;
mod request;
mod storage;

pub use applier::{Applier, Background, Task};
pub use founding::found;
pub use machine::{Command, Digest, Image, MachineError, StateMachine};
pub use node::{Action, Event, Node, Settings, decode_frame};
pub use request::{Growth, Reply, Request, RequestError};
pub use storage::{
    Chore, Damage, Directory, Disk, DiskFile, DiskJob, Header, Log, SNAPSHOT, Source, Staged,
    StorageError, Stored, open, stage, stage_backup, verify_snapshot,
};
