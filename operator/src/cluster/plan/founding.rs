//! Founds (bootstraps) a cluster, once.
//!
//! A second cluster in the place of one that has acknowledged a write would pass off an empty store
//! as the truth. Three things each forbid founding: a replica that has a cluster, a claim that was
//! marked with one, and the record in the status. The founders are recorded before they are called,
//! so no crash leaves a cluster unrecorded.

use std::collections::BTreeSet;

use baxos_crds::cluster::RestoreFrom;

use super::{Action, BlankDisk, ClusterState, MembershipChange, Step, quorum};
use crate::cluster::observed::{FoundingRecord, PodSlot, hex};

/// Remembers the cluster's id as soon as a replica tells it.
pub(super) fn record_cluster_id(state: &ClusterState) -> Option<Step> {
    if state.observed.record.cluster_id.is_some() {
        return None;
    }

    let id = state.cluster_id?;
    let record = FoundingRecord {
        cluster_id: Some(id),
        founders: Vec::new(),
    };
    let message = format!("the cluster's id is {}", hex(id));
    Some(Step::act("Identified", message, Action::Record(record)))
}

/// Lets go of the backup's volume.
pub(super) fn delete_restore_job(state: &ClusterState) -> Option<Step> {
    let step = Step::act(
        "Restored",
        "deleting the restore Job",
        Action::DeleteRestore,
    );
    state.observed.restore.is_some().then_some(step)
}

/// The step to take while no replica knows a membership.
pub(super) fn found(state: &ClusterState) -> Step {
    let observed = state.observed;

    // 1. Never found beside a replica of another cluster.
    let foreign = Vec::from_iter(observed.pods.keys().filter(|slot| state.is_foreign(slot)));
    if !foreign.is_empty() {
        let reasons = state.unready_reasons(foreign);
        let message = format!("delete the claims that do not belong here. {reasons}");
        return Step::wait("ForeignVolume", message);
    }

    let mut blank = Vec::new();
    let mut not_blank = Vec::new();
    for slot in slots_to_hear_from(state) {
        match state.blank_disk(&slot) {
            Some(disk) => blank.push(disk),
            None => not_blank.push(slot),
        }
    }

    // 2. Never found where the status or a claim says that a cluster has been.
    let marked = observed.claims.values().find_map(|claim| claim.cluster_id);
    if let Some(id) = observed.record.cluster_id.or(marked) {
        let is_silent = |slot| state.answer(slot).is_none() && !state.data_is_lost(slot);
        if not_blank.iter().any(is_silent) {
            let message = format!("no member answers. {}", state.unready_reasons(&not_blank));
            return Step::wait("NoMajority", message);
        }
        return data_lost(&format!("the cluster {} was founded here", hex(id)));
    }

    // 3. Every replica must say that it is blank.
    if let Some(slot) = not_blank
        .iter()
        .find(|slot| holds_up_empty_claim(state, slot))
    {
        let message = format!("restarting {slot}, whose claim was deleted");
        return Step::act("ReplacingVolume", message, Action::DeletePod(slot.clone()));
    }
    if !not_blank.is_empty() {
        let reasons = state.unready_reasons(&not_blank);
        let message = format!("founding needs every replica. {reasons}");
        return Step::wait("Starting", message);
    }

    // 4. An earlier attempt must be known to have acknowledged nothing. A write needs a quorum of
    //    its founders, so none was acknowledged if a quorum of them is still blank.
    let recorded = &observed.record.founders;
    let mut founders = blank.clone();
    founders.retain(|disk| recorded.contains(&disk.id));
    if !recorded.is_empty() && founders.len() < quorum(recorded.len()) {
        return data_lost("founding was begun here, and may have succeeded");
    }

    // 5. The founders are recorded before they are called. An earlier call may still be on its way,
    //    so while all of its founders are there, they are kept even if the spec has moved on.
    if recorded.is_empty() || founders.len() < recorded.len() {
        return record_founders(state, &blank);
    }
    call_founders(state, founders)
}

/// The wanted slots, those whose volumes might hold a member, and those of recorded founders.
fn slots_to_hear_from(state: &ClusterState) -> BTreeSet<PodSlot> {
    let mut slots = state.wanted.clone();
    slots.extend(state.possible_members());

    for slot in state.observed.pods.keys() {
        if let Some(disk) = state.blank_disk(slot)
            && state.observed.record.founders.contains(&disk.id)
        {
            slots.insert(disk.slot);
        }
    }
    slots
}

/// Its pod keeps a deleted claim from going, and that claim cannot hold a founder's data.
fn holds_up_empty_claim(state: &ClusterState, slot: &PodSlot) -> bool {
    let Some(pod) = state.observed.pods.get(slot) else {
        return false;
    };
    let is_empty = state.observed.record.founders.is_empty() || pod.answer.is_some();
    state.claim_is_terminating(slot) && !pod.terminating && is_empty
}

fn record_founders(state: &ClusterState, blank: &[BlankDisk]) -> Step {
    let wanted = blank.iter().filter(|it| state.wanted.contains(&it.slot));
    let record = FoundingRecord {
        cluster_id: None,
        founders: wanted.map(|disk| disk.id).collect(),
    };
    let message = "every replica is up and blank";
    Step::act("Founding", message, Action::Record(record))
}

/// The first founder is called, and starts the cluster from the backup that it holds, if any.
fn call_founders(state: &ClusterState, founders: Vec<BlankDisk>) -> Step {
    let first = &founders[0];
    let preparation = match &state.spec.restore_from {
        Some(source) => restore(state, source, first),
        None => undo_restore(state, &founders),
    };
    if let Some(step) = preparation {
        return step;
    }

    let message = format!("founding the cluster with {} members", founders.len());
    let action = Action::ChangeMembership {
        via: first.slot.clone(),
        change: MembershipChange::Found(founders),
    };
    Step::act("Founding", message, action)
}

/// `None` once this very backup is on this very disk.
fn restore(state: &ClusterState, source: &RestoreFrom, onto: &BlankDisk) -> Option<Step> {
    let RestoreFrom { claim_name, path } = source;
    let errand = format!("{claim_name}/{path} to {} ({})", onto.slot, hex(onto.id));

    let Some(job) = &state.observed.restore else {
        let message = format!("copying {errand}");
        let onto = onto.slot.clone();
        let action = Action::StartRestore { onto, errand };
        return Some(Step::act("Restoring", message, action));
    };
    if job.errand != errand || (job.succeeded && !has_backup(state, &onto.slot)) {
        let message = "starting the restore again";
        return Some(Step::act("Restoring", message, Action::DeleteRestore));
    }
    if job.failed {
        let message = format!(
            "cannot copy {errand}: read the log of the restore Job, and delete it to try again"
        );
        return Some(Step::wait("RestoreFailed", message));
    }
    if !job.succeeded {
        let message = format!("waiting for the restore Job to copy {errand}");
        return Some(Step::wait("Restoring", message));
    }
    None
}

/// `None` once nothing is left of a restore that the spec no longer asks for.
fn undo_restore(state: &ClusterState, founders: &[BlankDisk]) -> Option<Step> {
    if state.observed.restore.is_some() {
        let message = "restoreFrom is no longer set";
        return Some(Step::act("Restoring", message, Action::DeleteRestore));
    }

    let claims = &state.observed.claims;
    let mut slots = founders.iter().map(|disk| &disk.slot);
    let slot = slots.find(|slot| has_backup(state, slot) && claims.contains_key(slot))?;

    let claim = slot.claim();
    let message = format!("deleting {claim}, which only holds a backup that is no longer wanted");
    let action = Action::DeleteClaim(slot.clone());
    Some(Step::act("Restoring", message, action))
}

fn has_backup(state: &ClusterState, slot: &PodSlot) -> bool {
    state.answer(slot).is_some_and(|answer| answer.has_backup)
}

fn data_lost(evidence: &str) -> Step {
    let message = format!(
        "{evidence}, but no volume has its data. To start again, empty or from a backup, \
         delete this resource and its claims, and apply it anew"
    );
    Step::wait("DataLost", message)
}
