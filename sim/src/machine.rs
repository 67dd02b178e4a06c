//! The key-value store, made to fail on demand.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use baxos_consensus::Time;
use baxos_engine::{Command, Digest, Image, MachineError, StateMachine};
use baxos_kv::Store;
use bytes::Bytes;

/// It also checks that the engine runs each command once, and restores it after a failure.
pub(crate) struct Fallible {
    store: Store,
    broken: Arc<AtomicBool>,
    /// The position of the last command; `None` from a failure until the next restore.
    position: Option<u64>,
}

impl Fallible {
    pub(crate) fn new(store: Store, broken: Arc<AtomicBool>) -> Self {
        Self {
            store,
            broken,
            position: None,
        }
    }

    fn use_store(&mut self) -> Result<&mut Store, MachineError> {
        assert!(
            self.position.is_some(),
            "exactly once: a state machine was used before it was restored"
        );
        if self.broken.load(Ordering::Relaxed) {
            self.position = None;
            return Err(MachineError("it was made to fail".into()));
        }
        Ok(&mut self.store)
    }
}

impl StateMachine for Fallible {
    fn kind(&self) -> &'static str {
        self.store.kind()
    }

    /// A failure comes after the commands have run, which is the harder case.
    fn apply(&mut self, commands: &[Command]) -> Result<Vec<Bytes>, MachineError> {
        for command in commands {
            let expected = self.position.map(|last| last + 1);
            assert_eq!(
                Some(command.position),
                expected,
                "exactly once: a command was skipped or run twice"
            );
            self.position = expected;
        }
        let replies = self.store.apply(commands);
        self.use_store().and(replies)
    }

    fn query(&mut self, queries: &[Bytes], time: Time) -> Result<Vec<Bytes>, MachineError> {
        self.use_store()?.query(queries, time)
    }

    fn snapshot(&mut self) -> Result<Image, MachineError> {
        self.use_store()?.snapshot()
    }

    fn restore(&mut self, image: Option<&mut dyn Read>, position: u64) -> Result<(), MachineError> {
        self.position = Some(position);
        self.use_store()?.restore(image, position)
    }

    fn digest(&mut self) -> Result<Digest, MachineError> {
        self.use_store()?.digest()
    }

    fn check(&mut self) -> Result<(), MachineError> {
        self.use_store().map(drop)
    }
}
