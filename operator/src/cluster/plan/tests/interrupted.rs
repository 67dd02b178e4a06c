//! The operator is stopped after every write, and anything may happen before its next pass.

use std::panic::{AssertUnwindSafe, catch_unwind};

use baxos_crds::cluster::Retention;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use serde_json::json;

use super::model::{MISSING_IMAGE, Model, PodPhase};
use crate::cluster::plan::quorum;

const SEEDS: u64 = 100;
const PASSES: usize = 250;
/// How much of its history a failed run prints.
const STEPS_SHOWN: usize = 20;

fn change_spec(model: &mut Model, random: &mut ChaCha8Rng) {
    match random.random_range(0..4) {
        0 => model.spec.replicas = random.random_range(3..=9),
        1 => {
            let choices = ["", "a", "abc", "cba", "bcd", "abcde"];
            model.set_regions(choices.choose(random).unwrap());
        }
        2 => {
            let choices = ["one", "two", "three", MISSING_IMAGE];
            model.spec.image = choices.choose(random).map(|it| it.to_string());
        }
        _ => {
            let choices = [Retention::Retain, Retention::Delete];
            model.spec.storage.when_scaled = *choices.choose(random).unwrap();
        }
    }
}

fn inject_fault(model: &mut Model, random: &mut ChaCha8Rng) {
    let slots: Vec<_> = model.pods.keys().cloned().collect();
    let Some(slot) = slots.choose(random) else {
        return;
    };
    let mut claims = model.volumes.values().map(|volume| &volume.claim);
    let has_marked_claim = claims.any(|claim| claim.cluster_id.is_some() && !claim.terminating);

    match random.random_range(0..12) {
        0 => model.wipe(slot),
        // A blank disk has nothing that could be damaged.
        1 if model.has_data(slot) => model.volumes.get_mut(slot).unwrap().corrupt = true,
        2 => model.volumes.get_mut(slot).unwrap().claim.terminating = true,
        3 | 4 => model.pods.get_mut(slot).unwrap().phase = PodPhase::Stopping,
        5 | 6 => drop(model.cut_off.insert(slot.clone())),
        // Whoever deletes both the resource and all data has asked for a new cluster.
        7 if has_marked_claim => model.reapply(),
        _ => model.cut_off.clear(),
    }
}

/// Tells whether the data survived.
fn run(model: &mut Model, random: &mut ChaCha8Rng) -> bool {
    for _ in 0..PASSES {
        // One write in ten is lost on its way.
        if let Some(step) = model.plan().filter(|_| random.random_bool(0.9)) {
            model.apply(step);
        }
        model.tick(|| random.random_bool(0.6));
        if random.random_bool(0.05) {
            change_spec(model, random);
        }
        if random.random_bool(0.06) {
            inject_fault(model, random);
        }
    }

    model.cut_off.clear();
    model.spec.image = None;
    // A pod that cannot start, and whose claim was deleted, has the last hold on its data. Only a
    // person lets go.
    if model.settle() == Some("NoMajority") {
        let held =
            |slot: &_, state| state == PodPhase::Starting && model.volumes[slot].claim.terminating;
        model.pods.retain(|slot, pod| !held(slot, pod.phase));
    }
    let Some(reason) = model.settle() else {
        let size = model.spec.replicas as usize;
        assert_eq!(model.voters().len(), size);
        assert_eq!(model.truth.members.len(), size);
        assert_eq!(model.pods.len(), size);
        for (slot, pod) in &model.pods {
            assert!(model.has_data(slot) && pod.phase == PodPhase::Running && pod.image.is_none());
        }
        return true;
    };

    let voters = model.voters();
    let intact = voters.iter().filter(|slot| model.has_data(slot)).count();
    assert!(
        intact < quorum(voters.len()),
        "a majority has its data, but the operator waits: {:?}",
        model.plan()
    );
    assert!(
        matches!(reason, "MajorityLost" | "DataLost"),
        "the loss is not reported: {:?}",
        model.plan()
    );
    false
}

#[test]
fn whatever_happens_between_two_writes_no_step_does_harm_and_the_cluster_converges_or_says_why_not()
{
    let mut survived = 0;
    for seed in 0..SEEDS {
        let mut model = Model::new(json!({}));
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let Ok(kept_data) = catch_unwind(AssertUnwindSafe(|| run(&mut model, &mut random))) else {
            let last = &model.history[model.history.len().saturating_sub(STEPS_SHOWN)..];
            let last = Vec::from_iter(last.iter().map(|step| step.message.as_str()));
            panic!("seed {seed} fails after:\n{}", last.join("\n"));
        };
        survived += u64::from(kept_data);
    }
    assert!(
        (SEEDS / 2..SEEDS).contains(&survived),
        "{survived} runs kept their data: both ends must be exercised"
    );
}
