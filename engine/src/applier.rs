//! Runs the state machine: commands, reads, snapshots and restores, in the order that the node gives them.

use std::{io::Read, sync::Arc};

use baxos_consensus::{BatchId, Choice, Decision, Entry, Time};
use bytes::Bytes;

use crate::storage::{snapshot::Reader, stage_own};
use crate::{
    Command, Disk, Event, Header, MachineError, Reply, RequestError, SNAPSHOT, Source, StateMachine,
};

/// One call to the state machine ends with the batch that takes it past either of these.
const CALL_COMMANDS: usize = 1024;
const CALL_BYTES: usize = 1 << 20;

/// Slow work that must not hold up the state machine. It ends in an event for the node.
pub type Background = Box<dyn FnOnce() -> Event + Send>;

/// Work for the [`Applier`].
pub struct Task(pub(crate) Work);

pub(crate) enum Work {
    /// Load the snapshot. Nothing else is done between a failure and this.
    Restore,
    /// The next decisions, and who waits for this member's batches among them.
    Apply(Vec<Arc<Decision>>, Vec<(BatchId, Vec<Reply>)>),
    Read(Vec<(Option<Bytes>, Reply)>, Time),
    Snapshot(Box<Header>),
    Check,
}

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

impl Applier {
    pub fn new(machine: Box<dyn StateMachine>, disk: Arc<dyn Disk>) -> Self {
        Self {
            machine,
            disk,
            applied: None,
        }
    }

    /// Does one task, and returns the event that tells the node so.
    pub fn run(&mut self, task: Task, spawn: &mut dyn FnMut(Background)) -> Event {
        let outcome = match task.0 {
            Work::Restore => self.restore(),
            Work::Snapshot(header) => self.snapshot(*header, spawn),
            _ if self.applied.is_none() => Ok(()),
            Work::Apply(decisions, waiting) => self.apply(&decisions, waiting, spawn),
            Work::Read(reads, time) => self.read(reads, time),
            Work::Check => self.machine.check(),
        };
        if outcome.is_err() {
            self.applied = None;
        }
        Event::Worked(outcome.map(|()| self.applied))
    }

    fn restore(&mut self) -> Result<(), MachineError> {
        let file = self
            .disk
            .read(SNAPSHOT)?
            .ok_or_else(|| MachineError("the snapshot is gone".into()))?;
        self.applied = Some(restore_from(file, &mut *self.machine)?.checkpoint.choice);
        Ok(())
    }

    fn apply(
        &mut self,
        decisions: &[Arc<Decision>],
        waiting: Vec<(BatchId, Vec<Reply>)>,
        spawn: &mut dyn FnMut(Background),
    ) -> Result<(), MachineError> {
        let (mut waiting, mut call) = (waiting.into_iter().peekable(), Call::default());
        for decision in decisions {
            assert_eq!(
                self.applied.map(|applied| applied + 1),
                Some(decision.choice),
                "choices must come in order"
            );
            let (mut position, mut changes, mut markers) =
                (decision.position, decision.changes.iter(), Vec::new());
            for batch in &decision.batches {
                let mut replies = waiting
                    .next_if(|(id, _)| *id == batch.id)
                    .into_iter()
                    .flat_map(|(_, replies)| replies);
                if decision.expired.contains(&batch.id) {
                    replies.for_each(|reply| reply.send(Err(RequestError::TimedOut)));
                    continue;
                }
                for entry in &batch.entries {
                    let reply = replies.next();
                    let answer = match entry {
                        Entry::Command(bytes) => {
                            position += 1;
                            let wanted = reply.is_some();
                            call.commands.push(Command {
                                bytes: bytes.clone(),
                                position,
                                time: decision.time,
                                wanted,
                            });
                            call.replies.push(reply);
                            call.bytes += bytes.len();
                            continue;
                        }
                        Entry::Change(_) => changes
                            .next()
                            .cloned()
                            .and_then(Result::err)
                            .map(|refusal| refusal.to_string()),
                        Entry::Marker(marker) => {
                            markers.push(*marker);
                            None
                        }
                        Entry::Upgrade(_) | Entry::Stamp(_) => None,
                    };
                    reply.into_iter().for_each(|reply| {
                        reply.send(Ok(answer.clone().unwrap_or_default().into()))
                    });
                }
                if call.commands.len() >= CALL_COMMANDS || call.bytes >= CALL_BYTES {
                    self.call(std::mem::take(&mut call))?;
                }
            }
            if !markers.is_empty() {
                self.call(std::mem::take(&mut call))?;
                let digest = self.machine.digest()?;
                spawn(Box::new(move || {
                    Event::Hashed(markers, digest().map_err(MachineError::from))
                }));
            }
            self.applied = Some(decision.choice);
        }
        self.call(call)
    }

    fn call(&mut self, call: Call) -> Result<(), MachineError> {
        if !call.commands.is_empty() {
            let results = self.machine.apply(&call.commands)?;
            assert_eq!(
                results.len(),
                call.commands.len(),
                "a state machine answers every command"
            );
            call.replies
                .into_iter()
                .zip(results)
                .for_each(|(reply, result)| {
                    reply
                        .into_iter()
                        .for_each(|reply| reply.send(Ok(result.clone())))
                });
        }
        Ok(())
    }

    fn read(&mut self, reads: Vec<(Option<Bytes>, Reply)>, time: Time) -> Result<(), MachineError> {
        let queries: Vec<_> = reads
            .iter()
            .filter_map(|(query, _)| query.clone())
            .collect();
        let mut results = if queries.is_empty() {
            Vec::new()
        } else {
            self.machine.query(&queries, time)?
        }
        .into_iter();
        for (query, reply) in reads {
            reply.send(Ok(query
                .map(|_| results.next().expect("a state machine answers every query"))
                .unwrap_or_default()));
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
        let failure = image
            .as_ref()
            .err()
            .filter(|_| self.applied.is_some())
            .map(|error| MachineError(error.0.clone()));
        let disk = self.disk.clone();
        spawn(Box::new(move || {
            let staged =
                image.and_then(|image| Ok(Box::new(stage_own(&*disk, header, Some(image))?)));
            Event::Staged(Source::Own, staged.map_err(|error| error.0))
        }));
        failure.map_or(Ok(()), Err)
    }
}

/// Gives the state machine the image in a snapshot, and returns the header.
pub(crate) fn restore_from(
    file: impl Read,
    machine: &mut dyn StateMachine,
) -> Result<Header, MachineError> {
    let flawed = |flaw: crate::storage::Flaw| flaw.at(SNAPSHOT.into());
    let (header, mut reader) = Reader::open(file).map_err(flawed)?;
    machine.restore(
        header.has_image.then_some(&mut reader),
        header.checkpoint.position,
    )?;
    reader.finish().map_err(flawed)?;
    Ok(header)
}
