//! One member around the protocol. It owns requests, the log, snapshots and the [`StateMachine`]
//! trait, and must know nothing of sockets, threads or clocks.
//!
//! A [`Node`] takes [`Event`]s and hands out [`Action`]s. The slow ones go to a [`Log`] and an
//! [`Applier`], whose results come back as events. The real replica gives each of the three a
//! thread; the simulator runs the same three on a fake network, clock and [`Disk`].
//!
//! A write is batched in `node/clients.rs`, fsynced in [`Log::run`], queued for the state machine
//! in `node/apply_queue.rs`, and answered in `applier.rs`.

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
