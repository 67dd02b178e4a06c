//! The operator is stopped after every write, and anything may happen before its next pass.

use std::panic::{AssertUnwindSafe, catch_unwind};

use baxos_crds::cluster::Retention;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use serde_json::json;

use super::model::{MISSING_IMAGE, Model, State};
use crate::cluster::plan::majority;

const SEEDS: u64 = 100;
const PASSES: usize = 250;

fn change_spec(model: &mut Model, random: &mut ChaCha8Rng) {
    match random.random_range(0..4) {
        0 => model.spec.replicas = random.random_range(3..=9),
        1 => model.set_regions(
            ["", "a", "abc", "cba", "bcd", "abcde"]
                .choose(random)
                .unwrap(),
        ),
        2 => {
            model.spec.image = ["one", "two", "three", MISSING_IMAGE]
                .choose(random)
                .map(|it| it.to_string())
        }
        _ => {
            model.spec.storage.when_scaled = *[Retention::Retain, Retention::Delete]
                .choose(random)
                .unwrap()
        }
    }
}

fn strike(model: &mut Model, random: &mut ChaCha8Rng) {
    let seats: Vec<_> = model.pods.keys().cloned().collect();
    let Some(seat) = seats.choose(random) else {
        return;
    };
    match random.random_range(0..12) {
        0 => model.wipe(seat),
        // A blank disk has nothing that could be damaged.
        1 if model.has_data(seat) => model.volumes.get_mut(seat).unwrap().corrupt = true,
        2 => model.volumes.get_mut(seat).unwrap().claim.deleting = true,
        3 | 4 => model.pods.get_mut(seat).unwrap().0 = State::Stopping,
        5 | 6 => drop(model.cut_off.insert(seat.clone())),
        // Whoever deletes both the resource and all data has asked for a new cluster.
        7 if model
            .volumes
            .values()
            .any(|it| it.claim.cluster_id.is_some() && !it.claim.deleting) =>
        {
            model.reapply()
        }
        _ => model.cut_off.clear(),
    }
}

/// Tells whether the data survived.
fn live(model: &mut Model, random: &mut ChaCha8Rng) -> bool {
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
            strike(model, random);
        }
    }
    model.cut_off.clear();
    model.spec.image = None;
    // A pod that cannot start, and whose claim was deleted, has the last hold on its data. Only a person lets go.
    if model.settle() == Some("NoMajority") {
        let held = |seat: &_, state| state == State::Starting && model.volumes[seat].claim.deleting;
        model.pods.retain(|seat, pod| !held(seat, pod.0));
    }
    let Some(reason) = model.settle() else {
        let size = model.spec.replicas as usize;
        assert_eq!(
            [
                model.voters().len(),
                model.truth.members.len(),
                model.pods.len()
            ],
            [size; 3]
        );
        assert!(
            model
                .pods
                .iter()
                .all(|(seat, pod)| model.has_data(seat) && *pod == (State::Running, None))
        );
        return true;
    };
    let voters = model.voters();
    let intact = voters.iter().filter(|seat| model.has_data(seat)).count();
    assert!(
        intact < majority(voters.len()),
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
    let survived = (0..SEEDS).filter(|seed| {
        let mut model = Model::new(json!({}));
        catch_unwind(AssertUnwindSafe(|| {
            live(&mut model, &mut ChaCha8Rng::seed_from_u64(*seed))
        }))
        .unwrap_or_else(|_| {
            let last: Vec<_> = model
                .history
                .iter()
                .rev()
                .take(20)
                .rev()
                .map(|step| step.message.as_str())
                .collect();
            panic!("seed {seed} fails after:\n{}", last.join("\n"))
        })
    });
    let survived = survived.count() as u64;
    assert!(
        (SEEDS / 2..SEEDS).contains(&survived),
        "{survived} runs kept their data: both ends must be exercised"
    );
}
