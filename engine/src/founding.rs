//! The first snapshot of a cluster.

use std::time::Duration;

use baxos_consensus::{Checkpoint, Choice, Cut, Roster};

use crate::applier::restore_from;
use crate::storage::{BACKUP, stage_own};
use crate::{Disk, Header, MachineError, StateMachine};

/// Makes a blank member the founder of a cluster, starting from its backup if it has one. The other members join
/// by fetching this snapshot. The caller has made sure that all of them are blank.
pub fn found(
    disk: &dyn Disk,
    machine: &mut dyn StateMachine,
    cluster_id: u64,
    roster: Roster,
    now_ms: u64,
) -> Result<(), MachineError> {
    let mut checkpoint = Checkpoint { choice: Choice(0), frontier: Cut::default(), roster, position: 0, time_ms: 0 };
    let mut image = None;
    if let Some(file) = disk.read(BACKUP)? {
        let backup = restore_from(file, machine)?;
        machine.restored_from_backup(Duration::from_millis(now_ms.saturating_sub(backup.taken_ms)))?;
        (checkpoint.position, checkpoint.time_ms) = (backup.checkpoint.position, backup.checkpoint.time_ms);
        image = Some(machine.snapshot()?);
    }
    let kind = machine.kind().to_owned();
    let header = Header { cluster_id, kind, taken_ms: now_ms, has_image: image.is_some(), checkpoint };
    Ok(stage_own(disk, header, image)?.join(disk)?)
}
