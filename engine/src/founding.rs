//! Bootstrap, which Baxos calls founding: the first snapshot of a cluster.

use std::time::Duration;

use baxos_consensus::{Checkpoint, MembershipSchedule, Version};

use crate::applier::restore_from;
use crate::storage::{BACKUP, stage_own};
use crate::{Disk, Header, MachineError, StateMachine};

/// Makes a blank member the founder of a cluster, starting from its backup if it has one. The other
/// members join by fetching this snapshot. The caller has made sure that all of them are blank, and
/// know `version`.
pub fn found(
    disk: &dyn Disk,
    machine: &mut dyn StateMachine,
    cluster_id: u64,
    schedule: MembershipSchedule,
    version: Version,
    now_ms: u64,
) -> Result<(), MachineError> {
    let mut checkpoint = Checkpoint::first(schedule, version);
    let mut image = None;
    if let Some(file) = disk.read(BACKUP)? {
        let backup = restore_from(file, machine)?;
        if backup.checkpoint.version > version {
            let needed = backup.checkpoint.version;
            return Err(MachineError(format!(
                "the backup has format {needed}, which not every member knows: upgrade them"
            )));
        }

        let age = Duration::from_millis(now_ms.saturating_sub(backup.taken_ms));
        machine.restored_from_backup(age)?;
        checkpoint.position = backup.checkpoint.position;
        checkpoint.clock = backup.checkpoint.clock;
        image = Some(machine.snapshot()?);
    }

    let header = Header {
        cluster_id,
        kind: machine.kind().to_owned(),
        taken_ms: now_ms,
        has_image: image.is_some(),
        checkpoint,
    };
    Ok(stage_own(disk, header, image)?.join(disk)?)
}
