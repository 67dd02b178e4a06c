//! Queues delivered choices and reads for the state machine, as fast as it takes them.
//!
//! Only a few tasks are handed out at a time. The backlog stays in the protocol's history, so a
//! slow or broken state machine holds up nothing else.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use baxos_consensus::{Choice, Decision};
use tracing::debug_span;

use super::{Action, Node, UNREADY_AFTER};
use crate::applier::{BatchReplies, Work};
use crate::{MachineError, Task};

/// Enough that the applier never waits for the node, and few enough that a read does not wait long
/// behind them.
const MAX_TASKS: usize = 4;
/// A task ends with the decision that takes it past this, so that a long replay shows progress.
const MAX_TASK_BYTES: usize = 4 << 20;
/// An idle state machine is checked this often, so that its failure is found before a client needs
/// it.
const CHECK_INTERVAL: Duration = Duration::from_millis(300);
/// The pause between attempts to restore a state machine that keeps failing.
const RESTORE_INTERVAL: Duration = Duration::from_millis(250);
/// A state machine that has been at one task for this long counts as stalled.
const STALLED_AFTER: Duration = Duration::from_secs(4);
/// Hashes are asked for soon after their marker, so only the newest are kept.
const MAX_HASHES: usize = 16;

// A stalled machine must be named as such before the member is only said to be catching up.
const _: () = assert!(STALLED_AFTER.as_millis() < UNREADY_AFTER.as_millis());

#[derive(Default)]
pub(super) struct ApplyQueue {
    /// The last choice given to the state machine; `None` until it is restored.
    pub(super) queued: Option<Choice>,
    /// The last choice that it has finished.
    pub(super) applied: Choice,
    /// Tasks under way.
    tasks: usize,
    restoring: bool,
    /// When the state machine last began a task, or fell idle.
    moved_at: Duration,
    /// Why it last failed, until it has been restored.
    failure: Option<String>,
    /// Each marker with its hash, oldest first.
    hashes: VecDeque<(u64, Vec<u8>)>,
}

impl Node {
    pub(super) fn enqueue(&mut self, work: Work) {
        if self.apply_queue.tasks == 0 {
            self.apply_queue.moved_at = self.now;
        }
        self.apply_queue.tasks += 1;
        self.actions.push_back(Action::Apply(Task(work)));
    }

    pub(super) fn on_task_done(&mut self, outcome: Result<Option<Choice>, MachineError>) {
        let queue = &mut self.apply_queue;
        assert!(queue.tasks > 0, "a task ended that was never queued");
        queue.tasks -= 1;
        queue.moved_at = self.now;

        let was_restoring = std::mem::take(&mut queue.restoring);
        match outcome {
            Ok(Some(applied)) if was_restoring => {
                queue.queued = Some(applied);
                queue.applied = applied;
                if queue.failure.take().is_some() {
                    tracing::info!("the state machine works again");
                }
            }
            Ok(Some(applied)) => queue.applied = applied,
            // The task was skipped, since an earlier one had failed.
            Ok(None) => {}
            Err(MachineError(cause)) => {
                if queue.failure.as_ref() != Some(&cause) {
                    tracing::warn!(
                        cause,
                        "the state machine failed; restoring it from the snapshot"
                    );
                }
                queue.queued = None;
                queue.failure = Some(cause);
            }
        }
    }

    pub(super) fn fill_apply_queue(&mut self) {
        let queue = &mut self.apply_queue;
        let rested = self.now - queue.moved_at;

        // 1. A machine that has failed, or that needs history which is gone, starts from the
        // snapshot.
        let trimmed = self.core.synod().trimmed();
        queue.queued.take_if(|queued| *queued < trimmed);
        let Some(mut queued) = queue.queued else {
            if queue.tasks == 0 && (queue.failure.is_none() || rested >= RESTORE_INTERVAL) {
                queue.restoring = true;
                self.enqueue(Work::Restore);
            }
            return;
        };
        if queued >= self.snapshots.choice() {
            self.abandon_skipped_batches();
        }

        // 2. Decisions. The machine may be ahead of them, if it has loaded a snapshot whose
        // `Adopted` is still on its way.
        self.take_planned_snapshot(queued);
        while queued < self.core.synod().delivered() && self.apply_queue.tasks < MAX_TASKS {
            queued = self.enqueue_decisions(queued);
            self.take_planned_snapshot(queued);
        }
        self.apply_queue.queued = Some(queued);

        // 3. Reads. They get one task beyond the limit, so that writes cannot starve them.
        let readable = &mut self.clients.readable;
        let due = readable.partition_point(|waiting| waiting.until <= queued);
        if due > 0 && self.apply_queue.tasks <= MAX_TASKS {
            let reads = readable.drain(..due).map(|waiting| waiting.read).collect();
            self.enqueue(Work::Read(reads, self.core.time()));
        }

        if self.apply_queue.tasks == 0 && rested >= CHECK_INTERVAL {
            self.enqueue(Work::Check);
        }
    }

    /// Queues one task's worth of the decisions after a choice, and returns the last. A task stops
    /// at a planned snapshot.
    fn enqueue_decisions(&mut self, after: Choice) -> Choice {
        let stop_at = self.snapshots.planned_choice();
        let mut decisions = Vec::new();
        let mut bytes = 0;
        for decision in self.core.synod().history_after(after) {
            if bytes >= MAX_TASK_BYTES || stop_at.is_some_and(|last| decision.choice > last) {
                break;
            }
            bytes += decision.weight();
            decisions.push(decision.clone());
        }
        let first = decisions.first().map(|decision| decision.choice);
        assert_eq!(first, Some(after + 1), "a task must continue the last");

        let waiting = self.take_callers(&decisions);
        let last = after + decisions.len() as u64;
        self.enqueue(Work::Apply { decisions, waiting });
        last
    }

    /// Those who wait for this member's batches among the decisions.
    fn take_callers(&mut self, decisions: &[Arc<Decision>]) -> Vec<BatchReplies> {
        let me = self.core.synod().me();
        let sealed = &mut self.clients.sealed;
        let mut waiting = Vec::new();
        for decision in decisions {
            let choice = decision.choice.0;
            for batch in decision.batches.iter().filter(|it| it.id.origin == me) {
                // Earlier ones were applied by a snapshot, which has no replies to give.
                while sealed.pop_front_if(|next| next.batch < batch.id).is_some() {}

                if let Some(mut callers) = sealed.pop_front_if(|next| next.batch == batch.id) {
                    for reply in &mut callers.replies {
                        reply.enter_stage(|request| debug_span!(parent: request, "apply", choice));
                    }
                    waiting.push(callers);
                }
            }
        }
        waiting
    }

    pub(super) fn on_hashed(&mut self, markers: Vec<u64>, hash: Result<Vec<u8>, MachineError>) {
        let hashes = &mut self.apply_queue.hashes;
        match hash {
            Ok(hash) => hashes.extend(markers.into_iter().map(|marker| (marker, hash.clone()))),
            Err(error) => tracing::warn!(%error, "cannot hash the state"),
        }
        hashes.drain(..hashes.len().saturating_sub(MAX_HASHES));
    }

    /// The most recent markers, each with the hash of the state there.
    pub fn hashes(&self) -> impl Iterator<Item = &(u64, Vec<u8>)> {
        self.apply_queue.hashes.iter()
    }

    /// The last choice that the state machine has finished.
    pub fn applied(&self) -> Choice {
        self.apply_queue.applied
    }

    /// What is wrong with the state machine, if anything.
    pub(super) fn machine_unready_reason(&self) -> Option<String> {
        let queue = &self.apply_queue;
        if let Some(cause) = &queue.failure {
            Some(format!("the state machine failed: {cause}"))
        } else if queue.queued.is_none() {
            Some("the state machine is loading a snapshot".into())
        } else if queue.tasks > 0 && self.now > queue.moved_at + STALLED_AFTER {
            Some("the state machine is stalled".into())
        } else {
            None
        }
    }
}
