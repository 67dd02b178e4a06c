//! Founds a cluster, once.
//!
//! A second cluster in the place of one that has acknowledged a write would pass off an empty store as the truth.
//! Three things each forbid founding: a replica that has a cluster, a claim that was marked with one, and the
//! record in the status. The founders are recorded before they are called, so no crash leaves a cluster unrecorded.

use std::collections::BTreeSet;

use super::{Action, Step, Survey, majority};
use crate::cluster::world::{Record, Seat, hex};

/// Remembers the cluster's id as soon as a replica tells it.
pub(super) fn record(survey: &Survey) -> Option<Step> {
    let id = survey
        .cluster_id
        .filter(|_| survey.world.record.cluster_id.is_none())?;
    let record = Record {
        cluster_id: Some(id),
        founders: Vec::new(),
    };
    Some(Step::act(
        "Identified",
        format!("the cluster's id is {}", hex(id)),
        Action::Record(record),
    ))
}

/// Lets go of the backup's volume.
pub(super) fn tidy(survey: &Survey) -> Option<Step> {
    survey.world.restore.as_ref().map(|_| {
        Step::act(
            "Restored",
            "deleting the restore Job",
            Action::DeleteRestore,
        )
    })
}

/// The step to take while no replica knows a membership.
pub(super) fn found(survey: &Survey) -> Step {
    let world = survey.world;
    let strangers: Vec<_> = world
        .pods
        .keys()
        .filter(|seat| survey.foreign(seat))
        .collect();
    if !strangers.is_empty() {
        let message = format!(
            "delete the claims that do not belong here. {}",
            survey.troubles(strangers)
        );
        return Step::wait("ForeignVolume", message);
    }
    let recorded = |seat: &&Seat| {
        survey
            .blank(seat)
            .is_some_and(|id| world.record.founders.contains(&id))
    };
    let founders = world.pods.keys().filter(recorded);
    let seats: BTreeSet<_> = survey
        .wanted
        .iter()
        .chain(survey.volumes_to_ask())
        .chain(founders)
        .collect();
    let silent: Vec<_> = seats
        .iter()
        .copied()
        .filter(|seat| survey.blank(seat).is_none())
        .collect();

    let marked = world.claims.values().find_map(|claim| claim.cluster_id);
    if let Some(id) = world.record.cluster_id.or(marked) {
        if silent
            .iter()
            .all(|seat| survey.ruined(seat) || survey.answer(seat).is_some())
        {
            return data_lost(&format!("the cluster {} was founded here", hex(id)));
        }
        return Step::wait(
            "NoMajority",
            format!("no member answers. {}", survey.troubles(silent)),
        );
    }
    let held = |seat: &&&Seat| {
        survey.doomed(seat) && world.pods.get(seat).is_some_and(|pod| !pod.deleting)
    };
    let is_empty = |seat: &Seat| world.record.founders.is_empty() || survey.answer(seat).is_some();
    if let Some(&seat) = silent.iter().filter(held).find(|seat| is_empty(seat)) {
        let message = format!("restarting {seat}, whose claim was deleted");
        return Step::act("ReplacingVolume", message, Action::DeletePod(seat.clone()));
    }
    if !silent.is_empty() {
        return Step::wait(
            "Starting",
            format!("founding needs every replica. {}", survey.troubles(silent)),
        );
    }
    call_founders(
        survey,
        seats
            .into_iter()
            .filter_map(|seat| Some((seat.clone(), survey.blank(seat)?)))
            .collect(),
    )
}

fn call_founders(survey: &Survey, blank: Vec<(Seat, u64)>) -> Step {
    let recorded = &survey.world.record.founders;
    let founders: Vec<_> = blank
        .iter()
        .filter(|(_, id)| recorded.contains(id))
        .cloned()
        .collect();
    // A write needs a majority of the founders, so none was acknowledged if a majority is still blank.
    if !recorded.is_empty() && founders.len() < majority(recorded.len()) {
        return data_lost("founding was begun here, and may have succeeded");
    }
    // An earlier call may still be on its way, so its founders are kept even if the spec has moved on.
    if recorded.is_empty() || founders.len() < recorded.len() {
        let founders = blank
            .iter()
            .filter(|(seat, _)| survey.wanted.contains(seat))
            .map(|(_, id)| *id)
            .collect();
        let record = Record {
            cluster_id: None,
            founders,
        };
        return Step::act(
            "Founding",
            "every replica is up and blank",
            Action::Record(record),
        );
    }
    let has_backup = |seat: &Seat| survey.answer(seat).is_some_and(|answer| answer.has_backup);
    let via = match &survey.spec.restore_from {
        Some(source) => {
            let (seat, id) = &founders[0];
            let errand = format!(
                "{}/{} to {seat} ({})",
                source.claim_name,
                source.path,
                hex(*id)
            );
            if let Some(step) = restore(survey, seat, errand, has_backup(seat)) {
                return step;
            }
            seat
        }
        None if survey.world.restore.is_some() => {
            return Step::act(
                "Restoring",
                "restoreFrom is no longer set",
                Action::DeleteRestore,
            );
        }
        None => match founders
            .iter()
            .find(|(seat, _)| has_backup(seat) && survey.world.claims.contains_key(seat))
        {
            Some((seat, _)) => {
                let message = format!(
                    "deleting {}, which only holds a backup that is no longer wanted",
                    seat.claim()
                );
                return Step::act("Restoring", message, Action::DeleteClaim(seat.clone()));
            }
            None => &founders[0].0,
        },
    };
    let message = format!("founding the cluster with {} members", founders.len());
    Step::act(
        "Founding",
        message,
        Action::Found {
            via: via.clone(),
            founders,
        },
    )
}

/// `None` once this very backup is on this very disk.
fn restore(survey: &Survey, onto: &Seat, errand: String, has_backup: bool) -> Option<Step> {
    let Some(job) = &survey.world.restore else {
        let message = format!("copying {errand}");
        return Some(Step::act(
            "Restoring",
            message,
            Action::StartRestore {
                onto: onto.clone(),
                errand,
            },
        ));
    };
    if job.errand != errand || (job.succeeded && !has_backup) {
        return Some(Step::act(
            "Restoring",
            "starting the restore again",
            Action::DeleteRestore,
        ));
    }
    if job.failed {
        let message = format!(
            "cannot copy {errand}: read the log of the restore Job, and delete it to try again"
        );
        return Some(Step::wait("RestoreFailed", message));
    }
    (!job.succeeded).then(|| {
        Step::wait(
            "Restoring",
            format!("waiting for the restore Job to copy {errand}"),
        )
    })
}

fn data_lost(evidence: &str) -> Step {
    let advice = "To start again, empty or from a backup, delete this resource and its claims, and apply it anew";
    Step::wait(
        "DataLost",
        format!("{evidence}, but no volume has its data. {advice}"),
    )
}
