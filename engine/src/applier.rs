//! Runs the state machine: commands, reads, snapshots and restores, in the order that the node
//! gives them.

use std::{io::Read, slice, sync::Arc};

use baxos_consensus::{Batch, BatchId, Choice, Decision, Entry, Refusal, Time};
use bytes::Bytes;

use crate::storage::{FileError, snapshot::Reader, stage_own};
use crate::{
    Command, Disk, Event, Header, MachineError, Reply, RequestError, SNAPSHOT, Source, StateMachine,
};

/// One call to the state machine ends with the batch that takes it past this, so that the first
/// replies do not wait for a long backlog.
const MAX_CALL_COMMANDS: usize = 1024;
/// The same for large commands, which may have to cross a socket to reach the machine.
const MAX_CALL_BYTES: usize = 1 << 20;

/// Slow work that must not hold up the state machine. It ends in an event for the node.
pub type Background = Box<dyn FnOnce() -> Event + Send>;

/// Work for the [`Applier`].
pub struct Task(pub(crate) Work);

pub(crate) enum Work {
    /// Load the snapshot. Nothing else is done between a failure and this.
    Restore,
    Apply {
        /// Consecutive, from the one after the last that was queued.
        decisions: Vec<Arc<Decision>>,
        /// Who waits for this member's batches among them, in the same order.
        waiting: Vec<BatchReplies>,
    },
    Read(Vec<PendingRead>, Time),
    Snapshot(Box<Header>),
    /// See [`StateMachine::check`].
    Check,
}

/// The callers of one of this member's batches.
pub(crate) struct BatchReplies {
    pub(crate) batch: BatchId,
    /// One for each entry but the stamp.
    pub(crate) replies: Vec<Reply>,
}

/// A linearizable read on its way to the state machine.
pub(crate) struct PendingRead {
    /// Without one, the caller only wants to know that the machine is up to date.
    pub(crate) query: Option<Bytes>,
    pub(crate) reply: Reply,
}

impl BatchReplies {
    /// For a batch that has expired, or whose results this member will never see.
    pub(crate) fn time_out(self) {
        for reply in self.replies {
            reply.send(Err(RequestError::TimedOut));
        }
    }
}

/// Owns the state machine. It may block for as long as that does, so it runs apart from the node.
pub struct Applier {
    machine: Box<dyn StateMachine>,
    disk: Arc<dyn Disk>,
    /// `None` while the machine's state is unknown.
    applied: Option<Choice>,
}

/// Commands on their way into one call of the state machine.
#[derive(Default)]
struct Call {
    commands: Vec<Command>,
    replies: Vec<Option<Reply>>,
    bytes: usize,
}

/// How far the applier has got within one decision.
struct Cursor<'a> {
    time: Time,
    /// Of the last command.
    position: u64,
    /// What became of the membership changes that are yet to come.
    changes: slice::Iter<'a, Result<(), Refusal>>,
    markers: Vec<u64>,
}

impl<'a> Cursor<'a> {
    fn new(decision: &'a Decision) -> Self {
        Self {
            time: decision.time,
            position: decision.position,
            changes: decision.changes.iter(),
            markers: Vec::new(),
        }
    }

    /// Adds a batch's commands to the call, and answers its other entries at once.
    fn take_in(&mut self, batch: &Batch, replies: Vec<Reply>, call: &mut Call) {
        let mut replies = replies.into_iter();
        for entry in &batch.entries {
            let reply = replies.next();
            let mut answer = Bytes::new();
            match entry {
                Entry::Command(bytes) => {
                    self.position += 1;
                    call.commands.push(Command {
                        bytes: bytes.clone(),
                        position: self.position,
                        time: self.time,
                        wanted: reply.is_some(),
                    });
                    call.replies.push(reply);
                    call.bytes += bytes.len();
                    continue;
                }
                Entry::Change(_) => {
                    if let Some(Err(refusal)) = self.changes.next() {
                        answer = refusal.to_string().into();
                    }
                }
                Entry::Marker(marker) => self.markers.push(*marker),
                Entry::Upgrade(_) | Entry::Stamp(_) => {}
            }

            if let Some(reply) = reply {
                reply.send(Ok(answer));
            }
        }
    }
}

impl Applier {
    /// The machine is not used until the node's first task has restored it from the snapshot on
    /// `disk`.
    pub fn new(machine: Box<dyn StateMachine>, disk: Arc<dyn Disk>) -> Self {
        Self {
            machine,
            disk,
            applied: None,
        }
    }

    /// Does one task, and returns the event that tells the node so.
    pub fn run(&mut self, task: Task, spawn: &mut dyn FnMut(Background)) -> Event {
        let Task(work) = task;
        let outcome = match work {
            Work::Restore => self.restore(),
            Work::Snapshot(header) => self.snapshot(*header, spawn),
            _ if self.applied.is_none() => Ok(()),
            Work::Apply { decisions, waiting } => self.apply(&decisions, waiting, spawn),
            Work::Read(reads, time) => self.read(reads, time),
            Work::Check => self.machine.check(),
        };
        if outcome.is_err() {
            self.applied = None;
        }
        Event::TaskDone(outcome.map(|()| self.applied))
    }

    fn restore(&mut self) -> Result<(), MachineError> {
        let Some(file) = self.disk.read(SNAPSHOT)? else {
            return Err(MachineError("the snapshot is gone".into()));
        };
        let header = restore_from(file, &mut *self.machine)?;
        self.applied = Some(header.checkpoint.choice);
        Ok(())
    }

    fn apply(
        &mut self,
        decisions: &[Arc<Decision>],
        waiting: Vec<BatchReplies>,
        spawn: &mut dyn FnMut(Background),
    ) -> Result<(), MachineError> {
        let mut waiting = waiting.into_iter().peekable();
        let mut call = Call::default();
        for decision in decisions {
            let expected = self.applied.map(|applied| applied + 1);
            assert_eq!(
                expected,
                Some(decision.choice),
                "choices must come in order"
            );

            let mut cursor = Cursor::new(decision);
            for batch in &decision.batches {
                let callers = waiting.next_if(|waiting| waiting.batch == batch.id);
                if decision.expired.contains(&batch.id) {
                    if let Some(callers) = callers {
                        callers.time_out();
                    }
                    continue;
                }

                let replies = callers.map(|it| it.replies).unwrap_or_default();
                cursor.take_in(batch, replies, &mut call);
                if call.commands.len() >= MAX_CALL_COMMANDS || call.bytes >= MAX_CALL_BYTES {
                    self.call(std::mem::take(&mut call))?;
                }
            }

            // Every member hashes at the end of the decision, so all hash the same state.
            let markers = cursor.markers;
            if !markers.is_empty() {
                self.call(std::mem::take(&mut call))?;
                let digest = self.machine.digest()?;
                spawn(Box::new(move || {
                    Event::Hashed(markers, digest().map_err(MachineError::from))
                }));
            }
            self.applied = Some(decision.choice);
        }

        assert!(
            waiting.next().is_none(),
            "callers wait for a batch that is not in their task"
        );
        self.call(call)
    }

    /// Runs the commands, and answers their callers.
    fn call(&mut self, call: Call) -> Result<(), MachineError> {
        if call.commands.is_empty() {
            return Ok(());
        }

        let results = self.machine.apply(&call.commands)?;
        assert_eq!(
            results.len(),
            call.commands.len(),
            "a state machine answers every command"
        );
        for (reply, result) in call.replies.into_iter().zip(results) {
            if let Some(reply) = reply {
                reply.send(Ok(result));
            }
        }
        Ok(())
    }

    fn read(&mut self, reads: Vec<PendingRead>, time: Time) -> Result<(), MachineError> {
        let queries: Vec<_> = reads.iter().filter_map(|read| read.query.clone()).collect();
        let results = if queries.is_empty() {
            Vec::new()
        } else {
            self.machine.query(&queries, time)?
        };

        let mut results = results.into_iter();
        for read in reads {
            let result = match read.query {
                Some(_) => results.next().expect("a state machine answers every query"),
                None => Bytes::new(),
            };
            read.reply.send(Ok(result));
        }
        Ok(())
    }

    /// Whatever happens, a `Staged` event follows, so that the node can ask for another.
    fn snapshot(
        &mut self,
        header: Header,
        spawn: &mut dyn FnMut(Background),
    ) -> Result<(), MachineError> {
        let image = match self.applied {
            Some(applied) if applied == header.checkpoint.choice => self.machine.snapshot(),
            _ => Err(MachineError("the state machine is not up to date".into())),
        };
        // A machine that had failed before has not failed anew.
        let outcome = match &image {
            Err(MachineError(cause)) if self.applied.is_some() => Err(MachineError(cause.clone())),
            _ => Ok(()),
        };

        let disk = self.disk.clone();
        spawn(Box::new(move || {
            let staged = image.and_then(|image| Ok(stage_own(&*disk, header, Some(image))?));
            let staged = staged.map(Box::new).map_err(|MachineError(cause)| cause);
            Event::Staged(Source::Own, staged)
        }));
        outcome
    }
}

/// Gives the state machine the image in a snapshot, and returns the header.
pub(crate) fn restore_from(
    file: impl Read,
    machine: &mut dyn StateMachine,
) -> Result<Header, MachineError> {
    let named = |error: FileError| error.at(SNAPSHOT.into());
    let (header, mut reader) = Reader::open(file).map_err(named)?;
    machine.restore(
        header.has_image.then_some(&mut reader),
        header.checkpoint.position,
    )?;
    reader.finish().map_err(named)?;
    Ok(header)
}
