//! Feeds the state machine from the history, as fast as it takes it. A slow or broken one holds up nothing else.

use std::{collections::VecDeque, time::Duration};

use baxos_consensus::Choice;
use tracing::debug_span;

use super::{Action, Node};
use crate::{MachineError, Task, applier::Work};

const MAX_TASKS: usize = 4;
const TASK_BYTES: usize = 4 << 20;
const CHECK_INTERVAL: Duration = Duration::from_millis(300);
const RESTORE_INTERVAL: Duration = Duration::from_millis(250);
/// A state machine that has been at one task for this long counts as stalled.
const STALL: Duration = Duration::from_secs(4);
const KEPT_HASHES: usize = 16;

#[derive(Default)]
pub(super) struct Feeding {
    /// The last choice given to the state machine; `None` until it is restored.
    pub(super) fed: Option<Choice>,
    pub(super) applied: Choice,
    /// Tasks under way.
    tasks: usize,
    restoring: bool,
    /// When the state machine last began a task, or fell idle.
    moved_at: Duration,
    failure: Option<String>,
    hashes: VecDeque<(u64, Vec<u8>)>,
}

impl Node {
    pub(super) fn assign(&mut self, work: Work) {
        if self.feeding.tasks == 0 {
            self.feeding.moved_at = self.now;
        }
        self.feeding.tasks += 1;
        self.actions.push_back(Action::Apply(Task(work)));
    }

    pub(super) fn on_worked(&mut self, outcome: Result<Option<Choice>, MachineError>) {
        let feeding = &mut self.feeding;
        feeding.tasks -= 1;
        feeding.moved_at = self.now;
        let restored = std::mem::take(&mut feeding.restoring);
        match outcome {
            Ok(Some(applied)) if restored => {
                (feeding.fed, feeding.applied) = (Some(applied), applied);
                feeding
                    .failure
                    .take()
                    .inspect(|_| tracing::info!("the state machine works again"));
            }
            Ok(applied) => feeding.applied = applied.unwrap_or(feeding.applied),
            Err(MachineError(cause)) => {
                if feeding.failure.as_ref() != Some(&cause) {
                    tracing::warn!(
                        cause,
                        "the state machine failed; restoring it from the snapshot"
                    );
                }
                (feeding.fed, feeding.failure) = (None, Some(cause));
            }
        }
    }

    pub(super) fn feed(&mut self) {
        let (idle, rested) = (self.feeding.tasks == 0, self.now - self.feeding.moved_at);
        self.feeding
            .fed
            .take_if(|fed| *fed < self.core.synod().trimmed());
        let Some(mut fed) = self.feeding.fed else {
            if idle && (self.feeding.failure.is_none() || rested >= RESTORE_INTERVAL) {
                self.feeding.restoring = true;
                self.assign(Work::Restore);
            }
            return;
        };
        if fed >= self.snapshots.choice() {
            self.abandon_skipped_batches();
        }
        self.take_planned_snapshot(fed);
        while fed < self.core.synod().delivered() && self.feeding.tasks < MAX_TASKS {
            fed = self.feed_after(fed);
            self.take_planned_snapshot(fed);
        }
        self.feeding.fed = Some(fed);

        let due = self
            .clients
            .readable
            .partition_point(|&(needed, _)| needed <= fed);
        if due > 0 && self.feeding.tasks <= MAX_TASKS {
            let reads = self
                .clients
                .readable
                .drain(..due)
                .map(|(_, read)| read)
                .collect();
            self.assign(Work::Read(reads, self.core.time()));
        }
        if self.feeding.tasks == 0 && rested >= CHECK_INTERVAL {
            self.assign(Work::Check);
        }
    }

    /// Assigns one task's worth of decisions, and returns the last.
    fn feed_after(&mut self, fed: Choice) -> Choice {
        let (mut bytes, stop_at) = (0, self.snapshots.planned_choice());
        let fitting = self.core.synod().history_after(fed).take_while(|decision| {
            let fits = bytes < TASK_BYTES && stop_at.is_none_or(|choice| decision.choice <= choice);
            bytes += decision.weight();
            fits
        });
        let decisions: Vec<_> = fitting.cloned().collect();
        let (mut waiting, sealed) = (Vec::new(), &mut self.clients.sealed);
        for decision in &decisions {
            for id in decision
                .batches
                .iter()
                .map(|batch| batch.id)
                .filter(|id| id.origin == self.core.synod().me())
            {
                // Earlier ones were applied by a snapshot, which has no replies to give.
                while let Some((sealed_id, mut replies)) =
                    sealed.pop_front_if(|(sealed_id, _)| *sealed_id <= id)
                {
                    if sealed_id == id {
                        let choice = decision.choice.0;
                        replies.iter_mut().for_each(|reply| {
                            reply.enter_stage(
                                |request| debug_span!(parent: request, "apply", choice),
                            )
                        });
                        waiting.push((id, replies));
                    }
                }
            }
        }
        let last = fed + decisions.len() as u64;
        self.assign(Work::Apply(decisions, waiting));
        last
    }

    pub(super) fn on_hashed(&mut self, markers: Vec<u64>, hash: Result<Vec<u8>, MachineError>) {
        match hash {
            Ok(hash) => self
                .feeding
                .hashes
                .extend(markers.into_iter().map(|marker| (marker, hash.clone()))),
            Err(error) => tracing::warn!(%error, "cannot hash the state"),
        }
        let surplus = self.feeding.hashes.len().saturating_sub(KEPT_HASHES);
        self.feeding.hashes.drain(..surplus);
    }

    /// The hashes of the state at the most recent markers.
    pub fn hashes(&self) -> impl Iterator<Item = &(u64, Vec<u8>)> {
        self.feeding.hashes.iter()
    }

    pub fn applied(&self) -> Choice {
        self.feeding.applied
    }

    /// What is wrong with the state machine, if anything.
    pub(super) fn machine_trouble(&self) -> Option<String> {
        match &self.feeding {
            Feeding {
                failure: Some(cause),
                ..
            } => Some(format!("the state machine failed: {cause}")),
            Feeding { fed: None, .. } => Some("the state machine is loading a snapshot".into()),
            Feeding {
                tasks: 1..,
                moved_at,
                ..
            } if self.now > *moved_at + STALL => Some("the state machine is stalled".into()),
            _ => None,
        }
    }
}
