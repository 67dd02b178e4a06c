//! The plan against a model, one story at a time.

mod interrupted;
mod model;

use baxos_crds::cluster::Retention;
use serde_json::{Value, json};

use self::model::{MISSING_IMAGE, Model, PodPhase, slot};
use super::{Action, MembershipChange};

fn regions(names: &str) -> Value {
    names.chars().map(|name| json!({"name": name})).collect()
}

fn running(replicas: u32, names: &str) -> Model {
    let mut model = Model::new(json!({"replicas": replicas, "regions": regions(names)}));
    assert_eq!(model.settle(), None);
    model.history.clear();
    model
}

impl Model {
    fn set_regions(&mut self, names: &str) {
        self.spec.regions = serde_json::from_value(regions(names)).unwrap();
    }

    fn run_until(&mut self, reached: impl Fn(&Self) -> bool) {
        for _ in 0..1000 {
            self.tick(|| true);
            self.plan().into_iter().for_each(|step| self.apply(step));
            if reached(self) {
                return;
            }
        }
        panic!("it is never reached");
    }

    /// The steps so far that changed the membership or took something away.
    fn story(&self) -> String {
        let actions = self.history.iter().filter_map(|step| step.action.as_ref());
        Vec::from_iter(actions.filter_map(describe)).join(", ")
    }
}

fn describe(action: &Action) -> Option<String> {
    match action {
        Action::ChangeMembership { change, .. } => match change {
            MembershipChange::AddLearner(disk) => Some(format!("add {}", disk.slot)),
            MembershipChange::Promote { .. } => Some("promote".to_owned()),
            MembershipChange::Remove { .. } => Some("remove".to_owned()),
            MembershipChange::Found(_) => None,
        },
        Action::DeleteClaim(slot) => Some(format!("discard {slot}")),
        Action::DeletePod(slot) | Action::EvictPod(slot) => Some(format!("restart {slot}")),
        _ => None,
    }
}

#[test]
fn members_join_one_at_a_time_and_leave_before_their_volumes() {
    let mut model = running(3, "");
    model.spec.replicas = 5;
    assert_eq!(model.settle(), None);
    model.spec.replicas = 3;
    assert_eq!(model.settle(), None);
    assert_eq!(
        model.story(),
        "add c-3, promote, add c-4, promote, remove, remove, discard c-4, discard c-3"
    );
}

#[test]
fn a_member_that_moves_leaves_after_its_successor_votes_and_reordering_moves_none() {
    let mut model = running(5, "abc");
    model.set_regions("cba");
    assert_eq!(model.settle(), None);
    assert_eq!(model.history.len(), 0);
    model.set_regions("dba");
    assert_eq!(model.settle(), None);
    assert_eq!(model.story(), "add c-d-0, promote, remove, discard c-c-0");
    assert!(!model.sets.contains_key("c-c"));
}

#[test]
fn a_wiped_first_member_founds_nothing_while_it_is_alone_and_then_joins_under_a_new_id() {
    let mut model = running(3, "");
    model.wipe(&slot("c-0"));
    model.cut_off.extend(["c-1", "c-2"].map(slot));
    assert_eq!(model.settle(), Some("NoMajority"));
    assert_eq!(model.history.len(), 0);
    model.cut_off.clear();
    assert_eq!(model.settle(), None);
    assert_eq!(model.story(), "remove, add c-0, promote");
}

#[test]
fn a_corrupt_member_leaves_the_membership_before_its_volume_is_deleted() {
    let mut model = running(3, "");
    model.volumes.get_mut(&slot("c-1")).unwrap().corrupt = true;
    assert_eq!(model.settle(), None);
    assert_eq!(
        model.story(),
        "remove, discard c-1, restart c-1, add c-1, promote"
    );
}

#[test]
fn deleting_every_claim_of_a_running_cluster_moves_its_data_to_new_ones() {
    let mut model = running(3, "");
    model
        .volumes
        .values_mut()
        .for_each(|volume| volume.claim.terminating = true);
    assert_eq!(model.settle(), None);
    assert_eq!(
        model.story(),
        [0, 1, 2]
            .map(|n| format!("remove, restart c-{n}, add c-{n}, promote"))
            .join(", ")
    );
}

#[test]
fn an_unreachable_region_is_not_taken_for_lost() {
    let mut model = running(3, "abc");
    model.cut_off.insert(slot("c-a-0"));
    assert_eq!(model.settle(), Some("MemberNotReady"));
    assert_eq!(model.history.len(), 0);
}

#[test]
fn lost_data_is_reported_and_never_replaced_by_an_empty_cluster() {
    let mut model = running(3, "");
    (0..2).for_each(|n| model.wipe(&slot(&format!("c-{n}"))));
    assert_eq!(model.settle(), Some("MajorityLost"));
    model.wipe(&slot("c-2"));
    assert_eq!(model.settle(), Some("DataLost"));
    let mut without_claims = model.clone();
    without_claims.pods.clear();
    without_claims.volumes.clear();
    assert_eq!(
        without_claims.settle(),
        Some("DataLost"),
        "the status alone forbids it"
    );
    model.reapply();
    assert_eq!(
        model.settle(),
        Some("DataLost"),
        "the claims alone forbid it"
    );
}

#[test]
fn a_founding_that_the_operator_never_saw_succeed_is_not_repeated_over_wiped_disks() {
    let mut model = Model::new(json!({}));
    model.run_until(|model| model.truth.cluster_id != 0);
    (0..3).for_each(|_| model.tick(|| true));
    assert!(model.has_served && model.record.cluster_id.is_none());
    (0..3).for_each(|n| model.wipe(&slot(&format!("c-{n}"))));
    assert_eq!(model.settle(), Some("DataLost"));
}

#[test]
fn applied_again_over_its_volumes_the_cluster_resumes_even_if_the_spec_names_none_of_them() {
    let mut model = running(5, "abc");
    let id = model.truth.cluster_id;
    model.reapply();
    model.spec.replicas = 3;
    model.set_regions("xyz");
    assert_eq!(model.settle(), None);
    assert_eq!(model.truth.cluster_id, id);
    assert_eq!(model.voters(), ["c-x-0", "c-y-0", "c-z-0"].map(slot));
}

#[test]
fn the_retained_disk_of_a_removed_member_never_votes_again() {
    let mut model = running(4, "");
    model.spec.replicas = 3;
    model.spec.storage.when_scaled = Retention::Retain;
    assert_eq!(model.settle(), None);
    assert_eq!(model.volumes.len(), 4);
    model.spec.replicas = 4;
    assert_eq!(model.settle(), None);
    assert_eq!(
        model.story(),
        "remove, discard c-3, restart c-3, add c-3, promote"
    );
}

#[test]
fn nothing_is_scaled_away_without_a_majority() {
    let mut model = running(5, "");
    model.cut_off.extend(["c-0", "c-1", "c-2"].map(slot));
    model.spec.replicas = 3;
    assert_eq!(model.settle(), Some("NoMajority"));
    assert_eq!(model.history.len(), 0);
}

#[test]
fn a_healthy_member_stays_if_the_majority_needs_it() {
    let mut model = running(5, "");
    model.cut_off.extend(["c-0", "c-1"].map(slot));
    model.spec.replicas = 3;
    assert_eq!(model.settle(), Some("RemovingMember"));
    assert_eq!(model.history.len(), 0);
}

#[test]
fn another_cluster_s_volume_is_reported_and_kept() {
    let mut model = running(3, "");
    let mut stranger = model.volumes[&slot("c-0")].clone();
    stranger.disk_id = 1000;
    stranger.knows.cluster_id = 1001;
    model.volumes.insert(slot("c-3"), stranger);
    model.spec.replicas = 4;
    assert_eq!(model.settle(), Some("MemberNotReady"));
    model.spec.replicas = 3;
    assert_eq!(model.settle(), None);
    assert_eq!(model.volumes.len(), 4);
    assert_eq!(model.story(), "");
}

#[test]
fn the_unhealthy_member_restarts_first() {
    let mut model = running(3, "abc");
    model.cut_off.insert(slot("c-c-0"));
    model.spec.image = Some("next".into());
    assert_eq!(model.settle(), Some("Updating"));
    assert_eq!(model.story(), "restart c-c-0");
    model.cut_off.clear();
    assert_eq!(model.settle(), None);
    assert_eq!(model.story(), "restart c-c-0, restart c-a-0, restart c-b-0");
}

#[test]
fn a_missing_image_stops_at_one_member_and_the_revert_fixes_it() {
    let mut model = running(5, "abc");
    model.spec.image = Some(MISSING_IMAGE.into());
    assert_eq!(model.settle(), Some("Updating"));
    let pods = model.pods.values();
    assert_eq!(pods.filter(|pod| pod.phase != PodPhase::Running).count(), 1);
    model.spec.image = None;
    assert_eq!(model.settle(), None);
    assert_eq!(model.story(), "restart c-a-0, restart c-a-0");
}

#[test]
fn a_cluster_that_never_started_is_fixed_without_a_majority() {
    let mut model = Model::new(json!({"image": MISSING_IMAGE}));
    assert_eq!(model.settle(), Some("Starting"));
    model.spec.image = None;
    assert_eq!(model.settle(), None);
}

#[test]
fn the_bound_volumes_of_a_mistyped_region_do_not_hold_up_founding() {
    let mut model = Model::new(json!({"regions": regions("abz")}));
    model.cut_off.insert(slot("c-z-0"));
    assert_eq!(model.settle(), Some("Starting"));
    model.set_regions("abc");
    assert_eq!(model.settle(), None);
    assert_eq!(model.volumes.len(), 3);
}

#[test]
fn a_cluster_is_founded_from_a_backup_only_while_the_spec_asks_for_it() {
    let mut model = Model::new(json!({"restoreFrom": {"claimName": "backups", "path": "old"}}));
    model.run_until(|model| model.restore.is_some());
    let mut withdrawn = model.clone();
    assert_eq!(model.settle(), None);
    assert!(model.from_backup);
    assert!(model.restore.is_none());
    withdrawn.spec.restore_from = None;
    assert_eq!(withdrawn.settle(), None);
    assert!(!withdrawn.from_backup);
}
