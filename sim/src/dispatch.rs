//! What a host does with each event whose time has come.

use std::{mem, sync::atomic::Ordering, time::Duration};

use baxos_consensus::{MemberId, Message};
use baxos_engine::{Event, Source, StorageError, decode_frame, stage};

use crate::{Cluster, host::Process, ms, runtime::SimEvent, up_to};

/// An event that a hang holds up is tried again this often, since the hang may be ended early.
const HANG_RETRY: Duration = ms(100);
/// Writing a snapshot or hashing the state takes up to this long, and a sync.
const MAX_BACKGROUND_TIME: Duration = ms(50);

impl Cluster {
    pub(crate) fn dispatch(&mut self, index: usize, event: SimEvent) {
        let host = &self.hosts[index];
        // The frame is for a disk that this host once had.
        if matches!(event, SimEvent::Frame { to, .. } if host.member != Some(to)) {
            return;
        }

        match host.process {
            Process::Down => {}
            Process::Blank { .. } => self.dispatch_blank(index, event),
            Process::Running(_) => self.dispatch_running(index, event),
        }
    }

    /// A blank member joins by the snapshot of the first peer that it hears.
    fn dispatch_blank(&mut self, index: usize, event: SimEvent) {
        let host = &mut self.hosts[index];
        let Process::Blank { joining } = &mut host.process else {
            return;
        };

        match event {
            SimEvent::Frame { from, .. } if !*joining => {
                *joining = true;
                self.download(index, from);
            }
            SimEvent::Download(bytes) => {
                *joining = false;
                match stage(&host.disk, &bytes[..]).map(|staged| staged.join(&host.disk)) {
                    Ok(Ok(())) => self.start(index),
                    Ok(Err(error)) | Err(error @ StorageError::Io { .. }) => {
                        self.exit(index, error)
                    }
                    // The download was bad, and the next frame starts another.
                    Err(_) => {}
                }
            }
            _ => {}
        }
    }

    fn dispatch_running(&mut self, index: usize, event: SimEvent) {
        let host = &self.hosts[index];
        let held_until = match event {
            SimEvent::Frame { .. } | SimEvent::Node(_) => Duration::ZERO,
            SimEvent::TaskDone => host.machine_stalls_until,
            SimEvent::DiskDone | SimEvent::Background(_) | SimEvent::Download(_) => {
                host.disk_hangs_until
            }
        };
        if self.now < held_until {
            return self.schedule(held_until.min(self.now + HANG_RETRY), index, event);
        }

        match event {
            SimEvent::Frame { from, frame, .. } => {
                self.trace_frame(index, from, &frame);
                self.deliver(index, Event::Frame(from, frame));
            }
            SimEvent::Node(event) => self.deliver(index, event),
            SimEvent::DiskDone => self.finish_writing(index),
            SimEvent::TaskDone => self.finish_task(index),
            SimEvent::Background(work) => self.deliver(index, work()),
            SimEvent::Download(bytes) => {
                let staged = stage(&host.disk, &bytes[..]);
                let staged = staged.map(Box::new).map_err(|error| error.to_string());
                self.deliver(index, Event::Staged(Source::Peer, staged));
            }
        }
    }

    /// Statuses are left out, since they would drown the rest.
    fn trace_frame(&self, index: usize, from: MemberId, frame: &[u8]) {
        if self.setup.trace
            && let Ok(message) = decode_frame(frame)
            && !matches!(message, Message::Status(_))
        {
            self.trace(index, format_args!("< m{} {message:?}", self.address(from)));
        }
    }

    /// Does what the real replica's log thread does.
    fn finish_writing(&mut self, index: usize) {
        let Process::Running(replica) = &mut self.hosts[index].process else {
            return;
        };
        let events = match replica.log.run(mem::take(&mut replica.writing)) {
            Ok(events) => events,
            Err(error) => return self.exit(index, error),
        };

        let witnessed = replica.log.tell_witness();
        for event in events {
            self.deliver(index, event);
        }
        match witnessed {
            Ok(()) => self.begin_writing(index),
            Err(error) => self.exit(index, error),
        }
    }

    /// Does what the real replica's apply thread does.
    fn finish_task(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let Process::Running(replica) = &mut host.process else {
            return;
        };
        let is_broken = self.now < host.machine_fails_until;
        replica
            .machine_is_broken
            .store(is_broken, Ordering::Relaxed);

        let task = replica.tasks.pop_front().expect("a task is queued");
        let mut spawned = Vec::new();
        let event = replica.applier.run(task, &mut |work| spawned.push(work));

        let synced_at = self.now + host.sync_time;
        for work in spawned {
            let at = synced_at + up_to(&mut self.random, MAX_BACKGROUND_TIME);
            self.schedule(at, index, SimEvent::Background(work));
        }
        self.deliver(index, event);
    }

    /// Hands the node an event, and has it polled soon.
    fn deliver(&mut self, index: usize, event: Event) {
        match &event {
            Event::Hashed(markers, Ok(hash)) => self.ledger.check_hash(index, markers, hash),
            Event::Adopted(staged) => {
                let choice = staged.header.checkpoint.choice;
                self.trace(index, format_args!("adopts a snapshot at {choice:?}"));
            }
            _ => {}
        }

        let host = &mut self.hosts[index];
        if let Some(replica) = host.replica_at(self.now) {
            replica.node.handle(event);
            let poll_at = self.now + up_to(&mut self.random, self.setup.lag);
            host.wake_at = host.wake_at.min(poll_at);
        }
    }
}
